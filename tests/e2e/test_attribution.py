"""Which capabilities bind an outbound call, under each `agent.attribution` and with `linger`."""

import time
from concurrent.futures import ThreadPoolExecutor

from checks import assert_refused

from lab import eventually
from lab.lab import READ, TASK


class Scene:
    """Agent b, whose data-read forbids external calls and whose task-execute allows them."""

    def __init__(self, lab, peer=None, **agent):
        self.site = lab.server()
        self.pair = lab.pair(
            peer=peer,
            agent=agent,
            trust=[lab.pin(name, grant=["*"]) for name in "ac"],
            capabilities=[READ, TASK | {"external_calls": "free"}],
            egress={"allow": [f"site.test:{self.site.port}"]},
        )

    def call_out(self, **headers):
        return self.pair.callee.client.get(f"http://site.test:{self.site.port}/", headers=headers)


def test_exclusive_serves_one_session_at_a_time(lab):
    scene = Scene(lab, attribution="exclusive")
    pair, second = scene.pair, lab.caller("c", "b")
    with ThreadPoolExecutor(1) as pool:
        with pair.in_force("/tasks/first"):
            assert pair.call("/tasks/same-session").status_code == 200
            waiting = pool.submit(second.client.get, f"{pair.url}/data/public/x")
            eventually(lambda: second.events("decision"))
            time.sleep(0.3)
            assert scene.call_out().status_code == 200
            assert len(pair.agent.seen) == 2
        assert waiting.result().status_code == 200
    assert pair.agent.seen[-1].path == "/data/public/x"


def test_session_binds_from_the_first_request_until_the_session_ends(lab):
    scene = Scene(lab, {"duration": "3s"}, attribution="session")
    assert scene.call_out().status_code == 200
    assert scene.pair.call("/data/public/x").status_code == 200
    assert_refused(scene.call_out(), "external_calls_forbidden")
    assert len(scene.site.seen) == 1
    eventually(lambda: scene.call_out().status_code == 200)


def test_trace_picks_the_capability_and_an_untraced_call_answers_to_all(lab):
    scene = Scene(lab, attribution="trace")
    pair, second = scene.pair, lab.caller("c", "b")
    with pair.in_force("/tasks/open"), pair.in_force("/data/public/shut", second):
        free, bound = (seen.headers["traceparent"] for seen in pair.agent.seen)
        assert_refused(scene.call_out(traceparent=bound), "external_calls_forbidden")
        assert_refused(scene.call_out(), "external_calls_forbidden")
        unknown = f"00-{'1' * 32}-{'1' * 16}-00"
        assert_refused(scene.call_out(traceparent=unknown), "external_calls_forbidden")
        assert scene.site.connections == 0
        assert scene.call_out(traceparent=free).status_code == 200
    with pair.in_force("/data/public/shut"):
        assert_refused(scene.call_out(traceparent=free), "external_calls_forbidden")


def test_linger_keeps_a_capability_in_force_after_the_reply(lab):
    scene = Scene(lab, linger="3s")
    assert scene.pair.call("/data/public/x").status_code == 200
    assert_refused(scene.call_out(), "external_calls_forbidden")
    assert scene.site.connections == 0
    eventually(lambda: scene.call_out().status_code == 200)
