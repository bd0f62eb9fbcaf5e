"""An HTTP/1.1 server that remembers all that reaches it."""

import contextlib
import json
import ssl
import threading
from collections.abc import Callable, Iterable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


class Exchange:
    """One request, and the means to answer it."""

    def __init__(self, handler: BaseHTTPRequestHandler) -> None:
        self.handler = handler
        self.method, self.path, self.headers = handler.command, handler.path, handler.headers
        self.body = b""

    def read(self) -> None:
        source = self.handler.rfile
        if self.headers.get("Transfer-Encoding") != "chunked":
            self.body = source.read(int(self.headers.get("Content-Length", 0)))
            return
        pieces = []
        while size := int(source.readline(), 16):
            pieces.append(source.read(size + 2)[:-2])
        source.readline()
        self.body = b"".join(pieces)

    def json(self) -> Any:
        return json.loads(self.body)

    def reply(
        self, body: Any = b"ok", status: int = 200, headers: dict[str, str] | None = None
    ) -> None:
        if not isinstance(body, bytes):
            body = json.dumps(body).encode()
            headers = {"Content-Type": "application/json", **(headers or {})}
        self._start(status, {"Content-Length": str(len(body)), **(headers or {})})
        if self.method != "HEAD":
            self.handler.wfile.write(body)

    def stream(
        self,
        pieces: Iterable[bytes],
        content_type: str = "text/event-stream",
        headers: dict[str, str] | None = None,
    ) -> None:
        """A ConnectionError out of `pieces` breaks the stream off."""
        framing = {"Content-Type": content_type, "Transfer-Encoding": "chunked"}
        self._start(200, {**framing, **(headers or {})})
        for piece in filter(None, pieces):
            self.handler.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece))
        self.handler.wfile.write(b"0\r\n\r\n")

    def hang_up(self) -> None:
        self.handler.close_connection = True

    def _start(self, status: int, headers: dict[str, str]) -> None:
        self.handler.send_response(status)
        for name, value in headers.items():
            self.handler.send_header(name, value)
        self.handler.end_headers()


Answer = Callable[[Exchange], object]


class Server(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(
        self,
        answer: Answer,
        tls: ssl.SSLContext | None = None,
        port: int = 0,
        host: str = "127.0.0.1",
    ) -> None:
        super().__init__((host, port), Handler)
        self.answer, self.tls, self.port = answer, tls, self.server_port
        self.seen: list[Exchange] = []
        self.connections = 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        self.connections += 1
        # The gate hangs up on purpose in many tests.
        with contextlib.suppress(OSError, ValueError):
            if self.tls is None:
                Handler(request, client_address, self)
                return
            with self.tls.wrap_socket(request, server_side=True) as secured:
                Handler(secured, client_address, self)

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def serve(self) -> None:
        exchange = Exchange(self)
        self.server.seen.append(exchange)
        exchange.read()
        self.server.answer(exchange)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_TRACE = serve

    def log_message(self, format: str, *args: Any) -> None:
        pass
