{{- if .Values.openshift.enabled }}
# restricted-v2, but for the two things that a fenced pod needs. Nobody may use it until granted.
apiVersion: security.openshift.io/v1
kind: SecurityContextConstraints
metadata:
  name: {{ include "atn-gate.name" . }}-fenced
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
# The fence runs as root, and lets only uid 1337 through.
runAsUser: {type: RunAsAny}
allowedCapabilities: [NET_ADMIN, NET_BIND_SERVICE]
requiredDropCapabilities: [ALL]
allowPrivilegeEscalation: false
allowPrivilegedContainer: false
allowHostDirVolumePlugin: false
allowHostIPC: false
allowHostNetwork: false
allowHostPID: false
allowHostPorts: false
readOnlyRootFilesystem: false
seLinuxContext: {type: MustRunAs}
fsGroup: {type: MustRunAs}
supplementalGroups: {type: RunAsAny}
seccompProfiles: [runtime/default]
volumes: [configMap, csi, downwardAPI, emptyDir, ephemeral, persistentVolumeClaim, projected, secret]
{{- end }}
