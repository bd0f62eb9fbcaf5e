"""Strangers and one hostile peer do their worst at once, while the agent sends large model calls.

ATN_GATE_BINARY=target/dist/atn-gate PYTHONPATH=tests target/venv/bin/python benches/siege.py

The gate runs in a cgroup of 256 MiB below this process's own, which takes root and version 1 of
cgroups, or else a memory controller that has been delegated. Exits with 1 on a breach.
"""

import contextlib
import gzip
import json
import multiprocessing
import os
import resource
import socket
import statistics
import sys
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
from soak import MIB, breaches, memory, new_lab, report

from lab import Exchange, Gate, Lab, Server
from lab.lab import READ, ROUTES, TASK
from lab.pki import trusting
from peer.initiator import Initiator
from peer.party import Party, capability

LIMIT = 256 * MIB
BOUNDS = {"max_tokens": 10**12, "max_duration_seconds": 600}
SEND = {"jsonrpc": "2.0", "id": 1, "method": "message/send", "params": {"message": {"parts": []}}}


@contextlib.contextmanager
def limited() -> Iterator[Callable[[Gate], None]]:
    """Gives a way to start a gate again, inside the cgroup."""
    own = dict(line.split(":")[1:] for line in Path("/proc/self/cgroup").read_text().split())
    is_v1 = "memory" in own
    parent = Path(f"/sys/fs/cgroup/memory{own['memory']}" if is_v1 else f"/sys/fs/cgroup{own['']}")
    (group := parent / f"atn-gate-siege-{os.getpid()}").mkdir()

    def restart(gate: Gate) -> None:
        gate.launcher = ["/bin/sh", "-c", f'echo $$ > "{group}/cgroup.procs" && exec "$@"', "sh"]
        gate.restart()

    try:
        (group / ("memory.limit_in_bytes" if is_v1 else "memory.max")).write_text(str(LIMIT))
        yield restart
    finally:
        group.rmdir()


def besiege(ports: tuple[int, int], ca: Path, session: dict[str, str]) -> None:
    # Their own work is done on other machines, so it must not crowd out the gate here.
    os.nice(19)
    tls, (inbound, health) = trusting(ca), ports
    token = "".join(f"{name}: {value}\r\n" for name, value in session.items())

    def post(path: str, length: int, more: str = "") -> bytes:
        head = f"POST {path} HTTP/1.1\r\nHost: b.test\r\n{more}Content-Length: {length}\r\n\r\n"
        return head.encode()

    def whole(path: str, body: bytes, more: str = "") -> bytes:
        return post(path, len(body), token + more) + body

    call = {
        "jsonrpc": "2.0",
        "id": 1,
        "method": "tools/call",
        "params": {"name": "x", "x": [0] * 400_000},
    }
    bomb = gzip.compress(json.dumps(call).encode().ljust(60 * MIB))
    # The port, what is sent, how many connections are kept open, and the pause between two.
    attacks = [
        (inbound, b"", 2000, 0.002),
        (health, b"", 500, 0.01),
        (inbound, b"GET / HTTP/1.1\r\nx: " + b"a" * 1_000_000, 600, 0.05),
        (inbound, post("/.well-known/atn/handshake", MIB) + bytes(MIB - 1), 100, 0.05),
        (inbound, (b"GET /" + b"a" * 60_000 + b" HTTP/1.1\r\nHost: b.test\r\n\r\n") * 10, 5, 0.05),
        (inbound, post("/mcp", 8 * MIB, token) + bytes(4 * MIB), 30, 0.5),
        (inbound, post("/tasks/x", 100, token), 1000, 0.02),
        (inbound, whole("/mcp", bomb, "Content-Encoding: gzip\r\n"), 30, 1),
        (inbound, whole("/mcp", json.dumps(call).encode()), 30, 1),
        (inbound, whole("/a2a", json.dumps(SEND).encode()), 5, 0.05),
    ]

    def keep_at(port: int, text: bytes, most: int, pause: float) -> None:
        held: deque[socket.socket] = deque(maxlen=most)
        while True:
            with contextlib.suppress(OSError):
                connection = socket.create_connection(("127.0.0.1", port), 2)
                held.append(
                    tls.wrap_socket(connection, server_hostname="b.test") if text else connection
                )
                held[-1].sendall(text)
            time.sleep(pause)

    for attack in attacks:
        threading.Thread(target=keep_at, args=attack).start()


def call_models(proxy: str, url: str, statuses: "multiprocessing.Queue[list[int]]") -> None:
    os.nice(19)
    messages = [{"role": "user", "content": os.urandom(2560).hex()} for _ in range(1024)]
    body = json.dumps({"model": "m", "messages": messages, "stream": True}).encode()
    limits = httpx.Limits(max_connections=None)
    with (
        httpx.Client(proxy=proxy, timeout=120, limits=limits) as client,
        ThreadPoolExecutor(100) as pool,
    ):
        statuses.put(
            list(pool.map(lambda _: client.post(url, content=body).status_code, range(100)))
        )


def serve_model(port: "multiprocessing.Queue[int]") -> None:
    os.nice(19)

    def answer(exchange: Exchange) -> None:
        exchange.body = b""
        time.sleep(1)
        exchange.reply({"usage": {"prompt_tokens": 1000, "completion_tokens": 1}})

    port.put(Server(answer).port)
    threading.Event().wait()


def session(lab: Lab, name: str, wanted: str) -> Initiator:
    party = Party(lab.id(name), lab.key(name))
    party.capabilities = [capability(wanted, resource_bounds=BOUNDS)]
    initiator = Initiator(party, lab.direct("b"), lab.key("b"))
    initiator.shake_hands(capability_ids=[wanted])
    return initiator


def siege(lab: Lab, restart: Callable[[Gate], None]) -> None:
    def answer(exchange: Exchange) -> None:
        exchange.body = b""
        task = {"kind": "task", "id": uuid.uuid4().hex, "status": {"state": "submitted"}}
        exchange.reply({"jsonrpc": "2.0", "id": 1, "result": task})

    processes = multiprocessing.get_context("spawn")
    port, statuses = processes.Queue(), processes.Queue()

    def start(work: Callable[..., None], *arguments: object) -> None:
        process = processes.Process(target=work, args=arguments)
        process.start()
        lab.cleanup.callback(process.kill)

    start(serve_model, port)
    model = f"http://model.test:{port.get()}"
    gate = lab.agent(
        "b",
        lab.server(answer),
        trust=[lab.pin(name, grant=["*"]) for name in "ac"],
        capabilities=[served | {"resource_bounds": BOUNDS} for served in (READ, TASK)],
        routes=[*ROUTES[1:], {"match": "/mcp", "api": "mcp"}, {"match": "/a2a", "api": "a2a"}],
        egress={"models": [{"to": model, "api": "openai"}]},
    )
    restart(gate)
    hostile, honest = session(lab, "c", "task-execute"), session(lab, "a", "data-read")

    def latencies(is_over: Callable[[], bool]) -> list[float]:
        times = []
        while not is_over():
            started = time.monotonic()
            honest.call("/data/public/x").raise_for_status()
            times.append((time.monotonic() - started) * 1000)
            if len(times) % 50 == 0:
                probes.append(
                    httpx.get(f"{gate.health}/livez", verify=False, trust_env=False).status_code
                )
            time.sleep(0.005)
        return times

    def after(seconds: float) -> Callable[[], bool]:
        end = time.monotonic() + seconds
        return lambda: time.monotonic() > end

    probes: list[int] = []
    calm = statistics.median(latencies(after(5)))
    start(besiege, (lab.ports["b"], int(gate.health.split(":")[2])), lab.pki.ca, hostile.headers)
    latencies(after(10))
    start(call_models, gate.proxy, f"{model}/v1/chat/completions", statuses)
    started, deadline = time.monotonic(), after(150)
    times = latencies(lambda: not statuses.empty() or deadline())
    took, p50 = time.monotonic() - started, statistics.median(times)

    peak = memory(gate, "VmHWM")
    report(
        f"the gate lives, at a peak of {peak // MIB} MiB",
        gate.process.poll() is None and peak < LIMIT,
    )
    report(f"/livez answered {Counter(probes)}", set(probes) == {200})
    report(f"an honest peer's p50 is {p50:.2f} ms, and {calm:.2f} alone", p50 <= 2 * calm + 1)
    counts = Counter(statuses.get(timeout=1))
    report(f"100 model calls of 5 MiB took {took:.0f} s: {counts}", counts == {200: 100})
    newcomer = session(lab, "a", "data-read")
    report("a new session is served", newcomer.call("/data/public/x").is_success)
    logged = sum(file.stat().st_size for file in [gate.log, *gate.state.glob("audit*")])
    print(f"       the logs hold {logged / MIB:.1f} MiB")


def main() -> int:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with limited() as restart, new_lab() as lab:
        siege(lab, restart)
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
