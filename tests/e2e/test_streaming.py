"""SSE, WebSocket, gRPC and large bodies, through one gate and through two."""

import hashlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest
from checks import read_until_cut
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

from lab import eventually
from lab.lab import TASK
from lab.pki import trusting

ANYTHING = [
    {"match": "/{rest...}", "capability": "task-execute", "action": "execute", "resource": "task:x"}
]


def reach(lab, path, port, **capability):
    """A gate for the client, and the authority at which it finds the server on `port`."""
    if path == "peer":
        upstream = SimpleNamespace(port=port)
        trust = [lab.pin("a", grant=["*"])]
        lab.agent("b", upstream, trust=trust, capabilities=[TASK | capability], routes=ANYTHING)
        return lab.caller("a", "b"), f"b.test:{lab.ports['b']}"
    return lab.gate(egress={"allow": [f"site.test:{port}"]}), f"site.test:{port}"


@pytest.fixture(params=["http", "https", "h2", "peer"])
def route(lab, request):
    path = request.param
    server = lab.server(tls=path in ("https", "h2"))
    gate, at = reach(lab, path, server.port)
    with gate.new_client(
        http2=path == "h2", base_url=f"{'http' if path == 'http' else 'https'}://{at}"
    ) as client:
        yield SimpleNamespace(server=server, client=client)


def test_each_event_arrives_before_the_next_is_sent(route):
    received = threading.Semaphore(0)

    def events():
        for number in range(3):
            yield b"data: %d\n\n" % number
            assert received.acquire(timeout=30)

    route.server.answer = lambda exchange: exchange.stream(events())
    lines = []
    with route.client.stream("GET", "/") as reply:
        for line in filter(None, reply.iter_lines()):
            lines.append(line)
            received.release()
    assert lines == ["data: 0", "data: 1", "data: 2"]


def test_a_stream_that_breaks_does_not_pass_for_whole(route):
    def events():
        yield b"data: 0\n\n"
        raise ConnectionError

    route.server.answer = lambda exchange: exchange.stream(events())
    with route.client.stream("GET", "/") as reply:
        text, is_whole = read_until_cut(reply)
    assert text.startswith("data: 0\n\nevent: error\n")
    assert not is_whole


@pytest.mark.parametrize("chunked", [False, True])
def test_large_bodies_pass_both_ways(route, chunked):
    body = os.urandom(24 << 20)
    pieces = [body[at : at + (1 << 20)] for at in range(0, len(body), 1 << 20)]
    route.server.answer = lambda e: e.stream([e.body], "x/y") if chunked else e.reply(e.body)
    reply = route.client.put("/", content=iter(pieces) if chunked else body)
    assert hashlib.sha256(reply.content).digest() == hashlib.sha256(body).digest()


def test_an_upload_is_not_held_back_until_its_end(route):
    def pieces():
        yield b"x" * 100_000
        eventually(lambda: route.server.seen)
        yield b"y"

    assert route.client.post("/", content=pieces()).text == "ok"
    assert len(route.server.seen[0].body) == 100_001


@pytest.mark.parametrize("status", [200, 204, 304])
def test_a_reply_without_a_body_leaves_the_connection_usable(route, status):
    route.server.answer = lambda exchange: exchange.reply(b"", status)
    assert [route.client.get("/").status_code for _ in range(2)] == [status, status]


def websocket_server(lab, tls):
    def greet_and_echo(socket):
        socket.send("hello")
        for message in socket:
            socket.send(message)

    server = serve(
        greet_and_echo, "127.0.0.1", 0, ssl=lab.pki.server_context() if tls else None, max_size=None
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.cleanup.callback(server.shutdown)
    return server.socket.getsockname()[1]


def open_websocket(gate, at, secure=True):
    tls = trusting(gate.ca) if secure else None
    return connect(
        f"{'wss' if secure else 'ws'}://{at}/",
        proxy=gate.proxy,
        ssl=tls,
        max_size=None,
        compression=None,
    )


@pytest.mark.parametrize("path", ["http", "https", "peer"])
def test_a_websocket_carries_messages_both_ways(lab, path):
    gate, at = reach(lab, path, websocket_server(lab, path == "https"))
    with open_websocket(gate, at, secure=path != "http") as socket:
        assert socket.recv(30) == "hello"
        for message in ["one", os.urandom(3 << 20)]:
            socket.send(message)
            assert socket.recv(30) == message
        with pytest.raises(InvalidStatus, match="403"), open_websocket(gate, "other.test"):
            pass


def test_a_websocket_is_held_to_the_response_size(lab):
    conditions = {"max_response_size_bytes": 1000}
    gate, at = reach(lab, "peer", websocket_server(lab, False), conditions=conditions)
    with open_websocket(gate, at) as socket:
        assert socket.recv(30) == "hello"
        socket.send("x" * 2000)
        with pytest.raises(ConnectionClosed):
            socket.recv(30)


def grpc_server(lab, tls):
    def echo(requests, context):
        yield from requests
        context.set_trailing_metadata([("seen", "all")])

    def fail(request, context):
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")

    methods = {
        "Echo": grpc.stream_stream_rpc_method_handler(echo),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
    }
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("t.T", methods)]
    )
    if tls:
        pair = (lab.pki.key.read_bytes(), lab.pki.cert.read_bytes())
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    lab.cleanup.callback(server.stop, None)
    return port


def grpc_channel(gate, at, secure=True):
    options = [("grpc.http_proxy", gate.proxy)]
    if secure:
        return grpc.secure_channel(at, grpc.ssl_channel_credentials(gate.ca.read_bytes()), options)
    return grpc.insecure_channel(at, options)


@pytest.mark.parametrize("path", ["http", "https", "peer"])
def test_grpc_streams_both_ways_with_trailers_and_errors(lab, path):
    gate, at = reach(lab, path, grpc_server(lab, path == "https"))
    messages, answered = [b"one", os.urandom(2 << 20), b"three"], threading.Semaphore(0)

    def in_turn():
        for message in messages:
            yield message
            assert answered.acquire(timeout=30)

    with grpc_channel(gate, at, secure=path != "http") as channel:
        call = channel.stream_stream("/t.T/Echo")(in_turn(), timeout=60)
        assert [(reply, answered.release())[0] for reply in call] == messages
        assert ("seen", "all") in call.trailing_metadata()
        with pytest.raises(grpc.RpcError) as failure:
            channel.unary_unary("/t.T/Fail")(b"", timeout=60)
    assert (failure.value.code(), failure.value.details()) == (
        grpc.StatusCode.NOT_FOUND,
        "no such thing",
    )


def test_a_grpc_client_is_told_why_it_was_refused(lab):
    with (
        grpc_channel(lab.gate(), "site.test:443") as channel,
        pytest.raises(grpc.RpcError) as failure,
    ):
        channel.unary_unary("/t.T/Fail")(b"", timeout=60)
    assert failure.value.code() == grpc.StatusCode.PERMISSION_DENIED
    assert "destination_not_listed" in failure.value.details()
