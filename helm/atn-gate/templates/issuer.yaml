{{- $name := include "atn-gate.issuer" . }}
{{- $part := list . "issuer" }}
{{- if $name }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
spec:
  replicas: {{ .Values.issuer.replicas }}
  selector:
    matchLabels:
      {{- include "atn-gate.partSelector" $part | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "atn-gate.partLabels" $part | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: true
      enableServiceLinks: false
      {{- include "atn-gate.podSecurity" (list . 1337) | nindent 6 }}
      {{- include "atn-gate.placement" (list . .Values.issuer) | indent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "atn-gate.partSelector" $part | nindent 14 }}
      containers:
        - name: issuer
          image: {{ include "atn-gate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - issuer
            - --root-cert=/etc/atn-gate/root/tls.crt
            - --root-key=/etc/atn-gate/root/tls.key
            - --name={{ include "atn-gate.issuerHost" . }}
            - --cluster-domain={{ .Values.clusterDomain }}
            {{- if .Values.identity.enabled }}
            - --identity
            - --lifetime={{ .Values.identity.lifetime }}
            {{- end }}
            {{- if .Values.valkey.bundled }}
            - --valkey=redis://{{ include "atn-gate.valkey" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:6379
            - --valkey-password-file=/etc/atn-gate/valkey/password
            {{- end }}
          ports:
            - {name: https, containerPort: 9443}
          {{- include "atn-gate.probes" . | nindent 10 }}
          resources: {{ .Values.issuer.resources | default dict | toJson }}
          {{- include "atn-gate.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - {name: root, mountPath: /etc/atn-gate/root, readOnly: true}
            {{- if .Values.valkey.bundled }}
            - {name: valkey, mountPath: /etc/atn-gate/valkey, readOnly: true}
            {{- end }}
      volumes:
        - name: root
          secret:
            secretName: {{ include "atn-gate.rootSecret" . }}
        {{- if .Values.valkey.bundled }}
        - name: valkey
          secret:
            secretName: {{ include "atn-gate.valkeySecret" . }}
            items: [{key: {{ quote .Values.valkey.passwordKey }}, path: password}]
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
spec:
  selector:
    {{- include "atn-gate.partSelector" $part | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
{{- if gt (int .Values.issuer.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "atn-gate.partSelector" $part | nindent 6 }}
{{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "atn-gate.partMetadata" $part | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels:
    {{- include "atn-gate.partLabels" $part | nindent 4 }}
rules:
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "atn-gate.partLabels" $part | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
{{- end }}
