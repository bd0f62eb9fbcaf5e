{{- /* Without it, `kubectl set image` would replace a gate that is under a ceiling. */}}
{{- if or .Values.admissionPolicy.enabled .Values.ceilings }}
{{- if semverCompare "<1.30.0-0" .Capabilities.KubeVersion.Version }}
  {{- fail "the admission policy, which admissionPolicy.enabled and ceilings turn on, needs Kubernetes 1.30 or later" }}
{{- end }}
# The API server runs this after every mutating webhook, and also where none was called.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "atn-gate.name" . }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [pods], scope: Namespaced}
      # An update of the status can change labels and annotations too.
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [pods/ephemeralcontainers, pods/status], scope: Namespaced}

  # Each is worked out when it is first used, so those that read oldObject cost a new pod nothing.
  variables:
    - name: isNew
      expression: request.operation == 'CREATE'
    {{- range $name, $field := dict
      "labels" "object.metadata.labels"
      "annotations" "object.metadata.annotations"
      "oldLabels" "oldObject.metadata.labels"
      "oldAnnotations" "oldObject.metadata.annotations"
      "namespaceLabels" "namespaceObject.metadata.labels"
    }}
    - name: {{ $name }}
      expression: "has({{ $field }}) ? {{ $field }} : {}"
    {{- end }}
    {{- range $name, $field := dict
      "inits" "object.spec.initContainers"
      "ephemerals" "object.spec.ephemeralContainers"
      "oldEphemerals" "oldObject.spec.ephemeralContainers"
      "volumes" "object.spec.volumes"
    }}
    - name: {{ $name }}
      expression: "has({{ $field }}) ? {{ $field }} : []"
    {{- end }}
    - name: inject
      expression: "'atn-gate/inject' in variables.labels ? variables.labels['atn-gate/inject'] : 'disabled'"
    - name: mode
      expression: "'atn-gate/mode' in variables.labels ? variables.labels['atn-gate/mode'] : ''"
    - name: namespaceInject
      expression: "'atn-gate/inject' in variables.namespaceLabels ? variables.namespaceLabels['atn-gate/inject'] : 'disabled'"
    - name: isCompulsory
      expression: >-
        !(namespaceObject.metadata.name in {{ include "atn-gate.exemptNamespaces" . }})
        && (variables.namespaceInject != 'disabled' || 'atn-gate/ceiling' in variables.namespaceLabels)
    # A pod that got its gate from `atn-gate inject` unasked may have another release's.
    - name: needsOurGate
      expression: variables.isNew && (variables.isCompulsory || variables.inject == 'enabled')
    - name: gates
      expression: variables.inits.filter(c, c.name == 'atn-gate')
    - name: fences
      expression: variables.inits.filter(c, c.name == 'atn-gate-fence')
    - name: hasGate
      expression: size(variables.gates) > 0
    - name: isUnderCeiling
      expression: >-
        variables.isNew && variables.hasGate && variables.isCompulsory && 'atn-gate/ceiling' in variables.namespaceLabels
    - name: ours
      expression: variables.fences + variables.gates
    # The containers that this request adds beside a gate. The others cannot change.
    - name: added
      expression: >-
        !variables.hasGate ? []
        : variables.isNew
        ? dyn(variables.inits.filter(c, !(c.name in ['atn-gate', 'atn-gate-fence']))) + dyn(object.spec.containers)
        : variables.ephemerals.filter(c, variables.oldEphemerals.all(old, old.name != c.name))
    - name: gateSecrets
      expression: >-
        variables.volumes.filter(v, v.name.startsWith('atn-gate-') && has(v.secret) && has(v.secret.secretName))
        .map(v, v.secret.secretName)
        + (has(variables.gates[0].envFrom)
        ? variables.gates[0].envFrom.filter(e, has(e.secretRef) && has(e.secretRef.name)).map(e, e.secretRef.name) : [])
    - name: gateClaims
      expression: >-
        variables.volumes.filter(v, v.name.startsWith('atn-gate-') && has(v.persistentVolumeClaim))
        .map(v, v.persistentVolumeClaim.claimName)

  validations:
    # Whether the pod has a gate.
    - expression: >-
        !variables.isNew || !variables.isCompulsory
        || ('atn-gate/ceiling' in variables.namespaceLabels
        ? variables.namespaceLabels['atn-gate/ceiling'] in {{ keys (.Values.ceilings | default dict) | sortAlpha | toJson }}
        : variables.namespaceInject == 'enabled')
      message: the namespace's label atn-gate/inject or atn-gate/ceiling has an unknown value
    - expression: "!variables.isNew || variables.inject in ['enabled', 'disabled']"
      message: the label atn-gate/inject is either enabled or disabled
    - expression: "!variables.needsOurGate || variables.hasGate"
      message: the pod has no gate, though its label or its namespace's asks for one; the injector was not called
    - expression: >-
        !variables.isNew || variables.hasGate || 'atn-gate/inject' in variables.labels
        || !variables.annotations.exists(key, key.startsWith('atn-gate/'))
      message: the pod has atn-gate/ annotations, but not the label atn-gate/inject
    - expression: "!variables.isNew || (variables.hasGate ? variables.mode in ['fenced', 'advisory'] : variables.mode == '')"
      message: the label atn-gate/mode is the injector's, and is fenced or advisory on a pod with a gate

    # Whether the gate is the real one, and is fenced.
    - expression: >-
        !variables.isNew || !variables.hasGate
        || variables.inits[0].name == variables.ours[0].name
        && variables.inits[size(variables.ours) - 1].name == 'atn-gate'
      message: the first init containers must be atn-gate-fence and atn-gate, or another would run ungated
    - expression: "!variables.isNew || !variables.isCompulsory || variables.mode != 'advisory'"
      message: the namespace makes the gate compulsory, so the pod cannot be advisory
    - expression: >-
        !variables.isNew || variables.mode != 'fenced'
        || variables.fences.exists(c, has(c.args) && size(c.args) > 0 && c.args[0] == 'fence')
        {{- if .Values.cni.enabled }}
        || size(variables.fences) == 0 && 'atn-gate/fenced-by' in variables.annotations
        && variables.annotations['atn-gate/fenced-by'] == 'cni'
        {{- end }}
      message: the pod is labelled as fenced, but has no fence
    - expression: >-
        !variables.needsOurGate
        || variables.ours.all(c, has(c.image) && c.image.matches({{ include "atn-gate.imagePattern" . | toJson }}))
      message: the gate's image must be {{ include "atn-gate.image" . }}, or that below one of the chart's image.mirrors
    - expression: >-
        !variables.needsOurGate || variables.ours.all(c, !has(c.command) && !has(c.lifecycle)
        && (!has(c.env) || c.env.all(e, !e.name.startsWith('LD_') || !has(e.value) && !has(e.valueFrom) || has(e.value) && e.value == ''))
        && (!has(c.volumeMounts) || c.volumeMounts.all(m,
        m.mountPath.matches('^/(etc/atn-gate|var/lib/atn-gate|(run/atn-gate|var/run/secrets)(/[a-z0-9][-._a-z0-9]*)+)$')
        && (m.name.startsWith('atn-gate-') || m.mountPath.startsWith('/var/run/secrets/')))))
      message: the gate's containers may have no command, hook, library or volume of another's
    - expression: >-
        !variables.needsOurGate || variables.gates.all(c,
        has(c.restartPolicy) && c.restartPolicy == 'Always'
        && has(c.startupProbe) && has(c.startupProbe.httpGet) && !has(c.startupProbe.httpGet.host)
        && has(c.args) && c.args.filter(a, !(a in ['--fenced', '--replicated']))
        == ['serve', '--pod', '--ca-bundle', '/run/atn-gate/ca/bundle.pem']
        && (variables.mode != 'fenced' || '--fenced' in c.args
        && has(c.securityContext) && has(c.securityContext.runAsUser) && c.securityContext.runAsUser == 1337))
      message: the container atn-gate does not start as the injector has it start

    # Whether anything beside the gate could get around it.
    {{- range include "atn-gate.podFaults" . | fromYamlArray }}
    - expression: {{ printf "!variables.isNew || !variables.hasGate || !(%s)" .found | quote }}
      message: {{ printf "the pod %s" .text | quote }}
    {{- end }}
    {{- range include "atn-gate.ceilingFaults" . | fromYamlArray }}
    - expression: {{ printf "!variables.isUnderCeiling || !(%s)" .found | quote }}
      message: {{ printf "the namespace has a ceiling, and the pod %s" .text | quote }}
    {{- end }}
    {{- range include "atn-gate.volumeFaults" . | fromYamlArray }}
    - expression: {{ printf "!variables.isNew || !variables.hasGate || !variables.volumes.exists(v, %s)" .found | quote }}
      messageExpression: {{ printf "'volume ' + variables.volumes.filter(v, %s)[0].name + %q" .found (print " " .text) | quote }}
    {{- end }}
    {{- range include "atn-gate.containerFaults" . | fromYamlArray }}
    - expression: {{ printf "!variables.added.exists(c, %s)" .found | quote }}
      messageExpression: {{ printf "'container ' + variables.added.filter(c, %s)[0].name + %q" .found (print " " .text) | quote }}
    {{- end }}
    - expression: >-
        variables.isNew || size(variables.added) == 0 || variables.mode != 'fenced'
        || !(has(oldObject.status) && has(oldObject.status.phase) && oldObject.status.phase == 'Pending')
        || has(oldObject.status.initContainerStatuses) && oldObject.status.initContainerStatuses.exists(s,
        s.name == 'atn-gate' && has(s.started) && s.started
        || s.name == 'atn-gate-fence' && has(s.state) && has(s.state.terminated) && s.state.terminated.exitCode == 0)
      message: the pod's fence is not up yet, and an ephemeral container would not wait for it

    # Later changes. They would change nothing until the pod's sandbox or its gate restarts.
    {{- range list "labels" "annotations" }}
    - expression: >-
        variables.isNew
        || variables.{{ . }}.all(key, !key.startsWith('atn-gate/')
        || key in variables.old{{ title . }} && variables.old{{ title . }}[key] == variables.{{ . }}[key])
        && variables.old{{ title . }}.all(key, !key.startsWith('atn-gate/') || key in variables.{{ . }})
      message: a pod's atn-gate/ {{ . }} cannot change; replace the pod
    {{- end }}
    - expression: >-
        variables.isNew
        || variables.ours.all(c, oldObject.spec.initContainers.exists(old, old.name == c.name && old.image == c.image))
      message: the image of a pod's gate cannot change; replace the pod
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "atn-gate.name" . }}
  labels:
    {{- include "atn-gate.labels" . | nindent 4 }}
spec:
  policyName: {{ include "atn-gate.name" . }}
  validationActions: [Deny]
{{- end }}
