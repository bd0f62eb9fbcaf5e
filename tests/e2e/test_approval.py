"""ATN's `human_approval`: a request waits for a person's signed answer."""

import hashlib
import json
import os
import pty
from concurrent.futures import ThreadPoolExecutor

import pytest
from checks import assert_refused, python_initiator
from market import Person, asked, assert_log_sound, logged, shared_store, waiting

from lab import at_once, cli, eventually, free_port
from lab.clock import Clock
from lab.lab import READ, TASK
from lab.pki import trusting
from parties import concordia
from parties.identity import Identity


def guarded(**more):
    return [READ, TASK | {"preconditions": {"human_approval": "required", **more}}]


@pytest.fixture
def person(lab):
    return Person(lab)


@pytest.fixture
def start(lab, person):
    def start(hold="0s", approvals=None, **policy):
        policy = {"capabilities": guarded(), "approvers": [person.did], **policy}
        return lab.pair(approvals={"hold": hold, **(approvals or {})}, **policy)

    return start


def order(pair, path="/tasks/ship", method="POST", **options):
    return pair.call(path, method, **{"content": b"ten crates", **options})


def subject(gate, question):
    return json.loads(gate.command("approve", question, "--json").stdout)["subject"]


def test_a_held_request_goes_on_when_it_is_approved(start, person):
    pair = start("50s")
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(order, pair)
        (question,) = eventually(lambda: waiting(pair.callee))
        assert not pair.agent.seen
        assert pair.call("/data/public/x").text == "ok"
        receipt = person.approve(pair.callee, question)
        assert reply.result().text == "ok"
    assert [request.body for request in pair.agent.seen] == [b"", b"ten crates"]
    lines = logged(pair.callee, "approval", 3)
    assert sorted(line["state"] for line in lines) == ["approved", "asked", "used"]
    assert lines[-1]["receipt"] == receipt
    assert_log_sound(pair.callee)


def test_after_the_hold_one_identical_retry_passes_and_only_one(start, person):
    pair = start("1s")
    question = asked(order(pair))
    assert not pair.agent.seen
    person.approve(pair.callee, question)
    assert order(pair, headers={"X-Request-Id": "2", "Date": "later"}).text == "ok"
    asked(order(pair))
    assert len(pair.agent.seen) == 1


def test_of_racing_retries_one_passes(start, person):
    pair = start()
    person.approve(pair.callee, asked(order(pair)))
    assert sorted(at_once(8, lambda _: order(pair).status_code)) == [200] + [403] * 7
    assert len(pair.agent.seen) == 1


def test_a_header_that_was_approved_cannot_be_taken_off_on_the_way(lab, start, person):
    pair = start()
    initiator = python_initiator(lab)
    initiator.shake_hands(capability_ids=["task-execute"])

    def send(**more):
        headers = initiator.headers | {"X-Dry-Run": "true", "Date-From": "May"} | more
        return initiator.client.post("/tasks/ship", headers=headers)

    person.approve(pair.callee, asked(send()))
    asked(send(Connection="x-dry-run"))
    asked(send(**{"Date-From": "June"}))
    assert not pair.agent.seen
    assert send().text == "ok"


def test_a_changed_request_is_another_question(start, person):
    pair = start()
    question = asked(order(pair))
    person.approve(pair.callee, question)
    others = [
        order(pair, content=b"ten crates!"),
        order(pair, "/tasks/ship?to=elsewhere"),
        order(pair, "/tasks/sink"),
        order(pair, method="PUT"),
        order(pair, headers={"X-Account": "2"}),
    ]
    assert len({question, *map(asked, others)}) == 6
    assert not pair.agent.seen
    assert order(pair).text == "ok"


def test_the_approver_sees_what_is_at_stake_but_no_credential(lab, start):
    pair = start()
    headers = {"Authorization": "Bearer hunter2", "X-Account": "7"}
    question = asked(order(pair, "/tasks/ship?rush=1", headers=headers))
    shown = subject(pair.callee, question)
    assert (shown["from"], shown["to"]) == (lab.id("a"), lab.id("b"))
    assert (shown["target"], shown["headers"]["x-account"]) == ("/tasks/ship?rush=1", "7")
    assert shown["body_digest"] == f"sha256:{hashlib.sha256(b'ten crates').hexdigest()}"
    done = pair.callee.command("approve", question)
    assert done.returncode == 1
    assert "ten crates" in done.stdout
    assert "hunter2" not in done.stdout
    assert f"atn-gate approve {question}" in pair.callee.command("status").stdout
    assert waiting(pair.callee) == [question]


def test_on_a_terminal_nothing_is_signed_without_a_yes(lab, start, person):
    pair = start()
    question = asked(order(pair))
    keyboard, terminal = pty.openpty()
    for end in (keyboard, terminal):
        lab.cleanup.callback(os.close, end)

    def answer(typed):
        os.write(keyboard, typed)
        options = ["--key", person.file, "-p", pair.callee.file]
        return cli("approve", question, *options, stdin=terminal)

    for typed in (b"\n", b"n\n", b"\x04"):
        done = answer(typed)
        assert (done.returncode, "ten crates" in done.stdout) == (1, True)
        assert asked(order(pair)) == question
    assert not pair.agent.seen
    assert answer(b"y\n").returncode == 0
    assert order(pair).text == "ok"


def test_a_denial_ends_the_hold_and_stands(start, person):
    pair = start("50s")
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(order, pair)
        person.deny(pair.callee, *eventually(lambda: waiting(pair.callee)))
        assert_refused(reply.result(), "approval_required", "denied")
    assert_refused(order(pair), "approval_required", "denied")
    assert not pair.agent.seen


def test_a_denial_overrides_an_approval_until_it_expires(lab, start, person):
    clock = Clock(lab.folder)
    pair = start(env=clock.env, caller={"env": clock.env})
    question = asked(order(pair))
    person.approve(pair.callee, question, "--valid-for", "5h")
    person.deny(pair.callee, question, "--valid-for", "10m")
    person.answer(pair.callee, question)
    assert_refused(order(pair), "approval_required", "denied")
    clock.step(1200)
    assert_refused(order(pair), "approval_required", "must approve")
    assert not pair.agent.seen
    person.approve(pair.callee, question)
    assert order(pair).text == "ok"


def test_an_unused_approval_expires_and_so_does_a_question(lab, start, person):
    clock = Clock(lab.folder)
    pair = start(approvals={"expire": "30m"}, env=clock.env, caller={"env": clock.env})
    person.approve(pair.callee, asked(order(pair)), "--valid-for", "10m")
    clock.step(1200)
    question = asked(order(pair))
    clock.step(2000)
    assert waiting(pair.callee) == []
    assert person.answer(pair.callee, question, "--valid-for", "5h").returncode == 1
    assert not pair.agent.seen


def test_a_used_receipt_cannot_be_handed_in_again(start, person):
    pair = start()
    receipt = person.approve(pair.callee, asked(order(pair)))
    assert order(pair).text == "ok"
    pair.callee.restart()
    question = asked(order(pair))
    unpadded = receipt["signature"] | {"value": receipt["signature"]["value"].rstrip("=")}
    for again in (receipt, receipt | {"signature": unpadded}):
        assert person.hand_in(pair.callee, question, again).returncode == 1
        asked(order(pair))
    assert len(pair.agent.seen) == 1


def test_only_a_sound_receipt_of_a_listed_approver_counts(lab, start, person):
    stranger, gate_itself = Person(lab, "stranger"), Person(lab, "b")
    pair = start(approvers=[person.did, gate_itself.did])
    question = asked(order(pair))
    request = subject(pair.callee, question)
    denial = person.receipt(request, decision="deny")
    for receipt, why in [
        (person.receipt(request, expires_at=person.when(-3600)), "expired"),
        (person.receipt(request | {"body": "one crate"}), "it is for"),
        (person.receipt(request, references=[]), "reference"),
        (stranger.receipt(request), "not one of the policy's approvers"),
        (stranger.seal(concordia.receipt(person, request)), "not signed by"),
        (gate_itself.receipt(request), "nobody approves for itself"),
        (denial, "decision"),
        (denial | {"scope": denial["scope"] | {"decision": "approve"}}, "not signed by"),
    ]:
        done = person.hand_in(pair.callee, question, receipt)
        assert (done.returncode, why in done.stderr) == (1, True), done.stderr
        assert asked(order(pair)) == question
    assert not pair.agent.seen
    assert person.hand_in(pair.callee, question, person.receipt(request)).returncode == 0
    assert order(pair).text == "ok"


def test_an_approval_is_void_once_its_approver_is_struck_off(start, person):
    pair = start()
    person.approve(pair.callee, asked(order(pair)))
    assert pair.callee.reload(approvers=[Identity().did])["event"] == "reloaded"
    asked(order(pair))
    assert not pair.agent.seen


def test_a_preconditions_issuer_answers_for_that_capability_alone(lab, start):
    issuer = Person(lab, "issuer")
    read = READ | {"preconditions": {"human_approval": "required"}}
    pair = start(capabilities=[read, guarded(approval_token_issuer=issuer.did)[1]])
    assert issuer.answer(pair.callee, asked(pair.call("/data/public/x"))).returncode == 1
    asked(pair.call("/data/public/x"))
    issuer.approve(pair.callee, asked(order(pair)))
    assert order(pair).text == "ok"
    assert len(pair.agent.seen) == 1


@pytest.mark.parametrize("listed_as", ["approver", "issuer"])
def test_a_did_web_approver_signs_with_a_key_of_its_document(lab, start, listed_as):
    site = lab.server(lambda exchange: exchange.reply(remote.document()), tls=True)
    remote = Person(lab, "remote", f"did:web:site.test%3A{site.port}")
    url = f"https://site.test:{site.port}"
    listings = {
        "approver": {"approvers": [remote.did]},
        "issuer": {"capabilities": guarded(approval_token_issuer=url)},
    }
    pair = start(egress={"internal": [url]}, **listings[listed_as])
    question = asked(order(pair))
    done = Person(lab, "stranger").answer(pair.callee, question, "--as", remote.did)
    assert "not signed by" in done.stderr
    asked(order(pair))
    remote.approve(pair.callee, question, "--as", remote.did)
    assert order(pair).text == "ok"
    assert {request.path for request in site.seen} == {"/.well-known/did.json"}


@pytest.mark.parametrize("key", ["webhook", "webhook_from"])
def test_the_webhook_hears_of_each_question_once_without_its_content(lab, start, key):
    hook = lab.server(tls=True)
    url = f"https://site.test:{hook.port}/hook"
    pair = start(approvals={key: url if key == "webhook" else {"env": "HOOK"}}, env={"HOOK": url})
    questions = [asked(order(pair, f"/tasks/{name}?pin=private")) for name in "aab"]
    eventually(
        lambda: {request.json()["id"] for request in hook.seen if request.body} == set(questions)
    )
    assert [request.path for request in hook.seen] == ["/hook"] * 2
    for notice in hook.seen:
        news = notice.json()
        assert (news["event"], news["agent_id"]) == ("approval_required", lab.id("b"))
        assert news["id"] in news["text"]
        assert b"crates" not in notice.body
        assert b"private" not in notice.body


def test_a_failing_webhook_does_not_stand_in_the_way(lab, start, person):
    hook = lab.server(lambda exchange: exchange.reply(status=500), tls=True)
    pair = start(approvals={"webhook": f"https://site.test:{hook.port}/hook"})
    question = asked(order(pair))
    assert "500" in eventually(lambda: pair.callee.events("webhook_failed"))[0]["detail"]
    person.approve(pair.callee, question)
    assert order(pair).text == "ok"


def test_questions_and_answers_survive_a_restart(start, person):
    pair = start()
    question = asked(order(pair))
    pair.callee.restart()
    assert waiting(pair.callee) == [question]
    person.approve(pair.callee, question)
    pair.callee.restart()
    assert order(pair).text == "ok"


def test_replicas_share_a_question_and_spend_its_answer_once(lab, person):
    agent, clients = lab.server(), []
    policy = {"capabilities": guarded(), "approvers": [person.did], **shared_store(lab)}
    policy |= {"trust": [lab.pin("a", grant=["*"])], "approvals": {"hold": "0s"}}
    lab.origin("b")
    for port in (lab.ports["b"], free_port()):
        lab.agent("b", agent, listen={"inbound": f"127.0.0.1:{port}"}, **policy)
        clients.append(lab.direct("b"))
        clients[-1].base_url = f"https://127.0.0.1:{port}"
    initiator = python_initiator(lab)
    initiator.shake_hands(capability_ids=["task-execute"])

    def send(number):
        return clients[number % 2].post("/tasks/ship", headers=initiator.headers)

    question = asked(send(0))
    assert waiting(lab.gates[1]) == [question]
    person.approve(lab.gates[1], question)
    assert sorted(reply.status_code for reply in at_once(8, send)) == [200] + [403] * 7
    assert len(agent.seen) == 1


@pytest.mark.parametrize("asker", ["callee", "caller"])
def test_a_client_that_leaves_while_held_uses_nothing_up(lab, start, person, asker):
    policy = {"capabilities": guarded(), "approvers": [person.did], "approvals": {"hold": "50s"}}
    pair = start("50s") if asker == "callee" else lab.pair(policy)
    gate, url = getattr(pair, asker), pair.url.removeprefix("https://")
    request = f"POST /tasks/ship HTTP/1.1\r\nHost: {url}\r\nContent-Length: 2\r\n\r\nhi".encode()

    def send():
        tunnel = pair.caller.tunnel(url)
        connection = trusting(pair.caller.ca).wrap_socket(tunnel, server_hostname="b.test")
        connection.sendall(request)
        return connection

    with send():
        (question,) = eventually(lambda: waiting(gate))
    eventually(lambda: gate.events("client_gone"))
    person.approve(gate, question)
    assert not pair.agent.seen
    with send() as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 200")
    assert len(pair.agent.seen) == 1


def test_the_callers_own_manifest_can_ask_before_a_request_leaves(lab, person):
    policy = {"capabilities": guarded(), "approvers": [person.did], "approvals": {"hold": "0s"}}
    pair = lab.pair(policy)
    question = asked(order(pair))
    assert not pair.agent.seen
    person.approve(pair.caller, question)
    assert order(pair).text == "ok"
    asked(order(pair))
    assert len(pair.agent.seen) == 1


def test_a_websocket_cannot_be_approved(start):
    pair = start()
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    reply = pair.call("/tasks/ship", headers=upgrade | {"Sec-WebSocket-Key": "A" * 22 + "=="})
    assert_refused(reply, "out_of_scope", "WebSocket")
    assert not pair.agent.seen


def test_one_peer_can_keep_only_so_many_questions_open(start):
    pair = start()
    for number in range(64):
        asked(order(pair, f"/tasks/{number}"))
    assert "ATN-Denied" in order(pair).headers
    assert len(waiting(pair.callee)) == 64
    assert not pair.agent.seen
