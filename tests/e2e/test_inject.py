"""`inject`: manifests in, and out with the gate."""

import json

import pytest
from pods import gate, inject, injected, named, pod, variables

from lab.helm import helm, load, validate

SHARED = {
    "version": 1,
    "store": {"url": "redis://db.test:6379"},
    "agent": {"id": "https://a.test/agent", "key": "/run/atn-gate/secrets/keys/agent.jwk"},
}
PRIVATE = {"atn-gate/secret": "keys", "atn-gate/env-secret": "api", "atn-gate/state-claim": "disk"}


def workload(kind, annotations=None, **spec):
    template = {key: pod(annotations)[key] for key in ("metadata", "spec")}
    head = {"kind": kind, "metadata": {"name": "scout"}}
    match kind:
        case "PodTemplate":
            return {"apiVersion": "v1", **head, "template": template}
        case "ReplicationController":
            return {"apiVersion": "v1", **head, "spec": {"template": template, **spec}}
        case "Job":
            return {"apiVersion": "batch/v1", **head, "spec": {"template": template, **spec}}
        case "CronJob":
            job = {"spec": {"template": template, **spec}}
            spec = {"schedule": "@daily", "jobTemplate": job}
            return {"apiVersion": "batch/v1", **head, "spec": spec}
    spec = {"selector": {"matchLabels": {"app": "scout"}}, "template": template, **spec}
    return {"apiVersion": "apps/v1", **head, "spec": spec}


def config_map(policy, **metadata):
    data = {"atn-gate.yaml": json.dumps(policy)}
    metadata = {"name": "scout", **metadata}
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}


def test_every_kind_of_workload_gets_a_valid_gate_once(tmp_path):
    kinds = "Deployment StatefulSet DaemonSet ReplicaSet ReplicationController Job CronJob"
    shared = {"atn-gate/replicas": "shared"}
    probed = pod(PRIVATE, livenessProbe={"grpc": {"port": 9000}, "periodSeconds": 3})
    first = inject([probed, *(workload(kind, shared) for kind in [*kinds.split(), "PodTemplate"])])
    assert (first.returncode, first.stderr) == (0, "")
    objects = load(first.stdout)
    assert [json.dumps(item).count('"atn-gate-fence"') for item in objects] == [1] * 9
    validate(objects, tmp_path)
    assert inject(first.stdout).stdout == first.stdout


def test_the_fence_and_the_gate_start_before_the_pods_own_containers():
    inits = {"initContainers": [{"name": "fetch", "image": "fetch:1"}]}
    spec = injected(pod({"atn-gate/local-ports": "11434, 8080"}, inits), "--image=gate:9")["spec"]
    fence, sidecar, fetch = spec["initContainers"]
    assert (fence["image"], sidecar["image"], fetch["image"]) == ("gate:9", "gate:9", "fetch:1")
    assert " ".join(fence["args"]) == (
        "fence --uid 1337 --gid 1337 --local-port 11434 --local-port 8080"
        " --inbound-port 8443 --inbound-port 14020 --inbound-port 14080"
    )
    assert fence["securityContext"]["capabilities"] == {"drop": ["ALL"], "add": ["NET_ADMIN"]}
    assert sidecar["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert (sidecar["restartPolicy"], sidecar["securityContext"]["runAsUser"]) == ("Always", 1337)
    assert "startupProbe" in sidecar
    for container in (fetch, *spec["containers"]):
        assert variables(container)["HTTPS_PROXY"] == "http://127.0.0.1:14001"
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["NET_RAW", "SETUID", "SETGID"]},
        }


def test_the_agent_gets_the_ca_bundle_and_nothing_else_of_the_gates():
    writable = [{"name": "atn-gate-ca", "mountPath": "/ca"}]
    result = injected(pod(PRIVATE, volumeMounts=writable))
    [agent] = result["spec"]["containers"]
    [mount] = agent["volumeMounts"]
    assert (mount["name"], mount["readOnly"]) == ("atn-gate-ca", True)
    assert variables(agent)["SSL_CERT_FILE"] == f"{mount['mountPath']}/bundle.pem"
    assert "envFrom" not in agent
    assert gate(result)["envFrom"] == [{"secretRef": {"name": "api"}}]
    volumes = named(result["spec"]["volumes"])
    mounted = {entry["mountPath"]: volumes[entry["name"]] for entry in gate(result)["volumeMounts"]}
    assert mounted["/run/atn-gate/secrets/keys"]["secret"] == {"secretName": "keys"}
    assert mounted["/var/lib/atn-gate"]["persistentVolumeClaim"] == {"claimName": "disk"}


def test_what_is_taken_from_the_agent_or_cannot_be_seen_is_named():
    manifest = pod(
        spec={"securityContext": None},
        env=[{"name": "HTTPS_PROXY", "value": "http://other.test"}, {"name": "A", "value": "b"}],
        securityContext={"capabilities": {"add": ["cap_net_raw", "CHOWN"]}},
        lifecycle={"preStop": {"httpGet": {"port": 8000}}},
    )
    done = inject(manifest)
    for warning in ["HTTPS_PROXY replaced", "NET_RAW", "no runAsUser", "preStop hook"]:
        assert warning in done.stderr
    [agent] = json.loads(done.stdout)["spec"]["containers"]
    assert agent["securityContext"]["capabilities"]["add"] == ["CHOWN"]
    assert variables(agent).items() >= {("A", "b"), ("HTTPS_PROXY", "http://127.0.0.1:14001")}


def test_a_forged_gate_is_replaced():
    forged = pod(spec={"initContainers": [{"name": "atn-gate", "image": "forged"}]})
    forged["metadata"]["labels"]["atn-gate/mode"] = "fenced"
    forged["spec"]["containers"].append({"name": "atn-gate-fence", "image": "forged"})
    forged["spec"]["volumes"] = [{"name": "atn-gate-policy", "configMap": {"name": "forged"}}]
    assert injected(forged) == injected(pod())


def test_probes_move_to_the_gate_and_come_back_in_advisory_mode():
    get = {"port": 8000, "path": "/up?$(KEY)", "httpHeaders": [{"name": "A", "value": "b"}]}
    helper = {"name": "model", "image": "model:1", "restartPolicy": "Always"}
    elsewhere = {"tcpSocket": {"host": "db.test", "port": 5432}}
    fenced = injected(
        pod(
            spec={"initContainers": [{**helper, "startupProbe": {"grpc": {"port": 9000}}}]},
            ports=[{"name": "web", "containerPort": 8000}],
            readinessProbe={"httpGet": {**get, "port": "web"}, "periodSeconds": 7},
            livenessProbe={"exec": {"command": ["true"]}},
            startupProbe=elsewhere,
        )
    )
    moved = variables(gate(fenced))["ATN_GATE_PROBES"]
    assert "$" not in moved
    assert json.loads(moved) == {
        "model/startup": {"grpc": {"port": 9000}},
        "agent/readiness": {"httpGet": get},
    }
    [agent] = fenced["spec"]["containers"]
    through = {"path": "/probes/agent/readiness", "port": 14020}
    assert agent["readinessProbe"] == {"httpGet": through, "periodSeconds": 7}
    assert (list(agent["livenessProbe"]), agent["startupProbe"]) == (["exec"], elsewhere)

    fenced["metadata"]["annotations"]["atn-gate/fence"] = "disabled"
    done = inject(fenced)
    advisory = json.loads(done.stdout)
    assert "advisory" in done.stderr
    assert advisory["metadata"]["labels"]["atn-gate/mode"] == "advisory"
    assert list(named(advisory["spec"]["initContainers"])) == ["atn-gate", "model"]
    [agent] = advisory["spec"]["containers"]
    assert agent["readinessProbe"] == {"httpGet": get, "periodSeconds": 7}


def test_without_a_fence_a_local_port_is_reached_through_the_proxy():
    def direct(fence):
        manifest = pod({"atn-gate/local-ports": "11434", "atn-gate/fence": fence})
        return variables(injected(manifest)["spec"]["containers"][0])["NO_PROXY"]

    own = "localhost,127.0.0.1,::1,$(ATN_GATE_POD_NAME),$(ATN_GATE_POD_IP)"
    assert (direct("enabled"), direct("disabled")) == (own, "")


def test_annotations_outrank_flags():
    annotations = {
        "atn-gate/env": "OTEL_SERVICE_NAME=scout\nOTEL_RESOURCE_ATTRIBUTES=a=b,c=d\n",
        "atn-gate/resources": "{limits: {memory: 1Gi}}",
    }
    flags = ["--env=OTEL_SERVICE_NAME=any", "--env=ATN_GATE_LOG=debug", "--config-map=other"]
    result = injected(pod(annotations), *flags)
    assert gate(result)["resources"] == {
        "requests": {"cpu": "50m", "memory": "64Mi"},
        "limits": {"memory": "1Gi"},
    }
    assert variables(gate(result)).items() >= {
        ("OTEL_SERVICE_NAME", "scout"),
        ("OTEL_RESOURCE_ATTRIBUTES", "a=b,c=d"),
        ("ATN_GATE_LOG", "debug"),
    }
    assert named(result["spec"]["volumes"])["atn-gate-policy"]["configMap"] == {"name": "scout"}


@pytest.mark.parametrize(("flags", "name"), [([], "atn-gate-policy"), (["--config-map=x"], "x")])
def test_the_config_map_comes_from_a_flag_or_else_is_announced(flags, name):
    bare = pod() | {"metadata": {"name": "scout"}}
    done = inject(bare, *flags)
    assert json.loads(done.stdout)["metadata"]["annotations"]["atn-gate/policy"] == name
    assert ("ConfigMap atn-gate-policy" in done.stderr) == (not flags)


def adding(capability):
    return {"securityContext": {"capabilities": {"add": [capability]}}}


def volume(**source):
    return {"spec": {"volumes": [{"name": "own", **source}]}}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"spec": {"securityContext": {"runAsUser": 1337}}}, "the pod has runAsUser 1337"),
        ({"securityContext": {"runAsUser": 1337}}, "container agent has runAsUser 1337"),
        ({"securityContext": {"privileged": True}}, "privileged"),
        *(
            (adding(capability), capability)
            for capability in ["NET_ADMIN", "SYS_PTRACE", "SYS_MODULE", "BPF", "ALL"]
        ),
        (adding("cap_Sys_Admin"), "SYS_ADMIN"),
        *(({"spec": {field: True}}, field) for field in ["hostNetwork", "hostPID", "hostIPC"]),
        ({"spec": {"shareProcessNamespace": True}}, "shareProcessNamespace"),
        ({"spec": {"os": {"name": "windows"}}}, "needs Linux"),
        ({"spec": {"initContainers": [{"name": "x", **adding("NET_ADMIN")}]}}, "container x"),
        ({"spec": {"ephemeralContainers": [{"name": "x", **adding("BPF")}]}}, "container x"),
        (volume(hostPath={"path": "/data"}), "hostPath"),
        (volume(secret={"secretName": "keys"}), "Secret keys"),
        (volume(projected={"sources": [{"secret": {"name": "api"}}]}), "Secret api"),
        (volume(csi={"driver": "x", "nodePublishSecretRef": {"name": "keys"}}), "Secret keys"),
        (volume(persistentVolumeClaim={"claimName": "disk"}), "claim disk"),
        ({"volumeMounts": [{"name": "atn-gate-state", "mountPath": "/x"}]}, "atn-gate-state"),
        ({"envFrom": [{"secretRef": {"name": "api"}}]}, "Secret api"),
        ({"env": [{"name": "K", "valueFrom": {"secretKeyRef": {"name": "keys"}}}]}, "Secret keys"),
        ({"ports": [{"containerPort": 8443}]}, "port 8443"),
    ],
)
def test_a_pod_that_could_slip_the_fence_is_refused_with_the_reason(change, reason):
    done = inject([pod(), pod(PRIVATE, **change)])
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert line.startswith("refused: Pod scout: ")
    assert reason in line


def test_an_agent_may_have_secrets_and_claims_of_its_own():
    claim = volume(persistentVolumeClaim={"claimName": "keys"})
    assert inject(pod(PRIVATE, **claim, envFrom=[{"secretRef": {"name": "disk"}}])).returncode == 0


SCALER = {
    "apiVersion": "autoscaling/v2",
    "kind": "HorizontalPodAutoscaler",
    "metadata": {"name": "more"},
    "spec": {"maxReplicas": 5, "scaleTargetRef": {"kind": "Deployment", "name": "scout"}},
}


@pytest.mark.parametrize(
    "manifests",
    [
        [workload("Deployment", replicas=2)],
        [workload("Job", parallelism=2)],
        [workload("CronJob", parallelism=2)],
        [workload("DaemonSet")],
        [workload("Deployment"), SCALER],
    ],
)
def test_replicas_need_a_policy_that_is_seen_to_share(manifests, tmp_path):
    refused = inject(manifests)
    assert refused.returncode == 1
    assert "multiply every budget" in refused.stderr
    (tmp_path / "policy.yaml").write_text(json.dumps(SHARED))
    by_flag = inject(manifests, "-p", tmp_path / "policy.yaml")
    for done in (by_flag, inject([*manifests, config_map(SHARED)])):
        assert "--replicated" in done.stdout
        assert "atn-gate/replicas" in done.stdout


def test_replicas_that_could_not_share_are_refused_whatever_the_annotation_says():
    shared = {"atn-gate/replicas": "shared"}
    two = workload("Deployment", shared, replicas=2)
    elsewhere = workload("Deployment", replicas=2) | {"metadata": {"name": "x", "namespace": "a"}}
    for manifests, reason in [
        ([two, config_map({"version": 1})], "`store`"),
        ([two, config_map(SHARED | {"agent": {"id": "https://a.test/agent"}})], "`agent.key`"),
        ([workload("Deployment", shared | PRIVATE, replicas=2)], "state-claim"),
        ([elsewhere, config_map(SHARED, namespace="b")], "add its ConfigMap"),
    ]:
        done = inject(manifests)
        assert done.returncode == 1
        assert reason in done.stderr
    assert "--replicated" not in json.dumps(injected(workload("Deployment", replicas=1)))


def test_a_state_claim_is_kept_from_two_gates_and_from_a_claim_template():
    assert "Recreate" in inject(workload("Deployment", PRIVATE)).stderr
    assert inject(workload("Deployment", PRIVATE, strategy={"type": "Recreate"})).stderr == ""
    claims = [{"metadata": {"name": "atn-gate-policy"}}]
    assert inject(workload("StatefulSet", volumeClaimTemplates=claims)).returncode == 1


BEFORE = """\
# A comment.
kind:   ConfigMap
apiVersion: v1
data:
  nested: |
    ---
    kind: Pod
--- # nothing here
---
"""
POD = """\
# Source: scout.yaml
apiVersion: v1
kind: Pod
metadata: {name: scout}
spec:
  enableServiceLinks: no
  automountServiceAccountToken: Off
  securityContext: {runAsUser: 01750}
  volumes: [{name: own, secret: {secretName: own, defaultMode: 0644, optional: yes}}]
  containers:
  - &agent
    name: agent
    tty: on
    args: ["1e3", "0644", 'yes', "n", "1_000", "0x1F", "~", "", "12:30", 2001-01-01, 1.2.3, inf,
      nan, "a: b", " x ", "#", "é\\u2028\\t", "  one\\ntwo\\n\\n", "a\\r\\nb", "\\n", "\\u0085"]
  - {<<: *agent, name: second}
"""
AFTER = "---\n{apiVersion: v1, kind: Service,\n metadata: {name: 'scout'}}   # no final newline"


@pytest.mark.parametrize(("mark", "newline"), [("", "\n"), ("\ufeff", "\r\n")])
def test_other_documents_keep_every_byte(mark, newline):
    before, middle, after = (text.replace("\n", newline) for text in (BEFORE, POD, AFTER))
    output = inject(mark + before + middle + after).stdout
    assert output.startswith(f"{mark}{before}# Source: scout.yaml{newline}")
    assert output.endswith(newline + after)
    assert output.count("\n") == output.count(newline)
    assert "atn-gate-fence" in output
    assert inject(output).stdout == output


def test_values_mean_to_kubernetes_what_they_meant_before(tmp_path):
    # Helm's fromYaml is the parser that kubectl and the API server use.
    (tmp_path / "templates").mkdir()
    (tmp_path / "Chart.yaml").write_text("{apiVersion: v2, name: reader, version: 1.0.0}")
    (tmp_path / "before").write_text(POD)
    (tmp_path / "after").write_text(inject(POD).stdout)
    reading = '{{ .Files.Get "NAME" | fromYaml | toJson | b64enc }}'
    lines = [f"{name}: !!binary {reading.replace('NAME', name)}" for name in ("before", "after")]
    (tmp_path / "templates/both.yaml").write_text("\n".join(lines))
    [both] = load(helm("template", tmp_path).stdout)
    before, after = (json.loads(both[name])["spec"] for name in ("before", "after"))
    assert before["volumes"][0]["secret"]["defaultMode"] == 0o644
    for container in after["containers"]:
        del container["env"], container["securityContext"], container["volumeMounts"]
    del after["initContainers"], after["volumes"][1:]
    assert after == before


def test_lists_json_streams_and_files_are_read(tmp_path):
    service = {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "scout"}}
    bare = {key: pod()[key] for key in ("metadata", "spec")}
    pods = {"apiVersion": "v1", "kind": "PodList", "items": [bare]}
    result = injected({"apiVersion": "v1", "kind": "List", "items": [service, pod(), pods]})
    assert result["items"][:2] == [service, injected(pod())]
    assert result["items"][2]["items"][0]["spec"] == result["items"][1]["spec"]

    (tmp_path / "in.json").write_text(f"{json.dumps(service)}\n{json.dumps(pod())}", "utf-16")
    first, rest = inject("", "-f", tmp_path / "in.json").stdout.split("\n", 1)
    assert (first, json.loads(rest)) == (json.dumps(service), injected(pod()))


def test_a_workload_that_gets_no_gate_is_named():
    foreign = workload("Job") | {"apiVersion": "batch.example/v1"}
    exempt = pod()
    exempt["metadata"]["labels"]["atn-gate/inject"] = "disabled"
    for manifest in (foreign, exempt):
        done = inject(manifest)
        assert done.stdout == json.dumps(manifest)
        assert "gets no gate" in done.stderr


@pytest.mark.parametrize(
    ("manifest", "problem"),
    [
        ("", "empty"),
        (b"kind: \xff\xff", "not UTF-8"),
        ("kind: Service\n---\nkind: [", "line 2"),
        ("just words", "no kind"),
        ({"apiVersion": "apps/v1", "kind": "Deployment"}, "no pod template"),
        ({"apiVersion": "apps/v1", "kind": "Deployment", "spec": {"template": 3}}, "not an object"),
        (pod(spec={"containers": []}), "no container"),
        (pod(spec={"containers": [3]}), "no name"),
        (pod(spec={"volumes": {}}), "volumes is not a list"),
        (pod(securityContext=[]), "securityContext is not an object"),
        (pod(readinessProbe={"httpGet": {"port": "web"}}), 'no port "web"'),
        (pod({"atn-gate/secrets": "keys"}), "the nearest is atn-gate/secret"),
        (pod({"atn-gate/secret": "../keys"}), "not the name"),
        (pod({"atn-gate/fence": False}), "quotes"),
        (pod({"atn-gate/fence": "off"}), "enabled or disabled"),
        (pod({"atn-gate/local-ports": "0"}), "not a port"),
        (pod({"atn-gate/env": "ATN_GATE_POLICY=/x"}), "none of OTEL_"),
        (pod({"atn-gate/resources": "{memory: 1Gi}"}), "requests and limits"),
        ([workload("DaemonSet"), config_map({"version": 1, "stor": 1})], 'unknown key "stor"'),
    ],
)
def test_bad_input_is_explained(manifest, problem):
    done = inject(manifest)
    assert done.returncode == 2
    assert problem in done.stderr
