{{/*
Takes the name and the entry of a policy, and the valkey values. Gives, as JSON, the policy with
its Secrets and store filled in, its text, and the Secrets that a pod must name: those that the
chart filled in, and those that the policy itself has a path into.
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
{{- range regexFindAll (printf "%s/[-.a-z0-9]+/" $folder) (toJson $policy) -1 -}}
  {{- $secrets = append $secrets (base .) -}}
{{- end -}}
{{- $text := ternary $written (printf "%s\n" (toYaml $policy)) (and (kindIs "string" $written) (empty $added)) -}}
{{- dict "policy" $policy "text" $text "secrets" (uniq $secrets) | toJson -}}
{{- end }}
