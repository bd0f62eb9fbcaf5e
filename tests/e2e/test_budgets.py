"""Accounts: under concurrency, across sessions, restarts and replicas."""

import contextlib
import shutil
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from checks import assert_refused, python_initiator
from metered import Metered

from lab import at_once, cli, eventually, free_port
from lab.lab import READ, TASK
from lab.valkey import PASSWORD
from peer.initiator import Initiator, Rejected
from peer.party import Party

PROSE = "The heron stands in the shallows and waits for the tide to turn again. " * 12


@pytest.fixture(params=["sqlite", "valkey"])
def store(request):
    """The keys of a policy that choose its store."""
    return request.getfixturevalue("valkey").policy() if request.param == "valkey" else {}


def bounded(**bounds):
    return TASK | {"resource_bounds": bounds}


def test_two_hundred_concurrent_streams_cannot_overspend(lab, store):
    model = Metered(lab).start({"max_tokens": 5000}, **store)
    model.provider.wants, model.provider.pause = 100, 0.002
    statuses = at_once(200, lambda _: model.chat(stream=True, max_tokens=100).status_code)
    assert set(statuses) == {200, 402}
    assert statuses.count(200) == len(model.server.seen)
    assert 4500 <= model.provider.billed == model.charged() <= 5000


def test_nor_can_two_replicas_of_which_one_is_killed_midway(lab, valkey):
    model = Metered(lab)
    gates = [model.start({"max_tokens": 5000}, **valkey.policy()).gate for _ in range(2)]
    model.provider.wants, model.provider.pause = 100, 0.01

    def call(number):
        if number == 200:
            eventually(lambda: len(gates[0].events("decision", verdict="allow")) >= 3)
            return gates[0].kill()
        with contextlib.suppress(httpx.TransportError):
            return model.chat(gates[number % 2], stream=True, max_tokens=100).status_code

    assert set(at_once(201, call)) >= {None, 402}
    while model.chat(gates[1]).status_code == 200:
        pass
    assert model.provider.billed <= 5000
    assert model.charged() < 4700, "what the dead replica held stays spent"


@pytest.mark.parametrize("budget", [{"max_tokens": 8000}, {"max_cost_usd": 10}])
def test_a_sequential_agent_can_use_nine_tenths_of_its_budget(lab, budget):
    model = Metered(lab).start(budget)
    model.provider.wants = 150
    while (reply := model.chat(messages=[{"role": "user", "content": PROSE}])).status_code == 200:
        pass
    assert_refused(reply, "budget_exhausted")
    used = model.charged() / 8000 if "max_tokens" in budget else model.charged("cost_usd") / 10
    assert 0.9 <= used <= 1


def test_a_call_waits_for_a_reservation_to_settle(lab, store):
    model = Metered(lab).start({"max_tokens": 1000}, **store)
    release = model.hold_answers()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(model.chat)
        eventually(lambda: model.server.seen)
        second = pool.submit(model.chat)
        time.sleep(0.7)
        assert (len(model.server.seen), second.done()) == (1, False)
        release.set()
        assert [first.result().status_code, second.result().status_code] == [200, 200]


def test_a_budget_refills_when_its_period_ends(lab, store):
    model = Metered(lab).start({"max_tokens": 300, "per": "4s"}, **store)
    model.provider.wants = 999
    assert [model.chat().status_code for _ in range(2)] == [200, 402]
    eventually(lambda: model.chat().status_code == 200)


def test_observe_mode_counts_but_neither_caps_nor_refuses(lab):
    model = Metered(lab).start({"max_tokens": 10}, mode="observe")
    assert [model.chat().text.count("tok ") for _ in range(2)] == [20, 20]
    assert model.gate.events("observed", code="budget_exhausted")


def serve_model(lab, model, **policy):
    """Agent b, which calls its model for every request."""
    agent = lab.server(lambda e: e.reply(headers={"X-Model": str(model.chat().status_code)}))
    policy.setdefault("trust", [lab.pin("a", grant=["*"])])
    model.gate = lab.agent("b", agent, egress={"models": [model.rule]}, **policy)
    return agent


def new_session(lab, name="a", **scope):
    initiator = python_initiator(lab, name)
    initiator.shake_hands(capability_ids=["task-execute"], **scope)
    return initiator


def model_status(initiator):
    return int(initiator.call("/tasks/x", "POST").headers["X-Model"])


@pytest.mark.parametrize("bounds", [{"max_tokens": 2000}, {"max_cost_usd": 4}])
def test_a_spent_bound_ends_its_sessions_and_no_hello_refills_it(lab, store, bounds):
    model = Metered(lab)
    model.provider.wants = 1200
    agent = serve_model(lab, model, capabilities=[bounded(**bounds), READ], **store)
    first, second = new_session(lab), new_session(lab, duration_seconds=30)
    assert [model_status(first), model_status(second), model_status(first)] == [200, 200, 402]
    assert 1800 < model.provider.billed <= 2000

    for initiator in (first, second):
        assert_refused(initiator.call("/tasks/x", "POST"), "session_required")
    assert len(agent.seen) == 3
    model.gate.restart()
    with pytest.raises(Rejected, match="budget_exhausted"):
        new_session(lab)
    python_initiator(lab).shake_hands(capability_ids=["data-read"])


def test_the_period_is_the_responders_whatever_the_peer_asks(lab):
    model = Metered(lab)
    model.provider.wants = 9999
    serve_model(lab, model, capabilities=[bounded(max_tokens=1000)])
    initiator = python_initiator(lab)
    initiator.party.capabilities[1]["resource_bounds"] = {"max_duration_seconds": 2}
    initiator.shake_hands(capability_ids=["task-execute"])
    assert model_status(initiator) == 200
    time.sleep(2.1)
    assert model_status(new_session(lab)) == 402


def test_a_hello_can_narrow_the_bound_for_one_session(lab):
    model = Metered(lab)
    model.provider.wants = 9999
    serve_model(lab, model, capabilities=[bounded(max_tokens=5000)])
    for billed in (1000, 2000):
        assert model_status(new_session(lab, resource_bounds={"max_tokens": 1000})) == 200
        assert billed - 200 < model.provider.billed <= billed


def test_a_trust_entrys_budget_bounds_all_of_its_agents_together(lab):
    model = Metered(lab)
    model.provider.wants = 9999
    serve_model(lab, model, trust=[lab.pin("a", grant=["*"], budget={"max_tokens": 1000})])
    assert model_status(new_session(lab)) == 200
    sibling = python_initiator(lab)
    sibling.party = Party(lab.id("a") + "2", lab.key("a"))
    sibling.shake_hands(capability_ids=["task-execute"])
    assert model_status(sibling) == 402


def test_a_call_is_charged_to_every_capability_in_force(lab):
    model = Metered(lab)
    trust = [lab.pin(name, grant=["*"]) for name in "ac"]
    egress = {"models": [model.rule], "budget": {"max_tokens": 9000}}
    pair = lab.pair(capabilities=[bounded(max_tokens=9000)], trust=trust, egress=egress)
    with pair.in_force(), pair.in_force(caller=lab.caller("c", "b")):
        model.chat(pair.callee)
    balances = {event["account"]: event["spent_tokens"] for event in pair.callee.events("balance")}
    accounts = ["egress", *(f"capability task-execute {lab.id(name)}" for name in "ac")]
    assert balances == dict.fromkeys(accounts, model.provider.billed)


def test_kill_9_forgets_no_spend_no_reservation_no_session_and_no_nonce(lab):
    model = Metered(lab)
    serve_model(lab, model, capabilities=[bounded(max_tokens=9000)])
    initiator = new_session(lab)
    assert model_status(initiator) == 200
    hello = initiator.hello(capability_ids=["task-execute"])
    initiator.post(hello)
    del initiator.headers["ATN-Countersignature"]

    model.server.answer = lambda _: model.gate.kill()
    with pytest.raises(httpx.TransportError):
        model_status(initiator)
    model.server.answer = model.provider
    model.gate.process.wait()
    model.gate.start()

    assert model_status(initiator) == 200
    balance = model.gate.events("balance")[-1]
    lost_in_flight = model.gate.events("settled")[0]["reserved_tokens"]
    assert (balance["spent_tokens"], balance["held_tokens"]) == (
        model.provider.billed + lost_in_flight,
        0,
    )
    with pytest.raises(Rejected, match="replay"):
        initiator.post(hello)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("newer", "format version 2"),
        ("garbage", "damaged"),
        ("empty", "damaged"),
        ("torn", "damaged"),
    ],
)
def test_a_newer_or_damaged_state_file_stops_the_gate_and_is_left_untouched(lab, fault, message):
    gate = lab.gate()
    gate.kill()
    file = gate.state / "state.db"
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.execute(f"PRAGMA user_version = {2 if fault == 'newer' else 1}")
    whole = file.read_bytes()
    content = {
        "garbage": b"junk" * 2000,
        "empty": b"",
        "torn": whole[:4096] + b"\xff" * (len(whole) - 4096),
    }.get(fault, whole)
    file.write_bytes(content)
    done = cli("serve", "-p", gate.file)
    assert (done.returncode, file.read_bytes()) == (2, content)
    assert message in done.stderr
    assert "state.db" in done.stderr


def test_two_gates_cannot_share_an_embedded_store(lab):
    gate = lab.gate()
    second = {"version": 1, "state_dir": str(gate.state), "listen": {"outbound": "127.0.0.1:0"}}
    done = cli("serve", "-p", lab.write("second.yaml", second))
    assert done.returncode == 2
    assert "another gate" in done.stderr


def replicas(lab, valkey, agent, **policy):
    """Two gates for agent b, and a client that leads to each."""
    gates, clients = [], []
    for port in (free_port(), free_port()):
        listen = {"inbound": f"127.0.0.1:{port}"}
        trust = [lab.pin("a", grant=["*"])]
        gates.append(lab.agent("b", agent, trust=trust, listen=listen, **valkey.policy(), **policy))
        clients.append(lab.direct("b"))
        clients[-1].base_url = f"https://127.0.0.1:{port}"
        clients[-1].get("/.well-known/atn")
        # Artifacts are dated to the second, so the two would differ if each signed its own.
        time.sleep(1)
    return gates, clients


def across(lab, clients):
    """A session whose hello went to one replica and whose accept went to the other."""
    initiator = Initiator(Party(lab.id("a"), lab.key("a")), clients[0], lab.key("b"))
    initiator.get_offer(capability_ids=["task-execute"])
    initiator.client = clients[1]
    initiator.get_receipt()
    return initiator


def test_replicas_share_artifacts_handshakes_sessions_and_rates(lab, valkey):
    agent = lab.server()
    _, clients = replicas(
        lab, valkey, agent, capabilities=[TASK | {"conditions": {"rate_limit": "5/h"}}]
    )
    assert clients[0].get("/.well-known/atn").text == clients[1].get("/.well-known/atn").text
    initiator = across(lab, clients)
    assert clients[0].post("/tasks/x", headers=initiator.headers).text == "ok"
    del initiator.headers["ATN-Countersignature"]
    statuses = [
        clients[n % 2].post("/tasks/x", headers=initiator.headers).status_code for n in range(1, 7)
    ]
    assert (statuses, len(agent.seen)) == ([200] * 4 + [429] * 2, 5)

    hello = initiator.hello(capability_ids=["task-execute"])
    initiator.post(hello)
    initiator.client = clients[0]
    with pytest.raises(Rejected, match="replay"):
        initiator.post(hello)


def test_a_bound_spent_on_one_replica_ends_the_session_on_the_other(lab, valkey):
    model, agent = Metered(lab), lab.server()
    model.provider.wants = 9999
    gates, clients = replicas(
        lab, valkey, agent, capabilities=[bounded(max_tokens=2000)], egress={"models": [model.rule]}
    )
    initiator = across(lab, clients)
    assert clients[0].post("/tasks/x", headers=initiator.headers).text == "ok"
    agent.answer = lambda e: e.reply([model.chat(gates[1]).status_code for _ in range(2)])
    assert initiator.call("/tasks/x", "POST").json() == [200, 402]
    eventually(lambda: clients[0].get("/nowhere", headers=initiator.headers).status_code == 401)


def test_with_the_store_down_only_counted_calls_fail_and_they_recover(lab, valkey):
    model, site = Metered(lab), lab.server()
    model.provider.wants = 600
    allow = [f"site.test:{site.port}", {"to": f"other.test:{site.port}", "rate_limit": "9/s"}]
    gate = model.start({"max_tokens": 1000}, {"allow": allow}, **valkey.policy()).gate
    assert model.chat().status_code == 200

    valkey.stop()
    assert_refused(model.chat(), "store_unavailable")
    assert_refused(gate.client.get(f"http://other.test:{site.port}/"), "store_unavailable")
    assert gate.client.get(f"http://site.test:{site.port}/").text == "ok"
    assert (len(model.server.seen), len(site.seen)) == (1, 1)

    valkey.start()
    eventually(lambda: model.chat().status_code == 200)
    assert 900 < model.provider.billed <= 1000


@pytest.mark.parametrize("loses_its_data", [False, True])
def test_a_settlement_that_meets_an_outage_is_made_afterwards(lab, valkey, loses_its_data):
    model = Metered(lab).start({"max_tokens": 1000}, **valkey.policy())
    model.server.answer = lambda exchange: (valkey.stop(), model.provider(exchange))
    assert model.chat().status_code == 200
    if loses_its_data:
        shutil.rmtree(valkey.folder / "appendonlydir")
    valkey.start()
    balance = eventually(lambda: model.gate.events("balance"))[-1]
    assert (balance["spent_tokens"], balance["held_tokens"]) == (model.provider.billed, 0)


@pytest.mark.parametrize(
    ("fault", "status"), [(None, 200), ("password", 503), ("certificate", 503)]
)
def test_the_store_is_reached_over_tls_with_a_password(lab, valkey, fault, status):
    front = lab.cleanup.enter_context(valkey.behind_tls(lab.pki.server_context()))
    password = lab.write(
        "password", "wrong-" + PASSWORD if fault == "password" else PASSWORD + "\n"
    )
    store = {"url": f"rediss://127.0.0.1:{front.getsockname()[1]}", "password": {"file": password}}
    model = Metered(lab).start(
        {"max_tokens": 1000}, store=store, **({"tls": {}} if fault == "certificate" else {})
    )
    reply = model.chat()
    assert (reply.status_code, len(model.server.seen)) == (status, status == 200)
    assert PASSWORD not in reply.text + model.gate.log.read_text()


def test_a_call_whose_client_left_while_it_waited_is_not_sent_or_charged(lab):
    model = Metered(lab).start({"max_tokens": 1000})
    with model.held_chat(), pytest.raises(httpx.ReadTimeout):
        model.gate.client.post(
            f"{model.base}/v1/chat/completions", json={"model": "m"}, timeout=0.5
        )
    eventually(lambda: model.gate.events("settled", basis="not_sent", tokens=0))
    assert len(model.server.seen) == 1


def test_a_reservation_that_a_stalled_store_makes_late_is_given_back(lab, valkey):
    model = Metered(lab).start({"max_tokens": 1000}, **valkey.policy())
    assert model.chat(max_tokens=20).status_code == 200
    valkey.process.send_signal(signal.SIGSTOP)
    assert_refused(model.chat(max_tokens=700), "store_unavailable")
    valkey.process.send_signal(signal.SIGCONT)
    eventually(
        lambda: (
            model.chat(max_tokens=1).is_success
            and model.gate.events("balance")[-1]["held_tokens"] == 0
        )
    )
