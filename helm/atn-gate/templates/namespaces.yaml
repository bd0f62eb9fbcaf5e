{{- range $name, $entry := .Values.namespaces }}
---
apiVersion: v1
kind: Namespace
metadata:
  name: {{ $name | quote }}
  labels:
    {{- merge (dict) ($entry.labels | default dict) (include "atn-gate.labels" $ | fromYaml) | toYaml | nindent 4 }}
  annotations:
    {{- include "atn-gate.kept" $ | nindent 4 }}
{{- end }}
