"""A2A: the official client and server through two gates, and tasks that outlive their request."""

import asyncio
import contextlib
import json
import threading

import httpx
import pytest
from a2a import types
from a2a.client import ClientConfig, create_client
from a2a.helpers import new_task_from_user_message, new_text_message, new_text_part
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import TaskState
from a2a.utils.errors import A2AError
from rpc import assert_rpc_refused, is_bound, pair_with, request, result, serve
from starlette.applications import Starlette

from lab import eventually
from lab.lab import TASK
from lab.pki import trusting

TASKS = TASK | {"actions": ["execute", "read", "cancel"]}
CARD = "/.well-known/agent-card.json"
SEND = request("SendMessage", message={"messageId": "m"})
WORKING = {"id": "t", "contextId": "x", "status": {"state": "TASK_STATE_WORKING"}}
EVERY_DIALECT = pytest.mark.parametrize(
    "dialect", ["JSONRPC 1.0", "JSONRPC 0.3", "HTTP+JSON 1.0", "HTTP+JSON 0.3"]
)


class Echo(AgentExecutor):
    """Told to "wait", it works until `may_finish`. Told to "ask", it asks for more."""

    def __init__(self):
        self.may_finish, self.is_waiting = threading.Event(), threading.Event()

    async def execute(self, context, event_queue):
        task = TaskUpdater(event_queue, context.task_id, context.context_id)
        text = context.get_user_input()
        if not context.current_task:
            await event_queue.enqueue_event(new_task_from_user_message(context.message))
        if text == "ask":
            return await task.requires_input()
        await task.start_work()
        while text == "wait" and not self.may_finish.is_set():
            self.is_waiting.set()
            await asyncio.sleep(0.01)
        await task.add_artifact([new_text_part(f"echo {text}")])
        await task.complete()

    async def cancel(self, context, event_queue):
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


def official_server(lab, dialect, host="127.0.0.1"):
    (binding, version), echo = dialect.split(), Echo()

    def make_app(origin):
        url = origin.replace("127.0.0.1", host) + "/a2a"
        card = types.AgentCard(
            name="echo",
            description="Repeats what it is told.",
            version="1",
            capabilities={"streaming": True, "extended_agent_card": True},
            supported_interfaces=[
                {"url": url, "protocol_binding": binding, "protocol_version": version}
            ],
        )
        handler = DefaultRequestHandler(echo, InMemoryTaskStore(), card, extended_agent_card=card)
        return Starlette(
            routes=[
                *create_agent_card_routes(card),
                *create_jsonrpc_routes(handler, "/a2a", enable_v0_3_compat=True),
                *create_rest_routes(handler, enable_v0_3_compat=True, path_prefix="/a2a"),
            ]
        )

    server = serve(lab, make_app)
    server.echo = echo
    lab.cleanup.callback(echo.may_finish.set)
    return server


def a2a_pair(lab, server, capability=TASKS, **more):
    return pair_with(
        lab,
        server,
        {"request": ["task-execute"]},
        capabilities=[capability],
        routes=[{"match": "/a2a", "api": "a2a"}],
        **more,
    )


def answering(lab, body):
    return lab.server(lambda exchange: exchange.reply(body))


class Sdk:
    """The official client behind a gate, for a test that is not itself asynchronous."""

    def __init__(self, lab, gate, url, streaming=False, polling=False):
        self.run = lab.cleanup.enter_context(asyncio.Runner()).run
        http = httpx.AsyncClient(proxy=gate.proxy, verify=trusting(gate.ca), timeout=30)
        lab.cleanup.callback(lambda: self.run(http.aclose()))
        config = ClientConfig(
            streaming, polling, http, supported_protocol_bindings=["JSONRPC", "HTTP+JSON"]
        )
        self.client = self.run(create_client(url, config))

    def collect(self, events):
        async def read():
            return [event async for event in events]

        return self.run(read())

    def send(self, text, **ids):
        message = new_text_message(text, role=types.Role.ROLE_USER, **ids)
        return self.collect(self.client.send_message(types.SendMessageRequest(message=message)))

    def state(self, task):
        return self.run(self.client.get_task(types.GetTaskRequest(id=task.id))).status.state

    def cancel(self, task):
        return self.run(self.client.cancel_task(types.CancelTaskRequest(id=task.id))).status.state

    def subscribe(self, task):
        return self.collect(self.client.subscribe(types.SubscribeToTaskRequest(id=task.id)))

    def list(self, **options):
        return self.run(self.client.list_tasks(types.ListTasksRequest(**options)))


def other_peer(lab, pair):
    return Sdk(lab, lab.caller("c", "b", {"request": ["task-execute"]}), pair.url, streaming=True)


@EVERY_DIALECT
@pytest.mark.parametrize("streaming", [False, True])
def test_the_official_client_talks_to_the_official_server(lab, dialect, streaming):
    pair = a2a_pair(lab, official_server(lab, dialect))
    sdk = Sdk(lab, pair.caller, pair.url, streaming)
    events = sdk.send("hello")
    assert "echo hello" in str(events)
    assert len(events) == (4 if streaming else 1)
    eventually(lambda: not is_bound(pair), 5)
    assert sdk.state(events[0].task) == TaskState.TASK_STATE_COMPLETED
    assert {call.headers["atn-peer"] for call in pair.agent.seen} == {lab.id("a")}


@EVERY_DIALECT
@pytest.mark.parametrize("streaming", [False, True])
def test_the_official_client_shows_why_it_was_refused(lab, dialect, streaming):
    pair = a2a_pair(lab, official_server(lab, dialect), TASKS | {"resources": ["task:other"]})
    with pytest.raises(A2AError, match=r"out_of_scope.*task:message"):
        Sdk(lab, pair.caller, pair.url, streaming).send("hello")
    assert [call.path for call in pair.agent.seen] == [CARD]


@EVERY_DIALECT
def test_the_extended_card_names_the_public_url(lab, dialect):
    pair = a2a_pair(lab, official_server(lab, dialect))
    sdk = Sdk(lab, pair.caller, pair.url)
    card = sdk.run(sdk.client.get_extended_agent_card(types.GetExtendedAgentCardRequest()))
    assert {interface.url for interface in card.supported_interfaces} == {f"{pair.url}/a2a"}
    assert len(pair.agent.seen) == 2


def test_a_card_names_the_public_url_and_no_transport_that_the_gate_refuses(lab):
    inner = {"url": "http://localhost:9/a2a", "transport": "JSONRPC"}
    grpc = {"url": "http://localhost:9", "transport": "GRPC"}
    card = {"url": inner["url"], "additionalInterfaces": [inner, grpc]}
    pair = a2a_pair(lab, answering(lab, card))
    url = f"{pair.url}/a2a"
    assert pair.call(CARD).json() == {"url": url, "additionalInterfaces": [inner | {"url": url}]}


def test_a_signed_card_is_left_alone(lab):
    card = {"url": "https://b.test/a2a", "signatures": [{"protected": "e30", "signature": "AA"}]}
    assert a2a_pair(lab, answering(lab, card)).call(CARD).content == json.dumps(card).encode()


def test_a_card_needs_a_session_unless_it_is_public(lab):
    pair = a2a_pair(lab, answering(lab, {"url": "http://localhost:9/a2a"}))
    assert lab.direct("b").get(CARD).headers["ATN-Denied"] == "session_required"
    assert_rpc_refused(lab.direct("b").post("/a2a", json=SEND), "session_required")
    assert not pair.agent.seen
    pair.callee.restart(agent=pair.callee.policy["agent"] | {"public": [f"GET {CARD}"]})
    assert lab.direct("b").get(CARD).json() == {"url": f"{pair.url}/a2a"}


@EVERY_DIALECT
@pytest.mark.parametrize("ending", ["poll", "cancel"])
def test_a_task_keeps_its_capability_in_force_until_it_is_seen_to_end(lab, dialect, ending):
    pair = a2a_pair(lab, official_server(lab, dialect))
    sdk = Sdk(lab, pair.caller, pair.url, polling=True)
    task = sdk.send("wait")[0].task
    eventually(lambda: sdk.state(task) == TaskState.TASK_STATE_WORKING)
    assert is_bound(pair)
    if ending == "cancel":
        assert sdk.cancel(task) == TaskState.TASK_STATE_CANCELED
    else:
        pair.agent.echo.may_finish.set()
        eventually(lambda: sdk.state(task) == TaskState.TASK_STATE_COMPLETED)
    eventually(lambda: not is_bound(pair), 5)


@EVERY_DIALECT
def test_a_subscriber_sees_the_task_end_and_that_lifts_it(lab, dialect):
    pair = a2a_pair(lab, official_server(lab, dialect))
    task = Sdk(lab, pair.caller, pair.url, polling=True).send("wait")[0].task
    sdk = Sdk(lab, pair.caller, pair.url, streaming=True)
    events = sdk.client.subscribe(types.SubscribeToTaskRequest(id=task.id))

    async def follow():
        async for event in events:
            pair.agent.echo.may_finish.set()
            state = event.status_update.status.state
        return state

    assert is_bound(pair)
    assert sdk.run(follow()) == TaskState.TASK_STATE_COMPLETED
    eventually(lambda: not is_bound(pair), 5)


@EVERY_DIALECT
def test_a_task_that_is_given_its_input_is_in_force_again(lab, dialect):
    pair = a2a_pair(lab, official_server(lab, dialect))
    task = Sdk(lab, pair.caller, pair.url).send("ask")[0].task
    eventually(lambda: not is_bound(pair), 5)
    sdk = Sdk(lab, pair.caller, pair.url, polling=True)
    sdk.send("wait", task_id=task.id, context_id=task.context_id)
    assert pair.agent.echo.is_waiting.wait(30)
    assert is_bound(pair)


def test_max_hold_lifts_a_task_that_nobody_asks_about(lab):
    pair = a2a_pair(lab, answering(lab, result({"task": WORKING})), sessions={"max_hold": "4s"})
    assert pair.call("/a2a", "POST", json=SEND).is_success
    assert is_bound(pair)
    eventually(lambda: not is_bound(pair))


def test_a_peer_that_hangs_up_does_not_lift_its_task(lab):
    may_answer, has_answered = threading.Event(), threading.Event()

    def answer(exchange):
        may_answer.wait(60)
        exchange.reply(result({"task": WORKING}))
        has_answered.set()

    pair, body = a2a_pair(lab, lab.server(answer)), json.dumps(SEND)
    with pair.caller.connect() as connection:
        head = f"POST {pair.url}/a2a HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n"
        connection.sendall((head + body).encode())
        eventually(lambda: pair.agent.seen)
    eventually(lambda: pair.callee.events("client_gone"))
    may_answer.set()
    assert has_answered.wait(30)
    eventually(lambda: pair.call("/a2a/tasks/t").is_success, 5)
    assert is_bound(pair)


def test_a_reply_that_the_gate_cannot_read_does_not_lift_the_task(lab):
    def answer(exchange):
        history = [exchange.json()["params"]["message"]]
        exchange.reply(result({"task": WORKING | {"history": history}}))

    # The task's history repeats the message, two levels deeper than the request had it.
    message = {"metadata": json.loads("[" * 123 + "]" * 123)}
    pair = a2a_pair(lab, lab.server(answer))
    with contextlib.suppress(httpx.TransportError):
        pair.call("/a2a", "POST", json=request("SendMessage", message=message))
    assert not pair.agent.seen or is_bound(pair)


def test_a_reply_that_the_gate_cannot_read_is_not_an_empty_success(lab):
    pair = a2a_pair(lab, answering(lab, b'{"jsonrpc": "2.0", "id": 1, "result": {"score": NaN}}'))
    with contextlib.suppress(httpx.TransportError):
        assert pair.call("/a2a", "POST", json=SEND).content
    assert len(pair.agent.seen) == 1


@EVERY_DIALECT
def test_a_task_is_only_for_the_peer_that_started_it(lab, dialect):
    pair = a2a_pair(lab, official_server(lab, dialect))
    task = Sdk(lab, pair.caller, pair.url, polling=True).send("wait")[0].task
    other = other_peer(lab, pair)
    push = types.TaskPushNotificationConfig(task_id=task.id, id="p", url="https://c.test/")
    before = len(pair.agent.seen)
    for attempt in [
        other.state,
        other.cancel,
        other.subscribe,
        lambda task: other.send("more", task_id=task.id),
        lambda task: other.send("more", context_id=task.context_id),
        lambda _: other.run(other.client.create_task_push_notification_config(push)),
    ]:
        with pytest.raises(A2AError, match=r"out_of_scope|403"):
            attempt(task)
    assert len(pair.agent.seen) == before


@pytest.mark.parametrize("dialect", ["JSONRPC 1.0", "HTTP+JSON 1.0"])
def test_a_list_holds_only_the_peers_own_tasks(lab, dialect):
    pair = a2a_pair(lab, official_server(lab, dialect))
    sdk, other = Sdk(lab, pair.caller, pair.url), other_peer(lab, pair)
    mine = sdk.send("mine")[0].task
    other.send("theirs")
    listing = sdk.list()
    assert ([task.id for task in listing.tasks], listing.total_size) == ([mine.id], 1)


def test_a_bare_list_holds_only_the_peers_own_tasks(lab):
    pair = a2a_pair(lab, answering(lab, {"task": WORKING}))
    pair.call("/a2a/v1/message:send", "POST", json={"message": {}})
    pair.agent.answer = lambda exchange: exchange.reply([WORKING | {"id": "theirs"}, WORKING])
    assert pair.call("/a2a/v1/tasks").json() == [WORKING]


def test_ownership_survives_a_restart(lab):
    pair = a2a_pair(lab, answering(lab, result({"task": WORKING})))
    pair.call("/a2a", "POST", json=SEND)
    pair.callee.restart()
    assert pair.call("/a2a/tasks/t").is_success


def test_cancelling_needs_its_own_action(lab):
    pair = a2a_pair(lab, answering(lab, result({"task": WORKING})), TASK)
    pair.call("/a2a", "POST", json=SEND)
    reply = pair.call("/a2a", "POST", json=request("CancelTask", id="t"))
    assert_rpc_refused(reply, "out_of_scope", "not cancel", status=200)
    assert len(pair.agent.seen) == 1


def test_what_is_unknown_or_ambiguous_is_refused(lab):
    pair = a2a_pair(lab, lab.server())
    reply = pair.call("/a2a", "POST", json=request("Reset"))
    assert_rpc_refused(reply, "out_of_scope", "Reset", status=200)
    twice = request("SendMessage", message={"taskId": "", "task_id": "t"})
    assert_rpc_refused(pair.call("/a2a", "POST", json=twice), "malformed", status=200)
    for path, body, code in [
        ("/a2a", [SEND, request("Reset", 2)], "out_of_scope"),
        ("/a2a/message:send", request("CancelTask"), "malformed"),
        ("/a2a/admin", SEND, "out_of_scope"),
    ]:
        assert pair.call(path, "POST", json=body).headers["ATN-Denied"] == code
    assert not pair.agent.seen


def test_a_rest_client_can_read_a_refusal_of_its_body(lab):
    pair = a2a_pair(lab, lab.server())
    reply = pair.call("/a2a/message:send", "POST", content='{"message": {}, "message": {}}')
    assert not pair.agent.seen
    assert "malformed" in reply.json()["error"]["message"]


@EVERY_DIALECT
def test_an_egress_rule_reaches_an_agent_that_is_no_peer(lab, dialect):
    at = f"site.test:{official_server(lab, dialect, 'site.test').port}"
    gate = lab.gate(egress={"allow": [{"to": at, "api": "a2a"}]})
    assert "echo hello" in str(Sdk(lab, gate, f"http://{at}", streaming=True).send("hello"))


def test_a_call_to_an_agent_that_is_no_peer_is_a_sub_invocation(lab):
    far = answering(lab, result({}))
    at = f"site.test:{far.port}"
    pair = lab.pair(
        capabilities=[TASK | {"external_calls": "free"}],
        peer={"request": ["task-execute"]},
        egress={"allow": [{"to": at, "api": "a2a"}]},
    )
    with pair.in_force():
        reply = pair.callee.client.post(f"http://{at}/", json=SEND)
    assert_rpc_refused(reply, "sub_invocation_forbidden", status=200)
    assert not far.seen
    assert pair.callee.client.post(f"http://{at}/", json=SEND).json() == result({})
