{{/*
What the injector refuses (src/kube/vet.rs, namespace.rs) or takes away (agent.rs), once more in CEL.
Each fault has an expression that finds it, and what to say of it.
*/}}

{{/* Of the pod's spec. */}}
{{- define "atn-gate.podFaults" -}}
{{- range list "hostNetwork" "hostPID" "hostIPC" "shareProcessNamespace" }}
- found: has(object.spec.{{ . }}) && object.spec.{{ . }}
  text: sets {{ . }}, which a gated pod may not
{{- end }}
- found: has(object.spec.os) && object.spec.os.name == 'windows'
  text: is for Windows, and the gate needs Linux
- found: >-
    variables.mode == 'fenced' && has(object.spec.runtimeClassName)
    && object.spec.runtimeClassName.matches('gvisor|runsc')
  text: seems to run in gVisor, whose network no fence can hold
- found: >-
    has(object.spec.securityContext) && has(object.spec.securityContext.runAsUser)
    && object.spec.securityContext.runAsUser == 1337
  text: has runAsUser 1337, the gate's uid, whose packets pass the fence
{{- end }}

{{/* Of a pod under a ceiling. */}}
{{- define "atn-gate.ceilingFaults" -}}
- found: >-
    !has(variables.gates[0].env) || variables.gates[0].env.filter(e, e.name == 'ATN_GATE_CLUSTER')
    .map(e, has(e.value) && e.value.contains('"ceiling":"')) != [true]
  text: has a gate that was given none
- found: "'atn-gate/open-ports' in variables.annotations && variables.annotations['atn-gate/open-ports'].matches('[0-9]')"
  text: has atn-gate/open-ports
- found: "'atn-gate/env' in variables.annotations && variables.annotations['atn-gate/env'].matches('(?m)^[[:space:]]*OTEL_')"
  text: sets OTEL_* in atn-gate/env
- found: has(variables.gates[0].envFrom)
  text: has atn-gate/env-secret
- found: size(variables.gateClaims) > 0
  text: has atn-gate/state-claim
- found: >-
    has(object.spec.hostAliases) || has(object.spec.dnsPolicy) && object.spec.dnsPolicy in ['None', 'Default']
    || has(object.spec.dnsConfig) && (has(object.spec.dnsConfig.nameservers) || has(object.spec.dnsConfig.searches)
    || has(object.spec.dnsConfig.options) && object.spec.dnsConfig.options.exists(o,
    has(o.name) && o.name.matches('[[:space:]]') || has(o.value) && o.value.matches('[[:space:]]')))
  text: chooses where names lead, by hostAliases, dnsPolicy or dnsConfig
{{- end }}

{{/* Of a volume v. */}}
{{- define "atn-gate.volumeFaults" -}}
- found: has(v.hostPath)
  text: "is a hostPath: the node holds the gate's files and its runtime"
- found: >-
    v.name != 'atn-gate-token' && has(v.projected) && has(v.projected.sources)
    && v.projected.sources.exists(s, has(s.serviceAccountToken)
    && has(s.serviceAccountToken.audience) && s.serviceAccountToken.audience == 'atn-gate')
  text: has a token for the audience atn-gate, which is the gate's
- found: >-
    !v.name.startsWith('atn-gate-') && has(v.persistentVolumeClaim)
    && v.persistentVolumeClaim.claimName in variables.gateClaims
  text: uses the gate's claim
- found: >-
    !v.name.startsWith('atn-gate-') && (
    has(v.projected) && has(v.projected.sources) && v.projected.sources.exists(s,
    has(s.secret) && has(s.secret.name) && s.secret.name in variables.gateSecrets)
    {{- range list "secret" "azureFile" }}
    || has(v.{{ . }}) && has(v.{{ . }}.secretName) && v.{{ . }}.secretName in variables.gateSecrets
    {{- end }}
    {{- range list "csi.nodePublishSecretRef" "cephfs.secretRef" "cinder.secretRef" "flexVolume.secretRef" "iscsi.secretRef" "rbd.secretRef" "scaleIO.secretRef" "storageos.secretRef" }}
    || has(v.{{ splitList "." . | first }}) && has(v.{{ . }}) && has(v.{{ . }}.name) && v.{{ . }}.name in variables.gateSecrets
    {{- end }})
  text: uses one of the gate's Secrets
{{- end }}

{{/* Of a container c that is not ours. */}}
{{- define "atn-gate.containerFaults" -}}
- found: has(c.securityContext) && has(c.securityContext.runAsUser) && c.securityContext.runAsUser == 1337
  text: has runAsUser 1337, the gate's uid, whose packets pass the fence
- found: >-
    variables.mode == 'fenced' && (variables.isCompulsory || !variables.isNew)
    && !(has(c.securityContext) && has(c.securityContext.runAsUser))
    && !(has(object.spec.securityContext) && has(object.spec.securityContext.runAsUser))
    && (has(c.securityContext) && has(c.securityContext.runAsGroup) ? c.securityContext.runAsGroup == 1337
    : !(has(object.spec.securityContext) && has(object.spec.securityContext.runAsGroup))
    || object.spec.securityContext.runAsGroup == 1337)
  text: must set runAsUser, or a runAsGroup other than 1337, or its image could pose as the gate
- found: has(c.securityContext) && has(c.securityContext.privileged) && c.securityContext.privileged
  text: is privileged, so it could take the fence down
- found: >-
    has(c.securityContext) && has(c.securityContext.capabilities) && has(c.securityContext.capabilities.add)
    && c.securityContext.capabilities.add.exists(added, added.matches(
    '(?i)^[[:space:]]*(CAP_)?(ALL|NET_(ADMIN|RAW)|SET[UG]ID|SYS_(ADMIN|PTRACE|MODULE|RAWIO|BOOT)|BPF|PERFMON|DAC_READ_SEARCH)[[:space:]]*$'))
  text: adds a capability with which it could slip the fence
- found: >-
    !(has(c.securityContext) && has(c.securityContext.capabilities) && has(c.securityContext.capabilities.drop)
    && ('ALL' in c.securityContext.capabilities.drop
    || ['NET_RAW', 'SETUID', 'SETGID'].all(name, name in c.securityContext.capabilities.drop)))
  text: must drop NET_RAW, SETUID and SETGID
- found: >-
    !(has(c.securityContext) && has(c.securityContext.allowPrivilegeEscalation))
    || c.securityContext.allowPrivilegeEscalation
  text: must set allowPrivilegeEscalation to false
- found: >-
    has(c.volumeMounts) && c.volumeMounts.exists(m, m.name.startsWith('atn-gate-')
    && !(m.name == 'atn-gate-ca' && has(m.readOnly) && m.readOnly))
    || has(c.volumeDevices) && c.volumeDevices.exists(d, d.name.startsWith('atn-gate-'))
  text: mounts a volume of the gate's; it may only read atn-gate-ca
- found: >-
    has(c.envFrom) && c.envFrom.exists(e,
    has(e.secretRef) && has(e.secretRef.name) && e.secretRef.name in variables.gateSecrets)
    || has(c.env) && c.env.exists(e, has(e.valueFrom) && has(e.valueFrom.secretKeyRef)
    && has(e.valueFrom.secretKeyRef.name) && e.valueFrom.secretKeyRef.name in variables.gateSecrets)
  text: uses one of the gate's Secrets
- found: has(c.targetContainerName) && c.targetContainerName in ['atn-gate', 'atn-gate-fence']
  text: targets the gate, so it would see the gate's process
- found: has(c.ports) && c.ports.exists(p, p.containerPort in [8443, 14000, 14001, 14002, 14020, 14053, 14080])
  text: has one of the gate's ports
{{- end }}

{{/* A regular expression for the gate's image: ours, or a mirror and an ending of ours. */}}
{{- define "atn-gate.imagePattern" -}}
{{- $image := include "atn-gate.image" . -}}
{{- $parts := splitList "@" $image | first | splitList "/" -}}
{{- $choices := list (regexQuoteMeta $image) -}}
{{- range $mirror := .Values.image.mirrors -}}
  {{- range until (len $parts) -}}
    {{- $moved := print $mirror (slice $parts . | join "/") -}}
    {{- $choices = append $choices (regexQuoteMeta (print $moved (regexFind "@.*" $image))) -}}
  {{- end -}}
{{- end -}}
^({{ join "|" $choices }})$
{{- end }}
