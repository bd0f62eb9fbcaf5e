"""Serves an SDK's own ASGI application, and remembers all that reaches it."""

import socket
import threading
from dataclasses import dataclass

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .waiting import eventually


@dataclass
class Request:
    method: str
    path: str
    headers: dict[str, str]
    body: bytes = b""


class AsgiServer:
    """Has its port before it starts, since an application may need to know its own address."""

    def __init__(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.seen: list[Request] = []

    def start(self, app: ASGIApp) -> None:
        async def recording(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["type"] != "http":
                return await app(scope, receive, send)
            headers = {name.decode(): value.decode() for name, value in scope["headers"]}
            self.seen.append(request := Request(scope["method"], scope["path"], headers))

            async def read() -> Message:
                message = await receive()
                request.body += message.get("body", b"")
                return message

            await app(scope, read, send)

        config = uvicorn.Config(recording, log_config=None, ws="none", timeout_graceful_shutdown=1)
        self.server = uvicorn.Server(config)
        self.thread = threading.Thread(target=self.server.run, args=([self.listener],), daemon=True)
        self.thread.start()
        eventually(lambda: self.server.started)

    def saw(self, text: str) -> bool:
        return any(text in request.path or text.encode() in request.body for request in self.seen)

    def close(self) -> None:
        self.server.should_exit = True
        self.thread.join(10)
