{{/*
What each entry of a webhook configuration has. Takes the context, the CA, a path, and a prefix
for the entry's name.
*/}}
{{- define "atn-gate.hook" -}}
name: {{ list .prefix (include "atn-gate.host" .context) | compact | join "." }}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: {{ .context.Values.webhook.timeoutSeconds }}
clientConfig:
  service:
    name: {{ include "atn-gate.injector" .context }}
    namespace: {{ .context.Release.Namespace | quote }}
    path: {{ .path }}
    port: 443
  {{- with .ca }}
  caBundle: {{ . }}
  {{- end }}
{{- end }}

{{/* The same, for an entry that sees new pods. */}}
{{- define "atn-gate.podHook" -}}
{{ include "atn-gate.hook" . }}
# A pod that needs a gate never starts without it.
failurePolicy: Fail
# Containers that a later webhook adds are vetted too.
reinvocationPolicy: IfNeeded
rules:
  - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods], scope: Namespaced}
{{- end }}

{{/* The same, for an entry that sees policies. */}}
{{- define "atn-gate.policyHook" -}}
{{ include "atn-gate.hook" . }}
# A gate refuses a bad policy by itself, so this only tells its author sooner.
failurePolicy: Ignore
rules:
  - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [configmaps], scope: Namespaced}
matchConditions:
  - name: holds-a-policy
    expression: has(object.data) && 'atn-gate.yaml' in object.data
{{- end }}

{{/* CEL: whether the pod under review has a gate. */}}
{{- define "atn-gate.hasGate" -}}
has(object.spec.initContainers) && object.spec.initContainers.exists(c, c.name == 'atn-gate')
{{- end }}

{{/*
Keeps pods that have nothing to do with us from waiting for the injector. No selector can see an
annotation. A pod that `atn-gate inject` has been over has annotations, and needs no label.
*/}}
{{- define "atn-gate.ifItMentionsUs" -}}
matchConditions:
  - name: mentions-atn-gate
    expression: >-
      has(object.metadata.labels) && 'atn-gate/inject' in object.metadata.labels
      || has(object.metadata.annotations)
      && object.metadata.annotations.exists(key, key.startsWith('atn-gate/'))
      && !(has(object.metadata.labels) && 'atn-gate/mode' in object.metadata.labels
      && {{ include "atn-gate.hasGate" . }})
{{- end }}

{{- define "atn-gate.webhookMetadata" -}}
name: {{ include "atn-gate.injector" . }}
labels:
  {{- include "atn-gate.labels" . | nindent 2 }}
{{- if .Values.webhook.certManager.enabled }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "atn-gate.injector" . }}
{{- end }}
{{- end }}
