"""`status`, `end`, and the admin API behind them."""

import contextlib
import json
import socket
import subprocess
import unicodedata

import httpx
import pytest
from checks import (
    assert_refused,
    python_initiator,
    python_responder,
    read_until_cut,
    send_raw,
    ticks,
)
from metered import Metered

from lab import BINARY, eventually, free_port
from lab.lab import READ
from peer import jose
from peer.party import capability
from peer.responder import JOSE

# It would clear the screen, set the title, forge a line and reverse what follows.
UNRULY = "begin\x1b[2J\x1b]0;title\x07\r\nSessions: forged\x9b31m\u202e\u2066\u2028\x7fend"


def token_of(gate):
    return (gate.state / "admin.token").read_text().strip()


def only_session(gate):
    (session,) = gate.status()["sessions"]
    return session


def test_a_new_gate_has_nothing_to_show(lab):
    done = lab.gate().command("status")
    assert done.returncode == 0
    assert "mode: enforce" in done.stdout
    for title in ("Waiting for approval", "Budgets", "Sessions", "Recent refusals"):
        assert f"\n{title}: none\n" in done.stdout


def test_both_gates_show_their_session_with_its_scope(lab):
    pair = lab.pair(capabilities=[READ])
    assert pair.call("/data/public/x").text == "ok"
    id = pair.agent.seen[0].headers["ATN-Session-Id"]
    for gate, role, peer in [(pair.caller, "initiator", "b"), (pair.callee, "responder", "a")]:
        session, text = only_session(gate), gate.command("status").stdout
        assert (session["id"], session["role"], session["peer"]) == (id, role, lab.id(peer))
        assert [agreed["resources"] for agreed in session["scope"]] == [READ["resources"]]
        assert f"{id}  {role} for {lab.id(peer)}, until {session['expires_at']}\n" in text
        assert "data-read: read on dataset:public/* (read_only)\n" in text


def test_a_budget_shows_what_is_spent_held_and_left(lab):
    model = Metered(lab).start({"max_tokens": 5000, "max_cost_usd": 50})
    model.chat()
    spent = eventually(model.charged)
    with model.held_chat(max_tokens=500):
        status, text = model.gate.status(), model.gate.command("status").stdout
    settled = eventually(lambda: model.gate.events("settled")[1:])[0]
    held, (tokens, dollars) = settled["reserved_tokens"], status["budgets"]
    left = 5000 - spent - held
    assert [tokens[field] for field in ("spent", "held", "left")] == [spent, held, left]
    assert f"egress.budget: {spent} spent, {held} held, {left} left of 5000 tokens\n" in text
    assert (dollars["unit"], dollars["held"]) == ("USD", pytest.approx(settled["reserved_usd"]))
    assert dollars["spent"] + dollars["held"] + dollars["left"] == pytest.approx(50)
    eventually(lambda: [budget["held"] for budget in model.gate.status()["budgets"]] == [0, 0])


def test_the_latest_refusals_come_first_with_the_rule_at_fault(lab):
    site = lab.server()
    gate = lab.gate(egress={"external_calls": "free", "deny": ["site.test"]})
    url = f"http://site.test:{site.port}"
    for number in range(150):
        assert_refused(gate.client.get(f"{url}/{number}"), "destination_not_listed")
    assert not site.seen
    refusals, text = gate.status()["refusals"], gate.command("status").stdout
    assert [refusal["url"] for refusal in refusals[:2]] == [f"{url}/149", f"{url}/148"]
    assert 10 <= len(refusals) < 150
    assert "egress.deny" in refusals[0]["detail"]
    assert f"refuse destination_not_listed  GET {url}/149\n    {refusals[0]['detail']}\n" in text


def test_the_command_shown_for_a_pending_approval_names_it(lab):
    guarded = READ | {"preconditions": {"human_approval": "required"}}
    approvers = [jose.did(lab.key("approver"))]
    pair = lab.pair(capabilities=[guarded], approvers=approvers, approvals={"hold": "0s"})
    reply = pair.call("/data/public/x")
    assert_refused(reply, "approval_required")
    assert not pair.agent.seen
    (approval,), id = pair.callee.status()["approvals"], reply.json()["approval_id"]
    assert (approval["id"], approval["with"]) == (id, lab.id("a"))
    assert f"    atn-gate approve {id} --key approver.jwk\n" in pair.callee.command("status").stdout


@pytest.mark.parametrize("side", ["caller", "callee"])
def test_end_cuts_a_sessions_stream_and_the_peer_can_shake_hands_again(lab, side):
    pair = lab.pair()
    gate, usual = getattr(pair, side), pair.agent.answer
    pair.agent.answer = lambda exchange: exchange.stream(ticks(300))
    with pair.caller.client.stream("GET", f"{pair.url}/data/public/x") as reply:
        id = only_session(gate)["id"]
        done = gate.command("end", id)
        assert (done.returncode, done.stdout) == (0, f"ended {id}\n")
        assert read_until_cut(reply)[1] is False
    assert id not in [session["id"] for session in gate.status()["sessions"]]
    again = gate.command("end", id)
    assert (again.returncode, again.stderr) == (1, f"the gate has no live session {id}\n")
    pair.agent.answer = usual
    assert pair.call("/data/public/x").text == "ok"
    assert pair.agent.seen[-1].headers["ATN-Session-Id"] != id


def test_an_ended_session_stays_ended_after_a_restart_and_others_go_on(lab):
    agent = lab.server()
    gate = lab.agent("b", agent, trust=[lab.pin(name, grant=["*"]) for name in "ac"])
    ended, other = python_initiator(lab), python_initiator(lab, "c")
    for initiator in (ended, other):
        initiator.shake_hands()
        assert initiator.call("/data/public/x").text == "ok"
    id = ended.receipt["session_id"]
    assert json.loads(gate.command("end", id, "--json").stdout) == {"ended": id}
    gate.restart()
    assert_refused(ended.call("/data/public/x"), "session_required")
    assert len(agent.seen) == 2
    assert other.call("/data/public/x").text == "ok"


def test_one_replica_ends_a_session_that_streams_through_another(lab, valkey):
    agent = lab.server(lambda exchange: exchange.stream(ticks(300)))
    policy = {"trust": [lab.pin("a", grant=["*"])], **valkey.policy()}
    serving = lab.agent("b", agent, **policy)
    other = lab.agent("b", agent, listen={"inbound": f"127.0.0.1:{free_port()}"}, **policy)
    initiator = python_initiator(lab)
    initiator.shake_hands()
    with initiator.client.stream("GET", "/data/public/x", headers=initiator.headers) as reply:
        assert other.command("end", only_session(serving)["id"]).returncode == 0
        assert read_until_cut(reply)[1] is False
    assert_refused(initiator.call("/data/public/x"), "session_required")
    assert (len(agent.seen), serving.status()["sessions"]) == (1, [])


def test_status_still_answers_with_the_store_down(lab, valkey):
    model = Metered(lab).start({"max_tokens": 5000}, **valkey.policy())
    valkey.stop()
    assert_refused(model.chat(), "store_unavailable")
    assert not model.server.seen
    text = model.gate.command("status").stdout
    assert "\nstore   unavailable: " in text
    assert "refuse store_unavailable" in text


def test_the_admin_api_needs_its_token_even_from_loopback(lab):
    pair = lab.pair()
    pair.call("/data/public/x")
    gate = pair.callee
    token, id = token_of(gate), only_session(gate)["id"]
    wrong = ["Bearer", f"Bearer {token[:-1]}", f"Bearer {token}x", f"Basic {token}", token]
    attempts = [
        {},
        *({"Authorization": value} for value in [*wrong, f"Bearer {token_of(pair.caller)}"]),
    ]
    routes = ["GET status", f"DELETE sessions/{id}", "GET approvals/1", "POST approvals/1"]
    with httpx.Client(base_url=gate.admin, trust_env=False) as client:
        for method, path in map(str.split, routes):
            for headers in attempts:
                reply = client.request(method, f"/api/{path}", headers=headers)
                assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
        page = client.get("/").text
        right = client.get("/api/status", headers={"Authorization": f"Bearer {token}"})
    assert [session["id"] for session in right.json()["sessions"]] == [id]
    assert not [secret for secret in (token, id) if secret in page]
    assert token not in gate.log.read_text()
    assert (gate.state / "admin.token").stat().st_mode & 0o077 == 0


def test_the_agents_proxy_is_no_way_around_the_token(lab):
    admin = f"127.0.0.1:{free_port()}"
    gate = lab.gate(listen={"admin": admin}, egress={"external_calls": "free"})
    assert_refused(gate.client.get(f"{gate.admin}/api/status"), "private_address")
    assert gate.reload(egress={"internal": [admin]})["event"] == "reloaded"
    reply = gate.client.get(f"{gate.admin}/api/status")
    assert reply.status_code in (401, 403)
    assert "refusals" not in reply.text


def test_from_elsewhere_it_takes_the_address_and_the_token(lab):
    gate = lab.gate()

    def status(**env):
        command = [BINARY, "status", "--json", "--admin", gate.admin]
        return subprocess.run(command, capture_output=True, text=True, cwd=lab.folder, env=env)

    assert json.loads(status(ATN_GATE_ADMIN_TOKEN=token_of(gate)).stdout)["mode"] == "enforce"
    for done, why in [(status(ATN_GATE_ADMIN_TOKEN="wrong"), "401"), (status(), "is not set")]:
        assert (done.returncode, done.stdout) == (2, "")
        assert why in done.stderr
    gate.kill()
    assert f"no gate answers at {gate.admin}" in gate.command("status").stderr


def test_status_finds_the_gate_while_its_policy_cannot_be_parsed(lab):
    gate = lab.gate()
    gate.file.write_text("version: 1\negress: [unclosed")
    eventually(lambda: gate.events("reload_failed"))
    assert "a change is NOT in force" in gate.command("status").stdout


def assert_inert(gate):
    text, as_json = (gate.command("status", *options).stdout for options in ([], ["--json"]))
    for output in (text, as_json):
        assert any(
            "begin" in line and "end" in line.split("forged")[-1] for line in output.split("\n")
        )
        assert "\nSessions: forged" not in output
        unseen = {char for char in output if unicodedata.category(char) in ("Cc", "Cf", "Zl", "Zp")}
        assert unseen == {"\n"}


def test_an_agents_text_is_inert_in_the_terminal(lab):
    model = Metered(lab).start({"max_cost_usd": 1})
    assert model.chat(model=UNRULY).headers["ATN-Denied"]
    assert not model.server.seen
    assert_inert(model.gate)


def test_a_peers_scope_is_inert_in_the_terminal(lab):
    lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"])])
    initiator, resource = python_initiator(lab), f"dataset:public/{UNRULY}"
    initiator.party.capabilities = [capability(resources=["dataset:public/x", resource])]
    initiator.shake_hands()
    assert initiator.call("/data/public/x").text == "ok"
    assert_inert(lab.gates[0])
    assert resource in only_session(lab.gates[0])["scope"][0]["resources"]


def test_a_peers_rejection_is_inert_in_the_terminal(lab):
    responder = python_responder(lab)

    def reject(exchange, hello):
        claims = {"error_code": "untrusted", "detail": UNRULY, "in_reply_to_nonce": hello["nonce"]}
        exchange.reply(responder.party.message("reject", **claims).encode(), 403, JOSE)

    responder.offer = reject
    gate = lab.caller("a", "b")
    assert_refused(gate.client.get(f"{lab.origin('b')}/data/public/x"), "handshake_rejected")
    assert not responder.served
    assert_inert(gate)


@pytest.mark.parametrize("port", ["health", "admin"])
def test_a_stranger_cannot_make_a_port_hold_a_large_body(lab, port):
    address = ("127.0.0.1", httpx.URL(getattr(lab.gate(), port)).port)
    with socket.create_connection(address, timeout=20) as connection:
        head = "POST /api/approvals/x HTTP/1.1\r\nHost: a\r\nContent-Length: 8000000\r\n\r\n"
        with contextlib.suppress(ConnectionError):
            assert send_raw(connection, head + "a" * 70_000)[0] == 413
