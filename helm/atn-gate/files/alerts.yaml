# A Prometheus rule file. It expects the labels namespace and pod, which the chart's PodMonitors add.
groups:
  - name: atn-gate
    rules:
      - alert: AtnGateUnfenced
        expr: atn_gate_fenced == 0
        labels: {severity: critical}
        annotations:
          summary: The fence of {{ $labels.namespace }}/{{ $labels.pod }} is gone
          description: Its agent can reach the network around the gate. Delete the pod, and find what changed its packet rules.

      - alert: AtnGateAuditFailing
        expr: atn_gate_audit_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its audit log"
          description: The gate is not ready until it can. Look at the volume atn-gate-state.

      - alert: AtnGateStoreDown
        expr: count by (namespace) (atn_gate_store_up == 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the gates in {{ $labels.namespace }} cannot reach their store"
          description: They refuse the calls that need it. Their store_down events say why.

      - alert: AtnGateInjectorDown
        expr: max by (namespace) (up{job="atn-gate-injector"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No injector in {{ $labels.namespace }} answers
          description: No pod that needs a gate can be created.

      - alert: AtnGatePolicyStale
        expr: atn_gate_policy_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has refused its changed policy"
          description: It keeps to the old one. Its reload_failed event says why.

      - alert: AtnGateRenewalFailing
        expr: count by (namespace) (atn_gate_identity_renewal_failing == 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the gates in {{ $labels.namespace }} cannot renew their identity"
          description: Their handshakes fail once it expires. Look at the issuer, and at their renewal_failed events.

      # What the issuer gives lasts a day, so it is always about to expire.
      - alert: AtnGateCertificateExpiring
        expr: |
          min by (namespace, certificate) (
            atn_gate_certificate_expiry_timestamp_seconds unless (
              atn_gate_certificate_expiry_timestamp_seconds{certificate=~"inbound|delegation"}
              and on (namespace, pod) atn_gate_identity_renewal_failing
            )
          ) - time() > 0 < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.certificate }} certificate of a pod in {{ $labels.namespace }} expires within 14 days
          description: The dashboard shows which pod has it.

      - alert: AtnGateCertificateExpired
        expr: min by (namespace, certificate) (atn_gate_certificate_expiry_timestamp_seconds) <= time()
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The {{ $labels.certificate }} certificate of a pod in {{ $labels.namespace }} has expired
          description: The dashboard shows which pod has it.

      - alert: AtnGateBudgetLow
        expr: max by (namespace, budget) (atn_gate_budget_used_ratio) >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The budget "{{ $labels.budget }}" of an agent in {{ $labels.namespace }} is {{ $value | humanizePercentage }} used
          description: Calls are refused once it is spent. The dashboard shows which pod has it.

      - alert: AtnGateKeepsRefusing
        expr: sum by (namespace, pod, code) (rate(atn_gate_decisions_total{verdict="refuse"}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} keeps refusing calls with {{ $labels.code }}"
          description: Either its policy lacks a rule, or an agent is doing what it should not. Its decision events name the calls.
