"""MCP: the official clients and server through two gates, and what the gates read in between."""

import asyncio
import base64
import json
import os
import subprocess

import httpx2
import pytest
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context, MCPServer
from mcp.server.transport_security import TransportSecuritySettings
from rpc import assert_rpc_refused, is_bound, pair_with, request, result, serve

from lab import BINARY, eventually
from lab.gate import ROOT
from lab.lab import READ, TASK
from lab.pki import trusting

TOOLS = TASK | {"actions": ["execute", "read", "cancel"], "resources": ["task:search", "task:note"]}
DOCS = READ | {"resources": ["resource:docs://public/*", "prompt:greet"]}
ROUTE = {"match": "/mcp", "api": "mcp", "effects": {"search": "read_only"}}
LISTING = result({"tools": [{"name": "search"}, {"name": "erase"}], "cacheScope": "public"})
EVERY_MODE = pytest.mark.parametrize("mode", ["legacy", "auto"])


def official_server(lab, **options):
    server = MCPServer("library")

    @server.tool()
    async def search(text: str, context: Context) -> str:
        await context.report_progress(1, 2)
        return f"found {text}"

    @server.tool()
    def note(text: str) -> str:
        return "noted"

    @server.tool()
    def erase(text: str) -> str:
        return "gone"

    @server.resource("docs://{shelf}/{name}")
    def document(shelf: str, name: str) -> str:
        return f"text of {name}"

    @server.prompt()
    def greet() -> str:
        return "hello"

    return serve(lab, lambda _: server.streamable_http_app(**options))


def mcp_pair(lab, agent=None, tools=TOOLS, **more):
    agent = agent or lab.server(lambda exchange: exchange.reply(result({})))
    return pair_with(lab, agent, capabilities=[DOCS, tools], routes=[ROUTE], **more)


def talk(gate, url, work, mode="auto"):
    async def run():
        async with (
            httpx2.AsyncClient(proxy=gate.proxy, verify=trusting(gate.ca), timeout=30) as http,
            Client(streamable_http_client(url, http_client=http), mode=mode) as client,
        ):
            return await work(client)

    return asyncio.run(run())


async def search_but_not_erase(client):
    assert (await client.call_tool("search", {"text": "x"})).content[0].text == "found x"
    with pytest.raises(MCPError, match=r"out_of_scope.*erase"):
        await client.call_tool("erase", {"text": "x"})
    return client.protocol_version, [tool.name for tool in (await client.list_tools()).tools]


@pytest.fixture(params=["caller", "callee"])
def judged(request, lab):
    """A pair, and a way to post to it such that the named gate is the first to read the body."""
    # Routes that say nothing of MCP keep the caller's gate from reading it.
    blind = [
        {"match": "/mcp", "capability": "task-execute", "action": "read", "resource": "task:note"}
    ]
    pair = mcp_pair(lab, peer={"routes": blind} if request.param == "callee" else None)

    def post(body, headers=None):
        content = body if isinstance(body, str) else json.dumps(body)
        headers = {"Content-Type": "application/json", **(headers or {})}
        reply = pair.call("/mcp", "POST", content=content, headers=headers)
        if "ATN-Denied" in reply.headers:
            eventually(lambda: getattr(pair, request.param).events("decision", verdict="refuse"))
        return reply

    return pair, post


@pytest.mark.parametrize("json_response", [False, True])
@pytest.mark.parametrize(("mode", "version"), [("legacy", "2025-11-25"), ("auto", "2026-07-28")])
def test_the_python_client_sees_and_calls_only_the_tools_in_scope(
    lab, mode, version, json_response
):
    pair = mcp_pair(lab, official_server(lab, json_response=json_response))
    outcome = talk(pair.caller, f"{pair.url}/mcp", search_but_not_erase, mode)
    assert outcome == (version, ["search", "note"])
    assert not pair.agent.saw("erase")
    assert {call.headers["atn-peer"] for call in pair.agent.seen} == {lab.id("a")}


@pytest.mark.parametrize("json_response", [False, True])
def test_the_node_client_sees_and_calls_only_the_tools_in_scope(lab, json_response):
    pair = mcp_pair(lab, official_server(lab, json_response=json_response))
    pair.caller.kill()
    script = [ROOT / "tests/node/client.mjs", f"{pair.url}/mcp", "search", "erase"]
    done = subprocess.run(
        [BINARY, "run", "-p", pair.caller.file, "--", "node", *script],
        env={"PATH": os.environ["PATH"], "XDG_STATE_HOME": str(lab.folder / "state")},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, done.stderr
    outcome = json.loads(done.stdout)
    assert outcome["tools"] == ["search", "note"]
    assert outcome["calls"]["search"] == "found x"
    assert "atn-gate: out_of_scope" in outcome["calls"]["erase"]
    assert not pair.agent.saw("erase")


@EVERY_MODE
def test_resources_and_prompts_answer_to_data_read(lab, mode):
    async def work(client):
        assert (await client.read_resource("docs://public/a")).contents[0].text == "text of a"
        assert (await client.get_prompt("greet")).messages[0].content.text == "hello"
        with pytest.raises(MCPError, match="out_of_scope"):
            await client.read_resource("docs://secret/a")
        with pytest.raises(MCPError, match="out_of_scope"):
            await client.get_prompt("secret")

    pair = mcp_pair(lab, official_server(lab))
    talk(pair.caller, f"{pair.url}/mcp", work, mode)
    assert not pair.agent.saw("secret")


@EVERY_MODE
def test_progress_reaches_the_client(lab, mode):
    pair, steps = mcp_pair(lab, official_server(lab)), []

    async def step(progress, total, message):
        steps.append((progress, total))

    async def work(client):
        await client.call_tool("search", {"text": "x"}, progress_callback=step)

    talk(pair.caller, f"{pair.url}/mcp", work, mode)
    assert steps == [(1, 2)]


def test_a_tool_whose_effect_is_too_great_is_hidden_and_refused(lab):
    async def work(client):
        with pytest.raises(MCPError, match="effect_exceeded"):
            await client.call_tool("note", {"text": "x"})
        return [tool.name for tool in (await client.list_tools()).tools]

    # The caller's own routes, since a peer's word cannot lower an effect.
    read_only = TOOLS | {"effects": "read_only"}
    pair = mcp_pair(lab, official_server(lab), read_only, peer={"routes": [ROUTE]})
    assert talk(pair.caller, f"{pair.url}/mcp", work) == ["search"]
    assert not pair.agent.saw("note")


def test_a_read_only_tool_can_be_called_under_a_read_only_capability(lab):
    pair = mcp_pair(lab, tools=TOOLS | {"effects": "read_only"}, peer={"routes": [ROUTE]})
    assert pair.call("/mcp", "POST", json=request("tools/call", name="search")).json() == result({})


def test_a_tool_that_is_listed_can_be_called(lab):
    agent = lab.server(lambda exchange: exchange.reply(LISTING))
    pair = mcp_pair(lab, agent, TOOLS | {"effects": "read_only"})
    listed = pair.call("/mcp", "POST", json=request("tools/list")).json()["result"]["tools"]
    called = pair.call("/mcp", "POST", json=request("tools/call", name="search"))
    assert called.is_success == ({"name": "search"} in listed)


@EVERY_MODE
def test_an_egress_rule_limits_the_tools_of_a_server_that_is_no_peer(lab, mode):
    any_host = TransportSecuritySettings(enable_dns_rebinding_protection=False)
    server = official_server(lab, transport_security=any_host)
    at = f"site.test:{server.port}"
    gate = lab.gate(egress={"allow": [{"to": at, "api": "mcp", "tools": ["sea*"]}]})
    assert talk(gate, f"http://{at}/mcp", search_but_not_erase, mode)[1] == ["search"]
    assert not server.saw("erase")


def test_an_egress_rule_for_mcp_does_not_open_the_hosts_other_endpoints(lab):
    server = lab.server()
    at = f"site.test:{server.port}"
    gate = lab.gate(egress={"allow": [{"to": at, "api": "mcp", "tools": ["search"]}]})
    assert "ATN-Denied" in gate.client.delete(f"http://{at}/api/documents/1").headers
    assert not server.seen


def test_every_member_of_a_batch_is_judged(judged):
    pair, post = judged
    search, erase = request("tools/call", name="search"), request("tools/call", 2, name="erase")
    reply = post([search, erase])
    assert (reply.status_code, reply.headers["ATN-Denied"]) == (403, "out_of_scope")
    assert [(answer["id"], "erase" in answer["error"]["message"]) for answer in reply.json()] == [
        (1, True),
        (2, True),
    ]
    assert not pair.agent.seen
    assert post([search, request("ping", 2)]).is_success


def test_each_member_of_a_batch_counts_against_the_rate(lab):
    pair = mcp_pair(lab, tools=TOOLS | {"conditions": {"rate_limit": "2/min"}})
    batch = [request("tools/call", number, name="search") for number in range(3)]
    assert pair.call("/mcp", "POST", json=batch).headers["ATN-Denied"] == "rate_limited"
    assert not pair.agent.seen


def test_a_body_that_could_be_read_in_two_ways_is_refused(judged):
    pair, post = judged
    for members in [
        '"method": "tools/call", "params": {"name": "erase", "name": "search"}',
        '"method": "tools/call", "params": {"name": "search", "n\\u0061me": "erase"}',
        '"method": "tools/call", "params": {"name": "search", "Name": "erase"}',
        '"method": "tools/call", "method": "ping", "params": {"name": "erase"}',
        '"Method": "tools/call", "params": {"name": "erase"}',
        '"method": "tools/call", "params": ["erase"]',
        '"method": "resources/read", "params": {"uri": "docs://public/../secret/a"}',
        '"method": "resources/read", "params": {"uri": "docs://public/%2e%2e/secret/a"}',
    ]:
        assert_rpc_refused(post(f'{{"jsonrpc": "2.0", "id": 1, {members}}}'), "malformed")
    assert not pair.agent.seen


def test_a_header_that_contradicts_the_body_is_refused(judged):
    pair, post = judged
    version = {"io.modelcontextprotocol/protocolVersion": "2026-07-28"}
    call = request("tools/call", name="search", _meta=version)

    def wrapped(name):
        return f"=?base64?{base64.b64encode(name).decode()}?="

    for name, value in [
        ("Mcp-Method", "ping"),
        ("Mcp-Name", "erase"),
        ("Mcp-Name", wrapped(b"erase")),
        ("Mcp-Protocol-Version", "2025-03-26"),
    ]:
        assert_rpc_refused(post(call, {name: value}), "malformed", name.lower())
    assert not pair.agent.seen
    assert post(call, {"Mcp-Method": "tools/call", "Mcp-Name": wrapped(b"search")}).is_success


def test_a_body_in_another_charset_is_refused(judged):
    pair, post = judged
    reply = post(request("ping"), {"Content-Type": "application/json; charset=utf-7"})
    assert reply.headers.get("ATN-Denied") == "malformed"
    assert not pair.agent.seen


def test_an_unknown_method_is_refused(judged):
    pair, post = judged
    assert_rpc_refused(post(request("admin/reset")), "out_of_scope", "admin/reset")
    assert not pair.agent.seen


def test_a_subscription_is_judged_by_the_resources_that_it_names(judged):
    pair, post = judged
    wanted = {"resourceSubscriptions": ["docs://public/a", "docs://secret/a"]}
    assert_rpc_refused(post(request("subscriptions/listen", notifications=wanted)), "out_of_scope")
    assert not pair.agent.seen


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_shortened_list_is_not_for_shared_caches(judged, is_stream):
    pair, post = judged
    event = f"id: 7\r\ndata: {json.dumps(LISTING)}\r\n\r\n".encode()
    pair.agent.answer = lambda e: (
        e.stream([event[:30], event[30:]]) if is_stream else e.reply(LISTING)
    )
    before, _, data = post(request("tools/list")).text.rpartition("data: ")
    assert json.loads(data) == result({"tools": [{"name": "search"}], "cacheScope": "private"})
    assert before.strip() == ("id: 7" if is_stream else "")


def test_tools_are_hidden_on_a_resumed_stream_too(lab):
    event = f"id: 8\ndata: {json.dumps(LISTING)}\n\n".encode()
    pair = mcp_pair(lab, lab.server(lambda exchange: exchange.stream([event])))
    text = pair.call("/mcp", headers={"Last-Event-ID": "7", "Accept": "text/event-stream"}).text
    assert "search" in text
    assert "erase" not in text


def test_housekeeping_needs_a_session(lab):
    pair = mcp_pair(lab)
    assert_rpc_refused(lab.direct("b").post("/mcp", json=request("initialize")), "session_required")
    assert not pair.agent.seen


@pytest.mark.parametrize(
    ("method", "binds"), [("initialize", False), ("tools/list", False), ("tools/call", True)]
)
def test_housekeeping_puts_nothing_in_force(lab, method, binds):
    pair = mcp_pair(lab)
    pair.agent.answer = lambda exchange: exchange.reply(result({"bound": is_bound(pair)}))
    reply = pair.call("/mcp", "POST", json=request(method, name="search"))
    assert reply.json() == result({"bound": binds})


def start_task(lab):
    pair = mcp_pair(lab)

    def ask(method, answer, **params):
        pair.agent.answer = lambda exchange: exchange.reply(result(answer))
        assert pair.call("/mcp", "POST", json=request(method, **params)).json() == result(answer)

    ask("tools/call", {"task": {"taskId": "t", "status": "working"}}, name="search", task={})
    ask("tasks/get", {"taskId": "t", "status": "working"}, taskId="t")
    assert is_bound(pair)
    return pair, ask


@pytest.mark.parametrize(
    ("method", "answer"),
    [
        ("tasks/get", {"taskId": "t", "status": "completed"}),
        ("tasks/cancel", {"taskId": "t", "status": "cancelled"}),
        ("tasks/result", {"content": []}),
    ],
)
def test_a_task_keeps_its_capability_in_force_until_it_is_seen_to_end(lab, method, answer):
    pair, ask = start_task(lab)
    ask(method, answer, taskId="t")
    eventually(lambda: not is_bound(pair), 5)


def test_a_task_is_only_for_the_peer_that_started_it(lab):
    pair, _ = start_task(lab)
    other, before = lab.caller("c", "b").client, len(pair.agent.seen)
    for method in ("tasks/get", "tasks/result", "tasks/update", "tasks/cancel"):
        reply = other.post(f"{pair.url}/mcp", json=request(method, taskId="t"))
        assert_rpc_refused(reply, "out_of_scope", "did not start")
    assert len(pair.agent.seen) == before
    pair.agent.answer = lambda exchange: exchange.reply(result({"tasks": [{"taskId": "t"}]}))
    assert other.post(f"{pair.url}/mcp", json=request("tasks/list")).json() == result({"tasks": []})
