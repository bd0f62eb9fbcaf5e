{{- if .Values.dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "atn-gate.name" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labelsWith" (list . .Values.dashboard.labels) | nindent 4 }}
data:
  atn-gate.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
