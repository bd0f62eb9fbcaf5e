{{- if .Values.ceilings }}
{{- $name := printf "%s-access" (include "atn-gate.name" .) }}
# Two rights that a namespace's own team usually has, and that would lead past its ceiling.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector:
      matchExpressions:
        - {key: atn-gate/ceiling, operator: Exists}
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: {{ include "atn-gate.exemptNamespaces" . }}}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CONNECT], resources: [pods/exec, pods/attach], scope: Namespaced}
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [serviceaccounts/token], scope: Namespaced}
  validations:
    # What runs there has the gate's uid. With no container named, none of ours is chosen.
    - expression: >-
        request.operation != 'CONNECT' || !has(object.container) || !(object.container in ['atn-gate', 'atn-gate-fence'])
        || has(object.command) && object.command in
        [['atn-gate', 'status'], ['atn-gate', 'status', '--json'], ['atn-gate', 'status', '--console']]
      message: the namespace has a ceiling, so only `atn-gate status` may run in a gate's container
      reason: Forbidden
    # The issuer would give its holder the namespace's store, and an agent's identity.
    - expression: >-
        request.operation != 'CREATE' || !has(object.spec.audiences) || !('atn-gate' in object.spec.audiences)
        || has(request.userInfo.groups) && 'system:nodes' in request.userInfo.groups
      message: the namespace has a ceiling, so only a node may have a token for the audience atn-gate
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
