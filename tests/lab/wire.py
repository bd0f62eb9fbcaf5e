"""HTTP/1 and HTTP/2 ends that send exactly what they are given, and note exactly what they get."""

import contextlib
import http.client
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import h2.config
import h2.connection
import h2.events
import h2.exceptions

Fields = list[tuple[bytes, bytes]]


@dataclass
class Message:
    """`start` is a method and a target, or a status."""

    start: tuple[bytes, ...]
    fields: Fields = field(default_factory=list)
    body: bytes = b""
    is_chunked: bool = field(default=False, compare=False)


class RefusedStream(Exception):
    pass


def _framed(message: Message) -> bytes:
    head = b"".join(b"%s: %s\r\n" % pair for pair in message.fields)
    if not message.is_chunked:
        return head + b"\r\n" + message.body
    pieces = [message.body[at : at + 7000] for at in range(0, len(message.body), 7000)]
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in [*pieces, b""])
    return head + b"Transfer-Encoding: chunked\r\n\r\n" + chunks


def _read(source: BinaryIO, body: str) -> Message:
    """`body` is "none", "framed", or "any" if it may also run to the connection's end."""
    if not (line := source.readline()):
        raise http.client.RemoteDisconnected("the other end hung up")
    message = Message(tuple(line.split(b" ")[:2]))
    while line := source.readline().rstrip(b"\r\n"):
        name, value = line.split(b":", 1)
        message.fields.append((name, value.strip(b" ")))
    named = {name.lower(): value for name, value in message.fields}
    if body == "none" or message.start[1] in (b"204", b"304"):
        return message
    if b"transfer-encoding" in named:
        while size := int(source.readline(), 16):
            message.body += source.read(size + 2)[:-2]
        source.readline()
    elif b"content-length" in named or body == "any":
        message.body = source.read(int(named.get(b"content-length", -1)))
    return message


class Http1:
    def __init__(self, connection: socket.socket, host: str, version: str = "1.1") -> None:
        self.connection, self.source = connection, connection.makefile("rb")
        self.opening = f"HTTP/{version}\r\nHost: {host}\r\n".encode()

    def send(self, request: Message) -> Message:
        self.connection.sendall(b" ".join([*request.start, self.opening]) + _framed(request))
        reply = _read(self.source, "none" if request.start[0] == b"HEAD" else "any")
        reply.start = reply.start[1:]
        return reply


class Http2:
    """Either end of a connection that carries one stream at a time."""

    def __init__(self, connection: socket.socket, host: str = "") -> None:
        settings = h2.config.H2Configuration(
            client_side=bool(host),
            validate_outbound_headers=False,
            validate_inbound_headers=False,
            normalize_inbound_headers=False,
        )
        self.connection, self.host = connection, host.encode()
        self.state = h2.connection.H2Connection(settings)
        self.state.initiate_connection()
        self.events: list[h2.events.Event] = []

    def flush(self) -> None:
        self.connection.sendall(self.state.data_to_send())

    def _receive(self) -> None:
        self.flush()
        if not (data := self.connection.recv(1 << 16)):
            raise http.client.RemoteDisconnected("the other end hung up")
        self.events += self.state.receive_data(data)

    def read(self) -> tuple[int, Message]:
        message = Message(())
        while True:
            while not self.events:
                self._receive()
            match self.events.pop(0):
                case (
                    h2.events.RequestReceived(headers=got) | h2.events.ResponseReceived(headers=got)
                ):
                    pseudo = dict(got)
                    names = (b":method", b":path", b":status")
                    message.start = tuple(pseudo[name] for name in names if name in pseudo)
                    message.fields = [(name, value) for name, value in got if name[:1] != b":"]
                case h2.events.DataReceived() as event:
                    message.body += event.data
                    self.state.acknowledge_received_data(len(event.data), event.stream_id)
                case h2.events.StreamReset(error_code=7):
                    raise RefusedStream
                case h2.events.StreamReset(error_code=code) if code:
                    raise ConnectionResetError(code)
                case h2.events.StreamEnded(stream_id=stream):
                    return stream, message

    def write(self, stream: int, pseudo: Fields, message: Message) -> None:
        self.state.send_headers(stream, pseudo + message.fields, end_stream=not message.body)
        rest = message.body
        while rest:
            while not (size := min(self.state.local_flow_control_window(stream), 1 << 14)):
                self._receive()
            self.state.send_data(stream, rest[:size], end_stream=len(rest) <= size)
            rest = rest[size:]
        self.flush()

    def send(self, request: Message) -> Message:
        method, target = request.start
        pseudo = [(b":method", method), (b":scheme", b"https"), (b":authority", self.host)]
        self.write(
            self.state.get_next_available_stream_id(), [*pseudo, (b":path", target)], request
        )
        return self.read()[1]


class WireServer:
    """Speaks whichever version a client asks for. If `answer`, given a request and its number on
    its connection, returns nothing, the server hangs up; over HTTP/2, after a GOAWAY."""

    def __init__(
        self, tls: ssl.SSLContext, answer: Callable[[Message, int], Message | None]
    ) -> None:
        tls.set_alpn_protocols(["h2", "http/1.1"])
        self.tls, self.answer = tls, answer
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.seen: list[Message] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection = self.listener.accept()[0]
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, plain: socket.socket) -> None:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with (
            contextlib.suppress(OSError, h2.exceptions.H2Error),
            self.tls.wrap_socket(plain, server_side=True) as connection,
        ):
            is_h2 = connection.selected_alpn_protocol() == "h2"
            (self._serve_http2 if is_h2 else self._serve_http1)(connection)

    def _replies(self, read: Callable[[], Message]) -> Iterator[Message]:
        for number in range(1 << 20):
            self.seen.append(request := read())
            if not (reply := self.answer(request, number)):
                return
            yield reply

    def _serve_http1(self, connection: socket.socket) -> None:
        with connection.makefile("rb") as source:
            for reply in self._replies(lambda: _read(source, "framed")):
                connection.sendall(b"HTTP/1.1 %s Fine\r\n" % reply.start[0] + _framed(reply))
                if (b"Connection", b"close") in reply.fields:
                    return

    def _serve_http2(self, connection: socket.socket) -> None:
        end, stream, answered = Http2(connection), 0, 0

        def read() -> Message:
            nonlocal stream
            stream, request = end.read()
            return request

        for reply in self._replies(read):
            end.write(answered := stream, [(b":status", reply.start[0])], reply)
        end.state.close_connection(last_stream_id=answered)
        end.flush()
        while connection.recv(1 << 16):
            pass


def speak(connection: socket.socket, tls: ssl.SSLContext, host: str, version: str) -> Http1 | Http2:
    """Starts TLS, and then HTTP 1.0, 1.1 or 2."""
    tls.set_alpn_protocols(["h2" if version == "2" else "http/1.1"])
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    secured = tls.wrap_socket(connection, server_hostname=host.split(":")[0])
    return Http2(secured, host) if version == "2" else Http1(secured, host, version)
