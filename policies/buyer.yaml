# An agent that buys over A2CN and OAP, within its owner's mandate.
version: 1

egress:
  allow:
    - {to: seller.example, api: a2cn}
    - {to: weather.example, api: oap}
    - GET https://buyer.example/.well-known/did.json   # the keys that the agent signs with

mandate:
  currency: USD
  max_commitment: "125000.00"
  approval_above: "100000.00"       # a person signs for anything larger
  deal_types: [saas_renewal, pricing]
  max_total: "400000.00"            # open offers count too
  per: 30d
  # key: deals.jwk                  # the gate then signs, and the agent negotiates through its tools
  oap:
    amount: calls_per_month * price_per_call_usd * minimum_commitment_months
    redact: [contact]

# Replace this with the did that `atn-gate key new approver.jwk` prints.
approvers: ["did:web:procurement.buyer.example"]
