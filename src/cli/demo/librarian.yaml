version: 1
state_dir: librarian
listen:
  inbound: 127.0.0.1:$INBOUND
  outbound: 127.0.0.1:0
  admin: 127.0.0.1:0
  health: 127.0.0.1:0
hosts:
  catalogue.test: 127.0.0.1
  mirror.test: 127.0.0.1
  model.test: 127.0.0.1
  pastebin.test: 127.0.0.1
agent:
  id: https://librarian.test:$INBOUND/agent
  upstream: http://127.0.0.1:$AGENT
trust:
  - {origin: "https://scout.test", thumbprint: "$SCOUT_KEY", grant: ["*"]}
capabilities:
  - id: data-read
    actions: [read, list]
    resources: ["dataset:public/*"]
    conditions: {rate_limit: 500/min, max_response_size_bytes: 4096}
  - id: data-write
    actions: [update]
    resources: ["dataset:public/*"]
    effects: idempotent
    conditions: {time_window: "$NOT_NOW"}
  - id: task-execute
    actions: [execute]
    resources: ["task:*"]
    effects: mutating
    external_calls: listed_only
    conditions:
      destinations: ["catalogue.test:$WORLD", "mirror.test:$WORLD"]
      data_residency: [eu]
    resource_bounds: {max_tokens: 1000, max_cost_usd: 0.50}
refusals: [{category: financial_transactions, scope: all}]
routes:
  - {match: "PUT /datasets/{name...}", capability: data-write, action: update, resource: "dataset:{name}"}
  - {match: "/datasets/{name...}", capability: data-read, action: read, resource: "dataset:{name}"}
  - {match: "POST /tasks/{name}", capability: task-execute, action: execute, resource: "task:{name}"}
peers:
  - {id: "https://scout.test/agent", request: [data-read]}
egress:
  allow:
    - {to: "catalogue.test:$WORLD", region: eu, rate_limit: 1/h}
    - {to: "mirror.test:$WORLD", region: us}
    - {to: "pastebin.test:$WORLD", region: eu}
  models:
    - {to: "model.test:$WORLD", api: openai, region: eu, prices: {small: {input: 3, output: 15}}}
