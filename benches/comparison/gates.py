"""Gates in each role, at default settings: enforcing, with the log and the audit log on."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import httpx
from jwcrypto.jwk import JWK

from lab.gate import BINARY
from lab.pki import trusting
from peer import jose
from peer.initiator import Initiator
from peer.party import Party, capability

from .rig import HOST, Process, Rig, free_port

CALLER, CALLEE = "https://a.test", "b.test"
SESSION_SECONDS = 3000


@dataclass
class Gate:
    process: Process
    port: int
    ca: Path


def start(rig: Rig, inbound: int | None = None, **policy: Any) -> Gate:
    ports = {name: free_port() for name in ("outbound", "admin", "health")}
    if inbound:
        ports["inbound"] = inbound
    state, pki = rig.new_path("state"), rig.pki
    common = {
        "version": 1,
        "state_dir": str(state),
        "listen": {name: f"127.0.0.1:{port}" for name, port in ports.items()},
        "hosts": dict.fromkeys((HOST, CALLEE), "127.0.0.1"),
        "tls": {"extra_roots": [str(pki.ca)]}
        | ({"cert": str(pki.cert), "key": str(pki.key)} if inbound else {}),
    }
    path = rig.write("policy.json", json.dumps(common | policy))
    command = [BINARY, "serve", "-p", path]
    process = rig.start(rig.new_path("gate.log"), command, ports["health"])
    ready = f"http://127.0.0.1:{ports['health']}/readyz"
    httpx.get(ready, trust_env=False, verify=False).raise_for_status()
    return Gate(process, ports["outbound"], state / "ca.crt")


def forwarding(rig: Rig, port: int) -> Gate:
    return start(rig, egress={"allow": [f"{HOST}:{port}"]})


def metering(rig: Rig, port: int, valkey: int | None = None) -> Gate:
    """With the embedded store, unless `valkey` gives a server's port."""
    store: dict[str, Any] = {"store": {"url": f"redis://127.0.0.1:{valkey}"}} if valkey else {}
    models = [{"to": f"{HOST}:{port}", "api": "openai"}]
    return start(rig, egress={"models": models, "budget": {"max_cost_usd": 1_000_000}}, **store)


@dataclass
class Agents:
    """A caller and a callee that trust each other. The callee's id names `port`."""

    rig: Rig
    port: int = field(default_factory=free_port)
    caller_key: JWK = field(default_factory=jose.new_key)
    callee_key: JWK = field(default_factory=jose.new_key)

    @property
    def authority(self) -> str:
        return f"{CALLEE}:{self.port}"

    @property
    def origin(self) -> str:
        return f"https://{self.authority}"

    def agent(self, origin: str, key: JWK) -> dict[str, str]:
        return {"id": f"{origin}/agent", "key": str(self.rig.write("agent.jwk", key.export()))}

    def callee(self, inbound: int | None = None) -> Gate:
        upstream = f"http://127.0.0.1:{self.rig.plain_port}"
        read = {"id": "data-read", "actions": ["read"], "resources": ["dataset:*"]}
        act = {"capability": "data-read", "action": "read", "resource": "dataset:{name}"}
        return start(
            self.rig,
            inbound or self.port,
            agent=self.agent(self.origin, self.callee_key) | {"upstream": upstream},
            trust=[{"origin": CALLER, "thumbprint": self.caller_key.thumbprint(), "grant": ["*"]}],
            capabilities=[read | {"conditions": {"rate_limit": "1000000/s"}}],
            routes=[{"match": "GET /{name...}", **act}],
        )

    def caller(self, sessions: int = 1, seconds: int = SESSION_SECONDS) -> Gate:
        """Calls below /0, /1 and so on each need a session of their own."""
        peer = {"id": f"{self.origin}/agent", "request": ["data-read"], "duration": f"{seconds}s"}
        return start(
            self.rig,
            agent=self.agent(CALLER, self.caller_key),
            trust=[{"origin": self.origin, "thumbprint": self.callee_key.thumbprint()}],
            peers=[peer | {"base_url": f"{self.origin}/{n}"} for n in range(sessions)],
        )

    def session_token(self) -> str:
        """Of a session that the callee has already admitted, made without a second gate."""
        party = Party(f"{CALLER}/agent", self.caller_key)
        party.capabilities = [capability(resource_bounds={"max_duration_seconds": SESSION_SECONDS})]
        url, context = f"https://127.0.0.1:{self.port}", trusting(self.rig.pki.ca)
        with httpx.Client(base_url=url, verify=context, trust_env=False) as client:
            initiator = Initiator(party, client, self.callee_key)
            initiator.shake_hands(duration_seconds=SESSION_SECONDS)
            initiator.call("/0/data").raise_for_status()
        return initiator.headers["ATN-Session-Token"]
