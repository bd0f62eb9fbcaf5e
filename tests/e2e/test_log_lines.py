"""At the default level, allowed requests are logged in batches. That changes no line."""

import re

from checks import python_initiator

from lab import eventually

DEFAULT_LEVEL = {"ATN_GATE_LOG": "info"}


def test_a_batched_line_is_the_line_that_is_written_at_once_and_keeps_its_place(lab):
    pair = lab.pair()
    logs = []
    for env in ({}, DEFAULT_LEVEL):
        pair.callee.env |= env
        pair.callee.restart()
        before = len(pair.callee.events("decision"))
        peer = python_initiator(lab)
        peer.shake_hands()
        for path in ("/data/public/a?secret=1", "/nowhere", "/data/public/b"):
            peer.call(path)
        lines = eventually(
            lambda at=before: (new := pair.callee.events("decision")[at:])[2:] and new
        )
        times = [line.pop("timestamp") for line in lines]
        assert times == sorted(times)
        assert all(re.fullmatch(r"[-\d]{10}T[:\d]{8}\.\d{6}Z", time) for time in times)
        assert [line.pop("session_id") for line in lines] == [peer.receipt["session_id"]] * 3
        assert [line["verdict"] for line in lines] == ["allow", "refuse", "allow"]
        logs.append([list(line.items()) for line in lines])
    assert logs[0] == logs[1]


def test_a_gate_that_stops_has_logged_every_allowed_request(lab):
    at = f"site.test:{lab.server().port}"
    gate = lab.gate(egress={"allow": [at]}, env=DEFAULT_LEVEL)
    urls = [f"http://{at}/{number}" for number in range(50)]
    for url in urls:
        gate.client.get(url)
    gate.stop()
    assert [line["url"] for line in gate.events("decision", verdict="allow")] == urls
