# An agent with no ATN peers: a list of sites, two models and a daily budget.
# Give the agent HTTP_PROXY and HTTPS_PROXY=http://127.0.0.1:14001, and have it trust the
# ca_file that `atn-gate identity` prints.
version: 1

egress:
  # Whatever is not listed is refused.
  allow:
    - api.crossref.org
    - GET https://docs.python.org/3/*
    # This search API is a POST that changes nothing, and each call has a price.
    - {to: POST https://search.example/query, effect: read_only, cost_usd: 0.005, rate_limit: 5/s}
    # This client pins its server's certificate, so the gate sees only the name.
    - {to: pinned.example, inspect: false}

  # The agent's own parts. They may have private addresses and speak any protocol.
  internal: [db.corp.example:5432]

  models:
    # The gate adds the key, so the agent needs only a placeholder. Prices are built in.
    - {to: api.openai.com, secret: {env: OPENAI_API_KEY}}
    - {to: "localhost:11434", api: ollama, prices: {"*": {input: 0, output: 0}}}

  rate_limit: 600/min
  budget: {max_cost_usd: 20, per: 24h}
