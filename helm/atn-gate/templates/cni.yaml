{{- if .Values.cni.enabled }}
{{- $part := list . "cni" }}
{{- if .Values.openshift.enabled }}
  {{- fail "cni.enabled cannot be chained into OpenShift's Multus; openshift.enabled fences pods by an init container" }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "atn-gate.name" . }}-cni
  namespace: {{ .Values.cni.namespace | default .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.partLabels" $part | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "atn-gate.partSelector" $part | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "atn-gate.partLabels" $part | nindent 8 }}
    spec:
      # So that it starts whatever state the node's plugins are in.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Root owns the two folders, so it needs no capability.
      securityContext:
        runAsUser: 0
        runAsGroup: 0
        seccompProfile: {type: RuntimeDefault}
      {{- include "atn-gate.placement" (list . .Values.cni) | indent 6 }}
      containers:
        - name: installer
          image: {{ include "atn-gate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - cni
            - install
            - --bin-dir=/host/bin
            - --conf-dir=/host/conf
            - {{ printf "--host-bin-dir=%s" .Values.cni.binDir | quote }}
          readinessProbe:
            exec:
              command: [atn-gate, cni, ready, --conf-dir=/host/conf]
            periodSeconds: 5
            timeoutSeconds: 3
          resources: {{ .Values.cni.resources | default dict | toJson }}
          {{- include "atn-gate.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - {name: bin, mountPath: /host/bin}
            - {name: conf, mountPath: /host/conf}
            - {name: shell, mountPath: /host/sh, readOnly: true}
      volumes:
        - name: bin
          hostPath: {path: {{ quote .Values.cni.binDir }}, type: Directory}
        - name: conf
          hostPath: {path: {{ quote .Values.cni.confDir }}, type: Directory}
        # The plugin's launcher is a script. On a node with no shell it would fail every pod, so
        # the installer must not start there.
        - name: shell
          hostPath: {path: /bin/sh, type: File}
{{- end }}
