# An agent that serves peers. initiator.yaml is the other half.
version: 1

agent:
  id: https://publisher.example:8443/agents/librarian
  upstream: http://127.0.0.1:8000 # the agent's own server
  public: [GET /healthz] # needs no session

trust:
  # Use the thumbprint that `atn-gate identity` shows the peer's operator.
  - origin: https://research.example
    thumbprint: kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k
    grant: [data-read, task-execute]
    budget: {max_cost_usd: 50, per: 24h} # for all of that origin's agents together

# A mode that is left out is the tightest: read_only, and no calls out.
capabilities:
  - id: data-read
    actions: [read, list]
    resources: ["dataset:public/*"]
    conditions: {rate_limit: 500/min, max_response_size_bytes: 10485760}

  - id: task-execute
    actions: [execute]
    resources: ["task:summarize"]
    effects: mutating
    external_calls: listed_only
    conditions: {destinations: [api.crossref.org]}
    # For each peer, in each period of 30 minutes, however many sessions it opens.
    resource_bounds: {max_tokens: 50000, max_cost_usd: 0.50, max_duration_seconds: 1800}

refusals:
  - {category: financial_transactions, scope: all}

# What each request means. The first match wins, and no match is refused.
routes:
  - {match: "GET /datasets", capability: data-read, action: list, resource: "dataset:public/"}
  - {match: "GET /datasets/{name...}", capability: data-read, action: read, resource: "dataset:{name}"}
  - {match: "POST /tasks/{name}", capability: task-execute, action: execute, resource: "task:{name}"}

# A session can narrow this, but never widen it.
egress:
  allow: [api.crossref.org]
  models:
    - {to: api.anthropic.com, secret: {env: ANTHROPIC_API_KEY}}
