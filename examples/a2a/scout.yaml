# The policy of the agent that calls, for docs/guides/two-agents.md.
version: 1
state_dir: .atn-gate/scout
hosts: {librarian.test: 127.0.0.1} # in place of DNS

agent:
  id: https://scout.test/agent

peers:
  - id: https://librarian.test:8443/agent
    request: [task-execute]
    duration: 30m
    purpose: research

# Its own terms: while the librarian works for it, the librarian may call no other site.
capabilities:
  - id: task-execute
    actions: [execute]
    resources: ["task:*"]
    effects: mutating
    external_calls: forbidden
