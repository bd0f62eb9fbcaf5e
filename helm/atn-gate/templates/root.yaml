{{- if and (include "atn-gate.issuer" .) (not .Values.identity.existingSecret) }}
{{- /* Running gates trust only the root that their pod was created with. */}}
{{- $root := (lookup "v1" "Secret" .Release.Namespace (include "atn-gate.rootSecret" .)).data }}
{{- if not $root }}
  {{- $ca := genCAWithKey "atn-gate cluster root" 3650 (genPrivateKey "ecdsa") }}
  {{- $root = dict "tls.crt" (b64enc $ca.Cert) "tls.key" (b64enc $ca.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "atn-gate.rootSecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.partLabels" (list . "issuer") | nindent 4 }}
  annotations:
    {{- include "atn-gate.kept" . | nindent 4 }}
type: kubernetes.io/tls
data:
  {{- toYaml $root | nindent 2 }}
{{- end }}
