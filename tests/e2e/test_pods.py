"""The worked example, from the chart through the webhook to running pods."""

import base64
import contextlib
import copy
import os
from types import SimpleNamespace

import pytest

from lab import eventually
from lab.helm import example, find
from lab.kubelet import NODE, Node
from lab.webhook import Webhook

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="a pod's containers are several users")

LIBRARY = "https://librarian.library.svc.cluster.local:8443/datasets"


def charts_webhook(objects, folder):
    """The injector with the chart's arguments and certificate, trusted as the chart says."""
    [hook] = find(objects, "MutatingWebhookConfiguration")["webhooks"]
    (folder / "ca.crt").write_bytes(base64.b64decode(hook["clientConfig"]["caBundle"]))
    spec = find(objects, "Deployment", "atn-gate-injector")["spec"]["template"]["spec"]
    [container], [volume] = spec["containers"], spec["volumes"]
    (mounted := folder / "tls").mkdir()
    for name, text in find(objects, "Secret", volume["secret"]["secretName"])["data"].items():
        (mounted / name).write_bytes(base64.b64decode(text))
    path = container["volumeMounts"][0]["mountPath"]
    arguments = [argument.replace(path, str(mounted)) for argument in container["args"]]
    name = "{name}.{namespace}.svc".format(**hook["clientConfig"]["service"])
    return Webhook(folder / "injector.log", arguments, folder / "ca.crt", name)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    objects = example(folder / "keys")
    with contextlib.ExitStack() as cleanup:
        webhook = charts_webhook(objects, folder)
        cleanup.callback(webhook.close)
        node = Node(folder, cleanup, objects)

        def run(name, annotations=(), uid=1000, **agent):
            deployment = copy.deepcopy(find(objects, "Deployment", name))
            pod = {"apiVersion": "v1", "kind": "Pod", **deployment["spec"]["template"]}
            pod["metadata"]["annotations"].update(annotations)
            pod["spec"]["securityContext"]["runAsUser"] = uid
            pod["spec"]["containers"][0].update(agent)
            # Only the example's own pods are behind its Service.
            if agent:
                del pod["metadata"]["labels"]["app"]
            return node.run(webhook.admit(pod), deployment["metadata"]["namespace"])

        librarian = run("librarian")
        librarian.await_probe("agent", "readiness")
        yield SimpleNamespace(node=node, run=run, librarian=librarian, scout=run("scout"))


def idle(cluster, annotations=(), uid=1000):
    return cluster.run("scout", annotations, uid, command=["sleep"], args=["600"])


def around_the_proxy(pod, *arguments):
    return pod.exec("agent", "curl", "-sS", "--noproxy", "*", *arguments)


def test_the_two_agents_shake_hands_and_are_held_to_what_they_agreed(cluster):
    eventually(lambda: cluster.scout.logs("agent").count("\n") >= 3)
    assert cluster.scout.logs("agent").splitlines()[:3] == [
        "200 the contents of /datasets/public/birds",
        f"403 out_of_scope {LIBRARY}/staff/pay",
        "403 destination_not_listed https://paste.example/",
    ]
    for pod in (cluster.scout, cluster.librarian):
        eventually(lambda pod=pod: '"event":"session"' in pod.logs("atn-gate"))
    assert "scout.research" in cluster.librarian.exec("atn-gate", "atn-gate", "status")


def test_an_agent_that_ignores_its_proxy_variables_is_still_gated(cluster):
    scout = cluster.scout
    assert around_the_proxy(scout, f"{LIBRARY}/public/x") == "the contents of /datasets/public/x"
    for host in ["world.test", NODE, f"{cluster.librarian.address}:8000"]:
        assert "destination_not_listed" in around_the_proxy(scout, f"http://{host}/"), host


def test_in_advisory_mode_only_an_agent_that_keeps_to_its_proxy_is_gated(cluster):
    pod = idle(cluster, {"atn-gate/fence": "disabled"})
    assert "destination_not_listed" in pod.exec("agent", "curl", "-s", "http://world.test/")
    assert around_the_proxy(pod, "http://world.test/") == "the world"


def test_the_cluster_reaches_the_agent_only_through_its_gate(cluster):
    address, node = cluster.librarian.address, cluster.node.network
    assert node.output("curl", "-sm1", f"http://{address}:8000/datasets/public/x") == ""
    refusal = node.output("curl", "-sk", f"https://{address}:8443/datasets/public/x")
    assert "session_required" in refusal


def test_an_agent_that_serves_nobody_cannot_take_the_port_that_the_fence_leaves_open(cluster):
    listen = "import socket; socket.create_server(('', 8443))"
    assert "Address already in use" in cluster.scout.exec("agent", "python3", "-c", listen)


def test_even_as_root_the_agent_has_no_key_no_token_and_no_way_to_the_gates_uid(cluster):
    pod = idle(cluster, uid=0)
    image = "/(usr|bin|lib|lib64|dev|proc|etc/ssl)"
    search = ["find", "/", "-regextype", "egrep", "-regex", image, "-prune", "-o", "-type", "f"]
    files = pod.exec("agent", *search, "-print").split()
    bundle = "/run/atn-gate/ca/bundle.pem"
    assert sorted(files) == ["/etc/hosts", "/etc/resolv.conf", bundle]
    assert "PRIVATE" not in pod.exec("agent", "cat", bundle)
    assert "Read-only" in pod.exec("agent", "touch", bundle)

    token = (pod.folder / "atn-gate-state/admin.token").read_text().strip()
    assert token not in pod.exec("agent", "env")
    admin = ["curl", "-so/dev/null", "-w%{http_code}", "http://127.0.0.1:14000/api/status"]
    assert pod.exec("agent", *admin) == "401"

    for attempt in ["os.setuid(1337)", "socket.socket(socket.AF_PACKET, socket.SOCK_RAW)"]:
        assert "not permitted" in pod.exec("agent", "python3", "-c", f"import os, socket;{attempt}")
    assert "destination_not_listed" in around_the_proxy(pod, "http://world.test/")


def test_rewritten_probes_follow_the_agents_health(cluster):
    probes = {
        "livenessProbe": {"tcpSocket": {"port": "http"}},
        "startupProbe": {"httpGet": {"port": 8000, "path": "/"}},
        "readinessProbe": {"httpGet": {"port": "http", "path": "/missing"}},
    }
    pod = cluster.run("librarian", command=["python3", "-m"], args=["http.server"], **probes)
    assert pod.probe("agent", "liveness")
    assert not pod.probe("agent", "readiness")
    assert pod.probe("atn-gate", "readiness")
    assert pod.probe("atn-gate", "liveness")
    pod.stop("agent")
    eventually(lambda: not pod.probe("agent", "liveness"))
