# One of many agents under a company's root key, run as several replicas.
version: 1

# Replicas share one key (agent.key) and one store, or each would have a budget of its own.
store: {url: "rediss://valkey.corp.example:6379", password: {env: VALKEY_PASSWORD}}
listen: {health: 0.0.0.0:14020}

agent:
  id: https://translator.corp.example:8443/agent
  upstream: http://127.0.0.1:8000
  # key: agent.jwk
  # delegation: chain.json    # from `atn-gate delegate`

trust:
  # Any agent under corp.example whose chain starts at this root. `atn-gate key new` makes one.
  - origin: https://*.corp.example:8443
    root: did:key:z6MktwupdmLXVVqTzCw4i46r4uGyosGXRnR3XjN4Zq7oMMsw
    grant: ["*"]

capabilities:
  # A capability of our own. Both sides must hold the same schema, byte for byte.
  - id: x-translate
    schema: {url: "https://corp.example/atn/x-translate.json", file: x-translate.json}
    actions: [translate]
    resources: ["language:*"]
    conditions: {data_residency: [eu], time_window: "06:00-22:00 UTC"}
    preconditions: {counterparty_delegation: required, transport: tls1.3}
    resource_bounds: {max_cost_usd: 5}

routes:
  - match: POST /translate/{language}
    capability: x-translate
    action: translate
    resource: "language:{language}"
    effect: read_only

egress:
  models:
    - {to: api.mistral.ai, region: eu, secret: {file: /run/secrets/mistral}}
