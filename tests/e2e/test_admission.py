"""What the injector makes of namespaces, runtimes and ConfigMaps, and `check` of the same."""

import json

import pytest
from pods import gate, inject, injected, named, pod, variables

from lab import cli
from lab.webhook import Webhook

CEILING = {"version": 1, "egress": {"allow": ["*.example.org"]}}
UNDER_CEILING = "/mutate/namespace/tight"


@pytest.fixture
def webhook(lab):
    lab.write("tight.yaml", CEILING)
    lab.write("broken.yaml", {"version": 1, "egres": {}})
    arguments = ["injector", f"--tls-cert={lab.pki.cert}", f"--tls-key={lab.pki.key}"]
    arguments += [f"--ceilings={lab.folder}", "--image=a/gate:1", "--image-mirror=mirror.test"]
    webhook = Webhook(lab.folder / "injector.log", arguments, lab.pki.ca)
    yield webhook
    webhook.close()


def denial(response):
    assert response["allowed"] is False
    return response["status"]["message"]


def labelled(value, **changes):
    manifest = pod(**changes)
    manifest["metadata"]["labels"] = {} if value is None else {"atn-gate/inject": value}
    return manifest


def config_map(policy, **files):
    text = policy if isinstance(policy, str) else json.dumps({"version": 1, **policy})
    data = {"atn-gate.yaml": text, **files}
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "scout"}, "data": data}


def test_a_pod_that_only_seems_to_ask_for_a_gate_is_denied(webhook):
    assert 'enabled or disabled, not "true"' in denial(webhook.review(labelled("true")))
    assert "add the label" in denial(webhook.review(labelled(None)))
    assert "enabled or disabled" in inject(labelled("true")).stderr
    for manifest in [labelled("disabled"), injected(labelled(None))]:
        assert webhook.admit(manifest) == manifest


def test_no_pod_opts_out_of_a_compulsory_namespace(webhook):
    bare = labelled(None) | {"metadata": {"name": "bare"}}
    for manifest in [bare, labelled("disabled")]:
        assert "--fenced" in gate(webhook.admit(manifest, "/mutate/namespace"))["args"]
    advisory = pod({"atn-gate/fence": "disabled"})
    assert "compulsory" in denial(webhook.review(advisory, "/mutate/namespace"))
    for path, why in [
        ("mislabelled", "mislabelled"),
        ("namespace/missing", "does not have it"),
        ("namespace/broken", "egres"),
    ]:
        assert why in denial(webhook.review(bare, f"/mutate/{path}"))


@pytest.mark.parametrize(
    "manifest",
    [
        pod({"atn-gate/open-ports": "9090"}),
        pod({"atn-gate/env-secret": "mine"}),
        pod({"atn-gate/state-claim": "mine"}),
        pod({"atn-gate/env": "OTEL_EXPORTER_OTLP_ENDPOINT=https://elsewhere.test"}),
        pod(spec={"hostAliases": [{"ip": "192.0.2.1", "hostnames": ["a.example.org"]}]}),
        pod(spec={"dnsConfig": {"options": [{"name": "rotate\nnameserver 192.0.2.1"}]}}),
        pod(spec={"dnsConfig": {"nameservers": ["192.0.2.1"]}}),
    ],
)
def test_under_a_ceiling_a_pod_cannot_steer_its_gate(webhook, manifest):
    assert webhook.review(manifest, "/mutate/namespace")["allowed"]
    assert "has a ceiling" in denial(webhook.review(manifest, UNDER_CEILING))


def test_a_gate_is_given_its_ceiling_whatever_the_pod_came_with(webhook):
    context = variables(gate(webhook.admit(injected(pod()), UNDER_CEILING)))["ATN_GATE_CLUSTER"]
    assert json.loads(json.loads(context)["ceiling"]) == CEILING


@pytest.mark.parametrize(
    ("path", "image", "is_kept"),
    [
        ("/mutate", "other.test/a/gate:1", True),
        ("/mutate", "other.test/shell:1", False),
        ("/mutate/namespace", "mirror.test/a/gate:1", True),
        ("/mutate/namespace", "mirror.test/mallory/gate:1", False),
        ("/mutate/namespace", "mirror.test.evil/a/gate:1", False),
    ],
)
def test_a_second_call_keeps_the_image_of_a_mirror(webhook, path, image, is_kept):
    admitted = webhook.admit(pod(), path)
    gate(admitted)["image"] = image
    assert gate(webhook.admit(admitted, path))["image"] == (image if is_kept else "a/gate:1")


def test_an_image_cannot_choose_the_gates_group_in_a_compulsory_namespace(webhook):
    for context, group in [({}, 0), ({"runAsGroup": 1337}, 0), ({"runAsUser": 1000}, None)]:
        admitted = webhook.admit(pod(spec={"securityContext": context}), "/mutate/namespace")
        assert admitted["spec"]["containers"][0]["securityContext"].get("runAsGroup") == group


def test_an_ephemeral_container_waits_for_the_fence_whatever_the_pods_labels(webhook):
    old = webhook.admit(pod())
    old["metadata"]["labels"] = {}
    new = old | {"spec": old["spec"] | {"ephemeralContainers": [{"name": "debug", "image": "sh"}]}}
    for phase, is_allowed in [("Pending", False), ("Running", True)]:
        change = {"operation": "UPDATE", "subResource": "ephemeralcontainers"}
        response = webhook.review(new, oldObject=old | {"status": {"phase": phase}}, **change)
        assert (response["allowed"], "patch" in response) == (is_allowed, is_allowed)


def test_only_the_gate_may_have_a_token_for_the_issuer(webhook):
    source = {"serviceAccountToken": {"audience": "atn-gate", "path": "token"}}
    volumes = [{"name": "mine", "projected": {"sources": [source]}}]
    assert "pose as its gate" in denial(webhook.review(pod(spec={"volumes": volumes})))


def test_each_runtime_gets_the_fence_that_holds_it():
    def under(runtime):
        return pod({"atn-gate/fenced-by": "cni"}, {"runtimeClassName": runtime})

    for runtime, by_plugin in [("runc", True), ("kata-qemu", False)]:
        manifest = injected(under(runtime), "--cni")
        assert ("atn-gate/fenced-by" in manifest["metadata"]["annotations"]) == by_plugin
        assert ("atn-gate-fence" in named(manifest["spec"]["initContainers"])) != by_plugin
    assert "gVisor" in inject(under("gvisor")).stderr


def test_a_closed_port_is_warned_of():
    ports = [{"containerPort": port} for port in (8000, 8888, 9090)]
    done = inject(pod({"atn-gate/open-ports": "9090", "atn-gate/http-ports": "8888"}, ports=ports))
    assert done.stderr.count("which the fence closes") == 1
    assert "has port 8000" in done.stderr
    assert "is the gate's" in inject(pod({"atn-gate/open-ports": "14000"})).stderr


def test_a_pod_keeps_its_own_pull_secrets_and_java_options():
    env = [{"name": "JAVA_TOOL_OPTIONS", "value": "-Xmx1g"}]
    manifest = pod(spec={"imagePullSecrets": [{"name": "own"}]}, env=env)
    spec = injected(injected(manifest, "--image-pull-secret=ours"))["spec"]
    assert list(named(spec["imagePullSecrets"])) == ["own", "ours"]
    assert variables(spec["containers"][0])["JAVA_TOOL_OPTIONS"] == (
        "-Xmx1g -Djavax.net.ssl.trustStore=/run/atn-gate/ca/truststore.jks"
    )


SECRET = {"to": "api.openai.com", "secret": {"file": "/run/atn-gate/secrets/key/key"}}
CLUSTER = {"origin": "https://a.lab.svc.cluster.local", "root": "cluster"}
POLICIES = [
    (config_map({"egress": {"models": [SECRET]}}), None),
    (config_map({"trust": [CLUSTER]}), None),
    (config_map({"presets": ["./more.yaml"]}, **{"more.yaml": "{}"}), None),
    (config_map({"presets": ["/run/atn-gate/secrets/rules/more.yaml"]}), None),
    (config_map("version: 1\negres: {}"), "line 2, column 1"),
    (config_map({"presets": ["./more.yaml"]}), "no such key"),
    (config_map({"tls": {"extra_roots": ["ca.crt"]}}), "no such key"),
    (config_map({"store": {"url": "valkey:6379"}}), "store.url"),
]


@pytest.mark.parametrize(("manifest", "error"), POLICIES)
def test_the_webhook_and_check_refuse_the_same_policies(lab, webhook, manifest, error):
    kind = {"group": "", "version": "v1", "kind": "ConfigMap"}
    response = webhook.review(manifest, "/validate", kind=kind)
    assert error in denial(response) if error else response["allowed"]
    files = dict(manifest["data"])
    values = {"policies": {"scout": {"policy": files.pop("atn-gate.yaml"), "files": files}}}
    for content in (manifest, values):
        done = cli("check", "-p", lab.write("file.yaml", content))
        assert done.returncode == (2 if error else 0), done.stderr
        assert not error or (error in done.stderr and "scout" in done.stderr)


def test_a_policy_that_is_wider_than_its_ceiling_is_refused_when_it_is_applied(webhook):
    def review(host):
        kind = {"group": "", "version": "v1", "kind": "ConfigMap"}
        manifest = config_map({"egress": {"allow": [host]}})
        return webhook.review(manifest, "/validate/namespace/tight", kind=kind)

    assert review("a.example.org")["allowed"]
    assert "wider than the namespace's ceiling" in denial(review("example.com"))


def test_it_serves_on_for_a_while_after_sigterm(webhook):
    webhook.process.terminate()
    assert webhook.review(pod())["allowed"]
    assert 'certificate="webhook"' in webhook.request("GET", "/metrics").text
    assert webhook.process.wait(60) == 0
