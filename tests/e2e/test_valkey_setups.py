"""The shared store as it is run: in a cluster, behind Sentinel, and under an ACL."""

import pytest
from checks import assert_refused
from metered import Metered

from lab import eventually, free_port
from lab.valkey import PASSWORD, Valkey


def start(lab, name, more=""):
    server = Valkey(lab.folder / name, more)
    lab.cleanup.callback(server.stop)
    return server


def metered(lab, url):
    store = {"url": url, "password": {"env": "PASSWORD"}}
    egress = {"rate_limit": "1000/min"}
    return Metered(lab).start(
        {"max_tokens": 100_000}, egress, store=store, env={"PASSWORD": PASSWORD}
    )


def spent(gate):
    return gate.events("balance")[-1]["spent_tokens"]


def test_any_node_of_a_cluster_will_do(lab):
    buses = [free_port() for _ in range(3)]
    nodes = [start(lab, f"node-{bus}", f"cluster-enabled yes\ncluster-port {bus}") for bus in buses]
    for node, slots in zip(nodes, ("0 5000", "5001 10000", "10001 16383"), strict=True):
        assert node.ask(f"CLUSTER ADDSLOTSRANGE {slots}") == "+OK"
        assert node.ask(f"CLUSTER MEET 127.0.0.1 {nodes[0].port} {buses[0]}") == "+OK"
    eventually(lambda: all("cluster_state:ok" in node.ask("CLUSTER INFO") for node in nodes))
    total = 0
    for seeds in [[node.port] for node in nodes] + [[free_port(), nodes[0].port]]:
        model = metered(lab, "redis://" + ",".join(f"127.0.0.1:{port}" for port in seeds))
        reply = model.chat()
        assert reply.is_success, reply.text
        total += model.charged()
        assert spent(model.gate) == total


def test_a_failover_is_followed_and_a_lagging_replica_refills_nothing(lab):
    master = start(lab, "master", "repl-diskless-sync-delay 0")
    replica = start(lab, "replica", f"replicaof 127.0.0.1 {master.port}")
    eventually(lambda: "master_link_status:up" in replica.ask("INFO replication"))
    watch = [
        f"monitor main 127.0.0.1 {master.port} 1",
        f"auth-pass main {PASSWORD}",
        "down-after-milliseconds main 3000",
    ]
    sentinel = start(lab, "sentinel", "".join(f"sentinel {line}\n" for line in watch))
    eventually(lambda: "\nok\n" in sentinel.ask("SENTINEL REPLICAS main"))
    model = metered(lab, f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}/main")
    assert model.chat().is_success

    # The replica hears nothing more from here on.
    assert replica.ask("CONFIG SET masterauth wrong") == "+OK"
    master.ask("CLIENT KILL TYPE replica")
    assert model.chat().is_success
    master.stop()
    assert_refused(model.chat(), "store_unavailable")
    eventually(lambda: model.chat().is_success, 60)
    assert "role:master" in replica.ask("INFO replication")
    assert (len(model.server.seen), spent(model.gate)) == (3, model.charged())


@pytest.mark.parametrize("time", ["+time", ""])
def test_a_user_needs_only_the_gates_keys_and_ordinary_commands(lab, time):
    rights = f"~atn-gate:* +@read +@write +@scripting +@connection {time}"
    server = start(lab, "store", f"user gate on >{PASSWORD} {rights}")
    model = metered(lab, f"redis://gate@127.0.0.1:{server.port}")
    assert [model.chat().status_code for _ in range(2)] == [200, 200]
    assert spent(model.gate) == model.charged()
