"""The wall clock, stepped forward and back under a running gate."""

import datetime

import pytest
from checks import assert_refused, assert_rejected, python_initiator
from market import Person, asked, assert_log_sound
from metered import Metered

from lab import eventually
from lab.clock import Clock
from lab.lab import READ, TASK
from peer import jose

HOUR = 3600


@pytest.fixture
def clock(lab):
    return Clock(lab.folder)


def serve(lab, clock):
    agent = lab.server()
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], env=clock.env)
    return agent, python_initiator(lab)


def test_a_step_past_a_sessions_end_ends_it(lab, clock):
    agent, initiator = serve(lab, clock)
    initiator.shake_hands(duration_seconds=600)
    clock.step(300)
    assert initiator.call("/data/public/x").text == "ok"
    clock.step(301)
    assert_refused(initiator.call("/data/public/x"), "session_required")
    assert len(agent.seen) == 1


@pytest.mark.parametrize("step", [-HOUR, HOUR])
def test_a_step_makes_no_used_hello_or_accept_good_again(lab, clock, step):
    _, initiator = serve(lab, clock)
    initiator.offer, _ = initiator.post(hello := initiator.hello())
    initiator.get_receipt(accept := initiator.accept())
    for seconds in (step, -step):
        clock.step(seconds)
        for message in (hello, accept):
            reply = initiator.client.post("/.well-known/atn/handshake", content=message)
            assert reply.status_code == 403
    assert_rejected(lambda: initiator.post(hello), "replay")


@pytest.mark.parametrize("step", [-30 * 24 * HOUR, 30 * 24 * HOUR])
def test_artifacts_are_signed_again_for_the_new_time(lab, clock, step):
    _, initiator = serve(lab, clock)
    clock.step(step)
    index = jose.verify(initiator.client.get("/.well-known/atn").text, lab.key("b"))
    start, end = (
        datetime.datetime.fromisoformat(index[field]) for field in ("issued_at", "not_after")
    )
    assert start <= clock.now() < end


@pytest.mark.parametrize("step", [-10 * HOUR, 10 * HOUR])
def test_two_gates_whose_clocks_step_together_go_on_and_their_logs_verify(lab, clock, step):
    pair = lab.pair(env=clock.env, caller={"env": clock.env})
    assert pair.call("/data/public/x").text == "ok"
    clock.step(step)
    assert pair.call("/data/public/x").text == "ok"
    assert_log_sound(pair.caller)
    assert_log_sound(pair.callee)


@pytest.mark.parametrize("error", [-HOUR, HOUR])
def test_a_caller_with_a_wrong_clock_is_refused_until_it_is_set_right(lab, clock, error):
    clock.step(error)
    pair = lab.pair(caller={"env": clock.env})
    assert pair.call("/data/public/x").headers["ATN-Denied"].startswith("handshake_")
    assert not pair.agent.seen
    clock.step(-error)
    eventually(lambda: pair.call("/data/public/x").is_success, 15)


def test_a_step_past_a_periods_end_refills_once_and_a_step_back_never(lab, clock):
    model = Metered(lab).start({"max_tokens": 300, "per": "1h"}, env=clock.env)
    model.provider.wants = 999

    def calls_after(step):
        clock.step(step)
        return [model.chat().status_code for _ in range(2)].count(200)

    steps = [0, HOUR // 2, -5 * HOUR, 10 * HOUR, -10 * HOUR, 10 * HOUR]
    assert [calls_after(step) for step in steps] == [1, 0, 0, 1, 0, 0]


def test_a_step_refills_no_rate(lab, clock):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [at], "rate_limit": "1/h"}, env=clock.env)
    assert gate.client.get(f"http://{at}/").text == "ok"
    for step in (2 * HOUR, -4 * HOUR):
        clock.step(step)
        assert_refused(gate.client.get(f"http://{at}/"), "rate_limited")


def test_a_step_back_does_not_revive_a_used_approval(lab, clock):
    person = Person(lab)
    pair = lab.pair(
        capabilities=[READ, TASK | {"preconditions": {"human_approval": "required"}}],
        approvers=[person.did],
        approvals={"hold": "0s"},
        env=clock.env,
        caller={"env": clock.env},
    )
    receipt = person.approve(pair.callee, asked(pair.call("/tasks/ship", "POST")))
    assert pair.call("/tasks/ship", "POST").text == "ok"
    for step in (10 * HOUR, -10 * HOUR):
        clock.step(step)
        question = asked(pair.call("/tasks/ship", "POST"))
        assert person.hand_in(pair.callee, question, receipt).returncode == 1
    assert len(pair.agent.seen) == 1
