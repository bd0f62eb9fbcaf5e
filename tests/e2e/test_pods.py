"""The worked example on a real node, from the chart through the webhook to running pods."""

import base64
import json
import re

import httpx
import pytest
from agents_in_pods import (
    LIBRARY,
    THREE_LINES,
    agent,
    around_the_proxy,
    curl,
    echoing,
    first_lines,
    policy,
    values,
)

from cluster import ON_THE_NODE
from cluster.admission import Denied
from cluster.cluster import named
from cluster.network import WORLD
from cluster.waiting import until
from lab import cli
from lab.helm import example, find, load, render
from lab.pki import Pki

pytest_plugins = ["cluster.fixtures"]
pytestmark = ON_THE_NODE

NAMESPACES = {
    "compulsory": {"labels": {"atn-gate/inject": "enabled"}},
    "restricted": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}},
}


@pytest.fixture(scope="module")
def cluster(empty_cluster):
    empty_cluster.install(example(*values(namespaces=NAMESPACES)))
    return empty_cluster


@pytest.fixture(scope="module")
def librarian(cluster):
    return cluster.start("librarian")


@pytest.fixture(scope="module")
def scout(cluster, librarian):
    return cluster.start("scout")


def test_the_two_agents_shake_hands_and_are_held_to_what_they_agreed(scout, librarian):
    assert first_lines(scout) == THREE_LINES
    for pod in (scout, librarian):
        until("a session is logged", lambda pod=pod: pod.events("session"))
    assert "scout.research" in librarian.exec("atn-gate", "atn-gate", "status")


def test_an_agent_that_ignores_its_proxy_variables_is_still_gated(scout, librarian, world):
    assert around_the_proxy(scout, f"{LIBRARY}/public/x") == "the contents of /datasets/public/x"
    for host in ["world.test", WORLD, f"{librarian.address}:8000"]:
        assert "destination_not_listed" in around_the_proxy(scout, f"http://{host}/"), host
    assert world.connections == 0


@pytest.mark.parametrize("call", [curl, around_the_proxy])
def test_a_peers_service_is_reached_by_its_short_names_too(scout, call):
    for host in ["librarian.library", "librarian.library.svc"]:
        assert call(scout, f"https://{host}:8443/datasets/public/x").startswith("the contents"), (
            host
        )


def test_in_advisory_mode_only_an_agent_that_keeps_to_its_proxy_is_gated(cluster, world):
    pod = cluster.run(agent("research", "scout", {"atn-gate/fence": "disabled"}))
    assert "destination_not_listed" in curl(pod, "http://world.test/")
    assert around_the_proxy(pod, "http://world.test/") == "the world"


def test_the_cluster_reaches_the_agent_only_through_its_gate(cluster, librarian):
    with pytest.raises(httpx.ConnectTimeout):
        cluster.request("GET", f"http://{librarian.address}:8000/datasets/public/x", timeout=0.5)
    refusal = cluster.request("GET", f"https://{librarian.address}:8443/datasets/public/x")
    assert "session_required" in refusal.text


@pytest.mark.parametrize("port", [8443, 14020, 14080])
def test_an_agent_that_serves_nobody_cannot_take_a_port_that_the_fence_leaves_open(scout, port):
    listen = f"import socket; socket.create_server(('', {port}))"
    assert "Address already in use" in scout.exec("agent", "python3", "-c", listen)


def test_even_as_root_the_agent_has_no_key_no_token_and_no_way_to_the_gates_uid(cluster, world):
    spec = {"securityContext": {"runAsUser": 0}, "automountServiceAccountToken": False}
    pod = cluster.run(agent("research", "scout", spec=spec, securityContext={}))
    search = ["find", "/", "-regextype", "egrep", "-regex", "/(usr|dev|proc|sys)", "-prune", "-o"]
    files = pod.exec("agent", *search, "-type", "f", "-print").split()
    public = [f"/run/atn-gate/ca/{name}" for name in [".started", "bundle.pem", "truststore.jks"]]
    assert sorted(files) == ["/etc/hostname", "/etc/hosts", "/etc/resolv.conf", *public]
    bundle = public[1]
    assert "PRIVATE" not in pod.exec("agent", "cat", bundle)
    assert "Read-only" in pod.exec("agent", "touch", bundle)

    environments = pod.exec("agent", "sh", "-c", "env; cat /proc/[0-9]*/environ")
    for volume, name in [("atn-gate-state", "admin.token"), ("atn-gate-token", "token")]:
        assert (pod.volume(volume) / name).read_text().strip() not in environments
    assert curl(pod, "-o/dev/null", "-w%{http_code}", "http://127.0.0.1:14000/api/status") == "401"

    for attempt in ["os.setuid(1337)", "socket.socket(socket.AF_PACKET, socket.SOCK_RAW)"]:
        assert "not permitted" in pod.exec("agent", "python3", "-c", f"import os, socket;{attempt}")
    assert "destination_not_listed" in around_the_proxy(pod, "http://world.test/")


def test_rewritten_probes_follow_the_agents_health(cluster):
    container = {
        "command": ["python3", "-m", "http.server"],
        "ports": [{"name": "http", "containerPort": 8000}],
        "livenessProbe": {"tcpSocket": {"port": "http"}},
        "startupProbe": {"httpGet": {"port": 8000, "path": "/"}},
        "readinessProbe": {"httpGet": {"port": "http", "path": "/missing"}},
    }
    pod = cluster.create(agent("library", "librarian", **container))
    pod.start()
    assert pod.probe("agent", "liveness")
    assert not pod.probe("agent", "readiness")
    assert pod.probe("atn-gate", "readiness")
    assert pod.probe("atn-gate", "liveness")
    pod.stop("agent")
    assert not pod.probe("agent", "liveness")


def test_a_pod_cannot_opt_out_of_a_namespace_that_demands_a_gate(cluster, world):
    cluster.apply([policy("compulsory", "atn-gate-policy")])
    manifest = agent("compulsory")
    manifest["metadata"]["labels"] = {"atn-gate/inject": "disabled"}
    assert "destination_not_listed" in around_the_proxy(cluster.run(manifest), "http://world.test/")
    assert world.connections == 0


def test_the_fences_init_container_does_not_meet_restricted(cluster):
    cluster.apply([policy("restricted", "closed")])
    with pytest.raises(Denied, match=r"capabilities\.add of atn-gate-fence"):
        cluster.create(agent("restricted", "closed"))


def test_ports_are_closed_but_for_those_that_are_opened_or_led_through_the_gate(cluster):
    served = {"upstream": "http://127.0.0.1:8000", "public": ["GET /hello"]}
    cluster.apply([policy("library", "web", listen={"http": "0.0.0.0:14080"}, agent=served)])
    ports = {"atn-gate/http-ports": "8000", "atn-gate/open-ports": "8001"}
    pod = cluster.run(agent("library", "web", ports, **echoing(8000, 8001, 8002)))

    def get(port, path, **options):
        headers = {"X-Forwarded-For": "forged"}
        return cluster.request(
            "GET", f"http://{pod.address}:{port}{path}", headers=headers, **options
        )

    for port in [8000, 14080]:
        assert re.fullmatch(r"8000 /hello [\d.]+", get(port, "/hello").text)
        assert "ATN-Denied" in get(port, "/private").headers
    assert get(8001, "/private").text == "8001 /private forged"
    with pytest.raises(httpx.ConnectTimeout):
        get(8002, "/hello", timeout=0.5)


def test_agents_with_keys_in_secrets_still_trust_each_other_by_their_pins(cluster, tmp_path):
    host = "archive.library.svc.cluster.local"
    pki = Pki(tmp_path, [host])
    pins = {
        name: json.loads(cli("key", "new", tmp_path / name).stdout)["thumbprint"]
        for name in ["archive", "reader"]
    }

    def secret(namespace, name, **files):
        data = {key: base64.b64encode(file.read_bytes()).decode() for key, file in files.items()}
        return named("Secret", namespace, name, data=data)

    reader = "https://reader.research.svc.cluster.local"
    serving = load(cluster.api.get("ConfigMap", "library", "librarian")["data"]["atn-gate.yaml"])[0]
    serving["agent"]["id"] = f"https://{host}:8443/agent"
    serving["trust"] = [{"origin": reader, "thumbprint": pins["reader"], "grant": ["data-read"]}]
    calling = {
        "version": 1,
        "agent": {"id": f"{reader}/agent"},
        "trust": [
            {"origin": f"https://{host}:8443", "thumbprint": pins["archive"], "ca": "ca.crt"}
        ],
        "peers": [{"id": serving["agent"]["id"], "request": ["data-read"]}],
    }
    policies = {
        "archive": {"namespace": "library", "policy": serving, "tlsSecret": "keys"},
        "reader": {"namespace": "research", "policy": calling},
    }
    policies["reader"]["files"] = {"ca.crt": pki.ca.read_text()}
    policies = {name: {**entry, "identitySecret": "keys"} for name, entry in policies.items()}
    chart = render(*values(policies=policies))
    tls = {"tls.crt": pki.cert, "tls.key": pki.key}
    service = {"selector": {"app": "archive"}, "ports": [{"port": 8443}]}
    cluster.apply(
        [
            *(find(chart, "ConfigMap", name) for name in policies),
            secret("library", "keys", **{"agent.jwk": tmp_path / "archive"}, **tls),
            secret("research", "keys", **{"agent.jwk": tmp_path / "reader"}),
            named("Service", "library", "archive", spec=service),
        ]
    )

    reviews = len(cluster.api.reviews)
    archive = agent("library", "archive", {"atn-gate/secret": "keys"}, **echoing(8000))
    archive["metadata"]["labels"]["app"] = "archive"
    cluster.run(archive)
    pod = cluster.run(agent("research", "reader", {"atn-gate/secret": "keys"}))
    datasets = f"https://{host}:8443/datasets"
    assert curl(pod, f"{datasets}/public/x").startswith("8000 /datasets/public/x")
    assert "out_of_scope" in curl(pod, f"{datasets}/staff/pay")
    assert len(cluster.api.reviews) == reviews, "neither needs the issuer"


def test_helm_tests_pod_is_injected_and_is_refused_its_call(cluster):
    hooks = render(tests=True)
    cluster.apply([find(hooks, "ConfigMap", "atn-gate-test")])
    pod = cluster.create(find(hooks, "Pod"))
    pod.start()
    assert pod.wait("agent") == 0
    assert "destination_not_listed" in pod.logs("agent")


def test_the_image_says_what_it_is_and_names_the_package_of_each_library(cluster, librarian):
    image = json.loads(cluster.node.image("atn-gate").info["info"])["imageSpec"]["config"]
    assert image["User"] == "1337:1337"
    version = image["Labels"]["org.opencontainers.image.version"]
    assert librarian.exec("atn-gate", "atn-gate", "--version") == f"atn-gate {version}\n"

    root = librarian.root("atn-gate")
    assert "\nID=" in (root / "etc/os-release").read_text()
    records = {file.name: file.read_text() for file in root.glob("var/lib/dpkg/status.d/*")}
    assert records.keys() == {"ca-certificates", "libc6", "libgcc-s1"}
    assert re.search(r"(?ms)^Source: glibc$.*^Version: 2\.", records["libc6"])
