# The policy of the agent that is called, for docs/guides/two-agents.md.
version: 1
state_dir: .atn-gate/librarian
listen:
  inbound: 127.0.0.1:8443 # for peers
  admin: 127.0.0.1:14000 # for `atn-gate status`

agent:
  id: https://librarian.test:8443/agent
  upstream: http://127.0.0.1:9000 # librarian.py, which only its gate can reach

# What it offers to peers.
capabilities:
  - id: task-execute
    actions: [execute]
    resources: ["task:message"]
    effects: mutating
    external_calls: free
    conditions: {rate_limit: 60/min}

# These requests are read as A2A. All others are refused.
routes:
  - {match: /a2a, api: a2a}

# What it may call, unless a peer's terms are tighter.
egress:
  allow: [encyclopedia.example]
