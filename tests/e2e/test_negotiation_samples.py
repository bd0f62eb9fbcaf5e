"""Upstream's signed vectors and the sample flows, which are kept outside the repository."""

import datetime
import json

import pytest
from market import assert_beyond, assert_log_sound, assert_violates, logged, verify

from lab.clock import Clock
from lab.gate import ROOT
from parties.identity import without

SAMPLES = ROOT.parent / "shared/vectors/negotiation"
WRITTEN_AT = datetime.datetime(2026, 12, 20, 0, 6, 19, tzinfo=datetime.UTC)
CONSTRUCTED = [
    f"constructed-a2cn-{version}-{kind}"
    for version in ("0.2", "0.3")
    for kind in ("approval", "fulfillment")
]

pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason=f"there are no samples in {SAMPLES}")
sides = pytest.mark.parametrize("side", ["buyer", "seller"])


def load(name):
    return json.loads((SAMPLES / f"{name}.json").read_text())


class Replay:
    """A flow's requests go through a gate, to a server that gives the flow's replies."""

    def __init__(self, lab, name, side="buyer", cap="125000.00"):
        flow = load(name)
        self.exchanges, self.server, self.clock = flow["exchanges"], lab.server(), Clock(lab.folder)
        documents = enumerate(flow["did_documents"].values())
        policy = {
            "env": self.clock.env,
            "mandate": {"currency": "USD", "max_commitment": cap},
            "did_documents": [
                lab.write(f"did-{number}.json", document) for number, document in documents
            ],
        }
        if side == "buyer":
            self.url = f"http://site.test:{self.server.port}"
            self.gate = lab.gate(egress={"allow": [{"to": self.url, "api": "a2cn"}]}, **policy)
            self.client = self.gate.client
        else:
            routes, agent = [{"match": "/", "api": "a2cn"}], {"public": ["/{rest...}"]}
            self.gate = lab.agent("b", self.server, agent=agent, routes=routes, **policy)
            self.client, self.url = lab.direct("b"), ""

    def play(self, step):
        # The samples' tokens are short-lived, so every step starts at the same moment.
        self.clock.set(WRITTEN_AT)
        reply = step["response"]
        self.server.answer = lambda exchange: exchange.reply(reply["body"], reply["status"])
        return self.client.request(
            step["method"],
            self.url + step["path"],
            headers=without(step["headers"], "host", "content-length"),
            content=None if step["body"] is None else json.dumps(step["body"]),
        )


@pytest.mark.parametrize("number", [0, 1])
def test_upstreams_acts_and_records_verify_and_no_longer_when_changed(lab, number):
    session = load("a2cn-upstream-vectors")["sessions"][number]
    documents, record = session["did_documents"].values(), session["record"]
    for act in session["messages"]:
        report = verify(lab, act, *documents, at=act["timestamp"])
        assert report["valid"], (act["message_type"], report)
        changed = act | {"sequence_number": 9}
        assert not verify(lab, changed, *documents, at=act["timestamp"])["valid"]
    assert verify(lab, record, *documents)["valid"]
    changed = record | {"agreed_terms": record["agreed_terms"] | {"total_value": 1}}
    assert not verify(lab, changed, *documents)["valid"]


@pytest.mark.parametrize("number", [0, 1])
def test_upstreams_receipt_signatures_verify(lab, number):
    case = load("a2cn-upstream-vectors")["receipt_signatures"][number]
    receipt, key = case["receipt"], case["public_key_jwk"]
    assert verify(lab, receipt, key, at=receipt["expires_at"])["valid"]
    assert not verify(lab, receipt | {"id": "other"}, key, at=receipt["expires_at"])["valid"]


def test_verify_agrees_with_the_sdks_recorded_verdicts_but_for_padding(lab):
    samples = load("concordia-artifacts")
    differing = []
    for case in samples["cases"]:
        key, offer = case["public_key_jwk"], case.get("offer")
        report = verify(lab, case["artifact"], key, offer=offer, at=samples["now"])
        differing += [case["name"]] * (report["valid"] != case["sdk_valid"])
    assert differing == ["unpadded"]


@sides
@pytest.mark.parametrize("name", CONSTRUCTED)
def test_a_constructed_flow_replays_and_leaves_its_record(lab, name, side):
    replay = Replay(lab, name, side)
    for step in replay.exchanges:
        reply = replay.play(step)
        assert {"status": reply.status_code, "body": reply.json()} == step["response"]
    assert len(replay.server.seen) == len(replay.exchanges)
    (record,) = (
        exchange["response"]["body"]
        for exchange in replay.exchanges
        if "/record" in exchange["path"]
    )
    assert [line["record"] for line in logged(replay.gate, "agreement")] == [record]
    if name.endswith("fulfillment"):
        assert [line["by"] for line in logged(replay.gate, "fulfillment", 2)] == ["gate", "party"]
    assert_log_sound(replay.gate)


@pytest.mark.parametrize("name", CONSTRUCTED)
def test_a_constructed_flow_stops_where_it_passes_a_lower_cap(lab, name):
    replay = Replay(lab, name, cap="104499.99")
    *_, counteroffer = map(replay.play, replay.exchanges[:3])
    assert_beyond(counteroffer, "104500.00")
    assert len(replay.server.seen) == 2


@sides
@pytest.mark.parametrize("name", ["completed", "refusals", "over-cap"])
def test_nothing_of_a_flow_in_wire_version_0_1_arrives(lab, name, side):
    replay = Replay(lab, f"a2cn-0.1-{name}", side)
    opening, *rest = map(replay.play, replay.exchanges)
    assert_violates(opening, "PROTOCOL_VERSION_MISMATCH")
    assert all("ATN-Denied" in reply.headers for reply in rest), [refusal.text for refusal in rest]
    assert not replay.server.seen
