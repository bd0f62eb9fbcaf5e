{{- $name := printf "%s-test" (include "atn-gate.name" .) }}
# It has the pod's name because `helm test --logs` asks for the logs of every hook.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.partLabels" (list . "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "-1"
data:
  atn-gate.yaml: |
    version: 1
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.partLabels" (list . "test") | nindent 4 }}
    atn-gate/inject: enabled
  annotations:
    helm.sh/hook: test
    atn-gate/policy: {{ $name }}
    {{- if .Values.openshift.enabled }}
    # The release's namespace has no leave to run a fence.
    atn-gate/fence: disabled
    {{- end }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "atn-gate.podSecurity" (list . 1000) | nindent 2 }}
  {{- include "atn-gate.placement" (list . dict) | indent 2 }}
  containers:
    # It starts only once the gate has proved its fence. Without a gate, the name does not resolve.
    - name: agent
      image: {{ .Values.test.image | quote }}
      command:
        - sh
        - -c
        - "curl -sSi --max-time 20 http://unlisted.invalid/ | grep -i '^ATN-Denied: destination_not_listed'"
      resources:
        requests: {cpu: 10m, memory: 16Mi}
        limits: {memory: 64Mi}
      {{- include "atn-gate.containerSecurity" . | nindent 6 }}
