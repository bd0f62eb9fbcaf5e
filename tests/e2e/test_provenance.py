"""What a trust entry demands of an attestation, and how the gate keeps its own."""

import datetime
import time

import pytest
from checks import assert_refused, python_initiator

from lab import eventually
from peer import jose
from peer.initiator import Rejected

VERIFIER = jose.new_key("ES256")
DEMAND = {
    "builder": "https://ci.example/builder",
    "source": "https://git.example/team/agent",
    "model_id": "vendor/model-1",
    "model_digest": "sha256:" + "ab" * 32,
    "verifier": {"id": "https://verifier.example", "key": jose.did(VERIFIER)},
}


def claims(lab, signer=VERIFIER, result=None, **changes):
    facts = DEMAND | {"source": f"git+{DEMAND['source']}@refs/tags/v1"} | changes
    ear = {"sub": lab.id("a"), "exp": int(time.time()) + 300, **(result or {})}
    ear.setdefault("submods", {"cpu": {"ear_status": "affirming"}})
    predicate = {
        "runDetails": {"builder": {"id": facts["builder"]}},
        "buildDefinition": {"resolvedDependencies": [{"uri": facts["source"]}]},
    }
    return {
        "build": {"predicateType": "https://slsa.dev/provenance/v1", "predicate": predicate},
        "model": {"model_id": facts["model_id"], "model_version_sha256": facts["model_digest"][7:]},
        "runtime": {"verifier": facts["verifier"]["id"], "evidence": jose.sign(signer, ear)},
    }


def showing(lab, attested):
    lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"], provenance=DEMAND)])
    initiator = python_initiator(lab)
    initiator.party.edits["provenance"] = lambda attestation: attestation.update(attested)
    return initiator


def test_an_attestation_that_meets_the_demand_bounds_the_session(lab):
    initiator = showing(lab, claims(lab))
    assert 200 < initiator.shake_hands(duration_seconds=600)["duration_seconds"] <= 300
    assert initiator.call("/data/public/x").status_code == 200


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"builder": "https://ci.example/builder-2"}, "its builder"),
        ({"source": "https://git.example/team/agent-fork"}, "its source"),
        ({"model_id": None}, "no model_id"),
        ({"model_digest": "sha256:" + "cd" * 32}, "its model_digest"),
        ({"verifier": {"id": "https://other.example"}}, "its verifier"),
        ({"signer": jose.new_key("ES256")}, "does not verify"),
        ({"result": {"sub": "https://a.test/another"}}, "does not name this agent"),
        ({"result": {"sub": None}}, "does not name this agent"),
        ({"result": {"exp": 1}}, "not valid now"),
        ({"result": {"exp": None}}, "no exp"),
        ({"result": {"submods": {"cpu": {"ear_status": "warning"}}}}, "not affirming"),
        ({"result": {"submods": {}}}, "not affirming"),
    ],
)
def test_each_demand_catches_its_fault(lab, changes, reason):
    with pytest.raises(Rejected, match=f"artifact_invalid: provenance: .*{reason}"):
        showing(lab, claims(lab, **changes)).get_offer()


def test_the_gates_own_attestation_follows_its_files_and_is_short_lived(lab):
    model = lab.write("model.json", {"model_id": "old"})
    trust = [lab.pin("b", provenance={"model_id": "new"})]
    pair = lab.pair({"trust": trust}, agent={"provenance": {"model": model}})
    assert_refused(pair.call("/data/public/x"), "handshake_failed", 'model_id is "old"')
    assert not pair.agent.seen

    lab.write("model.json", {"model_id": "new"})
    eventually(lambda: pair.call("/data/public/x").status_code == 200)
    initiator = python_initiator(lab)
    path = initiator.entry["provenance_url"].removeprefix(lab.origin("b"))
    attestation = jose.verify(initiator.client.get(path).text, lab.key("b"))
    start, end = (
        datetime.datetime.fromisoformat(attestation[name]) for name in ("issued_at", "valid_until")
    )
    assert end - start == datetime.timedelta(hours=2)


def test_a_caller_asks_for_no_longer_than_the_result_lasts(lab):
    runtime = claims(lab, result={"sub": lab.id("b")})["runtime"]
    trust = [lab.pin("b", provenance={"verifier": DEMAND["verifier"]})]
    pair = lab.pair(
        {"trust": trust}, agent={"provenance": {"runtime": lab.write("r.json", runtime)}}
    )
    assert pair.call("/data/public/x").status_code == 200
    expiry = datetime.datetime.fromisoformat(pair.callee.events("session")[0]["expires_at"])
    assert expiry.timestamp() < time.time() + 305
