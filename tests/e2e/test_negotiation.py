"""Counters, renewal, disclosure and algorithms, against the second implementation."""

import json
import time

import pytest
from checks import assert_refused, python_initiator, python_responder

from lab import cli, eventually
from lab.lab import READ, TASK
from peer import jose
from peer.initiator import Rejected
from peer.party import capability

ALGORITHMS = ["EdDSA", "ES256", "ML-DSA-44", "ML-DSA-65", "ML-DSA-87"]


def callee(lab, trust=None, **policy):
    agent = lab.server()
    return lab.agent(
        "b", agent, trust=[lab.pin("a", grant=["*"], **(trust or {}))], **policy
    ), agent


@pytest.mark.parametrize("alg", ALGORITHMS)
def test_each_algorithm_works_both_ways_with_jwcrypto(lab, alg):
    for name in "abc":
        made = json.loads(cli("key", "new", "--alg", alg, lab.folder / f"{name}.jwk").stdout)
        lab.keys[name] = jose.JWK.from_json((lab.folder / f"{name}.jwk").read_text())
        assert (jose.algorithm(lab.key(name)), lab.key(name).thumbprint()) == (
            alg,
            made["thumbprint"],
        )
    callee(lab)
    initiator = python_initiator(lab)
    initiator.shake_hands()
    assert initiator.call("/data/public/x").status_code == 200

    responder = python_responder(lab, "c")
    assert lab.caller("a", "c").client.get(f"{lab.origin('c')}/x").status_code == 200
    assert len(responder.countersigned) == 1
    assert lab.caller("a", "b").client.get(f"{lab.origin('b')}/data/public/x").status_code == 200


@pytest.mark.parametrize("alg", ["ES256", "ML-DSA-65"])
def test_a_signature_by_another_key_fails_under_each_algorithm(lab, alg):
    lab.keys["a"] = jose.new_key(alg)
    callee(lab)
    initiator = python_initiator(lab)
    initiator.party.signers["hello"] = jose.new_key(alg)
    with pytest.raises(Rejected, match="does not verify"):
        initiator.get_offer()


def test_digests_survive_a_restart_though_signatures_are_random(lab):
    lab.write("b.jwk", lab.keys.setdefault("b", jose.new_key("ES256")).export())
    gate, _ = callee(lab)
    before = python_initiator(lab).entry
    gate.restart()
    assert python_initiator(lab).entry == before


def test_a_counter_gets_a_new_offer_and_voids_the_old(lab):
    _, agent = callee(lab)
    initiator = python_initiator(lab)
    initiator.get_offer(capability_ids=["data-read", "task-execute"])
    old = initiator.accept()
    scope = initiator.counter(duration_seconds=60)
    assert ([agreed["id"] for agreed in scope["capabilities"]], scope["duration_seconds"]) == (
        ["data-read"],
        60,
    )
    with pytest.raises(Rejected, match="replay"):
        initiator.get_receipt(old)
    initiator.get_receipt()
    assert_refused(initiator.call("/tasks/x"), "out_of_scope")
    assert not agent.seen


def test_a_third_counter_is_rejected_and_none_widens_a_grant(lab):
    lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["data-read"])])
    initiator = python_initiator(lab)
    initiator.get_offer()
    for _ in range(2):
        scope = initiator.counter(capability_ids=["data-read", "task-execute"])
        assert [agreed["id"] for agreed in scope["capabilities"]] == ["data-read"]
    with pytest.raises(Rejected, match="limit_exceeded"):
        initiator.counter()


def test_an_offer_that_is_too_wide_is_countered_without_the_capability_at_fault(lab):
    responder = python_responder(lab)
    responder.party.capabilities[0] = capability("data-read", effects="read_only")
    gate = lab.caller("a", "b", capabilities=[TASK | {"resources": ["task:one"]}])
    assert gate.client.get(f"{lab.origin('b')}/x").status_code == 200
    asked = [
        (hello["type"], hello["requested_scope"]["capability_ids"]) for hello in responder.hellos
    ]
    assert asked == [("hello", ["data-read", "task-execute"]), ("counter", ["data-read"])]


def renewal(initiator, prior, **scope):
    claims = jose.verify(initiator.first_hello, initiator.party.key)
    del claims["nonce"], claims["type"]
    claims["requested_scope"] |= scope
    return initiator.post(initiator.party.message("hello", prior_session_id=prior, **claims))


def with_session(lab, name="a"):
    initiator = python_initiator(lab, name)
    initiator.first_hello = initiator.hello()
    initiator.offer, _ = initiator.post(initiator.first_hello)
    initiator.get_receipt()
    assert initiator.call("/data/public/x").status_code == 200
    return initiator


def test_a_live_session_is_renewed_in_one_round_trip(lab):
    lab.agent("b", lab.server(), trust=[lab.pin(name, grant=["*"]) for name in "ac"])
    initiator, stranger = with_session(lab), with_session(lab, "c")
    prior = initiator.receipt["session_id"]
    receipt, reply = renewal(initiator, prior)
    assert (receipt["type"], receipt["supported_versions_echo"]) == ("receipt", ["ath2", "ath1"])
    assert receipt["session_id"] != prior
    initiator.headers = {"ATN-Session-Token": reply.headers["ATN-Session-Token"]}
    assert_refused(initiator.call("/data/public/x"), "session_required", "countersigned")
    initiator.headers["ATN-Countersignature"] = jose.detached(lab.key("a"), reply.text)
    assert initiator.call("/data/public/x").status_code == 200

    assert renewal(stranger, prior)[0]["type"] == "offer"
    assert renewal(initiator, "no such session")[0]["type"] == "offer"
    assert renewal(initiator, prior, capability_ids=["task-execute"])[0]["type"] == "offer"


def test_two_gates_renew_with_a_receipt_and_can_shake_hands_before_any_call(lab):
    pair = lab.pair(peer={"duration": "3s", "prewarm": True})
    eventually(lambda: pair.caller.events("session"))
    assert not pair.agent.seen

    def is_renewed():
        assert pair.call("/data/public/x").status_code == 200
        return len(pair.caller.events("session")) > 1

    eventually(is_renewed)
    payload = json.loads(pair.caller.events("session")[1]["receipt"])["payload"]
    assert json.loads(jose.payload(f".{payload}"))["selected_version"] == "ath1"


@pytest.mark.parametrize(
    ("may_omit", "preconditions", "required"),
    [
        ([], {}, ["delegation", "provenance"]),
        (["provenance"], {}, ["delegation"]),
        (["delegation", "provenance"], {"counterparty_provenance": "required"}, ["provenance"]),
        (["delegation", "provenance"], {}, None),
    ],
)
def test_an_initiator_may_show_only_its_manifest_if_trust_says_so(
    lab, may_omit, preconditions, required
):
    callee(lab, {"may_omit": may_omit}, capabilities=[READ | {"preconditions": preconditions}])
    initiator = python_initiator(lab)
    initiator.party.omits = ["delegation", "provenance"]
    if required:
        with pytest.raises(Rejected, match="artifacts_required") as rejected:
            initiator.get_offer()
        assert rejected.value.claims["required"] == required
    else:
        initiator.shake_hands()
        assert initiator.call("/data/public/x").status_code == 200


@pytest.mark.parametrize("may_omit", [[], ["delegation", "provenance"]])
def test_a_public_service_may_show_only_its_manifest_if_trust_says_so(lab, may_omit):
    responder = python_responder(lab)
    responder.party.omits = ["delegation", "provenance"]
    gate = lab.caller("a", "b", trust=[lab.pin("b", may_omit=may_omit)])
    reply = gate.client.get(f"{lab.origin('b')}/x")
    assert (reply.status_code, len(responder.served)) == ((200, 1) if may_omit else (502, 0))


@pytest.mark.parametrize(
    ("disclose", "may_omit", "shown"),
    [
        ("minimum", ["delegation", "provenance"], ["capability"]),
        ("minimum", ["provenance"], ["capability", "delegation"]),
        ("manifest", ["provenance"], None),
    ],
)
def test_the_gate_discloses_what_is_asked_for_or_declines(lab, disclose, may_omit, shown):
    pair = lab.pair(
        peer={"disclose": disclose}, trust=[lab.pin("a", grant=["*"], may_omit=may_omit)]
    )
    reply = pair.call("/data/public/x")
    if not shown:
        assert_refused(reply, "handshake_rejected", "artifacts_required")
        assert not pair.agent.seen
        return
    payload = json.loads(pair.callee.events("session")[0]["receipt"])["payload"]
    names = json.loads(jose.payload(f".{payload}"))["artifact_digests"]
    assert [name for name in names if "initiator" in name] == [
        f"initiator_{kind}" for kind in shown
    ]


def test_the_skew_window_can_be_narrowed(lab):
    callee(lab, sessions={"max_skew": "10s"})
    initiator = python_initiator(lab)
    initiator.get_offer()
    initiator.party.edits["hello"] = lambda hello: hello.update(timestamp=jose.when(-30))
    with pytest.raises(Rejected, match="timestamp_skew"):
        initiator.get_offer()


def test_a_peer_may_answer_a_renewal_with_an_offer(lab):
    responder = python_responder(lab)
    gate = lab.caller("a", "b", {"duration": "3s"})

    def is_renewed():
        assert gate.client.get(f"{lab.origin('b')}/x").status_code == 200
        return len(gate.events("session")) > 1

    eventually(is_renewed)
    assert responder.hellos[1]["prior_session_id"] == gate.events("session")[0]["session_id"]


def test_a_handshake_has_thirty_seconds_which_no_counter_extends(lab):
    callee(lab)
    initiator = python_initiator(lab)
    initiator.get_offer()
    time.sleep(15)
    initiator.counter()
    time.sleep(15.5)
    with pytest.raises(Rejected, match=r"limit_exceeded|no offer that is still open"):
        initiator.get_receipt()
