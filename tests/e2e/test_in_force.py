"""What a capability binds while the agent works under it: its own outbound calls."""

import hashlib
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from checks import assert_cut, assert_refused, feed, python_responder
from metered import HELLO, Metered

from lab import eventually
from lab.lab import READ, ROUTES, TASK
from lab.pki import trusting
from lab.wire import Message, RefusedStream, WireServer, speak
from peer.party import capability


def with_site(lab, rule=None, caller=None, policy=None, **task):
    """A pair whose callee's standing scope allows site.test and other.test."""
    site = lab.server()
    allow = [{"to": f"{name}.test:{site.port}", **(rule or {})} for name in ("site", "other")]
    if "listed" in task:
        task["conditions"] = {
            "destinations": [
                destination.replace("PORT", str(site.port)) for destination in task.pop("listed")
            ]
        }
    pair = lab.pair(
        caller, capabilities=[READ, TASK | task], egress={"allow": allow}, **(policy or {})
    )

    def call_out(method="GET", name="site"):
        return pair.callee.client.request(method, f"http://{name}.test:{site.port}/")

    return pair, site, call_out


@pytest.mark.parametrize(
    ("task", "rule", "code"),
    [
        ({}, {}, "external_calls_forbidden"),
        ({"external_calls": "listed_only"}, {}, "destination_not_listed"),
        (
            {"external_calls": "listed_only", "listed": ["other.test:PORT", "GET site.test:PORT"]},
            {},
            "destination_not_listed",
        ),
        ({"external_calls": "listed_only", "listed": ["site.test:PORT"]}, {}, None),
        ({"external_calls": "free"}, {}, None),
        ({"external_calls": "free", "effects": "idempotent"}, {}, "effect_exceeded"),
        ({"external_calls": "free", "effects": "read_only"}, {"effect": "read_only"}, None),
        (
            {"external_calls": "free", "conditions": {"data_residency": ["EU"]}},
            {},
            "data_residency",
        ),
        (
            {"external_calls": "free", "conditions": {"data_residency": ["EU"]}},
            {"region": "us"},
            "data_residency",
        ),
        (
            {"external_calls": "free", "conditions": {"data_residency": ["EU"]}},
            {"region": "eu"},
            None,
        ),
    ],
)
def test_an_external_call_answers_to_the_capability_in_force(lab, task, rule, code):
    pair, site, call_out = with_site(lab, rule, **task)
    with pair.in_force():
        reply = call_out("POST")
    if code:
        assert_refused(reply, code, "task-execute")
    assert site.connections == (0 if code else 1)
    assert call_out("POST").text == "ok", "the reply lifts it"


def test_a_capability_cannot_widen_the_standing_scope_or_the_address_guard(lab):
    site = lab.server()
    listed = {"destinations": [f"site.test:{site.port}", f"sub.site.test:{site.port}"]}
    task = TASK | {"external_calls": "listed_only", "conditions": listed}
    pair = lab.pair(capabilities=[task], egress={"allow": [f"*.site.test:{site.port}"]})
    with pair.in_force():
        assert_refused(
            pair.callee.client.get(f"http://site.test:{site.port}/"),
            "destination_not_listed",
            "egress.allow",
        )
        assert_refused(
            pair.callee.client.get(f"http://sub.site.test:{site.port}/"), "private_address"
        )
    assert site.connections == 0


def test_the_callers_manifest_binds_the_callees_agent(lab):
    pair, site, call_out = with_site(lab, caller={"capabilities": [TASK]}, external_calls="free")
    with pair.in_force():
        assert_refused(call_out(), "external_calls_forbidden")
    assert not site.seen


def test_observe_mode_does_not_waive_what_a_session_agreed(lab):
    pair, site, call_out = with_site(lab, policy={"mode": "observe"})
    with pair.in_force():
        assert_refused(call_out(), "external_calls_forbidden")
    assert not site.seen


def test_an_internal_call_is_not_an_external_one(lab):
    database = lab.server()
    pair = lab.pair(egress={"internal": [f"db.test:{database.port}"]})
    with pair.in_force("/data/public/x"):
        assert pair.callee.client.post(f"http://db.test:{database.port}/").text == "ok"


def test_a_call_must_satisfy_every_capability_in_force(lab):
    trust = [lab.pin(name, grant=["*"]) for name in "ac"]
    pair, site, call_out = with_site(lab, policy={"trust": trust}, external_calls="free")
    with pair.in_force():
        with pair.in_force("/data/public/x", lab.caller("c", "b")):
            assert_refused(call_out(), "external_calls_forbidden", lab.id("c"))
            assert not site.seen
        assert call_out().text == "ok"


def test_a_peer_that_hangs_up_does_not_lift_its_scope(lab):
    pair, site, call_out = with_site(lab)
    done = threading.Event()
    pair.agent.answer = lambda exchange: (done.wait(60), exchange.reply())
    with pair.caller.connect() as connection:
        connection.sendall(f"GET {pair.url}/tasks/x HTTP/1.1\r\n\r\n".encode())
        eventually(lambda: pair.agent.seen)
    eventually(lambda: pair.callee.events("client_gone"))
    assert_refused(call_out(), "external_calls_forbidden")
    assert not site.seen
    done.set()
    eventually(lambda: call_out().status_code == 200)


def test_the_sessions_end_does_not_lift_it_but_max_hold_does(lab):
    pair, _, call_out = with_site(
        lab, policy={"sessions": {"max_duration": "1s", "max_hold": "5s"}}
    )
    with pair.in_force() as reply:
        time.sleep(2.2)
        assert_refused(call_out(), "external_calls_forbidden")
        assert_refused(reply.result(), "out_of_scope", "max_hold")
        assert call_out().text == "ok"


def test_linger_keeps_it_in_force_after_the_reply(lab):
    pair, _, call_out = with_site(lab, policy={"agent": {"linger": "3s"}})
    assert pair.call("/tasks/x").text == "ok"
    assert_refused(call_out(), "external_calls_forbidden")
    eventually(lambda: call_out().status_code == 200)


def test_an_open_tunnel_is_judged_again_when_a_capability_comes_into_force(lab):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        at = f"site.test:{listener.getsockname()[1]}"
        pair = lab.pair(egress={"allow": [{"to": at, "inspect": False}]})
        tunnel = pair.callee.tunnel(at)
        tunnel.sendall(b"before")
        server, _ = listener.accept()
        assert server.recv(99) == b"before"
        with pair.in_force():
            tunnel.sendall(b"leak")
            assert server.recv(99) == b""
    assert eventually(
        lambda: pair.callee.events("decision", verdict="cut", code="external_calls_forbidden")
    )


def test_an_open_upload_is_judged_again_too(lab):
    pair, site, _ = with_site(lab)
    upload = pair.callee.connect()
    head = f"POST http://site.test:{site.port}/ HTTP/1.1\r\nContent-Length: 4\r\n\r\n"
    upload.sendall(head.encode())
    eventually(lambda: site.seen)
    with pair.in_force():
        upload.sendall(b"leak")
        assert b"external_calls_forbidden" in upload.recv(9999)
    assert site.seen[0].body == b""


@pytest.mark.parametrize("lane", ["allow", "models"])
def test_a_request_is_not_sent_again_once_a_capability_forbids_it(lab, lane):
    in_force = threading.Event()

    def leave_the_second_unprocessed(_, number):
        if number == 0:
            return Message((b"200",), [(b"content-length", b"2")], b"{}")
        in_force.wait(60)

    site = WireServer(lab.pki.server_context(), leave_the_second_unprocessed)
    lab.cleanup.callback(site.listener.close)
    at, is_model = f"site.test:{site.port}", lane == "models"
    rule = {"to": at, "region": "us"} | ({"api": "openai"} if is_model else {})
    task = TASK | {"external_calls": "free", "conditions": {"data_residency": ["eu"]}}
    pair = lab.pair(capabilities=[task], egress={lane: [rule]})
    chat = json.dumps({"model": "gpt-4o", "messages": HELLO}).encode()
    fields = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(chat))]
    post = Message((b"POST", b"/v1/chat/completions"), fields, chat)
    request = post if is_model else Message((b"GET", b"/"))
    client = speak(pair.callee.tunnel(at), trusting(pair.callee.ca), at, "2")

    assert client.send(request).start == (b"200",)
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(client.send, request)
        eventually(lambda: len(site.seen) == 2)
        with pair.in_force():
            in_force.set()
            # The client is told what the server said, and learns why when it tries again.
            with pytest.raises(RefusedStream):
                reply.result()
            assert b"data_residency" in client.send(request).body
    assert len(site.seen) == 2


def test_a_providers_tools_are_judged_again_after_a_wait_for_the_budget(lab):
    model = Metered(lab, provider_tools={"tokens": 9, "cost_usd": 1})
    pair = lab.pair(egress={"models": [model.rule], "budget": {"max_tokens": 1000}})
    model.gate, release = pair.callee, model.hold_answers()
    with ThreadPoolExecutor(3) as pool:
        pool.submit(model.chat)
        eventually(lambda: model.server.seen)
        searching = pool.submit(model.chat, web_search_options={})
        harmless = pool.submit(model.chat)
        time.sleep(0.7)
        assert (searching.done(), harmless.done()) == (False, False)
        with pair.in_force():
            release.set()
            assert_refused(searching.result(), "external_calls_forbidden")
            assert harmless.result().status_code == 200
    assert [b"web_search" in seen.body for seen in model.server.seen] == [False, False]


def test_a_scope_that_bars_every_model_runs_alone_and_briefly(lab):
    narrow = READ | {"conditions": {"data_residency": ["eu"]}}
    models = [{"to": "model.test", "api": "openai", "region": "us"}]
    trust = [lab.pin(name, grant=["*"]) for name in "ac"]
    pair = lab.pair(capabilities=[narrow, TASK], egress={"models": models}, trust=trust)
    other = lab.caller("c", "b")
    assert other.client.get(f"{pair.url}/data/public/x").text == "ok"

    with ThreadPoolExecutor(1) as pool:
        with pair.in_force():
            waiting = pool.submit(other.client.get, f"{pair.url}/data/public/x")
            time.sleep(1)
            assert len(pair.agent.seen) == 2
        assert waiting.result().text == "ok"

    with pair.in_force("/data/public/x", other) as stalling:
        assert pair.call("/tasks/x").text == "ok"
        assert_refused(stalling.result(), "out_of_scope", "turn is over")


def with_sub_agent(lab, mode, **task):
    """a calls b, which may call c."""
    sub = python_responder(lab, "c", "b")
    sub.party.routes = ROUTES

    def within_the_asked_bounds(offer):
        asked = sub.hellos[-1]["requested_scope"].get("resource_bounds", {})
        for offered in offer["offered_scope"]["capabilities"]:
            offered["resource_bounds"].update(asked)

    sub.party.edits["offer"] = within_the_asked_bounds
    declared = TASK | {"sub_invocations": mode, "resources": ["task:work", "task:help"], **task}
    tight = {"actions": ["execute"], "external_calls": "forbidden", "sub_invocations": "forbidden"}
    sub.party.capabilities = [
        capability("data-read"),
        capability("task-execute", resources=declared["resources"], **tight),
    ]
    pair = lab.pair(
        capabilities=[declared],
        trust=[lab.pin("a", grant=["*"]), lab.pin("c")],
        peers=[{"id": lab.id("c"), "request": ["data-read", "task-execute"]}],
    )
    return pair, sub, lambda path: pair.callee.client.post(lab.origin("c") + path)


def test_forbidden_stops_a_sub_invocation_before_any_handshake(lab):
    pair, sub, invoke = with_sub_agent(lab, "forbidden")
    with pair.in_force():
        assert_refused(invoke("/tasks/help"), "sub_invocation_forbidden")
    assert sub.server.connections == 0
    assert invoke("/tasks/help").text == "ok"


@pytest.mark.parametrize(
    ("mode", "handshakes"), [("same_scope", 1), ("fresh_handshake_required", 3)]
)
def test_a_sub_invocation_must_fit_its_parent(lab, mode, handshakes):
    pair, sub, invoke = with_sub_agent(lab, mode)
    with pair.in_force():
        assert_refused(invoke("/data/public/x"), "out_of_scope", "in force")
        assert_refused(invoke("/tasks/other"), "out_of_scope", "in force")
        assert not sub.hellos
        assert [invoke("/tasks/help").text for _ in range(3)] == ["ok"] * 3
    assert len(sub.hellos) == handshakes
    assert invoke("/data/public/x").text == "ok"


@pytest.mark.parametrize("mode", ["same_scope", "fresh_handshake_required"])
def test_a_sub_agents_stream_is_cut_once_it_is_no_longer_trusted(lab, mode):
    pair, sub, _ = with_sub_agent(lab, mode)
    feed(lab, sub, "agent")
    other_key = lab.pin("c") | {"thumbprint": lab.key("d").thumbprint()}
    url = f"{lab.origin('c')}/tasks/help"
    with pair.in_force(), pair.callee.client.stream("POST", url) as reply:
        pair.callee.reload(trust=[lab.pin("a", grant=["*"]), other_key])
        assert_cut(reply)
    [ended] = pair.callee.events("session_ended")
    assert (ended["peer"], ended["reason"]) == (lab.id("c"), "policy_changed")


@pytest.mark.parametrize(
    ("mode", "asked"), [("same_scope", [500]), ("fresh_handshake_required", [500, 250])]
)
def test_a_sub_agents_bound_is_taken_from_its_parents_account(lab, mode, asked):
    pair, sub, invoke = with_sub_agent(lab, mode, resource_bounds={"max_tokens": 1000})
    with pair.in_force():
        assert [invoke("/tasks/help").text for _ in range(2)] == ["ok"] * 2
    assert [
        hello["requested_scope"]["resource_bounds"]["max_tokens"] for hello in sub.hellos
    ] == asked
    assert pair.callee.events("balance")[-1]["spent_tokens"] == sum(asked)


def test_a_sub_agent_that_ignores_the_bound_gets_nothing_and_costs_nothing(lab):
    pair, sub, invoke = with_sub_agent(lab, "same_scope", resource_bounds={"max_tokens": 1000})
    sub.party.edits["offer"] = lambda o: o["offered_scope"]["capabilities"][0][
        "resource_bounds"
    ].update(max_tokens=501)
    with pair.in_force():
        assert_refused(invoke("/tasks/help"), "handshake_failed", "resource_bounds")
    assert not sub.served
    assert pair.callee.events("balance")[-1]["spent_tokens"] == 0


@pytest.mark.parametrize("source", ["file", "url", "wrong url", "refused category"])
def test_an_x_capability_needs_the_schema_that_its_digest_names(lab, source):
    site = lab.server()
    schema = json.dumps(
        {"actions": ["ask"], "categories": ["medical"], "destinations": [f"site.test:{site.port}"]}
    )
    host = lab.server(lambda e: e.reply(schema.encode() + b" " * (source == "wrong url")), tls=True)
    reference = {
        "url": f"https://db.test:{host.port}/s.json",
        "digest": "sha256:" + hashlib.sha256(schema.encode()).hexdigest(),
    }
    declared = {
        "id": "x-ask",
        "actions": ["ask"],
        "resources": ["q"],
        "external_calls": "listed_only",
    }
    local = declared | {"schema": reference | {"file": lab.write("s.json", schema)}}
    pair = lab.pair(
        {"capabilities": [local]},
        {"request": ["x-ask"]},
        capabilities=[local if source == "file" else declared | {"schema": reference}],
        refusals=[{"category": "medical"}] if source == "refused category" else [],
        routes=[{"match": "/ask", "capability": "x-ask", "action": "ask", "resource": "q"}],
        egress={"allow": [f"site.test:{site.port}", f"other.test:{site.port}"]},
    )
    if source in ("file", "url"):
        with pair.in_force("/ask"):
            assert pair.callee.client.get(f"http://site.test:{site.port}/").text == "ok"
            assert_refused(
                pair.callee.client.get(f"http://other.test:{site.port}/"), "destination_not_listed"
            )
    else:
        assert_refused(
            pair.call("/ask"),
            "handshake_rejected",
            "digest" if source == "wrong url" else "medical",
        )
        assert not pair.agent.seen
    assert len(host.seen) == (source != "file")


@pytest.mark.parametrize(
    ("mode", "framing", "body"),
    [
        ("forbidden", "Content-Length: 4", b"leak"),
        ("same_scope", "Transfer-Encoding: chunked", b"4\r\nleak\r\n0\r\n\r\n"),
    ],
)
def test_a_body_held_back_does_not_carry_a_call_past_a_later_capability(lab, mode, framing, body):
    pair, sub, _ = with_sub_agent(lab, mode)
    held = pair.callee.connect()
    head = f"PUT {lab.origin('c')}/data/x HTTP/1.1\r\n{framing}\r\nExpect: 100-continue\r\n\r\n"
    held.sendall(head.encode())
    assert b"100" in held.recv(999)
    with pair.in_force():
        held.sendall(body)
        assert b"sub_invocation_forbidden" in held.recv(9999)
    assert not sub.served


def test_an_upload_that_the_peer_breaks_off_does_not_leave_the_agent_waiting(lab):
    pair, _, call_out = with_site(lab)
    with pair.caller.connect() as connection:
        connection.sendall(
            f"POST {pair.url}/tasks/x HTTP/1.1\r\nContent-Length: 9999999\r\n\r\n".encode()
        )
        eventually(lambda: pair.agent.seen)
    eventually(lambda: call_out().status_code == 200, 20)


def test_a_websockets_capability_stays_in_force_until_the_agent_closes_it(lab):
    pair, _, call_out = with_site(lab)
    hung_up, done = threading.Event(), threading.Event()

    def answer(exchange):
        exchange.handler.wfile.write(b"HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n")
        exchange.handler.rfile.read()
        hung_up.set()
        done.wait(60)
        exchange.hang_up()

    pair.agent.answer = answer
    connection = pair.caller.connect()
    connection.sendall(f"GET {pair.url}/tasks/x HTTP/1.1\r\nUpgrade: websocket\r\n\r\n".encode())
    assert b"101" in connection.recv(999)
    pair.caller.kill()
    assert hung_up.wait(30)
    assert_refused(call_out(), "external_calls_forbidden")
    done.set()
    eventually(lambda: call_out().status_code == 200)
