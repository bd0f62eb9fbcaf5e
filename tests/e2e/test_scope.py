"""A session's rules on its requests. Each gate is tested alone, against a lax peer."""

import ssl
from types import SimpleNamespace

import pytest
from checks import assert_refused, python_initiator, python_responder, read_until_cut, ticks, window

from lab.lab import READ, ROUTES, TASK
from lab.pki import trusting
from peer.party import capability


@pytest.fixture(params=["caller's gate", "callee's gate"])
def session(lab, request):
    """Makes a session with one capability. `reached` lists the requests that got past the gate."""

    def as_callee(declared):
        agent = lab.server(lambda exchange: made.answer(exchange))
        lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], capabilities=[declared])
        initiator = python_initiator(lab)
        initiator.shake_hands(capability_ids=[declared["id"]])
        initiator.client.headers.update(initiator.headers)
        return initiator.client, agent.seen

    def as_caller(declared):
        responder = python_responder(lab)
        responder.agent = lambda exchange: made.answer(exchange)
        responder.party.capabilities = [
            capability(declared["id"], **{"effects": "read_only", **declared})
        ]
        responder.party.routes = ROUTES
        client = lab.caller("a", "b").client
        client.base_url = lab.origin("b")
        return client, responder.served

    def make(base=READ, **changes):
        side = as_caller if request.param == "caller's gate" else as_callee
        made.client, made.reached = side(base | changes)
        return made

    made = SimpleNamespace(answer=lambda exchange: exchange.reply())
    return make


@pytest.mark.parametrize(
    ("method", "path", "code"),
    [
        ("GET", "/list", "out_of_scope"),
        ("GET", "/data/private/x", "out_of_scope"),
        ("GET", "/data/public/%2e%2e/private/x", "out_of_scope"),
        ("GET", "/data/public%2Fx", "out_of_scope"),
        ("GET", "/data/public/..%2Fprivate", "malformed"),
        ("GET", "/tasks/x", "out_of_scope"),
        ("GET", "/nowhere", "out_of_scope"),
        ("PUT", "/data/public/x", "effect_exceeded"),
        ("POST", "/data/public/x", "effect_exceeded"),
    ],
)
def test_a_request_outside_the_actions_resources_or_effects_is_refused(session, method, path, code):
    s = session()
    assert_refused(s.client.request(method, path), code)
    assert not s.reached
    assert s.client.get("/data/public/x").text == "ok"


def test_idempotent_allows_put_but_not_post(session):
    s = session(effects="idempotent")
    assert_refused(s.client.post("/data/public/x"), "effect_exceeded")
    assert not s.reached
    assert s.client.put("/data/public/x").text == "ok"


def test_only_the_listed_tasks_run(session):
    s = session(TASK, conditions={"tasks": ["summarize"]})
    assert_refused(s.client.post("/tasks/translate"), "out_of_scope", "summarize")
    assert not s.reached
    assert s.client.post("/tasks/summarize").text == "ok"


def test_the_rate_allows_its_burst_and_no_more(session):
    s = session(conditions={"rate_limit": "3/h"})
    replies = [s.client.get("/data/public/x") for _ in range(4)]
    assert_refused(replies[3], "rate_limited")
    assert int(replies[3].headers["Retry-After"]) > 1000
    assert len(s.reached) == 3


def test_a_request_inside_the_time_window_passes(session):
    assert (
        session(conditions={"time_window": window(-1, 1)}).client.get("/data/public/x").text == "ok"
    )


def test_a_request_outside_the_time_window_is_refused(session):
    s = session(conditions={"time_window": window(1, -1)})
    assert_refused(s.client.get("/data/public/x"), "outside_time_window")
    assert not s.reached


def test_a_reply_over_the_size_is_withheld(session):
    s = session(conditions={"max_response_size_bytes": 100})
    s.answer = lambda exchange: exchange.reply(b"x" * int(exchange.path.split("/")[-1]))
    assert len(s.client.get("/data/public/100").content) == 100
    assert_refused(s.client.get("/data/public/101"), "response_too_large")
    assert s.client.head("/data/public/101").status_code == 200


@pytest.mark.parametrize("content_type", ["text/event-stream", "text/plain"])
def test_a_stream_over_the_size_is_cut_visibly(session, content_type):
    s = session(conditions={"max_response_size_bytes": 30})
    s.answer = lambda exchange: exchange.stream(ticks(9, 0.02), content_type)
    with s.client.stream("GET", "/data/public/x") as reply:
        text, is_whole = read_until_cut(reply)
    data, _, error = text.partition("event: error")
    assert len(data) <= 30
    assert not is_whole
    assert ("response_too_large" in error) == (content_type == "text/event-stream")


def test_the_callee_needs_the_agreed_transport_on_every_connection(lab):
    agent = lab.server()
    declared = READ | {"preconditions": {"transport": "tls1.3"}}
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], capabilities=[declared])
    old = trusting(lab.pki.ca)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(Exception, match=r"scope_unsatisfiable.*tls1\.3"):
        python_initiator(lab, context=old).shake_hands()
    initiator = python_initiator(lab)
    initiator.shake_hands()
    assert_refused(
        lab.direct("b", old).get("/data/public/x", headers=initiator.headers),
        "out_of_scope",
        "tls1.3",
    )
    assert not agent.seen
    assert initiator.call("/data/public/x").text == "ok"


def test_the_caller_needs_the_agreed_transport_on_every_connection(lab):
    context = lab.pki.server_context()
    responder = python_responder(lab, tls=context)
    responder.party.capabilities = [capability(preconditions={"transport": "tls1.3"})]
    responder.agent = lambda exchange: exchange.reply(headers={"Connection": "close"})
    gate = lab.caller("a", "b")
    assert gate.client.get(lab.origin("b")).text == "ok"
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    # The connections that are already open use TLS 1.3, and each closes after one request.
    replies = [gate.client.get(lab.origin("b")) for _ in range(4)]
    assert_refused(replies[-1], "out_of_scope", "tls1.3")
    assert len(responder.served) == 1 + sum(reply.status_code == 200 for reply in replies)


def test_a_new_session_or_a_reworded_rate_refills_nothing(lab):
    agent = lab.server()
    lab.agent(
        "b",
        agent,
        trust=[lab.pin("a", grant=["*"])],
        capabilities=[READ | {"conditions": {"rate_limit": "2/h"}}],
    )
    initiator, statuses = python_initiator(lab), []
    for rate in ["2/h", "2/h", "2/h", "47/day"]:
        initiator.party.capabilities = [capability(conditions={"rate_limit": rate})]
        initiator.shake_hands()
        statuses.append(initiator.call("/data/public/x").status_code)
    assert (statuses, len(agent.seen)) == ([200, 200, 429, 429], 2)
