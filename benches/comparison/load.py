"""Runs the load generator along a route, and reads the proxies' meters around it."""

import json
import subprocess
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from .rig import HOST, Failure, Process, Rig, pinned

# The gate writes its audit log up to 20 ms after a call, and that is part of the call's cost.
SETTLE_SECONDS = 0.03


@dataclass
class Route:
    """How a client reaches the upstream, and through which processes."""

    port: int
    processes: list[Process] = field(default_factory=list)
    authority: str = HOST
    ca: Path | None = None
    # Whether the client treats `port` as a forward proxy.
    is_proxied: bool = False
    headers: dict[str, str] = field(default_factory=dict)

    def cpu_seconds(self) -> float:
        return sum(process.cpu_seconds() for process in self.processes)

    def mebibytes(self, name: str = "VmRSS") -> float:
        return sum(process.mebibytes(name) for process in self.processes)


@dataclass(frozen=True)
class Request:
    path: str = "/0/data"
    body: str = ""
    # What the upstream is to answer, if not 1 KiB of JSON.
    reply: str = ""

    def text(self, route: Route) -> str:
        origin = f"http://{route.authority}" if route.is_proxied and not route.ca else ""
        headers = {"host": route.authority, "user-agent": "load", "accept": "*/*", **route.headers}
        if self.reply:
            headers["x-reply"] = self.reply
        if self.body:
            headers |= {"content-type": "application/json", "content-length": str(len(self.body))}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        method = "POST" if self.body else "GET"
        return f"{method} {origin}{self.path} HTTP/1.1\r\n{lines}\r\n{self.body}"


def drive(
    rig: Rig, route: Route, request: Request, patience: float = 90, **plan: object
) -> dict[str, float]:
    """The generator's figures, with the proxies' `cpu` seconds and their `rss` at the end."""
    (file := rig.folder / "request").write_bytes(request.text(route).encode())
    target = {
        "address": f"127.0.0.1:{route.port}",
        "tunnel": route.authority if route.is_proxied and route.ca else None,
        "tls": [str(route.ca), route.authority.partition(":")[0]] if route.ca else None,
        "request": str(file),
    }
    command = pinned(rig.load_core, ["load", json.dumps({"drive": [target, plan]})])
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as child:
        assert child.stdin
        watchdog = threading.Timer(patience, child.kill)
        watchdog.start()
        try:
            next_line(child, route)
            before = route.cpu_seconds()
            print(file=child.stdin, flush=True)
            figures: dict[str, float] = json.loads(next_line(child, route))
            return figures | {"cpu": route.cpu_seconds() - before, "rss": route.mebibytes()}
        finally:
            watchdog.cancel()
            child.kill()


def next_line(child: "subprocess.Popen[str]", route: Route) -> str:
    assert child.stdout
    assert child.stderr
    if not (line := child.stdout.readline()):
        logs = (
            f"{process.log.name}: {process.log.read_text()[-1000:]}" for process in route.processes
        )
        raise Failure("\n".join([child.stderr.read() or "the load timed out", *logs]))
    time.sleep(SETTLE_SECONDS)
    return line
