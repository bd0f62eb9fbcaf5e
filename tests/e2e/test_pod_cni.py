"""The fence as a CNI plugin, on a real node, in a namespace that enforces `restricted`."""

import httpx
import pytest
from agents_in_pods import agent, around_the_proxy, echoing, gauge, policy, values

from cluster import ON_THE_NODE
from cluster.kubelet import Exited
from cluster.network import WORLD
from cluster.waiting import PATIENCE, until
from lab.helm import render

pytest_plugins = ["cluster.fixtures"]
pytestmark = ON_THE_NODE

NETWORK = "/etc/cni/net.d/10-pods.conflist"


@pytest.fixture(scope="module")
def installed(empty_cluster):
    namespaces = {"strict": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}}
    empty_cluster.install(render(*values(cni={"enabled": True}, namespaces=namespaces)))
    served = {"upstream": "http://127.0.0.1:8000", "public": ["GET /hello"]}
    web = policy("strict", "web", listen={"http": "0.0.0.0:14080"}, agent=served)
    empty_cluster.apply([policy("strict", "closed"), web])
    yield empty_cluster
    uninstall(empty_cluster)


@pytest.fixture
def cluster(installed):
    if not installed.of("atn-gate-cni"):
        installed.start("atn-gate-cni")
    await_chain(installed, "ptp", "atn-gate")
    return installed


def await_chain(cluster, *plugins):
    until(f"the chain is {plugins}", lambda: tuple(cluster.node.plugins()) == plugins)


def uninstall(cluster):
    for installer in cluster.of("atn-gate-cni"):
        cluster.delete(installer, grace=PATIENCE)
    await_chain(cluster, "ptp")


def test_a_pod_that_meets_restricted_is_fenced_by_the_plugin(cluster, world):
    pod = cluster.run(agent("strict", "closed"))
    assert pod.inits == ["atn-gate"]
    for host in ["world.test", WORLD]:
        assert "destination_not_listed" in around_the_proxy(pod, f"http://{host}/"), host
    assert world.connections == 0


def test_the_plugin_leaves_a_pod_with_no_gate_alone(cluster, world):
    assert around_the_proxy(cluster.run(agent("strict")), "http://world.test/") == "the world"


def test_the_plugin_opens_the_ports_that_the_annotations_name_and_no_others(cluster):
    ports = {"atn-gate/http-ports": "8000", "atn-gate/open-ports": "8001"}
    pod = cluster.run(agent("strict", "web", ports, **echoing(8000, 8001, 8002)))

    def get(port, path, **options):
        return cluster.request("GET", f"http://{pod.address}:{port}{path}", **options)

    assert get(8000, "/hello").text.startswith("8000 /hello")
    assert "ATN-Denied" in get(8000, "/private").headers
    assert get(8001, "/private").text == "8001 /private None"
    with pytest.raises(httpx.ConnectTimeout):
        get(8002, "/hello", timeout=0.5)


def test_a_gate_whose_fence_is_taken_away_stops_being_ready(cluster):
    pod = cluster.run(agent("strict", "closed"))
    assert gauge(cluster, pod, "atn_gate_fenced") == 1
    cluster.node.run("nsenter", "--net", "--target", pod.pid, "nft", "delete table inet atn_gate")
    until("the gate is not ready", lambda: not pod.probe("atn-gate", "readiness"))
    assert gauge(cluster, pod, "atn_gate_fenced") == 0


def test_the_installer_puts_its_entry_back_when_the_networks_own_daemon_rewrites_the_file(cluster):
    cluster.node.run("cp", "/cluster/network.conflist", f"{NETWORK}.new")
    cluster.node.run("mv", f"{NETWORK}.new", NETWORK)
    until("the entry is back", lambda: "atn-gate" in cluster.node.path(NETWORK).read_text())
    [installer] = cluster.of("atn-gate-cni")
    assert installer.probe("installer", "readiness")


def test_with_the_installer_removed_the_network_works_and_no_agent_starts_unfenced(cluster, world):
    earlier = cluster.run(agent("strict", "closed"))
    uninstall(cluster)
    assert "destination_not_listed" in around_the_proxy(earlier, "http://world.test/")
    cluster.delete(earlier)

    missed = cluster.create(agent("strict", "closed", command=["curl", f"http://{WORLD}/"]))
    with pytest.raises(Exited, match="fence"):
        missed.start()
    assert missed.wait("atn-gate") == 2
    assert list(missed.ids) == ["atn-gate"]
    assert world.connections == 0

    assert around_the_proxy(cluster.run(agent("strict")), "http://world.test/") == "the world"
