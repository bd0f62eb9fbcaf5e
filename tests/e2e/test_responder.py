"""The gate as responder, to a second implementation that may lie."""

import json
from urllib.parse import urlsplit

import pytest
from checks import assert_refused, assert_rejected, python_initiator, python_responder
from jwcrypto.jws import JWS

from lab import at_once, eventually
from lab.lab import READ, TASK
from peer import jose
from peer.initiator import Rejected
from peer.party import capability, link


def serve(lab, **policy):
    """Agent b's server, its gate, and an initiator that it trusts."""
    agent = lab.server()
    policy.setdefault("trust", [lab.pin("a", grant=["*"])])
    return agent, lab.agent("b", agent, **policy), python_initiator(lab)


@pytest.mark.parametrize("http2", [False, True])
def test_a_second_initiator_completes_a_session(lab, http2):
    agent, gate, _ = serve(lab)
    initiator = python_initiator(lab, http2=http2)
    scope = initiator.shake_hands()
    assert [(c["id"], c["actions"], c["resources"]) for c in scope["capabilities"]] == [
        ("data-read", ["read"], ["dataset:public/*"])
    ]
    forged = {"ATN-Peer": "x", "ATN_Peer": "x", "X-Forwarded-For": "x"}
    reply = initiator.call("/data/public/x", headers=forged)
    assert (reply.text, reply.http_version) == ("ok", "HTTP/2" if http2 else "HTTP/1.1")

    headers = {name.lower(): value for name, value in agent.seen[0].headers.items()}
    assert {name: value for name, value in headers.items() if name.startswith("atn")} == {
        "atn-peer": lab.id("a"),
        "atn-session-id": initiator.receipt["session_id"],
        "atn-capability": "data-read",
    }
    assert headers["x-forwarded-for"] == "127.0.0.1"
    for name in "ab":
        JWS().deserialize(gate.events("session")[0]["receipt"], lab.key(name))
    token = initiator.headers["ATN-Session-Token"].encode()
    assert not any(token in file.read_bytes() for file in [gate.log, *gate.state.iterdir()])


def test_the_published_artifacts_verify_and_match_their_index(lab):
    build = {"predicateType": "https://slsa.dev/provenance/v1"}
    _, _, initiator = serve(lab, agent={"provenance": {"build": lab.write("slsa.json", build)}})
    description = initiator.client.get("/agent").json()
    assert description["agent_id"] == lab.id("b")
    claims = {}
    for kind in ("manifest", "delegation", "provenance"):
        assert description[f"{kind}_url"] == initiator.entry[f"{kind}_url"]
        artifact = initiator.client.get(urlsplit(description[f"{kind}_url"]).path).text
        assert jose.digest(artifact) == initiator.entry[f"{kind}_digest"]
        claims[kind] = jose.verify(artifact, lab.key("b"))
    assert [offered["id"] for offered in claims["manifest"]["capabilities"]] == [
        "data-read",
        "task-execute",
    ]
    assert claims["delegation"]["chain"][0]["cnf"] == {"jkt": lab.key("b").thumbprint()}
    assert claims["provenance"]["build"] == build


def test_an_initiator_with_only_the_drafts_members_is_fetched_once(lab):
    home = python_responder(lab, "a", "b")
    _, _, initiator = serve(lab)
    initiator.party = home.party
    home.party.uses_extensions = False
    initiator.shake_hands()
    assert initiator.call("/data/public/x").text == "ok"
    assert len(home.server.seen) == 4

    home.party.publish = lambda: None
    initiator.shake_hands()
    assert [exchange.path for exchange in home.server.seen[4:]] == ["/.well-known/atn"]


def test_nothing_is_fetched_from_an_origin_that_is_not_trusted(lab):
    home = python_responder(lab, "c", "b")
    _, _, initiator = serve(lab)
    initiator.party.edits["index"] = lambda i: i["agents"][0].update(
        manifest_url=f"{lab.origin('c')}/manifest.jws"
    )
    initiator.party.edits["hello"] = lambda h: h["initiator"]["artifacts"]["capability"].pop("jws")
    assert_rejected(initiator.shake_hands, "untrusted", "not trusted")

    initiator.party = home.party
    home.party.uses_extensions = False
    assert_rejected(initiator.shake_hands, "untrusted", "no trust entry")
    assert home.server.connections == 0


@pytest.mark.parametrize(
    ("document", "code"),
    [
        ("hello", "untrusted"),
        ("index", "untrusted"),
        ("manifest", "artifact_invalid"),
        ("delegation", "artifact_invalid"),
        ("provenance", "artifact_invalid"),
        ("accept", "untrusted"),
    ],
)
def test_a_signature_by_another_key_is_rejected(lab, document, code):
    _, _, initiator = serve(lab)
    initiator.party.signers[document] = jose.new_key()
    assert_rejected(initiator.shake_hands, code)


def reference(hello):
    return hello["initiator"]["artifacts"]["capability"]


ZERO = "sha256:" + "0" * 64
LIES = {
    "digest in the hello": (
        "hello",
        lambda h: reference(h).update(digest=ZERO),
        "artifact_invalid",
        "digest",
    ),
    "digest in the Index": (
        "index",
        lambda i: i["agents"][0].update(provenance_digest=ZERO),
        "artifact_invalid",
        "digest",
    ),
    "expired Index": (
        "index",
        lambda i: i.update(not_after=jose.when(-1)),
        "artifact_invalid",
        "expired",
    ),
    "expired manifest": (
        "manifest",
        lambda m: m.update(valid_until=jose.when(-1)),
        "artifact_invalid",
        "expired",
    ),
    "expired provenance": (
        "provenance",
        lambda p: p.update(valid_until=jose.when(-1)),
        "artifact_invalid",
        "expired",
    ),
    "manifest from the future": (
        "manifest",
        lambda m: m.update(issued_at=jose.when(120)),
        "artifact_invalid",
        "not valid before",
    ),
    "manifest without an end": (
        "manifest",
        lambda m: m.pop("valid_until"),
        "artifact_invalid",
        "valid_until",
    ),
    "another agent's manifest": (
        "manifest",
        lambda m: m.update(agent_id="https://x.test/"),
        "artifact_invalid",
        "agent_id",
    ),
    "one artifact as another": (
        "provenance",
        lambda p: p.update(v="atn-capability-1"),
        "artifact_invalid",
        "v is",
    ),
    "missing artifact": (
        "hello",
        lambda h: h["initiator"]["artifacts"].pop("provenance"),
        "artifacts_required",
        "provenance",
    ),
    "edited link": (
        "delegation",
        lambda d: d["chain"][0].update(scope=["data-read"]),
        "artifact_invalid",
        "other content",
    ),
    "old hello": ("hello", lambda h: h.update(timestamp=jose.when(-90)), "timestamp_skew", ""),
    "early hello": ("hello", lambda h: h.update(timestamp=jose.when(90)), "timestamp_skew", ""),
    "old accept": ("accept", lambda a: a.update(timestamp=jose.when(-90)), "timestamp_skew", ""),
    "no common version": (
        "hello",
        lambda h: h.update(supported_versions=["ath0"]),
        "version_mismatch",
        "",
    ),
    "hello for another": (
        "hello",
        lambda h: h.update(responder_id="https://x.test/"),
        "untrusted",
        "not for",
    ),
    "accept of no offer": (
        "accept",
        lambda a: a.update(in_reply_to_nonce=jose.nonce()),
        "replay",
        "",
    ),
    "accept with wider resources": (
        "accept",
        lambda a: a["agreed_scope"]["capabilities"][0].update(resources=["*"]),
        "scope_unsatisfiable",
        "differs",
    ),
    "accept with more time": (
        "accept",
        lambda a: a["agreed_scope"].update(duration_seconds=9999),
        "scope_unsatisfiable",
        "differs",
    ),
    "own refusal": (
        "manifest",
        lambda m: m.update(refusals=[{"id": "data-read"}]),
        "refusal_match",
        "",
    ),
    "unknown condition": (
        "manifest",
        lambda m: m["capabilities"][0].update(conditions={"moon": "full"}),
        "scope_unsatisfiable",
        "cannot enforce",
    ),
    "unknown precondition": (
        "manifest",
        lambda m: m["capabilities"][0].update(preconditions={"tee": "required"}),
        "scope_unsatisfiable",
        "cannot enforce",
    ),
    "endless resource": (
        "manifest",
        lambda m: m["capabilities"][0].update(resources=["x" * 2000]),
        "scope_unsatisfiable",
        "bytes in a text",
    ),
    "receipt as a link": (
        "delegation",
        lambda d: d["chain"][0].update(type="receipt"),
        "artifact_invalid",
        "is a receipt",
    ),
    "null for a limit": (
        "manifest",
        lambda m: m["capabilities"][0].update(resource_bounds={"max_tokens": None}),
        "scope_unsatisfiable",
        "cannot be read",
    ),
}


@pytest.mark.parametrize("lie", LIES)
def test_each_check_catches_its_lie(lab, lie):
    agent, _, initiator = serve(lab)
    document, edit, code, mentioning = LIES[lie]
    initiator.party.edits[document] = edit
    assert_rejected(initiator.shake_hands, code, mentioning)
    initiator.party.edits.clear()
    initiator.shake_hands()
    assert not agent.seen


def test_a_clock_within_the_skew_and_unknown_members_are_fine(lab):
    _, _, initiator = serve(lab)
    for document in ("hello", "accept", "manifest", "index"):
        initiator.party.edits[document] = lambda claims: claims.update(
            timestamp=jose.when(45), extra=[1]
        )
    assert initiator.shake_hands()["duration_seconds"] == 600


def test_a_hello_and_an_offer_can_each_be_used_once(lab):
    _, _, initiator = serve(lab)
    hello = initiator.hello()
    initiator.offer, _ = initiator.post(hello)
    assert_rejected(lambda: initiator.post(hello), "replay")

    def attempt(_):
        try:
            return initiator.post(initiator.accept())[0]["type"]
        except Rejected as rejection:
            return rejection.code

    assert sorted(at_once(8, attempt)) == ["receipt"] + ["replay"] * 7


def test_a_stranger_cannot_void_an_offer(lab):
    _, _, initiator = serve(lab)
    initiator.get_offer()
    initiator.party.signers["accept"] = jose.new_key()
    assert_rejected(initiator.get_receipt, "untrusted")
    initiator.party.signers.clear()
    initiator.get_receipt()


def test_a_trusted_origin_cannot_speak_for_an_id_outside_it(lab):
    _, _, initiator = serve(lab, trust=[lab.pin("a", grant=["*"]), lab.pin("c", grant=["*"])])
    party = initiator.party
    party.id = lab.id("c")
    party.chain = [link(party.key, party.id, ["*"])]
    assert_rejected(initiator.shake_hands, "untrusted", "does not lie under")


@pytest.mark.parametrize(
    ("grant", "code"), [([], "untrusted"), (["task-execute"], "scope_unsatisfiable")]
)
def test_only_a_grant_lets_a_trusted_peer_call_in(lab, grant, code):
    _, _, initiator = serve(lab, trust=[lab.pin("a", grant=grant)])
    assert_rejected(initiator.shake_hands, code, "grant")


def test_what_the_agent_only_asks_of_others_is_not_served(lab):
    peers = [{"id": lab.id("c"), "request": ["data-read"]}]
    _, _, initiator = serve(lab, capabilities=[TASK], peers=peers)
    assert_rejected(initiator.shake_hands, "scope_unsatisfiable", "does not serve")


def test_a_precondition_that_is_not_met_drops_its_capability(lab):
    precondition = "counterparty_delegation"
    _, gate, initiator = serve(
        lab, capabilities=[READ | {"preconditions": {precondition: "required"}}, TASK]
    )
    scope = initiator.shake_hands(capability_ids=["data-read", "task-execute"])
    assert [agreed["id"] for agreed in scope["capabilities"]] == ["task-execute"]
    assert precondition in gate.events("capability_dropped", capability="data-read")[0]["reason"]


def test_a_session_lasts_the_least_of_its_limits(lab):
    _, _, initiator = serve(lab, sessions={"max_duration": "500s"})
    party = initiator.party
    assert initiator.get_offer(duration_seconds=77)["duration_seconds"] == 77
    assert initiator.get_offer()["duration_seconds"] == 500
    party.capabilities = [capability(conditions={"max_session_minutes": 5})]
    assert initiator.get_offer()["duration_seconds"] == 300
    party.chain = [link(party.key, party.id, ["*"], valid_until=jose.when(100))]
    assert 60 < initiator.get_offer()["duration_seconds"] <= 100


def test_no_request_is_served_before_the_countersignature(lab):
    agent, _, initiator = serve(lab)
    initiator.shake_hands()
    of_another_receipt = initiator.headers["ATN-Countersignature"]
    initiator.shake_hands()
    genuine = initiator.headers.pop("ATN-Countersignature")
    by_a_stranger = jose.detached(jose.new_key(), jose.sign(lab.key("b"), initiator.receipt))
    for wrong in [None, "junk", of_another_receipt, by_a_stranger]:
        headers = {"ATN-Countersignature": wrong} if wrong else {}
        assert_refused(
            initiator.call("/data/public/x", headers=headers), "session_required", "countersign"
        )
    assert not agent.seen
    assert initiator.call("/data/public/x", headers={"ATN-Countersignature": genuine}).text == "ok"
    assert initiator.call("/data/public/x").text == "ok"


def test_without_a_live_token_only_public_routes_are_served(lab):
    agent, _, initiator = serve(lab, agent={"public": ["GET /healthz"]})
    initiator.shake_hands(duration_seconds=2)
    eventually(lambda: initiator.call("/nowhere").status_code == 401)
    tokens = [initiator.headers["ATN-Session-Token"], initiator.receipt["session_id"]]
    for headers in [{}, *({"ATN-Session-Token": token} for token in tokens)]:
        reply = initiator.client.get("/data/public/x", headers=headers)
        assert_refused(reply, "session_required")
        assert reply.headers["WWW-Authenticate"] == "ATN"
    assert_refused(initiator.client.post("/healthz"), "session_required")
    assert not agent.seen
    assert initiator.client.get("/healthz", headers={"ATN-Peer": "forged"}).text == "ok"
    assert "ATN-Peer" not in agent.seen[0].headers


def test_a_message_that_cannot_be_read_gets_a_signed_400(lab):
    _, _, initiator = serve(lab)
    key, hello = lab.key("a"), json.loads(jose.payload(initiator.hello()))
    for message in [
        "",
        "a.b.c",
        "{}",
        jose.sign(key, b"[]"),
        jose.sign(key, b"[" * 50_000),
        jose.sign(key, b'{"type": "hello", "type": "accept"}'),
        jose.sign(key, {"type": "receipt"}),
        jose.sign(key, hello | {"nonce": "short"}),
        jose.sign(key, hello | {"timestamp": "yesterday"}),
        jose.sign(key, hello | {"requested_scope": {"capability_ids": "all"}}),
        jose.sign(key, hello | {"initiator": {"agent_id": "https://a.test/\r\nX: y"}}),
    ]:
        assert_rejected(lambda message=message: initiator.post(message), "malformed", status=400)
    reply = initiator.client.post("/.well-known/atn/handshake", content=b"x" * (2 << 20))
    assert_refused(reply, "request_too_large")


def test_a_strangers_index_cannot_choose_what_the_gate_fetches(lab):
    home = python_responder(lab, "a", "b")
    _, _, initiator = serve(
        lab, trust=[{"origin": lab.origin("a"), "root": jose.did(jose.new_key()), "grant": ["*"]}]
    )
    party = initiator.party
    party.key = jose.new_key()
    party.edits["index"] = lambda i: i["agents"][0].update(manifest_url=f"{party.origin}/admin")
    party.edits["hello"] = lambda hello: reference(hello).pop("jws")
    assert_rejected(initiator.shake_hands, "untrusted")
    assert [exchange.path for exchange in home.server.seen] == ["/.well-known/atn"]


def test_a_session_does_not_survive_a_change_of_the_agents_key(lab):
    _, gate, initiator = serve(lab)
    initiator.shake_hands()
    gate.restart(
        agent=gate.policy["agent"] | {"key": lab.write("new.jwk", jose.new_key().export())}
    )
    assert_refused(initiator.call("/data/public/x"), "session_required")


def test_an_origins_capabilities_bound_its_agents(lab):
    _, _, initiator = serve(lab)
    narrower = capability(resources=["dataset:public/birds"])
    stated = {"capabilities": [narrower], "refusals": [{"id": "task-execute"}]}
    initiator.party.edits["index"] = lambda index: index.update(origin_capabilities=stated)
    [agreed] = initiator.shake_hands(capability_ids=["data-read", "task-execute"])["capabilities"]
    assert (agreed["id"], agreed["resources"]) == ("data-read", ["dataset:public/birds"])
    assert_refused(initiator.call("/data/public/x"), "out_of_scope")
    assert_rejected(lambda: initiator.get_offer(capability_ids=["task-execute"]), "refusal_match")


def test_a_refusal_matches_a_category_that_the_policy_gives(lab):
    capabilities, refusals = [READ | {"categories": ["health"]}, TASK], [{"category": "weapons"}]
    _, gate, initiator = serve(lab, capabilities=capabilities, refusals=refusals)
    refusing = [{"category": "health"}]
    initiator.party.edits["manifest"] = lambda manifest: manifest.update(refusals=refusing)
    assert_rejected(initiator.get_offer, "refusal_match", "health")
    done = gate.command("check")
    assert 'no capability has the refused category "weapons"' in done.stdout + done.stderr


def test_no_session_lasts_over_seven_days(lab):
    month, week = 30 * 86_400, 7 * 86_400
    bounds = {"resource_bounds": {"max_duration_seconds": month}}
    lasting = {"sessions": {"max_duration": "7d"}, "agent": {"artifact_lifetime": "30d"}}
    _, gate, initiator = serve(lab, capabilities=[READ | bounds], **lasting)
    party, until = initiator.party, {"valid_until": jose.when(month)}
    party.capabilities = [capability(**bounds)]
    party.chain = [link(party.key, f"agent:{party.id}", ["*"], **until)]
    party.edits = dict.fromkeys(("manifest", "provenance"), lambda claims: claims.update(until))
    party.edits["index"] = lambda index: index.update(not_after=jose.when(month))
    assert initiator.shake_hands(duration_seconds=month)["duration_seconds"] == week
    assert "7 days" in gate.reload(sessions={"max_duration": "8d"})["detail"]
