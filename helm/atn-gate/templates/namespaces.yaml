{{- range $name, $entry := .Values.namespaces }}
---
apiVersion: v1
kind: Namespace
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "atn-gate.labelsWith" (list $ $entry.labels) | nindent 4 }}
  annotations:
    {{- include "atn-gate.kept" $ | nindent 4 }}
{{- end }}
