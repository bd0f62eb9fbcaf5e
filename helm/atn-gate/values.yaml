# For the injector and for each gate. No image is published: build the Dockerfile and push it.
image:
  repository: atn-gate
  tag: "" # the default is the chart's appVersion
  pullPolicy: IfNotPresent

# For the injector alone. An agent's pod pulls the gate with its own.
imagePullSecrets: []

injector:
  # While none is up, no labelled pod can be created.
  replicas: 2
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

webhook:
  timeoutSeconds: 10
  # Without cert-manager, the chart makes a certificate for ten years and keeps it across upgrades.
  # Tools that only render the chart, such as Argo CD, would get a new one each time.
  certManager:
    enabled: false
    issuerRef: {} # the default is a CA of the chart's own

# What each injected gate gets, unless its pod's annotations say otherwise.
sidecar:
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  # OTEL_*, ATN_GATE_LOG, ATN_GATE_LOG_FORMAT and TOKIO_WORKER_THREADS.
  env: {}

# Each entry becomes a ConfigMap of that name, for the annotation atn-gate/policy.
policies: {}
#  scout:
#    namespace: research           # the pod's; the default is the release's
#    policy:                       # an object, or text from --set-file
#      version: 1
#      egress: {allow: [api.crossref.org]}
#    identitySecret: scout-key     # its agent.jwk becomes agent.key
#    tlsSecret: scout-tls          # its tls.crt and tls.key become tls.cert and tls.key
#    files: {}                     # more files beside the policy, such as a peer's CA

# A Valkey or Redis server that you run. It becomes the `store` of each policy that has none.
valkey:
  url: "" # such as rediss://valkey.data.svc.cluster.local:6379
  passwordSecret: "" # a Secret in each policy's namespace
  passwordKey: password

# Has the Prometheus Operator scrape every gate in the cluster.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
