# The policies of two agents: a scout that reads a librarian's public datasets.
# keys.sh writes whom each one trusts, as pins.yaml.
policies:
  librarian:
    namespace: library
    identitySecret: librarian-identity
    tlsSecret: librarian-identity
    policy:
      version: 1
      agent:
        id: https://librarian.library.svc.cluster.local:8443/agent
        upstream: http://127.0.0.1:8000
      capabilities:
        - id: data-read
          actions: [read]
          resources: ["dataset:public/*"]
          conditions: {rate_limit: 500/min}
      routes:
        - {match: "GET /datasets/{name...}", capability: data-read, action: read, resource: "dataset:{name}"}

  scout:
    namespace: research
    identitySecret: scout-identity
    policy:
      version: 1
      agent:
        id: https://scout.research.svc.cluster.local/agent
      peers:
        - {id: "https://librarian.library.svc.cluster.local:8443/agent", request: [data-read]}
