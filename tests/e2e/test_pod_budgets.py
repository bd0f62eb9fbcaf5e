"""Budgets that outlast their pods, on a real node, in the chart's own Valkey."""

import json
import socket
from urllib.parse import urlsplit

import pytest
from agents_in_pods import agent, curl, gauge, policy, values

from cluster import ON_THE_NODE
from cluster.cluster import RELEASE
from cluster.volumes import contents
from cluster.waiting import PATIENCE, until
from lab.helm import render
from lab.provider import Provider

pytest_plugins = ["cluster.fixtures"]
pytestmark = ON_THE_NODE

BUDGET = 1000
MODELS = [{"to": "model.test", "api": "openai"}]
REMAINING = 'atn_gate_budget_remaining_tokens{budget="egress"}'


@pytest.fixture(scope="module")
def cluster(empty_cluster):
    namespaces = {"one": {}, "other": {}, "team": {"labels": {"atn-gate/ceiling": "team"}}}
    egress = {"models": MODELS, "budget": {"max_tokens": BUDGET}}
    ceilings = {"team": {"version": 1, "egress": egress}}
    settings = values(valkey={"bundled": True}, namespaces=namespaces, ceilings=ceilings)
    empty_cluster.install(render(*settings))
    for namespace in namespaces:
        empty_cluster.apply(policy(namespace, name, egress=egress) for name in ["a", "b"])
    return empty_cluster


@pytest.fixture
def provider(cluster):
    provider = Provider()
    # Two such answers fit in a budget. A third is cut short, and spends the rest.
    provider.wants = 400
    server = cluster.network.serve("model.test", provider)
    yield provider
    server.close()


def chat(pod):
    """The status of a call, once the gate has settled it."""
    settled = len(pod.events("settled"))
    body = {"model": "m", "max_tokens": 400, "messages": [{"role": "user", "content": "hello"}]}
    options = ["-o/dev/null", "-w%{http_code}", "--json", json.dumps(body)]
    status = int(curl(pod, *options, "http://model.test/v1/chat/completions"))
    if status == 200:
        until("the call is settled", lambda: len(pod.events("settled")) > settled)
    return status


def test_a_replaced_pod_finds_its_budget_as_it_was_even_if_valkey_was_replaced_too(
    cluster, provider
):
    first = cluster.run(agent("one", "a"))
    assert chat(first) == 200
    cluster.delete(first)

    second = cluster.run(agent("one", "a"))
    assert gauge(cluster, second, REMAINING) == BUDGET - provider.billed
    assert chat(second) == 200
    cluster.delete(second)

    cluster.delete(*cluster.of("atn-gate-valkey"), grace=PATIENCE)
    cluster.start("atn-gate-valkey")
    third = cluster.run(agent("one", "a"))
    assert gauge(cluster, third, REMAINING) == BUDGET - provider.billed
    assert [chat(third), chat(third)] == [200, 402]
    assert 2 * provider.wants < provider.billed <= BUDGET


def test_the_pods_under_a_ceiling_share_its_budget(cluster, provider):
    pods = [cluster.run(agent("team", name)) for name in ["a", "b"]]
    assert [chat(pod) for pod in pods * 2] == [200, 200, 200, 402]
    assert provider.billed <= BUDGET


def valkey(cluster, user, password, command):
    """The answer, as it is on the wire."""
    address = cluster.network.address("atn-gate-valkey", RELEASE)
    with cluster.node.network(), socket.create_connection((address, 6379), PATIENCE) as connection:
        connection.sendall(f"AUTH {user} {password}\r\n{command}\r\nQUIT\r\n".encode())
        login, *answer, _ = connection.makefile(errors="replace").read().splitlines()
    assert login == "+OK"
    return answer


def login_of(cluster, pod):
    """What the issuer gives this pod's gate."""
    token = (pod.volume("atn-gate-token") / "token").read_text()
    given = cluster.ask_issuer("/store", token=token).json()
    return urlsplit(given["url"]).username, given["password"]


def test_a_namespaces_valkey_user_reaches_no_other_namespaces_budget(cluster, provider):
    pods = {namespace: cluster.run(agent(namespace, "b")) for namespace in ["one", "other"]}
    assert chat(pods["one"]) == 200
    assert gauge(cluster, pods["other"], REMAINING) == BUDGET

    password = contents(cluster.api, "Secret", RELEASE, "atn-gate-valkey")["password"].decode()
    keys = valkey(cluster, "default", password, "KEYS *{ns/one}*")[2::2]
    owner, stranger = (login_of(cluster, pod) for pod in pods.values())
    assert keys
    for key in keys:
        assert valkey(cluster, *owner, f"EXISTS '{key}'") == [":1"]
        for command in ["EXISTS", "GET", "HGETALL", "DEL"]:
            [answer] = valkey(cluster, *stranger, f"{command} '{key}'")
            assert answer.startswith("-NOPERM"), command
    for command in ["KEYS *", "SCAN 0", "FLUSHALL", "ACL LIST"]:
        assert valkey(cluster, *stranger, command)[0].startswith("-NOPERM"), command
