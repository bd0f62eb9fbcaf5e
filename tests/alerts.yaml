# For `promtool test rules`. Time starts at 0, and each series has a sample a minute.
rule_files: [../helm/atn-gate/files/alerts.yaml]

tests:
  - name: healthy gates raise nothing
    interval: 1m
    input_series:
      - {series: 'atn_gate_fenced{namespace="a", pod="p"}', values: 1x70}
      - {series: 'atn_gate_store_up{namespace="a", pod="p"}', values: 1x66 0 1x3}
      - {series: 'atn_gate_audit_failing{namespace="a", pod="p"}', values: 0x70}
      - {series: 'atn_gate_policy_stale{namespace="a", pod="p"}', values: 0x70}
      - {series: 'atn_gate_identity_renewal_failing{namespace="a", pod="p"}', values: 0x60 1x10}
      - {series: 'atn_gate_budget_used_ratio{namespace="a", pod="p", budget="egress"}', values: 0.89x70}
      - {series: 'atn_gate_decisions_total{namespace="a", pod="p", verdict="allow"}', values: 0+600x70}
      - {series: 'atn_gate_decisions_total{namespace="a", pod="p", verdict="refuse", code="c"}', values: 0+2x70}
      - {series: 'up{job="atn-gate-injector", namespace="g", pod="i"}', values: 0x70}
      - {series: 'up{job="atn-gate-injector", namespace="g", pod="j"}', values: 1x70}
      # The issuer's two have a day left, and the root 15 days.
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="p", certificate="inbound"}', values: 86400x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="p", certificate="delegation"}', values: 86400x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="p", certificate="cluster_root"}', values: 1296000x70}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[70m])
        eval_time: 70m
        exp_samples: []

  - name: a gate in trouble
    interval: 1m
    input_series:
      - {series: 'atn_gate_fenced{namespace="a", pod="p"}', values: 0x20}
      - {series: 'atn_gate_audit_failing{namespace="a", pod="p"}', values: 1x20}
      - {series: 'atn_gate_policy_stale{namespace="a", pod="p"}', values: 1x20}
      - {series: 'atn_gate_budget_used_ratio{namespace="a", pod="p", budget="egress"}', values: 0.95x20}
      - {series: 'atn_gate_decisions_total{namespace="a", pod="p", verdict="refuse", code="out_of_scope"}', values: 0+60x20}
    alert_rule_test:
      - alertname: AtnGateUnfenced
        eval_time: 0m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, pod: p}
            exp_annotations:
              summary: The fence of a/p is gone
              description: Its agent can reach the network around the gate. Delete the pod, and find what changed its packet rules.
      - alertname: AtnGateBudgetLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, budget: egress}
            exp_annotations:
              summary: The budget "egress" of an agent in a is 95% used
              description: Calls are refused once it is spent. The dashboard shows which pod has it.
    promql_expr_test:
      - expr: count by (alertname, pod) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="AtnGateUnfenced", pod="p"}', value: 1}
          - {labels: '{alertname="AtnGateAuditFailing", pod="p"}', value: 1}
          - {labels: '{alertname="AtnGatePolicyStale", pod="p"}', value: 1}
          - {labels: '{alertname="AtnGateKeepsRefusing", pod="p"}', value: 1}
          - {labels: '{alertname="AtnGateBudgetLow"}', value: 1}

  - name: an outage of what gates share is one alert for each namespace
    interval: 1m
    input_series:
      - {series: 'atn_gate_store_up{namespace="a", pod="p"}', values: 0x20}
      - {series: 'atn_gate_store_up{namespace="a", pod="q"}', values: 0x20}
      - {series: 'atn_gate_identity_renewal_failing{namespace="a", pod="p"}', values: 1x20}
      - {series: 'atn_gate_identity_renewal_failing{namespace="a", pod="q"}', values: 1x20}
      - {series: 'up{job="atn-gate-injector", namespace="g", pod="i"}', values: 0x20}
      - {series: 'up{job="atn-gate-injector", namespace="g", pod="j"}', values: 0x20}
    alert_rule_test:
      - alertname: AtnGateStoreDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a}
            exp_annotations:
              summary: 2 of the gates in a cannot reach their store
              description: They refuse the calls that need it. Their store_down events say why.
    promql_expr_test:
      - expr: count by (alertname, namespace) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AtnGateStoreDown", namespace="a"}', value: 1}
          - {labels: '{alertname="AtnGateRenewalFailing", namespace="a"}', value: 1}
          - {labels: '{alertname="AtnGateInjectorDown", namespace="g"}', value: 1}

  - name: what nobody renews gives warning, and anything that has expired is critical
    interval: 1m
    input_series:
      - {series: 'atn_gate_identity_renewal_failing{namespace="a", pod="issued"}', values: 0x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="issued", certificate="cluster_root"}', values: 86400x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="issued", certificate="delegation"}', values: 3900x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="a", pod="own", certificate="inbound"}', values: 86400x70}
      - {series: 'atn_gate_certificate_expiry_timestamp_seconds{namespace="g", pod="i", certificate="webhook"}', values: 3900x70}
    promql_expr_test:
      - expr: count by (alertname, certificate) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="AtnGateCertificateExpiring", certificate="cluster_root"}', value: 1}
          - {labels: '{alertname="AtnGateCertificateExpiring", certificate="inbound"}', value: 1}
          - {labels: '{alertname="AtnGateCertificateExpired", certificate="delegation"}', value: 1}
          - {labels: '{alertname="AtnGateCertificateExpired", certificate="webhook"}', value: 1}
