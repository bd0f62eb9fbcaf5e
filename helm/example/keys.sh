#!/bin/sh
# Usage: keys.sh FOLDER
# Makes the example's keys in a new FOLDER, and writes there:
#   secrets.yaml  the two namespaces, and the Secret of each agent's gate
#   pins.yaml     values by which each agent trusts the other's key
set -eu
umask 077
mkdir "$1"
cd "$1"

host=librarian.library.svc.cluster.local
for agent in scout librarian; do
  atn-gate key new "$agent.jwk" >"$agent.json"
done
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
  -subj "/CN=$host" -addext "subjectAltName=DNS:$host" -addext basicConstraints=critical,CA:FALSE \
  -keyout tls.key -out tls.crt

thumbprint() { sed -n 's/.*"thumbprint": \("[^"]*"\).*/\1/p' "$1.json"; }
encoded() { openssl base64 -A -in "$1"; }

namespace() {
  cat <<EOF
---
apiVersion: v1
kind: Namespace
metadata:
  name: $1
  labels: {pod-security.kubernetes.io/enforce: privileged}
EOF
}

{
  namespace research
  namespace library
  cat <<EOF
---
apiVersion: v1
kind: Secret
metadata: {name: scout-identity, namespace: research}
data:
  agent.jwk: $(encoded scout.jwk)
---
apiVersion: v1
kind: Secret
metadata: {name: librarian-identity, namespace: library}
data:
  agent.jwk: $(encoded librarian.jwk)
  tls.crt: $(encoded tls.crt)
  tls.key: $(encoded tls.key)
EOF
} >secrets.yaml

cat >pins.yaml <<EOF
policies:
  librarian:
    policy:
      trust:
        - origin: https://scout.research.svc.cluster.local
          thumbprint: $(thumbprint scout)
          grant: [data-read]
  scout:
    policy:
      trust:
        - origin: https://$host:8443
          thumbprint: $(thumbprint librarian)
          ca: librarian.crt
    files:
      librarian.crt: |
$(sed 's/^/        /' tls.crt)
EOF
