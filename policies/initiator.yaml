# An agent that calls the one in responder.yaml. It needs no listener of its own.
version: 1

agent:
  id: https://research.example/agents/scout

trust:
  # `atn-gate trust add https://publisher.example:8443` writes this entry with the real key.
  - {origin: "https://publisher.example:8443", thumbprint: kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k}

# The agent calls http:// or https://publisher.example:8443/..., and the gate does the rest.
peers:
  - id: https://publisher.example:8443/agents/librarian
    request: [data-read, task-execute]
    duration: 30m
    purpose: citations

# Optional: our own limits on what we ask for. While the librarian reads for us, its gate will
# let it call nobody.
capabilities:
  - {id: data-read, actions: [read], resources: ["dataset:public/*"], external_calls: forbidden}
