"""Which of the chart's webhook entries sees a pod or a policy, and what the injector then does."""

import contextlib
import copy
import itertools
import json
import os
import subprocess

import pytest
from pods import gate, pod

from lab.admission import entries, namespace, request
from lab.helm import beyond_restricted, find, render, validate
from lab.release import Denied, Release

CEILING = "--set-json=ceilings.tight=" + json.dumps({"version": 1, "egress": {"allow": ["a.test"]}})
INJECT = "atn-gate/inject"

FREE = namespace("team")
COMPULSORY = namespace("team", {INJECT: "enabled"})
UNDER_CEILING = namespace("team", {"atn-gate/ceiling": "tight"})


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    with contextlib.closing(Release(tmp_path_factory.mktemp("release"), CEILING)) as release:
        yield release


def labelled(value, annotations=None):
    metadata = {"labels": value and {INJECT: value}, "annotations": annotations}
    return pod() | {"metadata": {key: part for key, part in metadata.items() if part}}


def policy(text, key="atn-gate.yaml"):
    data = {key: f"version: 1\n{text}"}
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "scout"}, "data": data}


def paths(objects, place, review, kind="MutatingWebhookConfiguration"):
    called = entries(find(objects, kind), place, review)
    return [entry["clientConfig"]["service"]["path"] for entry in called]


def test_the_first_entry_is_the_one_that_earlier_releases_had():
    hooks = find(render(CEILING), "MutatingWebhookConfiguration")["webhooks"]
    assert hooks[0]["name"] == "atn-gate-injector.gates.svc"
    assert hooks[0]["objectSelector"] == {"matchLabels": {INJECT: "enabled"}}
    assert len({hook["name"] for hook in hooks}) == len(hooks)
    manners = {(hook["failurePolicy"], hook["reinvocationPolicy"]) for hook in hooks}
    assert manners == {("Fail", "IfNeeded")}


@pytest.mark.parametrize("ceilings", [[], ["tight"]])
def test_a_pod_meets_the_one_entry_for_its_case_or_none(ceilings):
    objects = render(*[CEILING] * len(ceilings))
    labels = [None, "enabled", "disabled", "true"]
    for name, inject, ceiling, own, annotations in itertools.product(
        ["team", "gates", "kube-system"],
        labels,
        [None, "tight", "typo"],
        labels,
        [None, {"other/note": "x"}, {"atn-gate/policy": "scout"}],
    ):
        if name == "team" and ceiling:
            path = f"/mutate/namespace/{ceiling}" if ceiling in ceilings else "/mutate/mislabelled"
        elif name == "team" and inject in ("enabled", "true"):
            path = "/mutate/namespace" if inject == "enabled" else "/mutate/mislabelled"
        elif own in ("enabled", "true") or (not own and "atn-gate/policy" in (annotations or {})):
            path = "/mutate"
        else:
            path = None
        given = {INJECT: inject, "atn-gate/ceiling": ceiling}
        place = namespace(name, {key: value for key, value in given.items() if value})
        called = paths(objects, place, request(labelled(own, annotations)))
        assert called == ([path] if path else []), (place, own, annotations)


def test_the_charts_own_pods_never_wait_for_the_injector():
    objects = render("--set=cni.enabled=true,valkey.bundled=true")
    own = [item["spec"]["template"] for item in objects if "template" in item.get("spec", {})]
    place = namespace("gates", {INJECT: "enabled"})
    assert [paths(objects, place, request(template)) for template in own] == [[]] * 4


def test_a_pod_that_came_with_its_gate_does_not_wait_but_its_debuggers_are_vetted(release):
    old = release.admit(FREE, pod())
    del old["metadata"]["labels"][INJECT]
    assert paths(release.objects, FREE, request(old)) == []

    new = copy.deepcopy(old)
    new["spec"]["ephemeralContainers"] = [{"name": "debug", "targetContainerName": "atn-gate"}]
    with pytest.raises(Denied, match="targets atn-gate"):
        release.admit(FREE, new, old)
    ungated = request(pod(), pod(), "pods/ephemeralcontainers")
    assert paths(release.objects, COMPULSORY, ungated) == []


@pytest.mark.parametrize("place", [COMPULSORY, UNDER_CEILING])
@pytest.mark.parametrize("label", [None, "disabled"])
def test_a_pod_cannot_opt_out_of_its_namespaces_gate(release, place, label):
    assert "--fenced" in gate(release.admit(place, labelled(label)))["args"]


@pytest.mark.parametrize(
    ("place", "new", "why"),
    [
        (FREE, labelled("true"), INJECT),
        (FREE, labelled(None, {"atn-gate/policy": "scout"}), INJECT),
        (namespace("team", {INJECT: "true"}), labelled(None), INJECT),
        (namespace("team", {"atn-gate/ceiling": "typo"}), labelled(None), "atn-gate/ceiling"),
        (COMPULSORY, pod({"atn-gate/fence": "disabled"}), "fence"),
        (FREE, policy("egres: {}"), "egres"),
        (UNDER_CEILING, policy("egress: {allow: [b.test]}"), "b.test"),
    ],
)
def test_a_mistake_is_refused_when_it_is_applied(release, place, new, why):
    with pytest.raises(Denied, match=why):
        release.admit(place, new)


def test_only_a_config_map_with_a_policy_is_reviewed_and_never_held_up(release):
    kind, good = "ValidatingWebhookConfiguration", policy("")
    for place, path in [(FREE, "/validate"), (UNDER_CEILING, "/validate/namespace/tight")]:
        assert paths(release.objects, place, request(good, good, "configmaps"), kind) == [path]
        assert release.admit(place, good) == good
        for other in (policy("", "other.yaml"), {"metadata": {}}):
            assert paths(release.objects, place, request(other, None, "configmaps"), kind) == []
    assert {hook["failurePolicy"] for hook in find(release.objects, kind)["webhooks"]} == {"Ignore"}


@pytest.mark.parametrize(
    ("switches", "faults"),
    [
        ("cni.enabled=false", ["atn-gate-fence"]),
        ("cni.enabled=true,identity.enabled=true,valkey.bundled=true", []),
        ("openshift.enabled=true", []),
    ],
)
def test_the_test_pod_is_injected_and_needs_privilege_only_for_a_fence(tmp_path, switches, faults):
    with contextlib.closing(Release(tmp_path, f"--set={switches}")) as release:
        admitted = release.admit(namespace("gates"), find(release.objects, "Pod"))
    assert gate(admitted)
    assert beyond_restricted(admitted["spec"]) == faults
    validate([admitted], tmp_path)


def test_on_openshift_nothing_but_a_fenced_pod_chooses_its_uid(tmp_path):
    flags = "--set=openshift.enabled=true,valkey.bundled=true"
    with contextlib.closing(Release(tmp_path, flags)) as release:
        advisory = release.admit(namespace("gates"), find(release.objects, "Pod"))
        fenced = release.admit(FREE, pod())["spec"]
    constraints = find(release.objects, "SecurityContextConstraints")
    others = json.dumps([advisory, *(item for item in release.objects if item is not constraints)])
    assert [key for key in ("runAsUser", "runAsGroup", "fsGroup") if key in others] == []

    contexts = [container["securityContext"] for container in fenced["initContainers"]]
    added = {name for context in contexts for name in context["capabilities"].get("add", [])}
    assert added <= set(constraints["allowedCapabilities"])
    kinds = {key for volume in fenced["volumes"] for key in volume} - {"name"}
    assert kinds <= set(constraints["volumes"])


def test_the_test_pod_passes_only_if_its_call_is_refused_by_a_gate(lab):
    objects = render(tests=True)
    command = find(objects, "Pod")["spec"]["containers"][0]["command"]
    assert find(objects, "ConfigMap")["data"] == {"atn-gate.yaml": "version: 1\n"}
    lenient = lab.server(lambda exchange: exchange.reply("ok"))
    for proxy, code in [(lab.gate().proxy, 0), (f"http://127.0.0.1:{lenient.port}", 1)]:
        env = {"PATH": os.environ["PATH"], "http_proxy": proxy}
        assert subprocess.run(command, env=env, timeout=60).returncode == code
