"""The chart, its example and its page of the manual, under the real Helm 3 and 4."""

import base64
import json
import re
import tomllib

import pytest
import yaml
from pods import inject

from lab import cli
from lab.gate import ROOT
from lab.helm import CHART, EXAMPLE, example, find, helm, load, render, validate

# With this, Helm need not make RSA keys, which takes seconds.
ISSUED = "--set=webhook.certManager.enabled=true"

EVERYTHING = {
    "image": {"repository": "registry.example/atn-gate", "tag": "1"},
    "imagePullSecrets": [{"name": "registry"}],
    "injector": {
        "nodeSelector": {"pool": "system"},
        "tolerations": [{"operator": "Exists"}],
        "priorityClassName": "high",
    },
    "webhook": {"certManager": {"enabled": True}},
    "sidecar": {"env": {"OTEL_RESOURCE_ATTRIBUTES": "a=b,c=d", "TOKIO_WORKER_THREADS": 4}},
    "valkey": {"url": "rediss://valkey.example:6379", "passwordSecret": "valkey"},
    "podMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
}
OF_OTHER_PROJECTS = {"Certificate", "Issuer", "PodMonitor"}


def values(lab, content):
    return f"--values={lab.write('values.json', content)}"


def check(config_map, objects, folder):
    """Runs `check` on a ConfigMap's policy, with the Secrets of its namespace where it expects."""
    (folder := folder / config_map["metadata"]["name"]).mkdir()
    for name, text in config_map["data"].items():
        (folder / name).write_text(text.replace("/run/atn-gate/secrets/", ""))
    for item in objects:
        place = item["metadata"].get("namespace")
        if item["kind"] == "Secret" and place == config_map["metadata"]["namespace"]:
            (mounted := folder / item["metadata"]["name"]).mkdir()
            for name, text in item["data"].items():
                (mounted / name).write_bytes(base64.b64decode(text))
    done = cli("check", cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.fixture
def api_server(lab):
    """Just enough of Kubernetes for `lookup`. Gives a kubeconfig, and its objects by path."""
    secrets = {"name": "secrets", "kind": "Secret", "namespaced": True, "verbs": ["get"]}
    paths = {
        "/version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "groups": []},
        "/api/v1": {"kind": "APIResourceList", "groupVersion": "v1", "resources": [secrets]},
    }
    missing = {"kind": "Status", "apiVersion": "v1", "reason": "NotFound", "code": 404}

    def answer(exchange):
        found = paths.get(exchange.path.split("?")[0])
        exchange.reply(found or missing, 200 if found else 404)

    url = f"http://127.0.0.1:{lab.server(answer).port}"
    config = {
        "clusters": [{"name": "test", "cluster": {"server": url}}],
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "current-context": "test",
    }
    return lab.write("kubeconfig", config), paths


@pytest.mark.parametrize("version", [3, 4])
def test_the_chart_passes_lint_and_kubernetes_schemas(lab, version):
    assert helm("version", "--short", version=version).stdout.startswith(f"v{version}.")
    everything = [values(lab, EVERYTHING), "-f", EXAMPLE / "values.yaml"]
    objects = []
    for flags in ([], everything):
        done = helm("lint", "--strict", CHART, *flags, version=version)
        assert done.returncode == 0, done.stdout
        objects += render(*flags, version=version)
    validate([item for item in objects if item["kind"] not in OF_OTHER_PROJECTS], lab.folder)


def test_the_chart_has_the_crates_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


def test_the_webhook_fails_closed_for_labelled_pods_only():
    objects = render(ISSUED)
    [hook] = find(objects, "MutatingWebhookConfiguration")["webhooks"]
    assert (hook["failurePolicy"], hook["reinvocationPolicy"]) == ("Fail", "IfNeeded")
    assert hook["objectSelector"] == {"matchLabels": {"atn-gate/inject": "enabled"}}
    calls = [(*rule["operations"], *rule["resources"]) for rule in hook["rules"]]
    assert calls == [("CREATE", "pods"), ("UPDATE", "pods/ephemeralcontainers")]
    labels = find(objects, "Deployment")["spec"]["template"]["metadata"]["labels"]
    assert "atn-gate/inject" not in labels
    assert find(objects, "Service")["spec"]["selector"].items() <= labels.items()


def test_an_upgrade_keeps_the_generated_certificate(api_server):
    # Helm 4 would ask the server for its schemas too.
    kubeconfig, paths = api_server
    first = render("--dry-run=server", kubeconfig=kubeconfig, version=3)
    secret = find(first, "Secret")
    paths[f"/api/v1/namespaces/gates/secrets/{secret['metadata']['name']}"] = secret
    assert render("--dry-run=server", kubeconfig=kubeconfig, version=3) == first


def test_cert_manager_issues_what_the_injector_mounts_and_the_webhook_trusts():
    objects = render(ISSUED)
    webhook = find(objects, "MutatingWebhookConfiguration")
    source = webhook["metadata"]["annotations"]["cert-manager.io/inject-ca-from"]
    certificate = find(objects, "Certificate", source.removeprefix("gates/"))["spec"]
    client = webhook["webhooks"][0]["clientConfig"]
    assert "caBundle" not in client
    assert certificate["dnsNames"] == ["{name}.{namespace}.svc".format(**client["service"])]
    [volume] = find(objects, "Deployment")["spec"]["template"]["spec"]["volumes"]
    assert volume["secret"]["secretName"] == certificate["secretName"]
    issuer = find(objects, "Issuer", certificate["issuerRef"]["name"])["spec"]
    root = find(objects, "Certificate", "atn-gate-injector-ca")["spec"]
    assert issuer["ca"]["secretName"] == root["secretName"]

    objects = render(ISSUED, "--set=webhook.certManager.issuerRef.name=corp")
    assert find(objects, "Certificate")["spec"]["issuerRef"] == {"name": "corp"}


def test_the_charts_flags_make_gates_that_its_pod_monitor_finds(lab):
    objects = render(values(lab, EVERYTHING))
    [injector] = find(objects, "Deployment")["spec"]["template"]["spec"]["containers"]
    flags = [flag for flag in injector["args"][1:] if not flag.startswith("--tls-")]
    done = inject((EXAMPLE / "agents.yaml").read_text(), *flags)
    pod = find(load(done.stdout), "Deployment", "scout")["spec"]["template"]
    gate = pod["spec"]["initContainers"][1]
    assert gate["image"] == "registry.example/atn-gate:1"
    assert {"name": "OTEL_RESOURCE_ATTRIBUTES", "value": "a=b,c=d"} in gate["env"]
    monitor = find(objects, "PodMonitor")["spec"]
    assert monitor["selector"]["matchExpressions"][0]["key"] in pod["metadata"]["labels"]
    assert {"name": monitor["podMetricsEndpoints"][0]["port"], "containerPort": 14020} in gate[
        "ports"
    ]


def test_a_policy_given_as_text_is_kept_as_written(lab):
    file = ROOT / "policies/standalone.yaml"
    objects = render(ISSUED, f"--set-file=policies.own.policy={file}")
    assert find(objects, "ConfigMap")["data"] == {"atn-gate.yaml": file.read_text()}


def test_the_notes_give_the_annotations_for_a_policy_with_valkey_and_a_key(lab, api_server):
    budget = {"max_tokens": 20_000_000, "max_cost_usd": 0.5, "per": "24h"}
    policy = {"version": 1, "agent": {"id": "https://a.test/agent"}, "egress": {"budget": budget}}
    scout = {"policy": json.dumps(policy), "identitySecret": "keys"}
    flags = [values(lab, EVERYTHING | {"policies": {"scout": scout}})]
    objects = render(*flags)
    for name, key, content in [
        ("keys", "agent.jwk", lab.key("a").export()),
        ("valkey", "password", "x"),
    ]:
        data = {key: base64.b64encode(content.encode()).decode()}
        objects += [
            {"kind": "Secret", "metadata": {"name": name, "namespace": "gates"}, "data": data}
        ]
    config_map = find(objects, "ConfigMap")
    check(config_map, objects, lab.folder)
    written = yaml.safe_load(config_map["data"]["atn-gate.yaml"])
    assert (written["egress"]["budget"], written["store"]["url"]) == (
        budget,
        EVERYTHING["valkey"]["url"],
    )

    notes = helm("install", "x", CHART, "--dry-run=client", *flags, kubeconfig=api_server[0]).stdout
    assert "atn-gate/secret: keys,valkey\n    atn-gate/replicas: shared\n" in notes


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ({"polices": {}}, "polices"),
        ({"injector": {"replicas": 0}}, "replicas"),
        ({"sidecar": {"env": {"ATN_GATE_POLICY": "/x"}}}, "ATN_GATE_POLICY"),
        ({"valkey": {"url": "redis://user:password@db.test"}}, "url"),
        ({"policies": {"a": {"policy": "version: ["}}}, "policies.a.policy"),
        (
            {"valkey": {"url": "redis://db.test"}, "policies": {n: {"policy": {}} for n in "ab"}},
            "would draw on one budget",
        ),
    ],
)
def test_bad_values_are_explained(lab, content, problem):
    done = helm("template", CHART, ISSUED, values(lab, content))
    assert done.returncode == 1
    assert problem in done.stderr


def test_the_example_is_valid_from_the_first_kubernetes_with_native_sidecars(lab):
    objects = example(lab.folder / "keys")
    for name in ("scout", "librarian"):
        check(find(objects, "ConfigMap", name), objects, lab.folder)
    done = inject([item for item in objects if item["metadata"].get("namespace") != "gates"])
    assert (done.returncode, done.stderr) == (0, "")
    validate(load(done.stdout), lab.folder, "1.29")


def test_the_policies_in_the_manual_are_valid(lab):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.S)
    [block] = (block for block in blocks if "policies:" in block)
    config_map = find(render(ISSUED, values(lab, block)), "ConfigMap")
    secret = {"kind": "Secret", "metadata": {"name": "model-key", "namespace": "research"}}
    check(config_map, [secret | {"data": {"key": "eA=="}}], lab.folder)
