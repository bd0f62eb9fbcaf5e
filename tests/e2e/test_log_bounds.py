"""Nobody else decides how large the logs grow, or gets a query into them."""

import json
import time

import pytest
from checks import python_initiator, send_raw

from lab import eventually


def entries(gate, kind):
    lines = map(json.loads, (gate.state / "audit.jsonl").read_text().splitlines())
    return [line for line in lines if line["type"] == kind]


def serving(lab, **policy):
    return lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"])], **policy)


def test_a_long_request_makes_a_short_entry_and_the_log_still_verifies(lab):
    gate, peer = serving(lab), python_initiator(lab)
    peer.shake_hands()
    assert peer.client.get("/" + "a" * 60_000).status_code == 401
    assert peer.client.request("A" * 500_000, "/").status_code == 400
    assert peer.call("/data/public/" + "%20" * 20_000).text == "ok"
    gate.stop()
    lines = [*map(json.dumps, entries(gate, "decision")), *gate.log.read_text().splitlines()]
    assert len(entries(gate, "decision")) == 3
    assert max(map(len, lines)) < 6000
    assert gate.command("audit", "verify", "--strict").returncode == 0


def test_past_a_rate_strangers_refusals_are_counted_and_a_peers_are_still_listed(lab):
    gate, peer, started = serving(lab), python_initiator(lab), time.monotonic()
    peer.shake_hands()
    for _ in range(300):
        assert peer.client.get("/x").status_code == 401
        assert peer.client.post("/.well-known/atn/handshake", content="x").status_code == 400
    assert peer.call("/data/private/x").status_code == 403
    gate.stop()
    *decisions, last = entries(gate, "decision")
    listed = len(decisions) + len(entries(gate, "reject"))
    assert 200 <= listed <= 201 + time.monotonic() - started
    assert listed + sum(entry["count"] for entry in entries(gate, "refusals")) == 600
    assert last["peer"] == lab.id("a")
    assert len(gate.events("decision")) == len(decisions) + 1


@pytest.mark.parametrize(
    "head",
    [
        "GET http://site.test/?key=hush> HTTP/1.1",
        "GET http://site.test/a b?key=hush\x7f HTTP/1.1",
        "GET http://site.test:x/?key=hush HTTP/1.1",
        "GET http://site.test?key=hush HTTP/1.1\r\nHost: other.test?key=hush",
        "GET ftp://site.test/?key=hush HTTP/1.1",
        "GET site.test?key=hush://x HTTP/1.1",
        "GET /%?key=hush HTTP/1.1",
        "GET /?key=hush HTTP/9",
        "CONNECT site.test:443?key=hush HTTP/1.1",
        "CONNECT site.test/?key=hush HTTP/1.1",
    ],
)
def test_no_error_brings_a_query_into_a_log(lab, head):
    gate = lab.gate()
    with gate.connect() as connection:
        assert send_raw(connection, f"{head}\r\n\r\n")[0] in (400, 403)
    gate.stop()
    assert entries(gate, "decision")
    assert "hush" not in gate.log.read_text() + (gate.state / "audit.jsonl").read_text()


def pruned(lab, **audit):
    """A gate that has deleted the start of its log, and with it a session's receipt."""
    gate, peer = serving(lab, audit=audit), python_initiator(lab)
    peer.shake_hands()

    def has_lost_receipt():
        for _ in range(10):
            assert peer.call("/data/public/x").text == "ok"
        time.sleep(0.1)
        try:
            texts = [path.read_text() for path in gate.state.glob("audit*.jsonl")]
        except FileNotFoundError:
            return False
        return '"pruned"' in "".join(texts) and '"type":"session"' not in "".join(texts)

    eventually(has_lost_receipt)
    gate.stop()
    return gate


@pytest.mark.parametrize(
    "audit", [{"keep": "100KiB"}, {"keep": "2s"}, {"keep": 1, "rotate_bytes": 2000}]
)
def test_a_pruned_log_verifies_and_goes_on_after_a_restart(lab, audit):
    gate = pruned(lab, **audit)
    gate.start()
    gate.stop()
    done = gate.command("audit", "verify")
    assert (done.returncode, "deleted under audit.keep" in done.stdout) == (0, True), done.stdout


def test_deleting_more_than_the_gate_did_is_still_found(lab):
    gate = pruned(lab, keep=2, rotate_bytes=2000)
    min(gate.state.glob("audit.0*.jsonl")).unlink()
    done = gate.command("audit", "verify")
    assert (done.returncode, "lines are missing" in done.stdout) == (1, True), done.stdout
