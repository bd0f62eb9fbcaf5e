"""A peer harms only itself, and what has ended stays ended."""

import json
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from checks import assert_refused, send_raw
from market import Person
from metered import Metered
from rpc import assert_rpc_refused, request, result

from lab import eventually
from lab.lab import ROUTES, TASK
from lab.pki import trusting
from peer.initiator import Initiator
from peer.party import Party, capability

BOUNDS = {"max_tokens": 50_000, "max_duration_seconds": 600}
SEND = request("message/send", message={"role": "user", "messageId": "m", "parts": []})


def serving(lab, answer, task=None, **policy):
    agent = lab.server(answer)
    routes = [{"match": "/a2a", "api": "a2a"}, {"match": "/mcp", "api": "mcp"}, ROUTES[-1]]
    trust = [lab.pin(name, grant=["*"]) for name in "ac"]
    capabilities = [TASK | {"resource_bounds": BOUNDS, **(task or {})}]
    return agent, lab.agent(
        "b", agent, trust=trust, routes=routes, capabilities=capabilities, **policy
    )


def peer(lab, name, seconds=600, suffix="", **declared):
    party = Party(lab.id(name) + suffix, lab.key(name))
    party.capabilities = [capability("task-execute", **declared)]
    initiator = Initiator(party, lab.direct("b"), lab.key("b"))
    initiator.shake_hands(capability_ids=["task-execute"], duration_seconds=seconds)
    return initiator


def begin(lab, initiator, path, length):
    """Sends the head of a POST, and waits until the gate is ready for its body."""
    connection = socket.create_connection(("127.0.0.1", lab.ports["b"]), 30)
    connection = trusting(lab.pki.ca).wrap_socket(connection, server_hostname="b.test")
    fields = initiator.headers | {
        "Host": "b.test",
        "Content-Length": length,
        "Expect": "100-continue",
    }
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    connection.sendall(f"POST {path} HTTP/1.1\r\n{head}\r\n".encode())
    assert b" 100 " in connection.recv(1000)
    return lab.cleanup.enter_context(connection)


def start_task(exchange):
    exchange.reply(
        result({"kind": "task", "id": uuid.uuid4().hex, "status": {"state": "submitted"}})
    )


@pytest.mark.parametrize("how", ["stalls", "abandons"])
@pytest.mark.parametrize(
    "declared",
    [
        {"resource_bounds": BOUNDS | {"max_tokens": 1}},
        {"resource_bounds": BOUNDS | {"max_tokens": 256}},
        {"resource_bounds": BOUNDS | {"max_cost_usd": 0.01}},
    ],
    ids=["no tokens", "few tokens", "little money"],
)
def test_another_peer_is_served_and_its_model_calls_pass(lab, declared, how):
    model = Metered(lab)

    def answer(exchange):
        if exchange.path == "/a2a":
            return start_task(exchange)
        reply = model.chat(messages=[{"role": "user", "content": "a word " * 400}], max_tokens=200)
        exchange.reply({"model": reply.status_code, "said": reply.text})

    _, model.gate = serving(lab, answer, egress={"models": [model.rule]})
    hostile, honest = peer(lab, "a", **declared), peer(lab, "c")
    if how == "stalls":
        begin(lab, hostile, "/tasks/x", 100)
    else:
        assert hostile.call("/a2a", "POST", json=SEND).is_success
    # While it is alone, its own bounds hold.
    assert model.chat(messages=[{"role": "user", "content": "a word " * 400}]).is_client_error
    assert not model.server.seen
    for _ in range(3):
        reply = honest.call("/tasks/x", "POST")
        assert reply.json().get("model") == 200, reply.text
    model.gate.stop()
    assert model.gate.command("audit", "verify").returncode == 0


@pytest.mark.parametrize("other", ["stays", "leaves too"])
def test_a_peer_that_has_just_left_gives_way_only_to_one_that_is_still_served(lab, other):
    model, done = Metered(lab), {"/tasks/poor": threading.Event(), "/tasks/rich": threading.Event()}

    def answer(exchange):
        done[exchange.path].wait(60)
        exchange.reply()

    agent, model.gate = serving(lab, answer, egress={"models": [model.rule]})
    poor, rich = peer(lab, "a", resource_bounds=BOUNDS | {"max_tokens": 1000}), peer(lab, "c")
    model.provider.wants, release = 999, model.hold_answers()
    with ThreadPoolExecutor(4) as pool:
        leaving = pool.submit(poor.call, "/tasks/poor", "POST")
        staying = pool.submit(rich.call, "/tasks/rich", "POST")
        eventually(lambda: len(agent.seen) == 2)
        pool.submit(model.chat)
        eventually(lambda: model.server.seen)
        # It waits for the first call, which holds all of the poor peer's budget and will spend it.
        waiting = pool.submit(model.chat)
        time.sleep(0.7)
        assert not waiting.done()
        done["/tasks/poor"].set()
        assert leaving.result().is_success
        if other == "leaves too":
            done["/tasks/rich"].set()
            assert staying.result().is_success
        release.set()
        reply = waiting.result()
        done["/tasks/rich"].set()
    if other == "stays":
        assert reply.status_code == 200, reply.text
    else:
        assert_refused(reply, "budget_exhausted")
        assert len(model.server.seen) == 1


def in_two_regions(lab, task=None, **policy):
    """An agent that calls its model in the US for each request."""
    model = Metered(lab, region="us")
    rules = [model.rule, model.rule | {"to": f"db.test:{model.server.port}", "region": "eu"}]

    def answer(exchange):
        if exchange.path == "/a2a":
            return start_task(exchange)
        exchange.reply(model.chat().status_code)

    agent, model.gate = serving(lab, answer, task, egress={"models": rules}, **policy)
    return agent, model


@pytest.mark.parametrize("regions", [["eu"], ["aq"]])
def test_a_peers_residency_holds_and_keeps_no_model_from_another(lab, regions):
    agent, model = in_two_regions(lab)
    narrow, other = peer(lab, "a", conditions={"data_residency": regions}), peer(lab, "c")
    assert_rpc_refused(narrow.call("/a2a", "POST", json=SEND), "data_residency", status=200)
    assert not agent.seen
    assert narrow.call("/tasks/x", "POST").json() == 403
    stalled = begin(lab, narrow, "/tasks/x", 100)
    assert_refused(model.chat(), "data_residency")
    assert not model.server.seen
    assert other.call("/tasks/x", "POST").json() == 200
    assert b"its turn is over" in stalled.recv(2000) + stalled.recv(2000)


def test_a_residency_that_the_owner_has_declared_may_start_a_task(lab):
    within = {"conditions": {"data_residency": ["eu"]}}
    _, model = in_two_regions(lab, within)
    assert peer(lab, "a", **within).call("/a2a", "POST", json=SEND).is_success
    assert_refused(model.chat(), "data_residency")


def test_a_peers_residency_cannot_bind_a_whole_session(lab):
    agent, _ = in_two_regions(lab, agent={"attribution": "session"})
    narrow = peer(lab, "a", conditions={"data_residency": ["eu"]})
    assert_refused(narrow.call("/tasks/x", "POST"), "data_residency", "attribution: trace")
    assert not agent.seen
    assert peer(lab, "c").call("/tasks/x", "POST").json() == 200


@pytest.mark.parametrize("attribution", ["exclusive", "session"])
def test_an_abandoned_task_stops_nobody_under_any_attribution(lab, attribution):
    in_two_regions(lab, agent={"attribution": attribution})
    hostile = peer(lab, "a", resource_bounds=BOUNDS | {"max_tokens": 1})
    assert hostile.call("/a2a", "POST", json=SEND).is_success
    assert peer(lab, "c").call("/tasks/x", "POST").json() == 200


def test_a_peer_that_gives_way_is_still_charged_and_bound_in_all_else(lab):
    model, site = Metered(lab), lab.server()

    def answer(exchange):
        if exchange.path == "/a2a":
            return start_task(exchange)
        exchange.reply([model.chat().status_code, model.gate.client.get(url).status_code])

    url = f"http://site.test:{site.port}"
    _, model.gate = serving(
        lab, answer, {"external_calls": "free"}, egress={"models": [model.rule], "allow": [url]}
    )
    small = peer(lab, "a", resource_bounds=BOUNDS | {"max_tokens": 1}, external_calls="forbidden")
    assert small.call("/a2a", "POST", json=SEND).is_success
    assert peer(lab, "c").call("/tasks/x", "POST").json() == [200, 403]
    assert model.gate.events("overdrawn")
    assert_refused(small.call("/tasks/x", "POST"), "session_required")
    assert not site.seen


@pytest.mark.parametrize("has_expired", [False, True])
def test_end_lifts_what_a_sessions_tasks_hold(lab, has_expired):
    site = lab.server()
    url = f"http://site.test:{site.port}"
    _, gate = serving(lab, start_task, egress={"allow": [url]})
    caller = peer(lab, "a", seconds=3 if has_expired else 600)
    assert caller.call("/a2a", "POST", json=SEND).is_success
    if has_expired:
        eventually(lambda: caller.call("/x").status_code == 401)
    assert_refused(gate.client.get(url), "external_calls_forbidden")
    assert gate.command("end", caller.receipt["session_id"]).returncode == 0
    assert gate.client.get(url).text == "ok"


def test_end_lifts_what_a_request_holds_while_the_agent_is_silent(lab):
    site = lab.server()
    url = f"http://site.test:{site.port}"
    pair = lab.pair(egress={"allow": [url]})
    with pair.in_force() as reply:
        assert_refused(pair.callee.client.get(url), "external_calls_forbidden")
        pair.callee.command("end", pair.agent.seen[-1].headers["ATN-Session-Id"])
        assert_refused(reply.result(30), "out_of_scope", "operator")
        assert pair.callee.client.get(url).text == "ok"


def test_places_for_approvals_are_counted_by_trust_entry(lab):
    guarded = {"preconditions": {"human_approval": "required"}}
    agent, _ = serving(
        lab, start_task, guarded, approvers=[Person(lab).did], approvals={"hold": "0s"}
    )
    names = [peer(lab, "a", suffix=f"-{number}") for number in range(2)]
    for number in range(64):
        assert_refused(names[number % 2].call(f"/tasks/{number}", "POST"), "approval_required")
    assert_refused(peer(lab, "a", suffix="-new").call("/tasks/x", "POST"), "rate_limited")
    assert_refused(peer(lab, "c").call("/tasks/x", "POST"), "approval_required")
    assert not agent.seen


def test_an_mcp_session_is_the_peers_whose_initialize_made_it(lab):
    def answer(exchange):
        exchange.reply(result({}), headers={"Mcp-Session-Id": "one"})

    agent, _ = serving(lab, answer)
    owner, thief = peer(lab, "a"), peer(lab, "c")
    ping = {"json": request("ping"), "headers": {"Mcp-Session-Id": "one"}}
    assert_rpc_refused(thief.call("/mcp", "POST", **ping), "out_of_scope", status=404)
    assert owner.call("/mcp", "POST", json=request("initialize")).is_success
    assert_rpc_refused(thief.call("/mcp", "POST", **ping), "out_of_scope")
    assert len(agent.seen) == 1
    assert owner.call("/mcp", "POST", **ping).is_success


@pytest.mark.parametrize("end", ["expiry", "operator"])
def test_a_body_that_comes_after_its_sessions_end_is_not_sent_on(lab, end):
    agent, gate = serving(lab, start_task)
    caller = peer(lab, "a", seconds=3 if end == "expiry" else 600)
    body = json.dumps(request("tools/call", name="wipe"))
    held = begin(lab, caller, "/mcp", len(body))
    if end == "operator":
        gate.command("end", caller.receipt["session_id"])
    eventually(lambda: caller.call("/x").status_code == 401)
    assert send_raw(held, body)[1] in ("session_required", "out_of_scope")
    assert agent.connections == 0


@pytest.mark.parametrize("change", ["restart", "reload"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_session_does_not_come_back_with_its_policy(lab, valkey, change, is_shared):
    agent, gate = serving(lab, start_task, **(valkey.policy() if is_shared else {}))
    gone, kept = peer(lab, "a"), peer(lab, "c")
    assert gone.call("/tasks/x").is_success
    assert kept.call("/tasks/x").is_success
    trust = gate.policy["trust"]
    gate.restart()
    for entries in (trust[1:], trust):
        getattr(gate, change)(trust=entries)
    assert_refused(gone.call("/tasks/x"), "session_required")
    assert len(agent.seen) == 2
    assert kept.call("/tasks/x").is_success


def test_a_longer_period_finds_what_was_spent_in_the_shorter_one(lab, valkey):
    model = Metered(lab).start({"max_tokens": 5000, "per": "1s"}, **valkey.policy())
    used = model.chat().json()["usage"]["total_tokens"]
    time.sleep(1.2)
    model.gate.reload(egress={"models": [model.rule], "budget": {"max_tokens": used, "per": "1h"}})
    assert_refused(model.chat(), "budget_exhausted", f"{used} tokens and")
    assert len(model.server.seen) == 1
