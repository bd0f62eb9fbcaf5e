{{- $hook := dict "context" . "path" "/mutate" }}
{{- if .Values.webhook.existingSecret }}
  {{- if .Values.webhook.certManager.enabled }}
    {{- fail "set webhook.existingSecret or webhook.certManager.enabled, not both" }}
  {{- end }}
  {{- $_ := set $hook "ca" (required "webhook.existingSecret needs webhook.caBundle" .Values.webhook.caBundle | b64enc) }}
{{- else if not .Values.webhook.certManager.enabled }}
{{- /* The Secret is in this file because each call of genCAWithKey gives another CA. */}}
{{- $tls := (lookup "v1" "Secret" .Release.Namespace (include "atn-gate.tlsSecret" .)).data | default dict }}
{{- if not (and (get $tls "ca.crt") (get $tls "tls.crt") (get $tls "tls.key")) }}
  {{- $ca := genCAWithKey "atn-gate injector CA" 3650 (genPrivateKey "ecdsa") }}
  {{- $own := genSignedCertWithKey "atn-gate injector" nil (list (include "atn-gate.host" .)) 3650 $ca (genPrivateKey "ecdsa") }}
  {{- $tls = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $own.Cert) "tls.key" (b64enc $own.Key) }}
{{- end }}
{{- $_ := set $hook "ca" (get $tls "ca.crt") }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "atn-gate.tlsSecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
type: kubernetes.io/tls
data:
  {{- toYaml $tls | nindent 2 }}
---
{{- end }}
{{- $exempt := printf "{key: kubernetes.io/metadata.name, operator: In, values: %s}" (include "atn-gate.exemptNamespaces" .) }}
{{- $notExempt := replace "operator: In" "operator: NotIn" $exempt }}
{{- $noInject := "{key: atn-gate/inject, operator: DoesNotExist}" }}
{{- $hasInject := "{key: atn-gate/inject, operator: Exists}" }}
{{- $notDisabled := "{key: atn-gate/inject, operator: NotIn, values: [disabled]}" }}
{{- $neither := "{key: atn-gate/inject, operator: NotIn, values: [enabled, disabled]}" }}
{{- $noCeiling := "{key: atn-gate/ceiling, operator: DoesNotExist}" }}
{{- $hasCeiling := "{key: atn-gate/ceiling, operator: Exists}" }}
{{- $ceilings := keys (.Values.ceilings | default dict) | sortAlpha }}
{{- $noneOfOurs := printf "{key: atn-gate/ceiling, operator: NotIn, values: %s}" (toJson $ceilings) }}
# A review does not show its namespace's labels, so the selectors choose the path. They cannot say
# "or", hence so many entries. No pod matches two.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "atn-gate.webhookMetadata" . | nindent 2 }}
webhooks:
  # A pod asks for a gate.
  - {{ include "atn-gate.podHook" $hook | nindent 4 | trim }}
    namespaceSelector:
      matchExpressions: [{{ $noInject }}, {{ $noCeiling }}]
    objectSelector:
      matchLabels:
        atn-gate/inject: enabled

  # It meant to, but has an unknown value, or annotations and no label.
  - {{ include "atn-gate.podHook" (merge (dict "prefix" "mislabelled-pod") $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchExpressions: [{{ $noInject }}, {{ $noCeiling }}]
    objectSelector:
      matchExpressions: [{{ $neither }}]
    {{- include "atn-gate.ifItMentionsUs" . | nindent 4 }}

  # Both of those, in a namespace that has our labels and still leaves the choice to its pods.
  {{- range $prefix, $selector := dict
    "disabled" (list "{key: atn-gate/inject, operator: In, values: [disabled]}" $noCeiling)
    "exempt" (list $exempt $hasInject $notDisabled $noCeiling)
    "exempt-ceiling" (list $exempt $hasCeiling)
  }}
  - {{ include "atn-gate.podHook" (merge (dict "prefix" $prefix) $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchExpressions: [{{ join ", " $selector }}]
    objectSelector:
      matchExpressions: [{{ $notDisabled }}]
    {{- include "atn-gate.ifItMentionsUs" $ | nindent 4 }}
  {{- end }}

  # The namespace demands a gate.
  - {{ include "atn-gate.podHook" (merge (dict "prefix" "namespace" "path" "/mutate/namespace") $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchLabels: {atn-gate/inject: enabled}
      matchExpressions: [{{ $notExempt }}, {{ $noCeiling }}]
  {{- range $ceilings }}
  - {{ include "atn-gate.podHook" (merge (dict "prefix" (printf "%s.ceiling" .) "path" (printf "/mutate/namespace/%s" .)) $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchLabels: {atn-gate/ceiling: {{ quote . }}}
      matchExpressions: [{{ $notExempt }}]
  {{- end }}

  # It meant to, but has an unknown value.
  {{- range $prefix, $selector := dict
    "mislabelled-namespace" (list $hasInject $neither $noCeiling)
    "unknown-ceiling" (ternary (list $hasCeiling) (list $hasCeiling $noneOfOurs) (empty $ceilings))
  }}
  - {{ include "atn-gate.podHook" (merge (dict "prefix" $prefix "path" "/mutate/mislabelled") $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchExpressions: [{{ $notExempt }}, {{ join ", " $selector }}]
  {{- end }}

  # By what the pod has, since its labels and its namespace's can change.
  - {{ include "atn-gate.hook" (merge (dict "prefix" "ephemeral") $hook) | nindent 4 | trim }}
    failurePolicy: Fail
    reinvocationPolicy: IfNeeded
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [pods/ephemeralcontainers], scope: Namespaced}
    matchConditions:
      - name: has-a-gate
        expression: {{ include "atn-gate.hasGate" . }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "atn-gate.webhookMetadata" . | nindent 2 }}
webhooks:
  - {{ include "atn-gate.policyHook" (merge (dict "prefix" "policy" "path" "/validate") $hook) | nindent 4 | trim }}
    {{- if $ceilings }}
    namespaceSelector:
      matchExpressions: [{{ $noneOfOurs }}]
    {{- end }}
  {{- range $ceilings }}
  - {{ include "atn-gate.policyHook" (merge (dict "prefix" (printf "%s.ceiling" .) "path" (printf "/validate/namespace/%s" .)) $hook) | nindent 4 | trim }}
    namespaceSelector:
      matchLabels: {atn-gate/ceiling: {{ quote . }}}
      matchExpressions: [{{ $notExempt }}]
  {{- end }}
