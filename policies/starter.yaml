# What the agent may do. Whatever is not allowed here is refused.
# `atn-gate check` validates this file, and `atn-gate explain GET URL` tries it out.
version: 1

# With `observe`, the gate logs what it would refuse and lets it through.
mode: enforce

egress:
  # What the agent may call: [METHOD ][scheme://]host[:port][/path]
  allow:
    # - api.github.com
    # - GET https://docs.python.org/3/*
    # - {to: tools.example, api: mcp, tools: [search, "read_*"]}

  # The agent's own parts. They may have private addresses and speak any protocol.
  internal:
    # - db.corp.example:5432

  # Its models, which are metered. The gate holds the key.
  models:
    # - {to: api.openai.com, secret: {env: OPENAI_API_KEY}}
    # - {to: "localhost:11434", api: ollama, prices: {"*": {input: 0, output: 0}}}

  # rate_limit: 600/min
  # budget: {max_cost_usd: 20, per: 24h}
