{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "atn-gate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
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
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "atn-gate.injector" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "atn-gate.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: https
      scheme: https
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
      tlsConfig:
        serverName: {{ include "atn-gate.host" . }}
        ca:
          secret: {name: {{ include "atn-gate.tlsSecret" . }}, key: ca.crt}
      # The alerts know it by this, whatever the release is called.
      relabelings:
        - {action: replace, targetLabel: job, replacement: atn-gate-injector}
{{- end }}
