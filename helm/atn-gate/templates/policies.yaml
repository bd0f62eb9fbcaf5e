{{- $accounts := dict }}
{{- range $name, $entry := .Values.policies }}
{{- $own := include "atn-gate.policy" (dict "name" $name "entry" $entry "valkey" $.Values.valkey) | fromJson }}
{{- with $own.policy.store }}
  {{- /* A store keeps agents apart by their ids. */}}
  {{- $isNamedByIssuer := and $.Values.identity.enabled (or $own.policy.peers (and $own.policy.trust ($own.policy.agent).upstream)) }}
  {{- if not (or ($own.policy.agent).id $isNamedByIssuer) }}
    {{- with get $accounts .url }}
      {{- fail (printf "the policies %s and %s would draw on one budget, since they share a store and have no agent.id; give each an id" . $name) }}
    {{- end }}
    {{- $_ := set $accounts .url $name }}
  {{- end }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name | quote }}
  namespace: {{ $entry.namespace | default $.Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" $ | nindent 4 }}
data:
  {{- merge (dict "atn-gate.yaml" $own.text) ($entry.files | default dict) | toYaml | nindent 2 }}
{{- /* Without a line after it, Helm would trim the last file's final newline. */}}
immutable: false
{{- end }}
