{{- $tls := dict }}
{{- if not .Values.webhook.certManager.enabled }}
{{- /* The Secret is in this file because each call of genCA gives another CA. */}}
{{- $tls = (lookup "v1" "Secret" .Release.Namespace (include "atn-gate.tlsSecret" .)).data | default dict }}
{{- if not (and (get $tls "ca.crt") (get $tls "tls.crt") (get $tls "tls.key")) }}
  {{- $ca := genCA "atn-gate injector CA" 3650 }}
  {{- $own := genSignedCert "atn-gate injector" nil (list (include "atn-gate.host" .)) 3650 $ca }}
  {{- $tls = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $own.Cert) "tls.key" (b64enc $own.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "atn-gate.tlsSecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
type: kubernetes.io/tls
data:
  {{- toYaml $tls | nindent 2 }}
---
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "atn-gate.injector" . }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
  {{- if .Values.webhook.certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "atn-gate.injector" . }}
  {{- end }}
webhooks:
  - name: {{ include "atn-gate.host" . }}
    admissionReviewVersions: [v1]
    sideEffects: None
    # A labelled pod never starts without its gate, and no other pod waits for the injector.
    failurePolicy: Fail
    objectSelector:
      matchLabels:
        atn-gate/inject: enabled
    # Containers that a later webhook adds are vetted too.
    reinvocationPolicy: IfNeeded
    timeoutSeconds: {{ .Values.webhook.timeoutSeconds }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods], scope: Namespaced}
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [pods/ephemeralcontainers], scope: Namespaced}
    clientConfig:
      service:
        name: {{ include "atn-gate.injector" . }}
        namespace: {{ .Release.Namespace | quote }}
        path: /mutate
        port: 443
      {{- with get $tls "ca.crt" }}
      caBundle: {{ . }}
      {{- end }}
