"""The parts of MCP that lie beside its endpoint: logging in, and the old HTTP+SSE transport."""

import asyncio
import json
import queue
import threading
from urllib.parse import parse_qs, urlsplit

import httpx2
import pytest
from checks import assert_refused, python_initiator
from mcp import Client, MCPError
from mcp.client.auth import OAuthClientProvider
from mcp.client.sse import sse_client
from mcp.server.mcpserver import MCPServer
from mcp.server.transport_security import TransportSecuritySettings
from mcp.shared.auth import AuthorizationCodeResult, OAuthClientMetadata
from rpc import assert_rpc_refused, is_bound, pair_with, request, result, serve

from lab import eventually
from lab.lab import TASK
from lab.pki import trusting

SEARCH = TASK | {"resources": ["task:search"]}
OLD_ROUTE = {"match": "/sse", "api": "mcp"}


def old_server(lab):
    server = MCPServer("library")
    for name in ("search", "erase"):
        server.tool(name)(lambda: "done")
    any_host = TransportSecuritySettings(enable_dns_rebinding_protection=False)
    return serve(lab, lambda _: server.sse_app(transport_security=any_host))


def assert_only_search_works(gate, url):
    def through_gate(**options):
        return httpx2.AsyncClient(proxy=gate.proxy, verify=trusting(gate.ca), **options)

    async def run():
        async with Client(
            sse_client(url, httpx_client_factory=through_gate), mode="legacy"
        ) as client:
            assert [tool.name for tool in (await client.list_tools()).tools] == ["search"]
            assert (await client.call_tool("search", {})).content[0].text == "done"
            with pytest.raises(MCPError, match="erase"):
                await asyncio.wait_for(client.call_tool("erase", {}), 20)
            assert (await client.call_tool("search", {})).content[0].text == "done"

    asyncio.run(run())


@pytest.mark.parametrize(("path", "is_host_open"), [("/sse", False), ("", False), ("/sse", True)])
def test_the_official_client_is_held_to_tools_on_the_old_transport(lab, path, is_host_open):
    server = old_server(lab)
    at = f"site.test:{server.port}"
    allow = [{"to": at + path, "api": "mcp", "tools": ["search"]}, *[at] * is_host_open]
    assert_only_search_works(lab.gate(egress={"allow": allow}), f"http://{at}/sse")
    assert not server.saw("erase")


def test_and_to_its_session_through_two_gates(lab):
    pair = pair_with(
        lab,
        old_server(lab),
        capabilities=[SEARCH],
        routes=[OLD_ROUTE],
        peer={"request": ["task-execute"]},
    )
    for url in (pair.url, pair.url.replace("https", "http")):
        assert_only_search_works(pair.caller, f"{url}/sse")
    assert not pair.agent.saw("erase")


def test_an_old_stream_is_its_peers_and_binds_the_agent_until_every_answer_has_come(lab):
    events = queue.Queue()

    def answer(exchange):
        if exchange.method == "GET":
            return exchange.stream(iter(events.get, None))
        exchange.reply(b"Accepted", 202)

    small = SEARCH | {"conditions": {"max_response_size_bytes": 200}}
    pair = pair_with(lab, lab.server(answer), capabilities=[small], routes=[OLD_ROUTE])
    lab.cleanup.callback(events.put, None)
    owner, thief = (python_initiator(lab, name) for name in "ac")
    for peer in (owner, thief):
        peer.shake_hands(capability_ids=["task-execute"])
    call, endpoint = request("tools/call", name="search"), "/messages?id=1"
    with owner.client.stream("GET", "/sse", headers=owner.headers) as stream:
        data = (line[6:] for line in stream.iter_lines() if line.startswith("data: "))

        def send_event(text, name="message"):
            events.put(f"event: {name}\ndata: {text}\n\n".encode())
            assert next(data) == text

        send_event(endpoint, "endpoint")
        for peer, target in [
            (thief, endpoint),
            (thief, endpoint + "&x"),
            (owner, "/messages?id=2"),
        ]:
            assert_rpc_refused(peer.call(target, "POST", json=call), "out_of_scope")
        assert len(pair.agent.seen) == 1
        # The ping has the call's id, and is answered first.
        for message in (call, request("ping")):
            assert owner.call(endpoint, "POST", json=message).status_code == 202
        assert pair.agent.seen[-1].path == endpoint
        send_event(json.dumps(result({})))
        assert is_bound(pair)
        events.put(f"data: {json.dumps(result({'text': 'x' * 200}))}\n\n".encode())
        assert "response_too_large" in json.loads(next(data))["error"]["message"]
        eventually(lambda: not is_bound(pair))


def test_an_announced_endpoint_takes_no_other_rules_path_and_no_other_query(lab):
    done = threading.Event()

    def answer(exchange):
        def events():
            yield f"event: endpoint\ndata: {announced[exchange.path]}\n\n".encode()
            done.wait(60)

        exchange.stream(events()) if exchange.method == "GET" else exchange.reply(b"", 202)

    server, announced = lab.server(answer), {"/a/sse": "/messages?id=a", "/c/sse": "/b/mcp"}
    at = f"http://site.test:{server.port}"
    allow = [{"to": at + path, "api": "mcp"} for path in announced]
    gate = lab.gate(egress={"allow": [*allow, {"to": f"{at}/b/mcp", "api": "mcp", "tools": []}]})
    streams = [
        lab.cleanup.enter_context(gate.client.stream("GET", at + path)).iter_lines()
        for path in announced
    ]
    lab.cleanup.callback(done.set)
    assert [next(lines) for lines in streams] == ["event: endpoint"] * 2
    call = request("tools/call", name="erase")
    for target in ("/b/mcp", "/messages?id=b"):
        assert_rpc_refused(gate.client.post(at + target, json=call), "out_of_scope")
    assert len(server.seen) == 2
    assert gate.client.post(f"{at}/messages?id=a", json=call).status_code == 202


class Storage:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


def protected(lab, issuer_host="site.test", path="/mcp"):
    """A server that wants a token, and a gate that lists only `path`."""

    def answer(exchange):
        at = f"https://{exchange.headers['Host']}"
        match exchange.path.split("?")[0]:
            case "/.well-known/oauth-protected-resource/mcp":
                exchange.reply({"resource": url, "authorization_servers": [issuer]})
            case "/.well-known/oauth-authorization-server/tenant":
                names = {"authorization": "consent", "registration": "clients", "token": "token"}
                endpoints = {f"{name}_endpoint": f"{at}/oauth/{end}" for name, end in names.items()}
                supported = {
                    "code_challenge_methods_supported": ["S256"],
                    "response_types_supported": ["code"],
                }
                exchange.reply({"issuer": issuer, **endpoints, **supported})
            case "/oauth/clients":
                exchange.reply(exchange.json() | {"client_id": "c"}, 201)
            case "/oauth/token":
                exchange.reply({"access_token": "t", "token_type": "Bearer"})
            case "/mcp" if exchange.headers["Authorization"] == "Bearer t":
                exchange.reply(result({}))
            case _:
                metadata = f"{at}/.well-known/oauth-protected-resource/mcp"
                exchange.reply(
                    b"", 401, {"WWW-Authenticate": f'Bearer resource_metadata="{metadata}"'}
                )

    server = lab.server(answer, tls=True)
    url, issuer = (
        f"https://site.test:{server.port}/mcp",
        f"https://{issuer_host}:{server.port}/tenant",
    )
    rule = {"to": f"site.test:{server.port}{path}", "api": "mcp", "tools": ["search"]}
    return server, lab.gate(egress={"allow": [rule]}), url


def log_in(gate, url):
    asked = {}

    async def open_browser(page):
        asked.update(parse_qs(urlsplit(page).query))

    async def consent():
        return AuthorizationCodeResult(code="c", state=asked["state"][0])

    async def run():
        metadata = OAuthClientMetadata(redirect_uris=["http://localhost:1/back"])
        auth = OAuthClientProvider(url, metadata, Storage(), open_browser, consent)
        async with httpx2.AsyncClient(
            proxy=gate.proxy, verify=trusting(gate.ca), auth=auth
        ) as http:
            return await http.post(url, json=request("tools/call", name="search"))

    return asyncio.run(run())


@pytest.mark.parametrize("path", ["/mcp", ""])
def test_the_official_client_logs_in_and_a_login_opens_nothing_else(lab, path):
    server, gate, url = protected(lab, path=path)
    token, form = url.replace("/mcp", "/oauth/token"), {"grant_type": "refresh_token"}
    assert "ATN-Denied" in gate.client.post(token, data=form).headers
    assert not server.seen
    assert log_in(gate, url).json() == result({})
    assert gate.client.post(token, data=form).json()["access_token"] == "t"
    before = len(server.seen)
    for reply in [
        gate.client.post(token, json=request("tools/call", name="erase") | form),
        gate.client.post(token + "s", data=form),
        gate.client.put(token, data=form),
    ]:
        assert "ATN-Denied" in reply.headers
    assert len(server.seen) == before


def test_an_issuer_that_only_the_server_names_must_have_a_public_address(lab):
    server, gate, url = protected(lab, "other.test")
    metadata = f"https://other.test:{server.port}/.well-known/oauth-authorization-server/tenant"
    assert_refused(gate.client.get(metadata), "destination_not_listed")
    resource = url.replace("/mcp", "/.well-known/oauth-protected-resource/mcp")
    assert gate.client.get(resource, headers={"X-Forwarded-Host": "evil.test"}).is_success
    assert "X-Forwarded-Host" not in server.seen[0].headers
    assert_refused(gate.client.get(metadata), "private_address")
    assert len(server.seen) == 1


@pytest.mark.parametrize(
    ("value", "passes"), [("eu", True), ("7", True), ("=?base64?w6k=?=", True), ("us", False)]
)
def test_a_mirrored_argument_must_be_in_the_body(lab, value, passes):
    server = lab.server(lambda exchange: exchange.reply(result({})))
    url = f"http://site.test:{server.port}/mcp"
    gate = lab.gate(egress={"allow": [{"to": url, "api": "mcp"}]})
    call = request(
        "tools/call", name="search", arguments={"region": "eu", "in": {"n": 7, "s": "é"}}
    )
    reply = gate.client.post(url, json=call, headers={"Mcp-Param-Region": value})
    assert (reply.status_code, len(server.seen)) == ((200, 1) if passes else (400, 0))
