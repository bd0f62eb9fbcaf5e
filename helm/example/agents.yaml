# Neither agent knows of the gate. One label and one annotation put it there.
apiVersion: v1
kind: ServiceAccount
metadata: {name: librarian, namespace: library}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: librarian, namespace: library}
spec:
  selector:
    matchLabels: {app: librarian}
  template:
    metadata:
      labels:
        app: librarian
        atn-gate/inject: enabled
      annotations:
        atn-gate/policy: librarian
    spec:
      serviceAccountName: librarian
      automountServiceAccountToken: false
      securityContext: {runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: agent
          image: python:3.13-slim
          command: [python3, -u, -c]
          args:
            - |
              from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

              class Librarian(BaseHTTPRequestHandler):
                  def do_GET(self):
                      self.send_response(200)
                      self.end_headers()
                      self.wfile.write(f"the contents of {self.path}".encode())

              ThreadingHTTPServer(("", 8000), Librarian).serve_forever()
          readinessProbe:
            httpGet: {path: /healthz, port: 8000}
---
# Named like the service account, since the gate's certificate is for that name.
apiVersion: v1
kind: Service
metadata: {name: librarian, namespace: library}
spec:
  selector: {app: librarian}
  ports:
    # The gate's port. The fence closes the agent's own.
    - {name: atn, port: 8443, targetPort: 8443}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: scout, namespace: research}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: scout, namespace: research}
spec:
  selector:
    matchLabels: {app: scout}
  template:
    metadata:
      labels:
        app: scout
        atn-gate/inject: enabled
      annotations:
        atn-gate/policy: scout
    spec:
      serviceAccountName: scout
      automountServiceAccountToken: false
      securityContext: {runAsUser: 1000, runAsGroup: 1000}
      containers:
        - name: agent
          image: python:3.13-slim
          command: [python3, -u, -c]
          args:
            - |
              import time
              from urllib.error import HTTPError
              from urllib.request import urlopen

              library = "https://librarian.library.svc.cluster.local:8443/datasets"
              while True:
                  for url in [f"{library}/public/birds", f"{library}/staff/pay", "https://paste.example/"]:
                      try:
                          print(200, urlopen(url).read().decode())
                      except HTTPError as refusal:
                          print(refusal.code, refusal.headers["ATN-Denied"], url)
                  time.sleep(30)
