# Two agents: a scout that reads a librarian's public datasets. Each is named after its service
# account, and trusts the other by the cluster's root.
identity: {enabled: true}

# The policies go in these, so they must exist before the agents do. With cni.enabled they need no label.
namespaces:
  library:
    labels: {pod-security.kubernetes.io/enforce: privileged}
  research:
    labels: {pod-security.kubernetes.io/enforce: privileged}

policies:
  librarian:
    namespace: library
    policy:
      version: 1
      agent:
        upstream: http://127.0.0.1:8000
      capabilities:
        - id: data-read
          actions: [read]
          resources: ["dataset:public/*"]
          conditions: {rate_limit: 500/min}
      routes:
        - {match: "GET /datasets/{name...}", capability: data-read, action: read, resource: "dataset:{name}"}
      trust:
        - {origin: "https://scout.research.svc.cluster.local", root: cluster, grant: [data-read]}

  scout:
    namespace: research
    policy:
      version: 1
      trust:
        - {origin: "https://librarian.library.svc.cluster.local", root: cluster}
      peers:
        - {id: "https://librarian.library.svc.cluster.local:8443/agent", request: [data-read]}
