{{- if .Values.valkey.bundled }}
{{- $part := list . "valkey" }}
{{- $key := .Values.valkey.passwordKey }}
{{- if .Values.valkey.url }}
  {{- fail "set valkey.url or valkey.bundled, not both" }}
{{- end }}
{{- if not .Values.valkey.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "atn-gate.valkeySecret" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
  annotations:
    {{- include "atn-gate.kept" . | nindent 4 }}
data:
  {{ quote $key }}: {{ get $kept $key | default (randAlphaNum 40 | b64enc) | quote }}
---
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "atn-gate.valkey" . }}
  selector:
    matchLabels:
      {{- include "atn-gate.partSelector" $part | nindent 6 }}
  template:
    metadata:
      # Without the chart's version, so that an upgrade does not restart the one server.
      labels:
        {{- include "atn-gate.partSelector" $part | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "atn-gate.podSecurity" (list . 999) | nindent 6 }}
      {{- include "atn-gate.placement" (list . .Values.valkey) | indent 6 }}
      containers:
        - name: valkey
          image: {{ .Values.valkey.image | quote }}
          workingDir: /data
          command:
            - sh
            - -c
            - |
              {{- .Files.Get "files/start-valkey.sh" | trim | nindent 14 }}
            - start-valkey
          args:
            - /etc/atn-gate/valkey/password
            - --maxmemory
            - {{ .Values.valkey.maxMemory }}
            # To evict a key would be to refill a budget.
            - --maxmemory-policy
            - noeviction
          ports:
            - {name: valkey, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: valkey}
            periodSeconds: 5
          resources: {{ .Values.valkey.resources | default dict | toJson }}
          {{- include "atn-gate.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: password, mountPath: /etc/atn-gate/valkey, readOnly: true}
      volumes:
        - name: password
          secret:
            secretName: {{ include "atn-gate.valkeySecret" . }}
            items: [{key: {{ quote $key }}, path: password}]
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.valkey.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.valkey.storage }}}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
spec:
  selector:
    {{- include "atn-gate.partSelector" $part | nindent 4 }}
  ports:
    - {name: valkey, port: 6379, targetPort: valkey}
{{- end }}
