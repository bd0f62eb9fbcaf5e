{{- define "atn-gate.name" -}}
{{- $name := ternary .Release.Name (printf "%s-atn-gate" .Release.Name) (contains "atn-gate" .Release.Name) -}}
{{- $name | replace "." "-" | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{- define "atn-gate.injector" -}}
{{ include "atn-gate.name" . }}-injector
{{- end }}

{{- define "atn-gate.host" -}}
{{ include "atn-gate.injector" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{/* Two names, so that Helm and cert-manager never contend for one Secret. */}}
{{- define "atn-gate.tlsSecret" -}}
{{- $suffix := ternary "issued" "tls" .Values.webhook.certManager.enabled -}}
{{ .Values.webhook.existingSecret | default (printf "%s-%s" (include "atn-gate.injector" .) $suffix) }}
{{- end }}

{{/* Empty unless something needs the issuer. */}}
{{- define "atn-gate.issuer" -}}
{{- if or .Values.identity.enabled .Values.valkey.bundled }}{{ include "atn-gate.name" . }}-issuer{{ end -}}
{{- end }}

{{- define "atn-gate.issuerHost" -}}
{{ include "atn-gate.issuer" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "atn-gate.rootSecret" -}}
{{ .Values.identity.existingSecret | default (printf "%s-root" (include "atn-gate.name" .)) }}
{{- end }}

{{/* A StatefulSet's name may have 52 characters. */}}
{{- define "atn-gate.valkey" -}}
{{ include "atn-gate.name" . | trunc 45 | trimSuffix "-" }}-valkey
{{- end }}

{{- define "atn-gate.valkeySecret" -}}
{{ .Values.valkey.existingSecret | default (include "atn-gate.valkey" .) }}
{{- end }}

{{/* Never compulsory, so that the cluster and the injector can start without the injector. */}}
{{- define "atn-gate.exemptNamespaces" -}}
{{ list "kube-system" .Release.Namespace | uniq | toJson }}
{{- end }}

{{- define "atn-gate.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "atn-gate.selector" -}}
app.kubernetes.io/name: atn-gate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "atn-gate.labels" -}}
{{ include "atn-gate.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes the context and a user's labels. */}}
{{- define "atn-gate.labelsWith" -}}
{{ merge (dict) (last . | default dict) (include "atn-gate.labels" (first .) | fromYaml) | toYaml }}
{{- end }}

{{/* The metadata of the injector's objects. */}}
{{- define "atn-gate.metadata" -}}
name: {{ include "atn-gate.injector" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "atn-gate.labels" . | nindent 2 }}
{{- end }}

{{/*
The next three take the context and the name of a part other than the injector. The injector's
selector is immutable and has only name and instance, so each other part has a name of its own.
*/}}
{{- define "atn-gate.partSelector" -}}
app.kubernetes.io/name: atn-gate-{{ last . }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- end }}

{{- define "atn-gate.partLabels" -}}
{{ merge (include "atn-gate.partSelector" . | fromYaml) (include "atn-gate.labels" (first .) | fromYaml) | toYaml }}
{{- end }}

{{- define "atn-gate.partMetadata" -}}
name: {{ include (printf "atn-gate.%s" (last .)) (first .) }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "atn-gate.partLabels" . | nindent 2 }}
{{- end }}

{{/* Annotations for an object that must outlive the release. */}}
{{- define "atn-gate.kept" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
{{- end }}
