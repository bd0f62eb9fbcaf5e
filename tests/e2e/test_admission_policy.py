"""The admission policy's CEL, on pods that the real injector made, and on those tampered with."""

import contextlib
import copy
import re

import pytest
from pods import gate, injected, named, pod

from lab.admission import AdmissionPolicy, namespace, request
from lab.cel import Program
from lab.gate import ROOT
from lab.helm import CHART, EXAMPLE, find, helm, load
from lab.release import Denied, Release

INJECT = "atn-gate/inject"
FREE = namespace("team")
COMPULSORY = namespace("team", {INJECT: "enabled"})
UNDER_CEILING = namespace("team", {"atn-gate/ceiling": "tight"})

# The ceiling turns the policy on.
VALUES = (
    "--set=identity.enabled=true,ceilings.tight.version=1,"
    "image.repository=registry.example/atn-gate,image.tag=1.0,image.mirrors={mirror.example/ours/}"
)
PRIVATE = {
    "atn-gate/secret": "keys",
    "atn-gate/env-secret": "variables",
    "atn-gate/state-claim": "state",
}
HARDENED = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


class Cluster(Release):
    def __init__(self, folder, *flags):
        super().__init__(folder, VALUES, *flags)
        self.policy = AdmissionPolicy(find(self.objects, "ValidatingAdmissionPolicy", "atn-gate"))

    def faults(self, new, old=None, resource="pods", place=FREE):
        return self.policy.faults(place, request(new, old, resource))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def with_cni(tmp_path_factory):
    flags = "--set=cni.enabled=true,valkey.bundled=true"
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cni"), flags)) as cluster:
        yield cluster


@pytest.fixture
def gated(cluster):
    return cluster.admit(FREE, pod(PRIVATE))


def merged(part, changes):
    """`changes` laid over a part of a pod. Lists are appended to, and None removes."""
    for key, change in changes.items():
        if change is None:
            del part[key]
        elif isinstance(change, dict):
            merged(part.setdefault(key, {}), change)
        else:
            part[key] = part.get(key, []) + change if isinstance(change, list) else change
    return part


def plain(**metadata):
    return pod(spec={"hostNetwork": True}, securityContext={"privileged": True}) | {
        "metadata": {"name": "plain", **metadata}
    }


def test_the_policy_is_bound_and_its_expressions_fit_a_pods_schema(cluster):
    policy = find(cluster.objects, "ValidatingAdmissionPolicy", "atn-gate")
    binding = find(cluster.objects, "ValidatingAdmissionPolicyBinding", "atn-gate")["spec"]
    assert binding == {"policyName": policy["metadata"]["name"], "validationActions": ["Deny"]}
    assert policy["spec"]["failurePolicy"] == "Fail"
    # The API server compiles each without the schema too, and then demands these very types.
    for typed in (True, False):
        program = Program(policy["spec"]["variables"], typed)
        for validation in policy["spec"]["validations"]:
            assert program.compile(validation["expression"]).return_type().name() == "BOOL"
            message = program.compile(validation.get("messageExpression", "''"))
            assert message.return_type().name() == "STRING"
    with pytest.raises(RuntimeError, match="undefined field"):
        Program(typed=True).compile("object.spec.hostNetwrk")


def test_it_is_refused_to_a_kubernetes_that_lacks_it():
    done = helm("template", CHART, VALUES, "--kube-version=1.29.9")
    assert "needs Kubernetes 1.30" in done.stderr


@pytest.mark.parametrize("fence", ["cluster", "with_cni"])
def test_what_the_injector_makes_is_admitted(request, fence):
    cluster = request.getfixturevalue(fence)
    agents = load((EXAMPLE / "agents.yaml").read_text())
    busy = {
        "initContainers": [{"name": "setup", "image": "setup:1"}],
        "volumes": [{"name": "own", "secret": {"secretName": "own"}}],
    }
    pods = [
        pod(PRIVATE | {"atn-gate/replicas": "shared", "atn-gate/local-ports": "11434"}, busy),
        pod({"atn-gate/open-ports": "9090"}, securityContext={"capabilities": {"add": ["CHOWN"]}}),
        pod(spec={"runtimeClassName": "kata"}),
        find(cluster.objects, "Pod"),
        *(pod() | item["spec"]["template"] for item in agents if item["kind"] == "Deployment"),
    ]
    for place, admissible in [(FREE, pods), (COMPULSORY, pods), (UNDER_CEILING, pods[2:])]:
        for new in admissible:
            assert cluster.faults(cluster.admit(place, new), place=place) == []
    assert cluster.faults(cluster.admit(FREE, pod({"atn-gate/fence": "disabled"}))) == []


def test_pods_that_have_nothing_to_do_with_us_are_left_alone(cluster):
    exempt = [namespace(name, {INJECT: "enabled"}) for name in ("gates", "kube-system")]
    for place in (FREE, {"metadata": {"name": "bare"}}, *exempt):
        assert cluster.faults(plain(), place=place) == []
    opted_out = plain(labels={INJECT: "disabled"}, annotations={"atn-gate/policy": "scout"})
    assert cluster.faults(opted_out) == []
    # One that was there before its namespace was labelled must still be able to lose a finalizer.
    assert cluster.faults(plain(), plain(finalizers=["a/b"]), place=COMPULSORY) == []


def test_a_manifest_from_inject_may_have_another_image_unless_the_gate_is_compulsory(cluster):
    new = injected(pod(), "--image=elsewhere.example/atn-gate:0.0.1")
    new["metadata"]["labels"].pop(INJECT)
    assert cluster.faults(new) == []
    assert "image must be" in cluster.faults(new, place=COMPULSORY)[0]


@pytest.mark.parametrize(
    ("place", "new", "why"),
    [
        (FREE, pod(), "has no gate"),
        (COMPULSORY, plain(), "has no gate"),
        (COMPULSORY, plain(labels={INJECT: "disabled"}), "has no gate"),
        (UNDER_CEILING, plain(), "has no gate"),
        (namespace("team", {INJECT: "true"}), plain(), "unknown value"),
        (namespace("team", {"atn-gate/ceiling": "typo"}), plain(), "unknown value"),
        (FREE, plain(labels={INJECT: "true"}), "either enabled or disabled"),
        (FREE, plain(annotations={"atn-gate/policy": "scout"}), "but not the label"),
        (FREE, plain(labels={"atn-gate/mode": "fenced"}), "is the injector's"),
    ],
)
def test_a_pod_that_the_injector_never_saw_is_refused(cluster, place, new, why):
    assert why in cluster.faults(new, place=place)[0]


def volume(**source):
    return {"volumes": [{"name": "v", **source}]}


def adding(capability):
    return {"securityContext": {"capabilities": {"add": [capability]}}}


def listed_in_rust(file, constant):
    source = (ROOT / "src/kube" / file).read_text()
    return re.search(rf"const {constant}: [^=]*= &?\[(.*?)\];", source, re.S)[1]


IN_THE_POD = [
    *(({key: True}, key) for key in re.findall(r'\("(\w+)"', listed_in_rust("vet.rs", "SHARING"))),
    ({"os": {"name": "windows"}}, "Windows"),
    ({"runtimeClassName": "gvisor"}, "gVisor"),
    ({"securityContext": {"runAsUser": 1337}}, "the pod has runAsUser 1337"),
    (volume(hostPath={"path": "/"}), "volume v is a hostPath"),
    (volume(persistentVolumeClaim={"claimName": "state"}), "gate's claim"),
    (volume(secret={"secretName": "keys"}), "gate's Secrets"),
    (volume(azureFile={"secretName": "variables"}), "gate's Secrets"),
    (volume(projected={"sources": [{"secret": {"name": "keys"}}]}), "gate's Secrets"),
    (volume(csi={"nodePublishSecretRef": {"name": "keys"}}), "gate's Secrets"),
    (volume(rbd={"secretRef": {"name": "keys"}}), "gate's Secrets"),
    (volume(projected={"sources": [{"serviceAccountToken": {"audience": "atn-gate"}}]}), "token"),
]
IN_A_CONTAINER = [
    *(
        (adding(name), "adds a capability")
        for name in [*re.findall(r"\w+", listed_in_rust("vet.rs", "FORBIDDEN")), " cap_net_admin"]
    ),
    ({"securityContext": {"runAsUser": 1337}}, "has runAsUser 1337"),
    ({"securityContext": {"privileged": True}}, "is privileged"),
    ({"volumeMounts": [{"name": "atn-gate-token", "readOnly": True}]}, "mounts a volume"),
    ({"volumeDevices": [{"name": "atn-gate-state"}]}, "mounts a volume"),
    ({"envFrom": [{"secretRef": {"name": "variables"}}]}, "uses one of the gate's Secrets"),
    ({"env": [{"name": "A", "valueFrom": {"secretKeyRef": {"name": "keys"}}}]}, "uses one of"),
    ({"targetContainerName": "atn-gate"}, "targets the gate"),
    *(
        ({"ports": [{"containerPort": port}]}, "has one of the gate's ports")
        for port in (8443, 14000, 14001, 14002, 14020, 14053, 14080)
    ),
]
# The injector does not refuse these, but mends them.
UNHARDENED = [
    *(
        (adding(name), "adds a capability")
        for name in re.findall(r"\w+", listed_in_rust("agent.rs", "DROPPED"))
    ),
    ({"securityContext": {"capabilities": None}}, "must drop"),
    ({"securityContext": {"allowPrivilegeEscalation": None}}, "must set allowPrivilege"),
    ({"securityContext": {"allowPrivilegeEscalation": True}}, "must set allowPrivilege"),
    ({"volumeMounts": [{"name": "atn-gate-ca"}]}, "mounts a volume"),
]


@pytest.mark.parametrize(("change", "why"), IN_THE_POD)
def test_it_refuses_in_a_pod_what_the_injector_does(cluster, gated, change, why):
    merged(gated["spec"], change)
    [fault] = cluster.faults(gated)
    assert why in fault
    with pytest.raises(Denied):
        cluster.admit(FREE, gated)


@pytest.mark.parametrize(("change", "why"), IN_A_CONTAINER + UNHARDENED)
def test_it_refuses_in_a_container_what_the_injector_does(cluster, gated, change, why):
    late = merged({"name": "late", "securityContext": copy.deepcopy(HARDENED)}, change)
    for key in ("initContainers", "containers", "ephemeralContainers"):
        old = gated if key == "ephemeralContainers" else None
        new = merged(copy.deepcopy(gated), {"spec": {key: [late]}})
        resource = "pods/ephemeralcontainers" if old else "pods"
        [fault] = cluster.faults(new, old, resource)
        assert fault.startswith(f"container late {why}")
        if (change, why) in UNHARDENED:
            assert cluster.faults(cluster.admit(FREE, new, old), old, resource) == []
        else:
            with pytest.raises(Denied):
                cluster.admit(FREE, new, old)


@pytest.mark.parametrize(
    ("name", "change", "why"),
    [
        ("atn-gate", {"command": ["sleep"]}, "no command"),
        ("atn-gate-fence", {"command": ["true"]}, "no command"),
        ("atn-gate", {"lifecycle": {"postStart": {}}}, "no command"),
        ("atn-gate", {"env": [{"name": "LD_PRELOAD", "value": "/etc/atn-gate/a"}]}, "library"),
        ("atn-gate", {"volumeMounts": [{"name": "v", "mountPath": "/etc/atn-gate"}]}, "volume"),
        ("atn-gate", {"volumeMounts": [{"name": "atn-gate-x", "mountPath": "/lib"}]}, "volume"),
        ("atn-gate", {"args": ["--policy=/other"]}, "does not start as"),
        ("atn-gate", {"restartPolicy": None}, "does not start as"),
        ("atn-gate", {"startupProbe": None}, "does not start as"),
        ("atn-gate", {"securityContext": {"runAsUser": 1000}}, "does not start as"),
        ("atn-gate-fence", {"args": None}, "has no fence"),
        ("atn-gate-fence", {"image": "other:1"}, "image must be"),
    ],
)
def test_a_gate_that_was_tampered_with_is_refused(cluster, gated, name, change, why):
    merged(named(gated["spec"]["initContainers"])[name], change)
    [fault] = cluster.faults(gated)
    assert why in fault


@pytest.mark.parametrize(
    ("new", "why"),
    [
        (pod({"atn-gate/open-ports": "9090"}), "open-ports"),
        (pod({"atn-gate/env": "ATN_GATE_LOG=debug\nOTEL_SERVICE_NAME=a"}), "OTEL_"),
        (pod({"atn-gate/env-secret": "variables"}), "env-secret"),
        (pod({"atn-gate/state-claim": "state"}), "state-claim"),
        (pod(spec={"hostAliases": [{"ip": "127.0.0.1", "hostnames": ["a.test"]}]}), "names lead"),
        (pod(spec={"dnsPolicy": "Default"}), "names lead"),
        (pod(spec={"dnsConfig": {"searches": ["test"]}}), "names lead"),
        (pod(spec={"dnsConfig": {"options": [{"name": "a\nsearch test"}]}}), "names lead"),
    ],
)
def test_it_refuses_under_a_ceiling_what_the_injector_does(cluster, new, why):
    faults = cluster.faults(cluster.admit(COMPULSORY, new), place=UNDER_CEILING)
    assert len(faults) == 2
    assert "a gate that was given none" in faults[0]
    assert why in faults[1]
    with pytest.raises(Denied, match=why):
        cluster.admit(UNDER_CEILING, new)


@pytest.mark.parametrize(
    ("of_pod", "own", "could_pose"),
    [
        ({}, {}, True),
        ({"runAsGroup": 1337}, {}, True),
        ({"runAsGroup": 5}, {"runAsGroup": 1337}, True),
        ({"runAsGroup": 5}, {}, False),
        ({"runAsGroup": 1337}, {"runAsGroup": 5}, False),
        ({}, {"runAsUser": 5}, False),
    ],
)
def test_an_image_cannot_choose_both_the_gates_user_and_its_group(cluster, of_pod, own, could_pose):
    free = cluster.admit(FREE, pod(spec={"securityContext": of_pod}, securityContext=own))
    assert cluster.faults(free) == []
    assert len(cluster.faults(free, place=COMPULSORY)) == could_pose
    assert cluster.faults(cluster.admit(COMPULSORY, free), place=COMPULSORY) == []

    debug = {"name": "debug", "securityContext": HARDENED | own}
    new = merged(copy.deepcopy(free), {"spec": {"ephemeralContainers": [debug]}})
    assert len(cluster.faults(new, free, "pods/ephemeralcontainers")) == could_pose
    assert cluster.faults(cluster.admit(FREE, new, free), free, "pods/ephemeralcontainers") == []


@pytest.mark.parametrize(
    ("state", "is_early"),
    [
        ({"name": "atn-gate-fence", "state": {"waiting": {}}}, True),
        ({"name": "atn-gate-fence", "state": {"terminated": {"exitCode": 2}}}, True),
        ({"name": "atn-gate-fence", "state": {"terminated": {"exitCode": 0}}}, False),
        ({"name": "atn-gate", "started": False}, True),
        ({"name": "atn-gate", "started": True}, False),
    ],
)
def test_an_ephemeral_container_cannot_start_before_the_fence(cluster, gated, state, is_early):
    gated["status"] = {"phase": "Pending", "initContainerStatuses": [state]}
    new = copy.deepcopy(gated)
    assert cluster.faults(new, gated, "pods/status") == []
    new["spec"]["ephemeralContainers"] = [{"name": "debug", "securityContext": HARDENED}]
    assert len(cluster.faults(new, gated, "pods/ephemeralcontainers")) == is_early
    with pytest.raises(Denied, match="not up yet") if is_early else contextlib.nullcontext():
        cluster.admit(FREE, new, gated)


def running(container, *command):
    options = {"container": container, "command": list(command)}
    options = {key: part for key, part in options.items() if part}
    resource = "pods/exec" if command else "pods/attach"
    return request(options, None, resource) | {"operation": "CONNECT"}


def minting(audience, group):
    token = request({"spec": {"audiences": ["api", audience]}}, None, "serviceaccounts/token")
    return token | {"userInfo": {"groups": [group]}}


@pytest.mark.parametrize(
    ("review", "is_denied"),
    [
        (running("atn-gate", "atn-gate", "serve"), True),
        (running("atn-gate", "atn-gate", "status", "--admin=http://a.test"), True),
        (running("atn-gate-fence", "atn-gate", "fence"), True),
        (running("atn-gate"), True),
        (running("atn-gate", "atn-gate", "status"), False),
        (running("atn-gate", "atn-gate", "status", "--console"), False),
        (running("agent", "sh"), False),
        (running(None, "sh"), False),
        (minting("atn-gate", "team"), True),
        (minting("atn-gate", "system:nodes"), False),
        (minting("vault", "team"), False),
    ],
)
def test_under_a_ceiling_nobody_can_act_as_a_gate(cluster, review, is_denied):
    binding = find(cluster.objects, "ValidatingAdmissionPolicyBinding", "atn-gate-access")["spec"]
    assert binding["validationActions"] == ["Deny"]
    policy = find(cluster.objects, "ValidatingAdmissionPolicy", binding["policyName"])
    assert len(AdmissionPolicy(policy).faults(UNDER_CEILING, review)) == is_denied
    assert AdmissionPolicy(policy).faults(COMPULSORY, review) == []


def test_what_kubernetes_and_clouds_add_to_every_container_is_admitted(cluster, gated):
    token = {"serviceAccountToken": {"path": "token"}}
    gated["spec"]["volumes"].append({"name": "access", "projected": {"sources": [token]}})
    mount = {"name": "access", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount"}
    for container in gated["spec"]["initContainers"] + gated["spec"]["containers"]:
        merged(container, {"volumeMounts": [mount], "env": [{"name": "AWS_REGION", "value": "x"}]})
    assert cluster.faults(gated) == []


@pytest.mark.parametrize(
    ("image", "is_ours"),
    [
        ("registry.example/atn-gate:1.0", True),
        ("registry.example/atn-gate:1.0@sha256:" + "0" * 64, False),
        ("mirror.example/ours/atn-gate:1.0@sha256:" + "0" * 64, False),
        ("mirror.example/ours/atn-gate:1.0", True),
        ("mirror.example/ours/registry.example/atn-gate:1.0", True),
        ("mirror.example/ours/theirs/atn-gate:1.0", False),
        ("mirror.example/theirs/atn-gate:1.0", False),
        ("mirror.example/ours/not-atn-gate:1.0", False),
        ("registry.example/atn-gate:1x0", False),
        ("registry.example/atn-gate:1.0-debug", False),
        ("other.example/registry.example/atn-gate:1.0", False),
    ],
)
def test_the_gates_image_is_ours_or_a_listed_mirrors(cluster, image, is_ours):
    new = cluster.admit(COMPULSORY, pod())
    gate(new)["image"] = image
    assert (cluster.faults(new, place=COMPULSORY) == []) == is_ours
    assert (gate(cluster.admit(COMPULSORY, new))["image"] == image) == is_ours


def test_nothing_may_start_before_the_fence_and_the_gate(cluster, gated):
    fence, own = gated["spec"]["initContainers"]
    early = {"name": "early", "securityContext": HARDENED}
    for order in ([early, fence, own], [fence, early, own], [own, fence]):
        gated["spec"]["initContainers"] = order
        [fault] = cluster.faults(gated)
        assert "first init containers" in fault


def test_a_pod_cannot_go_without_its_fence(cluster, with_cni):
    by_plugin = with_cni.admit(FREE, pod())
    assert "has no fence" in cluster.faults(by_plugin)[0]
    unproved = copy.deepcopy(by_plugin)
    gate(unproved)["args"].remove("--fenced")
    assert "does not start as" in with_cni.faults(unproved)[0]
    del by_plugin["metadata"]["annotations"]["atn-gate/fenced-by"]
    assert "has no fence" in with_cni.faults(by_plugin)[0]
    advisory = cluster.admit(FREE, pod({"atn-gate/fence": "disabled"}))
    assert "cannot be advisory" in cluster.faults(advisory, place=COMPULSORY)[0]


@pytest.mark.parametrize("resource", ["pods", "pods/status"])
@pytest.mark.parametrize(
    "change",
    [
        {"labels": {INJECT: None}},
        {"labels": {"atn-gate/mode": "advisory"}},
        {"labels": None},
        {"annotations": {"atn-gate/open-ports": "22"}},
        {"annotations": {"atn-gate/policy": "other"}},
        {"annotations": None},
    ],
)
def test_our_labels_and_annotations_cannot_change(cluster, gated, change, resource):
    [fault] = cluster.faults(merged(copy.deepcopy(gated), {"metadata": change}), gated, resource)
    assert f"{next(iter(change))} cannot change" in fault


def test_a_running_pod_cannot_be_made_to_look_gated(cluster):
    assert "cannot change" in cluster.faults(plain(labels={INJECT: "enabled"}), plain())[0]


def test_a_pod_from_before_an_upgrade_can_change_in_all_but_its_gates_image(cluster, gated):
    gate(gated)["image"] = "registry.example/atn-gate:0.9"
    new = merged(copy.deepcopy(gated), {"metadata": {"labels": {"app": "other"}}})
    new["spec"]["containers"][0]["image"] = "scout:2"
    assert cluster.faults(new, gated, place=COMPULSORY) == []
    gate(new)["image"] = "registry.example/atn-gate:1.0"
    assert "image of a pod's gate cannot change" in cluster.faults(new, gated)[0]
