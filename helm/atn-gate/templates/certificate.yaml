{{- if .Values.webhook.certManager.enabled }}
{{- $name := include "atn-gate.injector" . }}
{{- $issuer := .Values.webhook.certManager.issuerRef }}
{{- if not $issuer }}
{{- /* A lasting CA, so that a renewal does not change what the API server must trust. */}}
{{- $issuer = dict "name" $name }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-root
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-ca
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  isCA: true
  commonName: atn-gate injector CA
  duration: 87600h
  secretName: {{ $name }}-ca
  issuerRef:
    name: {{ $name }}-root
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  ca:
    secretName: {{ $name }}-ca
---
{{- end }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  dnsNames:
    - {{ include "atn-gate.host" . }}
  secretName: {{ include "atn-gate.tlsSecret" . }}
  issuerRef: {{ toJson $issuer }}
{{- end }}
