"""Sets up what one test needs, and takes it down again."""

import contextlib
import json
import ssl
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from jwcrypto.jwk import JWK

from .gate import Gate, free_port
from .pki import NAMES, Pki, trusting
from .server import Answer, Exchange, Server

Policy = dict[str, Any]

READ: Policy = {"id": "data-read", "actions": ["read"], "resources": ["dataset:public/*"]}
TASK: Policy = {
    "id": "task-execute",
    "actions": ["execute"],
    "resources": ["task:*"],
    "effects": "mutating",
}
ROUTES = [
    {
        "match": "GET /list",
        "capability": "data-read",
        "action": "list",
        "resource": "dataset:public/",
    },
    {
        "match": "/data/{name...}",
        "capability": "data-read",
        "action": "read",
        "resource": "dataset:{name}",
    },
    {
        "match": "/tasks/{name...}",
        "capability": "task-execute",
        "action": "execute",
        "resource": "task:{name}",
    },
]


class Lab:
    def __init__(self, folder: Path, pki: Pki) -> None:
        self.folder, self.pki = folder, pki
        self.cleanup = contextlib.ExitStack()
        self.gates: list[Gate] = []
        self.keys: dict[str, JWK] = {}
        self.ports: dict[str, int] = {}

    def server(
        self, answer: Answer = Exchange.reply, *, tls: bool | ssl.SSLContext = False
    ) -> Server:
        server = Server(answer, self.pki.server_context() if tls is True else tls or None)
        self.cleanup.callback(server.close)
        return server

    def gate(self, env: dict[str, str] | None = None, **policy: Any) -> Gate:
        defaults = {
            "version": 1,
            "hosts": dict.fromkeys(NAMES, "127.0.0.1"),
            "tls": {"extra_roots": [str(self.pki.ca)]},
        }
        listen = {"admin": "127.0.0.1:0", "health": "127.0.0.1:0"}
        listen |= {"outbound": f"127.0.0.1:{free_port()}", **policy.pop("listen", {})}
        folder = self.folder / f"gate-{len(self.gates)}"
        # With no roots of the system's, a gate starts faster and trusts only the test's CA.
        env = {"SSL_CERT_FILE": "/dev/null", "TOKIO_WORKER_THREADS": "2", **(env or {})}
        gate = Gate(folder, {**defaults, "listen": listen, **policy}, env)
        self.cleanup.callback(gate.kill)
        self.cleanup.callback(gate.client.close)
        self.gates.append(gate)
        return gate

    def key(self, name: str) -> JWK:
        if name not in self.keys:
            self.keys[name] = JWK.generate(kty="OKP", crv="Ed25519")
            (self.folder / f"{name}.jwk").write_text(self.keys[name].export())
        return self.keys[name]

    def origin(self, name: str) -> str:
        return f"https://{name}.test:{self.ports.setdefault(name, free_port())}"

    def id(self, name: str) -> str:
        return f"{self.origin(name)}/agent"

    def pin(self, name: str, **more: Any) -> Policy:
        return {"origin": self.origin(name), "thumbprint": self.key(name).thumbprint(), **more}

    def agent(self, name: str, upstream: Server | None = None, **policy: Any) -> Gate:
        """A gate with an identity. With `upstream`, it serves on the usual routes."""
        self.key(name)
        agent = {"id": self.id(name), "key": str(self.folder / f"{name}.jwk")}
        if upstream:
            agent["upstream"] = f"http://127.0.0.1:{upstream.port}"
            ids = [
                capability["id"] for capability in policy.setdefault("capabilities", [READ, TASK])
            ]
            policy.setdefault("routes", [route for route in ROUTES if route["capability"] in ids])
            policy.setdefault("listen", {"inbound": f"127.0.0.1:{self.ports[name]}"})
            pki = self.pki
            tls = {"cert": str(pki.cert), "key": str(pki.key), "extra_roots": [str(pki.ca)]}
            policy.setdefault("tls", tls)
        return self.gate(agent=agent | policy.pop("agent", {}), **policy)

    def caller(self, name: str, callee: str, peer: Policy | None = None, **policy: Any) -> Gate:
        entry = {"id": self.id(callee), "request": ["data-read", "task-execute"], **(peer or {})}
        policy.setdefault("trust", [self.pin(callee)])
        return self.agent(name, peers=[entry], **policy)

    def pair(
        self, caller: Policy | None = None, peer: Policy | None = None, **callee: Any
    ) -> "Pair":
        """Agent a, which may call agent b."""
        agent = self.server()
        callee.setdefault("trust", [self.pin("a", grant=["*"])])
        gate = self.agent("b", agent, **callee)
        return Pair(self.caller("a", "b", peer, **(caller or {})), gate, agent, self.origin("b"))

    def direct(
        self, name: str, context: ssl.SSLContext | None = None, **options: Any
    ) -> httpx.Client:
        """A client that goes straight to an agent's inbound port."""
        self.origin(name)
        url, verify = f"https://127.0.0.1:{self.ports[name]}", context or trusting(self.pki.ca)
        client = httpx.Client(base_url=url, verify=verify, timeout=60, trust_env=False, **options)
        return self.cleanup.enter_context(client)

    def write(self, name: str, content: Any) -> str:
        (self.folder / name).write_text(
            content if isinstance(content, str) else json.dumps(content)
        )
        return str(self.folder / name)


@dataclass
class Pair:
    caller: Gate
    callee: Gate
    agent: Server
    url: str

    def call(self, path: str, method: str = "GET", **options: Any) -> httpx.Response:
        return self.caller.client.request(method, self.url + path, **options)

    @contextlib.contextmanager
    def in_force(
        self, path: str = "/tasks/work", caller: Gate | None = None
    ) -> Iterator["Future[httpx.Response]"]:
        """Keeps the agent busy with one request, so that the test can call out in its name."""
        arrived, done, usual = threading.Event(), threading.Event(), self.agent.answer

        def answer(exchange: Exchange) -> None:
            self.agent.answer = usual
            arrived.set()
            done.wait(60)
            exchange.reply()

        self.agent.answer = answer
        with ThreadPoolExecutor(1) as pool:
            reply = pool.submit((caller or self.caller).client.get, self.url + path)
            reply.add_done_callback(lambda _: arrived.set())
            try:
                arrived.wait(60)
                assert not reply.done(), reply.result().text
                yield reply
            finally:
                done.set()
