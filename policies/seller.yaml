# An agent that hosts A2CN negotiations. Its replies are held to the mandate.
version: 1

agent:
  id: https://seller.example:8443/agents/sales
  upstream: http://127.0.0.1:8000
  # Buyers without a gate may call too. Take these out to demand an ATN session.
  public: [GET /.well-known/a2cn-agent, POST /sessions, "/sessions/{rest...}"]

trust:
  - {origin: "https://*.buyer.example", root: "did:web:buyer.example", grant: [payment-init]}

capabilities:
  - {id: payment-init, actions: [offer, accept], resources: ["deal:saas_renewal"], effects: mutating}

routes:
  - {match: /, api: a2cn}

mandate: {currency: USD, max_commitment: "250000.00", deal_types: [saas_renewal]}
