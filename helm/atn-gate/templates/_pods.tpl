{{/* What the chart's own pods have in common. */}}

{{/* Takes the context and a uid. Meets Pod Security's `restricted`. */}}
{{- define "atn-gate.podSecurity" -}}
securityContext:
  runAsNonRoot: true
  {{- if not (first .).Values.openshift.enabled }}
  runAsUser: {{ last . }}
  runAsGroup: {{ last . }}
  fsGroup: {{ last . }}
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "atn-gate.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Takes the context and the values of one workload. */}}
{{- define "atn-gate.placement" -}}
{{- $fields := pick (last .) "nodeSelector" "tolerations" "priorityClassName" -}}
{{- range $name, $value := set $fields "imagePullSecrets" (first .).Values.imagePullSecrets }}
{{- with $value }}
{{ $name }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* For the injector and the issuer. */}}
{{- define "atn-gate.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: https, scheme: HTTPS}
  periodSeconds: 5
  timeoutSeconds: 3
livenessProbe:
  httpGet: {path: /livez, port: https, scheme: HTTPS}
  timeoutSeconds: 3
{{- end }}
