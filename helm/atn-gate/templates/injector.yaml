apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "atn-gate.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.injector.replicas }}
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
      securityContext:
        runAsNonRoot: true
        runAsUser: 1337
        runAsGroup: 1337
        seccompProfile: {type: RuntimeDefault}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      {{- with .Values.injector.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.injector.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      {{- with .Values.injector.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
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
          ports:
            - {name: https, containerPort: 9443}
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /livez, port: https, scheme: HTTPS}
            timeoutSeconds: 3
          resources: {{ .Values.injector.resources | default dict | toJson }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: tls, mountPath: /etc/atn-gate/tls, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: {{ include "atn-gate.tlsSecret" . }}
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
