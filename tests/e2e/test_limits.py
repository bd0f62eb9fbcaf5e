"""The table in docs/limits.md: what is at a limit passes, and what is past it is refused."""

import contextlib
import functools
import gzip
import http.client
import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
from checks import assert_refused, assert_rejected, python_initiator, python_responder, send_raw
from market import MANDATE, SMALL, Market, Person, assert_beyond, assert_violates, passed
from metered import HELLO, Metered
from rpc import request

from lab.lab import TASK
from lab.pki import trusting
from peer import jose
from peer.party import capability, link

KIB, MIB = 1 << 10, 1 << 20
HANDSHAKE = "/.well-known/atn/handshake"


def serve(lab, **policy):
    agent = lab.server()
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], **policy)
    return agent, python_initiator(lab)


def plain_model(lab):
    """A metered model that does not read what it gets, and the means to post bytes to it."""
    model = Metered(lab).start({"max_tokens": 10**12})
    usage = {"prompt_tokens": 1, "completion_tokens": 1}
    model.server.answer = lambda exchange: exchange.reply({"usage": usage})
    url = f"{model.base}/v1/chat/completions"
    return model, lambda body, **more: model.gate.client.post(url, content=body, **more)


def chat(extra="0"):
    return f'{{"model":"m","max_tokens":1,"messages":{json.dumps(HELLO)},"x":{extra}}}'.encode()


@pytest.mark.parametrize("form", ["length", "chunks", "gzip"])
def test_a_model_request_may_have_64_mib_as_sent_and_as_decoded(lab, form):
    model, post = plain_model(lab)

    def send(size):
        body = chat().ljust(size)
        if form == "gzip":
            return post(gzip.compress(body, 1), headers={"Content-Encoding": "gzip"})
        return post(body if form == "length" else iter([body]))

    assert_refused(send(64 * MIB + 1), "request_too_large", str(64 * MIB))
    assert model.server.connections == 0
    assert send(64 * MIB).status_code == 200


def test_a_length_past_the_limit_is_refused_before_the_body_is_sent(lab):
    model, _ = plain_model(lab)
    head = f"POST {model.base}/v1/chat/completions HTTP/1.1\r\nContent-Length: {2**40}\r\n"
    with model.gate.connect() as connection:
        connection.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert connection.makefile("rb").readline().startswith(b"HTTP/1.1 413")


def test_json_may_nest_127_deep(lab):
    model, post = plain_model(lab)
    # The request's own object is the first level.
    for depth in (128, 100_000):
        assert_refused(post(chat("[" * (depth - 1) + "]" * (depth - 1))), "malformed", "recursion")
    assert model.server.connections == 0
    assert post(chat("[" * 126 + "]" * 126)).status_code == 200


def test_json_may_have_half_a_million_values(lab):
    model, post = plain_model(lab)
    assert_refused(post(chat(json.dumps([0] * 500_000))), "malformed", "500000 values")
    assert model.server.connections == 0
    assert post(chat(json.dumps([0] * 499_990))).status_code == 200


def test_a_batch_may_have_100_members(lab):
    server = lab.server(lambda exchange: exchange.reply(b"", 202))
    at = f"site.test:{server.port}"
    gate = lab.gate(egress={"allow": [{"to": at, "api": "mcp"}]})
    batch = [request("ping", number) for number in range(101)]
    reply = gate.client.post(f"http://{at}/mcp", json=batch)
    assert (reply.status_code, reply.headers["ATN-Denied"], server.seen) == (400, "malformed", [])
    assert "1 to 100 members" in reply.text
    assert gate.client.post(f"http://{at}/mcp", json=batch[:100]).status_code == 202


@pytest.fixture
def roomy_site(lab, monkeypatch):
    """A server whose own limits on a head are above the gate's."""
    monkeypatch.setattr(http.client, "_MAXHEADERS", 1000)
    monkeypatch.setattr(http.client, "_MAXLINE", 8 * MIB)
    return lab.server()


@pytest.mark.parametrize(
    ("within", "beyond", "complaint"),
    [
        ((255, 1), (256, 1), "too many headers"),
        ((1, MIB - KIB), (1, 2 * MIB + KIB), "larger than"),
    ],
    ids=["256 fields", "1 MiB"],
)
def test_an_http1_head_is_bounded(lab, roomy_site, within, beyond, complaint):
    at = f"site.test:{roomy_site.port}"
    gate = lab.gate(egress={"allow": [at]})

    def send(count, size):
        fields = "".join(f"X-{number}: {'x' * size}\r\n" for number in range(count))
        return send_raw(gate.connect(), f"GET http://{at}/ HTTP/1.1\r\nHost: {at}\r\n{fields}\r\n")

    status, code, body = send(*beyond)
    assert (status, code, roomy_site.connections) == (400, "malformed", 0)
    assert complaint in body
    assert send(*within)[0] == 200


def test_an_http2_head_may_have_64_kib(lab, roomy_site):
    lab.agent("b", roomy_site, agent={"public": ["/"]})
    reply = lab.direct("b", http2=True).get("/", headers={"X": "x" * 64 * KIB})
    assert (reply.http_version, reply.status_code, roomy_site.connections) == ("HTTP/2", 431, 0)
    assert lab.direct("b", http2=True).get("/", headers={"X": "x" * 63 * KIB}).text == "ok"


def test_a_reply_may_have_256_fields(lab, roomy_site):
    def answer(exchange):
        fields = "".join(f"X-{number}: x\r\n" for number in range(int(exchange.path[1:]) - 1))
        reply = f"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n{fields}\r\n"
        exchange.handler.wfile.write(reply.encode())

    roomy_site.answer, at = answer, f"site.test:{roomy_site.port}"
    client = lab.gate(egress={"allow": [at]}).client
    assert [client.get(f"http://{at}/{count}").status_code for count in (256, 257)] == [200, 502]


def test_a_handshake_message_may_have_1_mib(lab):
    _, initiator = serve(lab)
    hello = initiator.hello()
    reply = initiator.client.post(HANDSHAKE, content=hello.ljust(MIB + 1))
    assert_refused(reply, "request_too_large", str(MIB))
    assert initiator.post(hello.ljust(MIB))[0]["type"] == "offer"


@pytest.mark.parametrize("size", [MIB - KIB, MIB + KIB])
def test_a_fetched_artifact_may_have_1_mib(lab, size):
    responder = python_responder(lab)
    party = responder.party
    party.uses_extensions = False
    party.edits["provenance"] = lambda claims: claims.update(padding="x" * (size * 3 // 4 - 400))
    reply = lab.caller("a", "b").client.get(f"{lab.origin('b')}/data/public/x")
    assert (len(party.artifacts["provenance"]) > MIB) == (size > MIB)
    if size > MIB:
        assert_refused(reply, "handshake_failed", str(MIB))
    assert len(responder.served) == (size < MIB), reply.text


def chain(party, links, scope):
    keys = [party.key, *(jose.new_key() for _ in range(links - 1))]
    subjects = [*map(jose.did, keys[1:]), f"agent:{party.id}"]
    return [link(key, subject, scope) for key, subject in zip(keys, subjects, strict=True)]


def test_a_chain_may_have_16_links_of_256_items(lab):
    _, initiator = serve(lab)
    party, scope = initiator.party, ["data-read", *(f"other-{number}" for number in range(255))]
    party.chain = chain(party, 17, ["*"])
    assert_rejected(initiator.shake_hands, "artifact_invalid", "1 to 16 links")
    party.chain = chain(party, 1, [*scope, "one-more"])
    assert_rejected(initiator.shake_hands, "artifact_invalid", "256 items")
    party.chain = chain(party, 16, scope)
    initiator.shake_hands()
    assert initiator.call("/data/public/x").text == "ok"


def patterns(count, length=0):
    return [f"dataset:public/{number}/".ljust(length - 1, "x") + "*" for number in range(count)]


@pytest.mark.parametrize(
    ("within", "beyond"),
    [((1000,), (1001,)), ((1, 1024), (1, 1025)), ((62, 1024), (64, 1024))],
    ids=["1000 patterns", "1 KiB in one", "64 KiB in all"],
)
def test_a_capability_is_bounded(lab, within, beyond):
    _, initiator = serve(lab)
    initiator.party.capabilities = [capability(resources=patterns(*beyond))]
    assert_rejected(initiator.shake_hands, "scope_unsatisfiable", "1000 entries in a list")
    initiator.party.capabilities = [capability(resources=patterns(*within))]
    (agreed,) = initiator.shake_hands()["capabilities"]
    assert sorted(agreed["resources"]) == sorted(patterns(*within))
    assert initiator.call("/data/" + patterns(*within)[-1][len("dataset:") : -1]).text == "ok"


def test_a_hello_may_ask_for_64_capabilities_with_1_kib_of_purpose(lab):
    _, initiator = serve(lab)
    ids = ["data-read", *(f"other-{number}" for number in range(63))]
    assert_rejected(lambda: initiator.get_offer(capability_ids=[*ids, "x"]), "limit_exceeded", "64")
    assert_rejected(lambda: initiator.get_offer(purpose="x" * 1025), "limit_exceeded", "1024")
    initiator.shake_hands(capability_ids=ids, purpose="x" * 1024)


def test_256_handshake_messages_are_answered_at_once_and_a_session_needs_none(lab):
    release = threading.Event()
    lab.cleanup.callback(release.set)
    # The gate must fetch this peer's Index, and each hello keeps its place meanwhile.
    origin = lab.server(lambda exchange: (release.wait(60), exchange.reply(b"", 404)), tls=True)
    lab.ports["c"] = origin.port
    lab.agent("b", lab.server(), trust=[lab.pin(name, grant=["*"]) for name in "ac"])
    established, slow = python_initiator(lab), python_initiator(lab, "c")
    established.shake_hands()
    slow.party.uses_extensions = False
    hello, context = slow.hello(), trusting(lab.pki.ca)
    connections = [
        http.client.HTTPSConnection("127.0.0.1", lab.ports["b"], context=context, timeout=60)
        for _ in range(257)
    ]
    for connection in connections:
        connection.connect()
        lab.cleanup.callback(connection.close)

    with ThreadPoolExecutor(257) as pool:
        for connection in connections:
            connection.request("POST", HANDSHAKE, hello)
        replies = [pool.submit(connection.getresponse) for connection in connections]
        first = next(as_completed(replies)).result()
        assert (first.status, first.getheader("Retry-After")) == (429, "1")
        assert "256 handshake messages" in first.read().decode()
        assert established.call("/data/public/x").text == "ok"
        release.set()
    assert [reply.result().status for reply in replies].count(429) == 1
    established.shake_hands()


def test_a_session_past_a_peers_limit_ends_its_oldest_and_no_other_peers(lab):
    trust = [lab.pin(name, grant=["*"]) for name in "ac"]
    pair = lab.pair(trust=trust, sessions={"max_per_peer": 3})
    other, ours = python_initiator(lab, "c"), [python_initiator(lab) for _ in range(3)]

    def statuses():
        return [caller.call("/data/public/x").status_code for caller in [other, *ours]]

    for initiator in [other, *ours]:
        initiator.shake_hands()
    assert statuses() == [200, 200, 200, 200]
    assert pair.call("/data/public/x").text == "ok"
    assert statuses() == [200, 401, 200, 200]

    # Now the calling gate's own session is pushed out, and it shakes hands again.
    ended = pair.agent.seen[4].headers["ATN-Session-Id"]
    for initiator in ours:
        initiator.shake_hands()
    assert pair.call("/data/public/x").text == "ok"
    assert pair.agent.seen[-1].headers["ATN-Session-Id"] != ended


def test_a_negotiation_opens_in_16_kib_and_goes_on_in_256(lab):
    market = Market(lab, "a2cn")
    with market.unheard():
        reply = market.buyer.call("/sessions", market.buyer.init(subject="x" * 16 * KIB))
        assert (reply.status_code, reply.headers["ATN-Denied"]) == (400, "malformed")
        assert str(16 * KIB) in reply.text
    deal = market.buyer.open(subject="x" * 14 * KIB)
    with market.unheard():
        reply = deal.send(deal.draft(SMALL) | {"note": "x" * 256 * KIB})
        assert (reply.status_code, reply.headers["ATN-Denied"]) == (413, "request_too_large")
    assert deal.send(deal.draft(SMALL) | {"note": "x" * 254 * KIB}).is_success


def timed(name, change):
    """With `pytest -s`, prints how long a change near a limit takes."""
    started = time.monotonic()
    outcome = change()
    print(f"{name}: {(time.monotonic() - started) * 1000:.0f} ms")
    return outcome


def test_512_questions_may_be_open_and_a_trust_entry_still_has_places(lab):
    site = lab.server()
    places = [f"n{number}.site.test:{site.port}" for number in range(9)]
    agent, peer = serve(
        lab,
        capabilities=[TASK | {"preconditions": {"human_approval": "required"}}],
        egress={"allow": [{"to": at, "approval": "required"} for at in places]},
        approvers=[Person(lab).did],
        approvals={"hold": "0s"},
    )

    def ask(number):
        return lab.gates[0].client.get(f"http://{places[number // 64]}/{number}")

    for number in range(511):
        assert_refused(ask(number), "approval_required")
    assert_refused(timed("the 512th question", lambda: ask(511)), "approval_required")
    assert_refused(ask(512), "rate_limited")
    peer.shake_hands(capability_ids=["task-execute"])
    codes = [peer.call(f"/tasks/{number}", "POST").headers["ATN-Denied"] for number in range(9)]
    assert codes == ["approval_required"] * 8 + ["rate_limited"]
    assert (site.seen, agent.seen) == ([], [])


def test_a_negotiation_may_have_500_acts(lab):
    market = Market(lab, "a2cn")
    deal = market.buyer.open(max_rounds=1000)
    for number in range(250):
        offer = functools.partial(deal.offer, SMALL)
        passed(timed("the 499th act", offer) if number == 249 else offer())
        market.seller.offer(deal, SMALL)
        passed(deal.refresh())
    with market.unheard():
        assert_violates(deal.offer(SMALL), "ROUND_LIMIT_EXCEEDED", "500")


def test_max_total_may_count_20_000_deals(lab):
    market = Market(lab, "a2cn", mandate=MANDATE | {"max_total": "900000000.00"})
    market.offered()
    market.gate.stop()
    # The one stake that the gate has stored stands model for the rest.
    with contextlib.closing(sqlite3.connect(market.gate.state / "state.db")) as store, store:
        [[text]] = store.execute("SELECT value FROM records WHERE key = 'stakes USD'")
        [stake] = json.loads(text)
        stakes = [stake | {"deal": f"sha256:{number:064x}"} for number in range(19_999)]
        store.execute("UPDATE records SET value = ? WHERE key = 'stakes USD'", [json.dumps(stakes)])
    market.gate.start()
    last, beyond = market.buyer.open(), market.buyer.open()
    passed(timed("the 20,000th deal", lambda: last.offer(SMALL)))
    with market.unheard():
        assert_beyond(beyond.offer(SMALL), "20000 deals")
