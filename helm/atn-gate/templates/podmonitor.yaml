{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "atn-gate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (dict) (.Values.podMonitor.labels | default dict) (include "atn-gate.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: atn-gate/mode, operator: Exists}
  podTargetLabels: [atn-gate/mode]
  podMetricsEndpoints:
    - port: atn-health
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
{{- end }}
