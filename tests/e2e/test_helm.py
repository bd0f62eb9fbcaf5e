"""The chart, its example and its pages of the manual, under the real Helm 3 and 4."""

import base64
import json
import re
import tomllib

import pytest
import yaml
from pods import inject

from lab import cli
from lab.admission import selects
from lab.gate import ROOT
from lab.helm import CHART, EXAMPLE, beyond_restricted, example, find, helm, load, render, validate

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
SWITCHES = [
    "admissionPolicy.enabled",
    "cni.enabled",
    "identity.enabled",
    "valkey.bundled",
    "prometheusRule.enabled",
    "dashboard.enabled",
]
ALL_ON = "--set=" + ",".join(f"{switch}=true" for switch in SWITCHES)
OF_OTHER_PROJECTS = {
    "Certificate",
    "Issuer",
    "PodMonitor",
    "PrometheusRule",
    "SecurityContextConstraints",
}


def values(lab, content):
    return f"--values={lab.write('values.json', content)}"


def pod_specs(objects):
    workloads = (item for item in objects if "template" in item.get("spec", {}))
    return {item["metadata"]["name"]: item["spec"]["template"]["spec"] for item in workloads}


def notes(api_server, *flags):
    done = helm("install", "x", CHART, "--dry-run=client", *flags, kubeconfig=api_server[0])
    return done.stdout.split("NOTES:")[1]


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
    platforms = "--set=openshift.enabled=true,injector.hostNetwork=true,ceilings.a.version=1"
    for flags in ([], everything, [ALL_ON], [platforms]):
        done = helm("lint", "--strict", CHART, *flags, version=version)
        assert done.returncode == 0, done.stdout
        objects += render(*flags, version=version, tests=True)
    validate([item for item in objects if item["kind"] not in OF_OTHER_PROJECTS], lab.folder)


def test_the_chart_has_the_crates_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_switch_works_alone_on_kubernetes_1_30(lab, switch):
    objects = render(f"--set={switch}=true", "--kube-version=1.30.0")
    assert len(objects) > len(render())
    made = {(item["kind"], item["metadata"]["name"]) for item in objects}
    for spec in pod_specs(objects).values():
        secrets = (volume["secret"] for volume in spec["volumes"] if "secret" in volume)
        assert {("Secret", secret["secretName"]) for secret in secrets} <= made
    ours = [item for item in objects if item["kind"] not in OF_OTHER_PROJECTS]
    validate(ours, lab.folder, "1.30")


def test_each_selector_finds_the_pods_of_its_own_workload_alone():
    objects = render(ALL_ON, "--set=podMonitor.enabled=true", tests=True)
    pods = {o["metadata"]["name"]: o["spec"]["template"] for o in objects if pod_specs([o])}
    pods["atn-gate-test"] = find(objects, "Pod")
    assert len(pods) == 5
    for item in objects:
        name, selector = item["metadata"]["name"], item.get("spec", {}).get("selector")
        if selector and name in pods:
            selector = {"matchLabels": selector} if item["kind"] == "Service" else selector
            assert [other for other, pod in pods.items() if selects(selector, pod)] == [name]
    # It is immutable, so a change would fail every upgrade.
    assert find(objects, "Deployment", "atn-gate-injector")["spec"]["selector"]["matchLabels"] == {
        "app.kubernetes.io/name": "atn-gate",
        "app.kubernetes.io/instance": "atn-gate",
    }


def test_all_but_the_plugins_installer_meet_restricted():
    faults = {name: beyond_restricted(spec) for name, spec in pod_specs(render(ALL_ON)).items()}
    assert {name for name in faults if faults[name]} == {"atn-gate-cni"}


def test_only_the_issuer_has_the_roots_key_and_a_right_in_the_cluster():
    objects = render(ALL_ON)
    specs = pod_specs(objects)
    roots = {
        name: [item["key"] for item in volume["secret"].get("items", [])]
        for name, spec in specs.items()
        for volume in spec["volumes"]
        if volume.get("secret", {}).get("secretName") == "atn-gate-root"
    }
    assert roots == {"atn-gate-issuer": [], "atn-gate-injector": ["tls.crt"]}
    assert [name for name in specs if specs[name]["automountServiceAccountToken"]] == [
        "atn-gate-issuer"
    ]
    [rule] = find(objects, "ClusterRole")["rules"]
    assert (rule["resources"], rule["verbs"]) == (["tokenreviews"], ["create"])
    [subject] = find(objects, "ClusterRoleBinding")["subjects"]
    assert subject["name"] == specs["atn-gate-issuer"]["serviceAccountName"]


def test_the_longest_release_name_makes_names_that_kubernetes_takes():
    objects = load(helm("template", "r" * 53, CHART, ALL_ON).stdout)
    for kind, longest in [("Service", 63), ("StatefulSet", 52)]:
        assert max(len(o["metadata"]["name"]) for o in objects if o["kind"] == kind) <= longest


def test_an_upgrade_keeps_the_generated_secrets(api_server):
    # Helm 4 would ask the server for its schemas too.
    kubeconfig, paths = api_server
    flags = ["--dry-run=server", "--set=identity.enabled=true,valkey.bundled=true"]
    first = render(*flags, kubeconfig=kubeconfig, version=3)
    secrets = {item["metadata"]["name"]: item for item in first if item["kind"] == "Secret"}
    paths |= {f"/api/v1/namespaces/gates/secrets/{name}": secrets[name] for name in secrets}
    assert render(*flags, kubeconfig=kubeconfig, version=3) == first


def test_an_uninstall_leaves_the_root_the_password_and_the_namespaces():
    kept = [
        item["metadata"]["name"]
        for item in example("--set=valkey.bundled=true")
        if item["metadata"].get("annotations", {}).get("helm.sh/resource-policy") == "keep"
    ]
    assert sorted(kept) == ["atn-gate-root", "atn-gate-valkey", "library", "research"]


def test_with_secrets_of_ones_own_each_render_is_the_same(lab, pki):
    own = "--set=identity.existingSecret=root,valkey.existingSecret=password"
    webhook = ["--set=webhook.existingSecret=tls", f"--set-file=webhook.caBundle={pki.ca}"]
    for flags in ([ISSUED], webhook):
        objects = render(ALL_ON, own, *flags)
        assert objects == render(ALL_ON, own, *flags)
        assert "Secret" not in {item["kind"] for item in objects}
    volumes = [volume for spec in pod_specs(objects).values() for volume in spec["volumes"]]
    mounted = {volume["secret"]["secretName"] for volume in volumes if "secret" in volume}
    assert mounted == {"root", "password", "tls"}
    for kind in ("MutatingWebhookConfiguration", "ValidatingWebhookConfiguration"):
        for entry in find(objects, kind)["webhooks"]:
            assert base64.b64decode(entry["clientConfig"]["caBundle"]) == pki.ca.read_bytes()


def test_the_injector_can_listen_where_the_control_plane_reaches_it():
    spec = pod_specs(render("--set=injector.port=10250"))["atn-gate-injector"]
    [container] = spec["containers"]
    assert "--listen=[::]:10250" in container["args"]
    assert container["ports"] == [{"name": "https", "containerPort": 10250}]
    deployment = find(render("--set=injector.hostNetwork=true"), "Deployment")["spec"]
    assert deployment["template"]["spec"]["hostNetwork"]
    assert deployment["strategy"]["rollingUpdate"]["maxSurge"] == 0


def test_cert_manager_issues_what_the_injector_mounts_and_the_webhook_trusts():
    objects = render(ISSUED)
    webhook = find(objects, "MutatingWebhookConfiguration")
    source = webhook["metadata"]["annotations"]["cert-manager.io/inject-ca-from"]
    certificate = find(objects, "Certificate", source.removeprefix("gates/"))["spec"]
    client = webhook["webhooks"][0]["clientConfig"]
    assert "caBundle" not in client
    assert find(objects, "ValidatingWebhookConfiguration")["metadata"] == webhook["metadata"]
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
    assert pod["spec"]["imagePullSecrets"] == EVERYTHING["imagePullSecrets"]
    monitor = find(objects, "PodMonitor", "atn-gate")["spec"]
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

    assert "atn-gate/secret: keys,valkey\n    atn-gate/replicas: shared\n" in notes(
        api_server, *flags
    )


def test_a_policy_can_have_its_certificate_from_a_secret_and_files_beside_it(lab):
    entry = {"policy": {"version": 1}, "tlsSecret": "own", "files": {"peer.crt": "text\n"}}
    data = find(render(values(lab, {"policies": {"a": entry}})), "ConfigMap")["data"]
    folder = "/run/atn-gate/secrets/own"
    tls = {"cert": f"{folder}/tls.crt", "key": f"{folder}/tls.key"}
    assert (yaml.safe_load(data["atn-gate.yaml"])["tls"], data["peer.crt"]) == (tls, "text\n")


@pytest.mark.parametrize("as_written", [dict, json.dumps])
def test_the_notes_name_each_secret_that_a_policy_has_a_path_into(lab, api_server, as_written):
    folder = "/run/atn-gate/secrets"
    models = [{"to": to, "secret": {"file": f"{folder}/model.keys/{to}"}} for to in ("a", "b")]
    policy = {"egress": {"models": models}, "tls": {"extra_roots": [f"{folder}/corp-ca/ca.crt"]}}
    printed = notes(api_server, values(lab, {"policies": {"a": {"policy": as_written(policy)}}}))
    assert "atn-gate/secret: model.keys,corp-ca\n" in printed


def test_the_notes_do_not_warn_of_what_the_values_have_settled(api_server):
    warnings = ["It has no store", "enforce=privileged"]
    plain, settled = (notes(api_server, "-f", EXAMPLE / "values.yaml", *f) for f in ([], [ALL_ON]))
    assert [(text in plain, text in settled) for text in warnings] == [(True, False)] * 2


def test_agents_that_the_issuer_names_may_share_a_store():
    objects = example("--set=valkey.url=redis://db.test")
    policies = [item["data"]["atn-gate.yaml"] for item in objects if item["kind"] == "ConfigMap"]
    assert ["redis://db.test" in policy for policy in policies] == [True, True]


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
        ({"valkey": {"url": "redis://db.test", "bundled": True}}, "not both"),
        ({"ceilings": {"a": "version: ["}}, "ceilings.a"),
        ({"ceilings": {"No/Label": {}}}, "No/Label"),
        ({"identity": {"lifetime": "a day"}}, "lifetime"),
        ({"image": {"mirrors": ["mirror.example"]}}, "mirrors"),
        ({"injector": {"hostNetwork": True, "port": 10250}}, "the kubelet's"),
        ({"webhook": {"existingSecret": "tls"}}, "needs webhook.caBundle"),
        ({"cni": {"enabled": True}, "openshift": {"enabled": True}}, "Multus"),
        ({"prometheusRule": {"enabled": True, "disabled": ["Typo"]}}, "no alert Typo"),
    ],
)
def test_bad_values_are_explained(lab, content, problem):
    done = helm("template", CHART, values(lab, content))
    assert done.returncode == 1
    assert problem in done.stderr


def test_the_example_is_valid_from_the_first_kubernetes_with_native_sidecars(lab):
    done = cli("check", "-p", EXAMPLE / "values.yaml")
    assert (done.returncode, done.stderr) == (0, "")
    objects = example("--kube-version=1.29.0")
    made = {item["metadata"]["name"] for item in objects if item["kind"] == "Namespace"}
    assert {item["metadata"].get("namespace") for item in objects} == {*made, "gates", None}
    done = inject([item for item in objects if item["metadata"].get("namespace") in made])
    assert (done.returncode, done.stderr) == (0, "")
    validate(load(done.stdout), lab.folder, "1.29")


@pytest.mark.parametrize("page", ["kubernetes.md", "helm.md"])
def test_the_values_in_the_manual_are_valid(lab, page):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    known = yaml.safe_load((CHART / "values.yaml").read_text()).keys()
    blocks = [block for block in blocks if yaml.safe_load(block).keys() & known]
    assert blocks
    for block in blocks:
        render(values(lab, block))
        if yaml.safe_load(block).keys() & {"policies", "ceilings"}:
            done = cli("check", "-p", lab.write("values.yaml", block))
            assert done.returncode == 0, done.stderr
