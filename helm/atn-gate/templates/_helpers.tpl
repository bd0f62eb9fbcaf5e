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
{{ include "atn-gate.injector" . }}-{{ ternary "issued" "tls" .Values.webhook.certManager.enabled }}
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

{{/* The metadata of the injector's objects. */}}
{{- define "atn-gate.metadata" -}}
name: {{ include "atn-gate.injector" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "atn-gate.labels" . | nindent 2 }}
{{- end }}

{{/*
Takes the name and the entry of a policy, and the valkey values. Gives, as JSON, the policy with
its Secrets and store filled in, its text, and the Secrets that a pod must name.
*/}}
{{- define "atn-gate.policy" -}}
{{- $written := .entry.policy -}}
{{- $policy := deepCopy $written -}}
{{- if kindIs "string" $written -}}
  {{- $policy = fromYaml $written -}}
  {{- with $policy.Error }}{{ fail (printf "policies.%s.policy: %s" $.name .) }}{{ end -}}
{{- end -}}
{{- $folder := "/run/atn-gate/secrets" -}}
{{- $added := dict -}}
{{- $secrets := list -}}
{{- with .entry.identitySecret -}}
  {{- $_ := set $added "agent" (dict "key" (printf "%s/%s/agent.jwk" $folder .)) -}}
  {{- $secrets = append $secrets . -}}
{{- end -}}
{{- with .entry.tlsSecret -}}
  {{- $_ := set $added "tls" (dict "cert" (printf "%s/%s/tls.crt" $folder .) "key" (printf "%s/%s/tls.key" $folder .)) -}}
  {{- $secrets = append $secrets . -}}
{{- end -}}
{{- if and .valkey.url (not $policy.store) -}}
  {{- $store := dict "url" .valkey.url -}}
  {{- with .valkey.passwordSecret -}}
    {{- $_ := set $store "password" (dict "file" (printf "%s/%s/%s" $folder . $.valkey.passwordKey)) -}}
    {{- $secrets = append $secrets . -}}
  {{- end -}}
  {{- $_ := set $added "store" $store -}}
{{- end -}}
{{- $policy = mergeOverwrite $policy $added -}}
{{- $text := ternary $written (printf "%s\n" (toYaml $policy)) (and (kindIs "string" $written) (empty $added)) -}}
{{- dict "policy" $policy "text" $text "secrets" (uniq $secrets) | toJson -}}
{{- end }}
