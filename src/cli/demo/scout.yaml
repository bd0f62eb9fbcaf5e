version: 1
state_dir: scout
listen: {outbound: "127.0.0.1:0", admin: "127.0.0.1:0", health: "127.0.0.1:0"}
hosts: {librarian.test: 127.0.0.1, admin.docs.test: 127.0.0.1}
agent: {id: "https://scout.test/agent"}
trust:
  - {origin: "https://librarian.test:$INBOUND", thumbprint: "$LIBRARIAN_KEY", ca: librarian/inbound-librarian.test.crt}
peers:
  - {id: "https://librarian.test:$INBOUND/agent", request: [data-read, data-write, task-execute], duration: 30m, purpose: citations}
  - {id: "https://librarian.test:$INBOUND/agent", request: [payment-init], base_url: "https://librarian.test:$INBOUND/shop"}
  - {id: "https://librarian.test:$INBOUND/impostor", request: [data-read], base_url: "https://librarian.test:$INBOUND/impostor"}
egress:
  allow: ["*.docs.test:$WORLD"]
