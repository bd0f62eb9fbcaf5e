"""Finding a peer: the DNS binding with DNSSEC, the forms of an Index, and a key's rotation."""

import json
import tempfile
import threading
from pathlib import Path

import pytest
from checks import assert_refused, python_responder

from lab.zones import Zones
from peer import jose
from peer.party import KINDS, Party


def by_domain(lab, domain, announced, peer=None, dns=None, trust=("b",)):
    folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    zones = Zones(folder / "dns", f'"v=atn1; ori" "gin={announced}"')
    lab.cleanup.callback(zones.close)
    entry = {"domain": domain, "request": ["data-read"], **(peer or {})}
    pins = [lab.pin(name) for name in trust]
    return lab.agent("a", peers=[entry], trust=pins, dns=zones.policy | (dns or {}))


@pytest.mark.parametrize(
    ("domain", "is_required", "failure"),
    [
        ("signed", True, None),
        ("unsigned", False, None),
        ("unsigned", True, "require_dnssec"),
        ("forged", False, "DNSSEC"),
        ("stripped", False, "DNSSEC"),
        ("missing.signed", False, "cannot be had"),
    ],
)
def test_a_peer_is_found_by_its_domain_unless_dnssec_objects(lab, domain, is_required, failure):
    agent = lab.server()
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])])
    gate = by_domain(lab, domain, lab.origin("b"), dns={"require_dnssec": is_required})
    reply = gate.client.get(f"https://{domain}/data/public/x")
    if failure:
        assert_refused(reply, "handshake_failed", failure)
        assert not agent.seen
    else:
        assert reply.status_code == 200, reply.text
        assert agent.seen[0].headers["ATN-Peer"] == lab.id("a")


def test_dns_cannot_lead_to_an_origin_that_is_not_trusted(lab):
    other = lab.server(tls=True)
    gate = by_domain(lab, "signed", f"https://other.test:{other.port}")
    assert_refused(gate.client.get("https://signed/x"), "handshake_failed", "no trust entry")
    assert other.connections == 0


@pytest.mark.parametrize("differs", [False, True])
def test_both_bindings_must_lead_to_the_same_artifacts(lab, differs):
    responder, mirror = python_responder(lab), python_responder(lab, "c")
    responder.party.publish()
    [entry] = jose.verify(json.dumps(responder.party.index), lab.key("b"))["agents"]
    entry |= {"provenance_digest": "sha256:" + "0" * 64} if differs else {}
    mirror.party.edits["index"] = lambda index: index.update(agents=[entry])
    gate = by_domain(lab, "signed", lab.origin("c"), {"id": lab.id("b")}, trust="bc")
    reply = gate.client.get(f"{lab.origin('b')}/x")
    if differs:
        assert_refused(reply, "handshake_failed", "binding_mismatch")
    assert len(responder.hellos) == len(responder.served) == (0 if differs else 1)


def test_an_index_may_list_many_agents_and_hold_their_artifacts(lab):
    responder = python_responder(lab)
    origin_key, party = jose.new_key(), responder.party
    crowd = [{"id": f"{party.origin}/{n}", "key": jose.public(jose.new_key())} for n in range(200)]

    def inline(index):
        [entry] = index["agents"]
        for kind, _, _ in KINDS:
            del entry[f"{kind}_url"]
            entry[kind] = party.artifacts[kind]
        index["agents"] = [*crowd, entry]

    party.edits["index"], party.signers["index"] = inline, origin_key
    pin = {"origin": lab.origin("b"), "thumbprint": origin_key.thumbprint()}
    assert lab.caller("a", "b", trust=[pin]).client.get(f"{party.origin}/x").status_code == 200
    assert [seen.path for seen in responder.server.seen] == ["/.well-known/atn", "/hs", "/hs", "/x"]


def test_artifacts_are_fetched_side_by_side(lab):
    responder, all_asked = python_responder(lab), threading.Barrier(3, timeout=5)

    def answer(exchange):
        if exchange.path.endswith(".jws"):
            all_asked.wait()
        responder(exchange)

    responder.server.answer = answer
    assert lab.caller("a", "b").client.get(f"{lab.origin('b')}/x").status_code == 200


@pytest.mark.parametrize("rotates", ["caller", "callee"])
def test_a_key_is_rotated_without_a_failed_call(lab, rotates):
    next_key = jose.new_key("ES256")
    both = {
        name: [lab.pin(name, grant=["*"]) | {"thumbprint": key.thumbprint()} for key in keys]
        for name, keys in [("a", (lab.key("a"), next_key)), ("b", (lab.key("b"), next_key))]
    }
    pair = lab.pair({"trust": both["b"]}, trust=both["a"])
    assert pair.call("/data/public/x").status_code == 200
    gate = getattr(pair, rotates)
    gate.restart(agent=gate.policy["agent"] | {"key": lab.write("next.jwk", next_key.export())})
    assert pair.call("/data/public/x", content="").status_code == 200
    assert len(pair.callee.events("session")) == 2


def test_a_new_key_that_nobody_pinned_is_not_believed(lab):
    responder = python_responder(lab)
    gate = lab.caller("a", "b")
    assert gate.client.get(f"{lab.origin('b')}/x").status_code == 200
    responder.party = Party(lab.id("b"), jose.new_key())
    responder.receipts.clear()
    assert_refused(gate.client.get(f"{lab.origin('b')}/x"), "handshake_failed", "no trust entry")
    assert len(responder.served) == 1


def test_a_handshake_starts_again_when_replicas_disagree_on_the_key(lab):
    responder, old = python_responder(lab), Party(lab.id("b"), jose.new_key())
    old.publish()
    stale = [old.document("/.well-known/atn")] * 2

    def answer(exchange):
        if stale and exchange.path == "/.well-known/atn":
            return exchange.reply(stale.pop())
        if len(responder.hellos) < 2 and exchange.path.endswith(".jws"):
            return exchange.reply(old.document(exchange.path))
        return responder(exchange)

    responder.server.answer = answer
    trust = [lab.pin("b"), lab.pin("b") | {"thumbprint": old.key.thumbprint()}]
    assert lab.caller("a", "b", trust=trust).client.get(f"{old.origin}/x").status_code == 200
    assert len(responder.hellos) == 3


def test_handshakes_share_a_connection_and_resume_tls(lab):
    responder, resumed = python_responder(lab), []

    def answer(exchange):
        resumed.append(exchange.handler.connection.session_reused)
        responder(exchange)

    responder.server.answer = answer
    gate, url = lab.caller("a", "b"), f"{lab.origin('b')}/x"
    assert gate.client.get(url).status_code == 200
    connections = responder.server.connections
    responder.receipts.clear()
    assert gate.client.get(url).status_code == 200
    # Only the connection that brought the 401 is dropped.
    assert len(responder.hellos) == 2
    assert responder.server.connections <= connections + 1

    responder.agent = lambda exchange: exchange.reply(headers={"Connection": "close"})
    resumed.clear()
    assert all(gate.client.get(url).status_code == 200 for _ in range(connections + 2))
    assert any(resumed)
