{{- with .Values.ceilings }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "atn-gate.name" $ }}-ceilings
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" $ | nindent 4 }}
data:
  {{- range $name, $ceiling := . }}
  {{- if kindIs "string" $ceiling }}
    {{- with (fromYaml $ceiling).Error }}{{ fail (printf "ceilings.%s: %s" $name .) }}{{ end }}
  {{- else }}
    {{- $ceiling = printf "%s\n" (toYaml $ceiling) }}
  {{- end }}
  {{ $name }}.yaml: {{ toJson $ceiling }}
  {{- end }}
{{- end }}
