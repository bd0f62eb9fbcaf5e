# For the injector, the issuer, the CNI plugin and each gate.
# No image is published: build the Dockerfile and push it.
image:
  repository: atn-gate
  tag: "" # the default is the chart's appVersion
  pullPolicy: IfNotPresent
  # Prefixes, each ending in /, to which another webhook may move the gate's image. With m.example/,
  # r.example/atn-gate:1 may become m.example/r.example/atn-gate:1 or m.example/atn-gate:1.
  mirrors: []

# For the chart's pods, and added to each gated pod, whose namespace needs a Secret of that name too.
imagePullSecrets: []

clusterDomain: cluster.local

injector:
  # While none is up, no pod that needs a gate can be created.
  replicas: 2
  port: 9443 # the control plane of a private GKE cluster reaches only 10250
  hostNetwork: false # for a control plane that cannot reach pods, such as EKS with an overlay
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

webhook:
  timeoutSeconds: 10
  # By default the chart makes a certificate for ten years and keeps it across upgrades. Tools that
  # only render the chart, such as Argo CD, would get a new one each time: use one of these two.
  existingSecret: "" # with tls.crt, tls.key and ca.crt
  caBundle: "" # that ca.crt, as PEM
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

# Each entry bounds the policies of the namespaces labelled atn-gate/ceiling: NAME. Any entry
# turns the admission policy on.
ceilings: {}
#  research:                       # a policy: an object, or text from --set-file
#    version: 1
#    egress: {allow: ["*.crossref.org"]}

# Namespaces that do not exist yet, for the chart to make. It never deletes one.
namespaces: {}
#  research:
#    labels: {atn-gate/inject: enabled}

# Has the API server check each pod after every webhook, and each later change. Needs Kubernetes 1.30.
admissionPolicy:
  enabled: false

# Gives each gate the name of its service account, under one root that `root: cluster` trusts.
identity:
  enabled: false
  lifetime: 24h # of a gate's link and certificate, which it renews after a third of that
  # A CA with an ECDSA P-256 key, as tls.crt and tls.key. By default the chart makes one for ten
  # years, and keeps it across upgrades and an uninstall. valkey.bundled needs it too.
  existingSecret: ""

# Runs with identity.enabled or valkey.bundled. While none is up, no gate that needs it can start.
issuer:
  replicas: 2
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# Fences pods by a plugin on each node, so that a gated pod can meet Pod Security's `restricted`.
cni:
  enabled: false
  namespace: "" # one that allows privileged pods; the default is the release's
  binDir: /opt/cni/bin
  confDir: /etc/cni/net.d
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{operator: Exists}]
  priorityClassName: ""

# Leaves uids to OpenShift, and adds a SecurityContextConstraints for fenced pods.
openshift:
  enabled: false

# The `store` of each policy that has none: a server that you run, or the bundled one.
valkey:
  url: "" # such as rediss://valkey.data.svc.cluster.local:6379
  passwordSecret: "" # for url: a Secret in each policy's namespace
  passwordKey: password # the key in passwordSecret or existingSecret

  # One server with a volume, in which each namespace reaches only its own keys.
  bundled: false
  # The administrator's password, in the release's namespace. By default the chart makes one, and
  # keeps it across upgrades and an uninstall.
  existingSecret: ""
  image: valkey/valkey:9.1-alpine
  storage: 1Gi
  storageClassName: "" # the default is the cluster's
  maxMemory: 256mb # half of the limit, since rewriting its file can double what it uses
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# Has the Prometheus Operator scrape every gate in the cluster, and the injector.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}

# The alerts of files/alerts.yaml, for the Prometheus Operator.
prometheusRule:
  enabled: false
  labels: {}
  disabled: [] # names of alerts to leave out

# files/dashboard.json, as a ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# The agent of `helm test`, which needs sh, grep and curl.
test:
  image: curlimages/curl:8.11.1
