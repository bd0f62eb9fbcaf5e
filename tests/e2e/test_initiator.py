"""The gate as initiator, to a second implementation that may lie."""

import time

import pytest
from checks import assert_refused, python_responder

from lab import at_once, eventually
from lab.lab import READ, ROUTES
from peer import jose
from peer.party import capability

NARROW = {
    "actions": ["read"],
    "resources": ["dataset:public/*"],
    "effects": "read_only",
    "external_calls": "listed_only",
    "sub_invocations": "forbidden",
    "conditions": {"rate_limit": "500/min", "destinations": ["site.test"]},
    "resource_bounds": {"max_tokens": 100, "max_duration_seconds": 600},
    "preconditions": {"transport": "tls1.3"},
}


def set_up(lab, **policy):
    """A Python responder, the gate that calls it, and a URL in scope."""
    responder = python_responder(lab)
    responder.party.capabilities = [capability(**NARROW)]
    responder.party.routes = ROUTES
    gate = lab.caller("a", "b", {"request": ["data-read"], **policy.pop("peer", {})}, **policy)
    return responder, gate, f"{lab.origin('b')}/data/public/x"


@pytest.mark.parametrize("scheme", ["https", "http"])
@pytest.mark.parametrize("uses_extensions", [True, False])
def test_a_second_responder_completes_a_session(lab, scheme, uses_extensions):
    responder, gate, url = set_up(lab)
    responder.party.uses_extensions = uses_extensions
    responder.party.routes = ROUTES if uses_extensions else None
    responder.agent = lambda e: e.reply(
        headers={"ATN-Session-Token": e.headers["ATN-Session-Token"]}
    )
    for _ in range(2):
        reply = gate.client.get(url.replace("https", scheme), headers={"ATN-Session-Token": "mine"})
        assert (reply.text, reply.headers.get("ATN-Session-Token")) == ("ok", None)
    assert len(responder.hellos) == 1
    assert ["ATN-Countersignature" in e.headers for e in responder.served] == [True, False]
    assert next(iter(responder.receipts)) not in gate.log.read_text()
    assert_refused(gate.client.post(url), "effect_exceeded")


def test_a_hundred_first_calls_make_one_handshake(lab):
    responder, gate, url = set_up(lab)
    responder.party.edits["offer"] = lambda _: time.sleep(0.5)
    assert (
        at_once(100, lambda _: gate.client.get(url.replace("https", "http")).text) == ["ok"] * 100
    )
    assert len(responder.hellos) == 1
    assert sum(e.path == "/.well-known/atn" for e in responder.server.seen) == 1


def test_a_failure_is_remembered_briefly(lab):
    responder, gate, url = set_up(lab)
    responder.party.signers["offer"] = jose.new_key()
    started = time.monotonic()
    for _ in range(20):
        assert_refused(gate.client.get(url), "handshake_failed")
    assert len(responder.hellos) <= 1 + (time.monotonic() - started) / 2
    responder.party.signers.clear()
    eventually(lambda: gate.client.get(url).status_code == 200)


def test_artifacts_with_known_digests_are_not_fetched_again(lab):
    responder, gate, url = set_up(lab)
    responder.party.signers["offer"] = jose.new_key()
    assert gate.client.get(url).status_code == 502
    responder.party.signers.clear()
    eventually(lambda: gate.client.get(url).status_code == 200)
    paths = [exchange.path for exchange in responder.server.seen]
    assert (paths.count("/.well-known/atn"), paths.count("/manifest.jws")) == (3, 1)


@pytest.mark.parametrize(
    "document", ["index", "manifest", "delegation", "provenance", "offer", "receipt"]
)
def test_a_signature_by_another_key_fails_the_handshake(lab, document):
    responder, gate, url = set_up(lab)
    responder.party.signers[document] = jose.new_key()
    assert_refused(
        gate.client.get(url), "handshake_failed", "key" if document == "index" else "signature"
    )
    assert not responder.served


def widen(**changes):
    return "offer", lambda offer: offer["offered_scope"]["capabilities"][0].update(changes), "wider"


ZERO = "sha256:" + "0" * 64
LIES = {
    "digest in the Index": (
        "index",
        lambda i: i["agents"][0].update(manifest_digest=ZERO),
        "digest",
    ),
    "digest in the offer": (
        "offer",
        lambda o: o["responder"]["artifacts"]["capability"].update(digest=ZERO),
        "digest",
    ),
    "expired Index": ("index", lambda i: i.update(not_after=jose.when(-1)), "expired"),
    "expired manifest": ("manifest", lambda m: m.update(valid_until=jose.when(-1)), "expired"),
    "Index of another origin": (
        "index",
        lambda i: i.update(origin="https://c.test"),
        "claims the origin",
    ),
    "handshake in the clear": (
        "index",
        lambda i: i["agents"][0].update(handshake_endpoint="http://b.test/"),
        "https",
    ),
    "old offer": ("offer", lambda o: o.update(timestamp=jose.when(-90)), "timestamp_skew"),
    "offer to another hello": (
        "offer",
        lambda o: o.update(in_reply_to_nonce=jose.nonce()),
        "replay",
    ),
    "offer to no hello": ("offer", lambda o: o.pop("in_reply_to_nonce"), "replay"),
    "changed versions echo": (
        "offer",
        lambda o: o.update(supported_versions_echo=["ath0", "ath1"]),
        "version_mismatch",
    ),
    "no versions echo": ("offer", lambda o: o.pop("supported_versions_echo"), "version_mismatch"),
    "version that we lack": (
        "offer",
        lambda o: o.update(selected_version="ath0"),
        "version_mismatch",
    ),
    "more actions": widen(actions=["read", "list"]),
    "more resources": widen(resources=["dataset:*"]),
    "more effects": widen(effects="mutating"),
    "free external calls": widen(external_calls="free"),
    "sub-invocations": widen(sub_invocations="same_scope"),
    "lasting state": widen(persistence="durable"),
    "faster rate": widen(conditions={"rate_limit": "9/s", "destinations": ["site.test"]}),
    "no rate": widen(conditions={"destinations": ["site.test"]}),
    "more destinations": widen(conditions={"rate_limit": "500/min", "destinations": ["*.test"]}),
    "no token bound": widen(resource_bounds={"max_duration_seconds": 600}),
    "no precondition": widen(preconditions={}),
    "more time": ("offer", lambda o: o["offered_scope"].update(duration_seconds=601), "wider"),
    "another capability": (
        "offer",
        lambda o: o["offered_scope"]["capabilities"].append(capability("data-write")),
        "not asked",
    ),
    "receipt with another scope": (
        "receipt",
        lambda r: r["agreed_scope"].update(duration_seconds=9),
        "agreed_scope",
    ),
    "receipt with other digests": (
        "receipt",
        lambda r: r["artifact_digests"].update(initiator_capability=ZERO),
        "artifact_digests",
    ),
    "receipt for another": (
        "receipt",
        lambda r: r.update(initiator_id="https://c.test/"),
        "initiator_id",
    ),
    "receipt that reads as a link": (
        "receipt",
        lambda r: r.update(issuer="did:key:z", subject="x"),
        "issuer",
    ),
    "receipt for longer": ("receipt", lambda r: r.update(expires_at=jose.when(9999)), "expires_at"),
    "receipt to another accept": (
        "receipt",
        lambda r: r.update(in_reply_to_nonce=jose.nonce()),
        "replay",
    ),
}


@pytest.mark.parametrize("lie", LIES)
def test_each_check_catches_its_lie(lab, lie):
    responder, gate, url = set_up(lab)
    document, responder.party.edits[document], mentioning = LIES[lie]
    assert_refused(gate.client.get(url), "handshake_failed", mentioning)
    assert not responder.served
    assert bool(responder.receipts) == (document == "receipt")


def test_an_offer_must_respect_our_own_manifest_too(lab):
    responder, gate, url = set_up(lab, capabilities=[READ | {"resources": ["dataset:public/x"]}])
    assert_refused(gate.client.get(url), "handshake_failed", "wider in resources")
    assert not responder.receipts


def test_a_narrower_offer_is_accepted_and_binds(lab):
    responder, gate, url = set_up(lab)
    responder.party.edits["offer"] = widen(resources=["dataset:public/y"])[1]
    assert_refused(gate.client.get(url), "out_of_scope")
    assert gate.client.get(url.replace("/x", "/y")).text == "ok"


def test_a_peer_that_is_not_trusted_is_not_even_asked(lab):
    responder, gate, url = set_up(lab, trust=[])
    assert_refused(gate.client.get(url), "handshake_failed", "trust add")
    assert responder.server.connections == 0


def test_a_peer_cannot_point_the_gate_at_a_private_address(lab):
    responder, gate, url = set_up(lab)
    victim = lab.server(tls=True)
    endpoint = f"https://site.test:{victim.port}/"
    responder.party.edits["index"] = lambda i: i["agents"][0].update(handshake_endpoint=endpoint)
    assert_refused(gate.client.get(url), "handshake_failed", "private_address")
    assert victim.connections == 0


def test_a_reject_reaches_the_agent_as_text(lab):
    responder, gate, url = set_up(lab)
    reject = {"type": "reject", "error_code": "revoked", "detail": "\x1b[2J\r\nX: y" + "z" * 9999}
    responder.party.edits["offer"] = lambda offer: offer.update(reject)
    reply = gate.client.get(url)
    assert_refused(reply, "handshake_rejected", "revoked: \ufffd[2J")
    assert len(reply.content) < 2000


def test_a_peers_origin_is_reached_through_a_session_or_not_at_all(lab):
    responder = python_responder(lab)
    at = f"b.test:{responder.server.port}"
    egress = {"allow": [{"to": at, "inspect": False}], "internal": [at]}
    gate = lab.caller("a", "b", {"base_url": f"https://{at}/data"}, egress=egress)
    assert_refused(gate.client.get(f"https://{at}/database"), "destination_not_listed", "session")
    assert responder.server.connections == 0


def test_the_policys_routes_replace_the_peers(lab):
    routes = [
        {
            "match": "/{x...}",
            "capability": "data-read",
            "action": "read",
            "resource": "dataset:private",
        }
    ]
    responder, gate, url = set_up(lab, peer={"routes": routes})
    assert_refused(gate.client.get(url), "out_of_scope", "dataset:private")
    assert not responder.served


@pytest.mark.parametrize(("size", "status", "served"), [(1000, 200, 2), (2 << 20, 401, 1)])
def test_a_forgotten_session_is_replaced_and_a_held_request_resent(lab, size, status, served):
    responder, gate, url = set_up(lab)
    assert gate.client.get(url).status_code == 200
    responder.receipts.clear()
    assert gate.client.request("GET", url, content=b"x" * size).status_code == status
    assert len(responder.served) == served
    assert gate.client.get(url).status_code == 200
    assert len(responder.hellos) == 2


@pytest.mark.parametrize(("headers", "sent"), [({"ATN-Denied": "session_required"}, 2), ({}, 1)])
def test_a_request_is_resent_once_and_only_on_the_gates_word(lab, headers, sent):
    responder, gate, url = set_up(lab)
    responder.agent = lambda exchange: exchange.reply(b"no", 401, headers)
    assert gate.client.get(url).status_code == 401
    assert len(responder.served) == sent


def test_prewarming_shakes_hands_before_any_call(lab):
    responder, gate, url = set_up(lab, peer={"prewarm": True})
    eventually(lambda: responder.receipts)
    assert (gate.client.get(url).text, len(responder.hellos)) == ("ok", 1)


def test_a_reworded_rate_does_not_lift_our_own(lab):
    limited = READ | {"conditions": {"rate_limit": "2/h"}}
    responder, gate, url = set_up(lab, capabilities=[limited])
    offered = {"external_calls": "forbidden", "conditions": {"rate_limit": "47/day"}}
    responder.party.capabilities = [capability(**NARROW | offered)]
    assert [gate.client.get(url).status_code for _ in range(3)] == [200, 200, 429]


def test_a_session_may_outlast_the_index_that_led_to_it(lab):
    responder, gate, url = set_up(lab)
    responder.party.edits["index"] = lambda index: index.update(not_after=jose.when(60))
    assert gate.client.get(url).text == "ok"
