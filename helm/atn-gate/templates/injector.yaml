{{- $port := int .Values.injector.port }}
{{- $hasIssuer := include "atn-gate.issuer" . }}
{{- if and .Values.injector.hostNetwork (eq $port 10250) }}
  {{- fail "injector.port: on the host's network, 10250 is the kubelet's" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.injector.replicas }}
  {{- if .Values.injector.hostNetwork }}
  # A new pod may have no node to go to until an old one gives up the port.
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  {{- end }}
  selector:
    matchLabels:
      {{- include "atn-gate.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "atn-gate.labels" . | nindent 8 }}
    spec:
      # It only answers the API server, and never calls it.
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- if .Values.injector.hostNetwork }}
      hostNetwork: true
      {{- end }}
      # It serves on for 5 s after SIGTERM, until the API server has stopped choosing it.
      terminationGracePeriodSeconds: 30
      {{- include "atn-gate.podSecurity" (list . 1337) | nindent 6 }}
      {{- include "atn-gate.placement" (list . .Values.injector) | indent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "atn-gate.selector" . | nindent 14 }}
      containers:
        - name: injector
          image: {{ include "atn-gate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - injector
            - --tls-cert=/etc/atn-gate/tls/tls.crt
            - --tls-key=/etc/atn-gate/tls/tls.key
            - {{ printf "--image=%s" (include "atn-gate.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            - {{ printf "--resources=%s" (.Values.sidecar.resources | default dict | toJson) | quote }}
            {{- range $name, $value := .Values.sidecar.env }}
            - {{ printf "--env=%s=%v" $name $value | quote }}
            {{- end }}
            {{- if ne $port 9443 }}
            - "--listen=[::]:{{ $port }}"
            {{- end }}
            {{- range .Values.imagePullSecrets }}
            - --image-pull-secret={{ .name }}
            {{- end }}
            {{- range .Values.image.mirrors }}
            - {{ printf "--image-mirror=%s" . | quote }}
            {{- end }}
            {{- if ne .Values.clusterDomain "cluster.local" }}
            - --cluster-domain={{ .Values.clusterDomain }}
            {{- end }}
            {{- if .Values.cni.enabled }}
            - --cni
            {{- end }}
            {{- if .Values.openshift.enabled }}
            - --assigned-uid
            {{- end }}
            {{- if $hasIssuer }}
            - --issuer=https://{{ include "atn-gate.issuerHost" . }}
            - --cluster-root=/etc/atn-gate/root/tls.crt
            {{- end }}
            {{- if .Values.identity.enabled }}
            - --identity
            {{- end }}
            {{- if .Values.valkey.bundled }}
            - --bundled-store
            {{- end }}
            {{- if .Values.ceilings }}
            - --ceilings=/etc/atn-gate/ceilings
            {{- end }}
          ports:
            - {name: https, containerPort: {{ $port }}}
          {{- include "atn-gate.probes" . | nindent 10 }}
          resources: {{ .Values.injector.resources | default dict | toJson }}
          {{- include "atn-gate.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - {name: tls, mountPath: /etc/atn-gate/tls, readOnly: true}
            {{- if $hasIssuer }}
            - {name: root, mountPath: /etc/atn-gate/root, readOnly: true}
            {{- end }}
            {{- if .Values.ceilings }}
            - {name: ceilings, mountPath: /etc/atn-gate/ceilings, readOnly: true}
            {{- end }}
      volumes:
        - name: tls
          secret:
            secretName: {{ include "atn-gate.tlsSecret" . }}
        {{- if $hasIssuer }}
        - name: root
          secret:
            secretName: {{ include "atn-gate.rootSecret" . }}
            # The key is the issuer's alone.
            items: [{key: tls.crt, path: tls.crt}]
        {{- end }}
        {{- if .Values.ceilings }}
        - name: ceilings
          configMap:
            name: {{ include "atn-gate.name" . }}-ceilings
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "atn-gate.selector" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
{{- if gt (int .Values.injector.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "atn-gate.selector" . | nindent 6 }}
{{- end }}
