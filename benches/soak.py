"""What is too slow or too dependent on timing for the tests. Exits with 1 on a breach.

ATN_GATE_BINARY=target/dist/atn-gate PYTHONPATH=tests target/venv/bin/python benches/soak.py

Name `growth`, `flood`, `hellos`, `certificates` or `timeouts` to run only those.
"""

import contextlib
import gzip
import http.client
import json
import multiprocessing
import os
import socket
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path

from lab import Exchange, Gate, Lab, at_once, eventually
from lab.lab import READ
from lab.pki import Pki, trusting
from peer import jose
from peer.initiator import Initiator
from peer.party import Party, capability, link

KIB, MIB = 1 << 10, 1 << 20
HANDSHAKE = "/.well-known/atn/handshake"

# Ten times the size may cost this many times as much.
MOST_GROWTH = 20
# Less memory than this is the allocator's noise.
LEAST_MEMORY = MIB

breaches: list[str] = []


def report(text: str, holds: bool) -> None:
    print(f"{'ok    ' if holds else 'BREACH'} {text}", flush=True)
    if not holds:
        breaches.append(text)


def cpu_seconds(gate: Gate) -> float:
    # The id of a process's CPU clock, as clock_getcpuclockid(3) makes it.
    return time.clock_gettime(~gate.process.pid << 3 | 2)


def memory(gate: Gate, field: str) -> int:
    status = Path(f"/proc/{gate.process.pid}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) * KIB


def serve(lab: Lab) -> Gate:
    return lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"])], capabilities=[READ])


def initiator(lab: Lab, name: str = "a") -> Initiator:
    return Initiator(Party(lab.id(name), lab.key(name)), lab.direct("b"), lab.key("b"))


# A gate, and a function that puts one input of a given size through it.
Case = tuple[Gate, Callable[[int], object]]


def body(lab: Lab, coding: str = "identity") -> Case:
    server = lab.server(lambda e: e.reply({"usage": {"prompt_tokens": 1, "completion_tokens": 1}}))
    at = f"model.test:{server.port}"
    models = [{"to": at, "api": "openai"}]
    gate = lab.gate(egress={"models": models, "budget": {"max_tokens": 10**12}})

    def send(kib: int) -> None:
        messages = [{"role": "user", "content": os.urandom(496).hex()} for _ in range(kib)]
        text = json.dumps({"model": "m", "max_tokens": 1, "messages": messages}).encode()
        gate.client.post(
            f"http://{at}/v1/chat/completions",
            content=gzip.compress(text, 1) if coding == "gzip" else text,
            headers={"Content-Encoding": coding},
        ).raise_for_status()
        server.seen.clear()

    return gate, send


def headers(lab: Lab) -> Case:
    at = f"site.test:{lab.server().port}"
    gate = lab.gate(egress={"allow": [at]})

    def send(count: int) -> None:
        fields = {f"X-{number}": "x" * KIB for number in range(count)}
        gate.client.get(f"http://{at}/", headers=fields).raise_for_status()

    return gate, send


def handshake(lab: Lab, enlarge: Callable[[Party, int], None]) -> Case:
    gate, caller = serve(lab), initiator(lab)

    def send(size: int) -> None:
        enlarge(caller.party, size)
        caller.shake_hands()

    return gate, send


def pad_manifest(party: Party, kib: int) -> None:
    notes = [os.urandom(30).hex() for _ in range(kib * 16)]
    party.edits["manifest"] = lambda claims: claims.update(notes=notes)


def lengthen_chain(party: Party, links: int) -> None:
    keys = [party.key, *(jose.new_key() for _ in range(links - 1))]
    subjects = [*map(jose.did, keys[1:]), f"agent:{party.id}"]
    party.chain = [link(key, subject, ["*"]) for key, subject in zip(keys, subjects, strict=True)]


def add_patterns(party: Party, count: int) -> None:
    resources = [f"dataset:public/{os.urandom(8).hex()}/*" for _ in range(count)]
    party.capabilities = [capability(resources=resources)]


GROWTH: list[tuple[str, int, Callable[[Lab], Case]]] = [
    ("KiB of body", 1024, body),
    ("KiB of gzipped body", 1024, lambda lab: body(lab, "gzip")),
    ("headers of 1 KiB", 9, headers),
    ("KiB of artifact", 50, lambda lab: handshake(lab, pad_manifest)),
    ("links in a chain", 1, lambda lab: handshake(lab, lengthen_chain)),
    ("patterns in a capability", 100, lambda lab: handshake(lab, add_patterns)),
]


def cost(case: Case, size: int) -> tuple[float, int]:
    """The gate's median CPU time for one input, and how far the first raises its peak memory."""
    (gate, send), times, peaks = case, [], []
    send(1)
    Path(f"/proc/{gate.process.pid}/clear_refs").write_text("5")
    idle = memory(gate, "VmRSS")
    for _ in range(5):
        before = cpu_seconds(gate)
        send(size)
        times.append(cpu_seconds(gate) - before)
        peaks.append(memory(gate, "VmHWM") - idle)
    gate.kill()
    return statistics.median(times), peaks[0]


def growth(lab: Lab) -> None:
    for name, usual, start in GROWTH:
        (cpu, peak), (more_cpu, more_peak) = (cost(start(lab), n) for n in (usual, usual * 10))
        slower = more_cpu / cpu
        larger = max(more_peak, LEAST_MEMORY) / max(peak, LEAST_MEMORY)
        report(
            f"{usual} and {usual * 10} {name}: "
            f"CPU {cpu * 1000:.2f} and {more_cpu * 1000:.2f} ms ({slower:.1f}x), "
            f"peak +{peak / MIB:.1f} and +{more_peak / MIB:.1f} MiB ({larger:.1f}x)",
            max(slower, larger) <= MOST_GROWTH,
        )


def connect(port: int, ca: Path) -> http.client.HTTPSConnection:
    return http.client.HTTPSConnection("127.0.0.1", port, context=trusting(ca), timeout=60)


def post(connection: http.client.HTTPSConnection, message: bytes) -> int:
    connection.request("POST", HANDSHAKE, message)
    with connection.getresponse() as reply:
        reply.read()
        return reply.status


def pester(port: int, ca: Path, hello: bytes, rejected: "Synchronized[int]") -> None:
    # A stranger's own work is done on another machine, so it must not crowd out the gate here.
    os.nice(19)

    def run(_: int) -> None:
        connection = connect(port, ca)
        while post(connection, hello) == 403:
            rejected.value += 1

    at_once(16, run)


def flood(lab: Lab) -> None:
    gate, caller, stranger = serve(lab), initiator(lab), initiator(lab, "c")
    caller.shake_hands()

    def latency() -> tuple[float, float]:
        times, end = [], time.monotonic() + 5
        while (start := time.monotonic()) < end:
            caller.call("/data/public/x").raise_for_status()
            times.append((time.monotonic() - start) * 1000)
            time.sleep(0.005)
        return statistics.median(times), statistics.quantiles(times, n=100)[98]

    def under(hello: bytes) -> None:
        processes = multiprocessing.get_context("spawn")
        rejected = processes.Value("q", 0)
        sender = processes.Process(
            target=pester, args=(lab.ports["b"], lab.pki.ca, hello, rejected)
        )
        sender.start()
        try:
            before = eventually(lambda: rejected.value)
            p50, p99 = latency()
            rate = (rejected.value - before) / 5
        finally:
            sender.kill()
            sender.join()
        report(
            f"a session under {rate:.0f} hellos/s of {len(hello) // KIB} KiB: "
            f"p50 {p50:.2f} ms, p99 {p99:.2f} ms (alone {calm_p50:.2f} and {calm_p99:.2f}); "
            f"peak {memory(gate, 'VmHWM') // MIB} MiB",
            rate > 0 and p50 <= 2 * calm_p50 + 1 and p99 <= 2 * calm_p99 + 20,
        )

    calm_p50, calm_p99 = latency()
    under(stranger.hello().encode())
    stranger.party.edits["hello"] = lambda claims: claims.update(padding=[0] * 390_000)
    under(stranger.hello().encode())


def hellos(lab: Lab) -> None:
    serve(lab)
    caller, connection = initiator(lab), connect(lab.ports["b"], lab.pki.ca)
    claims = json.loads(jose.payload(caller.hello()))
    offers, start = 0, time.monotonic()
    while True:
        fresh = claims | {"nonce": jose.nonce(), "timestamp": jose.when()}
        status = post(connection, jose.sign(caller.party.key, fresh).encode())
        allowed = 3000 + 50 * (time.monotonic() - start)
        if status != 200 or offers > allowed or allowed > 6000:
            break
        offers += 1
    report(
        f"{offers} hellos got offers, of {allowed:.0f} that the rate allows; the next got {status}",
        status == 429 and 3000 <= offers <= allowed,
    )


def certificates(lab: Lab) -> None:
    hosts, port = [f"n{number}.site.test" for number in range(1300)], lab.server(tls=True).port
    mapped = dict.fromkeys(hosts, "127.0.0.1")
    gate = lab.gate(hosts=mapped, egress={"allow": [f"*.site.test:{port}"]})
    context = trusting(gate.ca)

    def certificate(host: str) -> bytes | None:
        with context.wrap_socket(gate.tunnel(f"{host}:{port}"), server_hostname=host) as secured:
            return secured.getpeercert(binary_form=True)

    with ThreadPoolExecutor(4) as pool:
        first, again = (set(pool.map(certificate, hosts)) for _ in range(2))
    kept = len(first & again)
    report(f"{len(hosts)} hosts got certificates twice; {kept} were reused", 0 < kept < 1200)


def timeouts(lab: Lab) -> None:
    given_up = threading.Event()

    def endless(exchange: Exchange) -> None:
        try:
            exchange.stream(iter(lambda: bytes(MIB), None), "application/octet-stream")
        finally:
            given_up.set()

    site, model = lab.server(endless), lab.server()
    deaf = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    at, deaf_at = f"site.test:{site.port}", f"other.test:{deaf.getsockname()[1]}"
    models = [{"to": f"model.test:{model.port}", "api": "openai"}]
    gate = lab.agent("b", lab.server(), egress={"allow": [at, deaf_at], "models": models})
    chat = f"POST http://model.test:{model.port}/v1/chat/completions HTTP/1.1\r\n"

    def until_answered(text: str, address: tuple[str, int] = gate.address) -> None:
        with socket.create_connection(address, 110) as connection, contextlib.suppress(OSError):
            connection.sendall(text.encode())
            connection.recv(1)

    def idle() -> None:
        with (
            socket.create_connection(gate.address, 110) as connection,
            contextlib.suppress(OSError),
        ):
            connection.sendall(b"GET http://db.test/ HTTP/1.1\r\n\r\n")
            connection.makefile("rb").read()

    def drip() -> None:
        with gate.connect() as connection, contextlib.suppress(ConnectionError):
            connection.sendall(f"{chat}X: ".encode())
            for _ in range(220):
                connection.sendall(b"x")
                time.sleep(0.5)

    def never_read() -> None:
        with gate.connect() as connection:
            connection.sendall(f"GET http://{at}/ HTTP/1.1\r\n\r\n".encode())
            given_up.wait(110)

    def upload() -> None:
        with (
            socket.create_connection(gate.address, 110) as connection,
            ThreadPoolExecutor(1) as pool,
        ):
            head = f"POST http://{deaf_at}/ HTTP/1.1\r\nContent-Length: {64 * MIB}\r\n\r\n"
            pool.submit(connection.sendall, head.encode() + bytes(64 * MIB))
            with contextlib.suppress(OSError):
                connection.recv(1)

    stalls: list[tuple[str, int, Callable[[], object]]] = [
        ("a server that never starts TLS", 10, lambda: gate.client.get(f"https://{deaf_at}/")),
        ("a client that never starts TLS", 15, lambda: until_answered("", inbound)),
        ("half a body", 60, lambda: until_answered(chat + "Content-Length: 9\r\n\r\n{")),
        ("a client that never reads", 60, never_read),
        ("a server that never reads", 60, upload),
        ("a connection that never speaks", 90, lambda: until_answered("")),
        ("a connection that is idle after a request", 90, idle),
        ("a head that drips", 90, drip),
    ]
    inbound = ("127.0.0.1", lab.ports["b"])

    def measure(number: int) -> None:
        (name, limit, stall), start = stalls[number], time.monotonic()
        stall()
        took = time.monotonic() - start
        report(f"{name} is given up after {took:.1f} s of {limit}", limit - 1 <= took <= limit + 8)

    at_once(len(stalls), measure)
    report(f"{len(model.seen)} stalled requests reached the model", not model.seen)


@contextlib.contextmanager
def new_lab() -> Iterator[Lab]:
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder), Pki(Path(folder, "pki")))
        with lab.cleanup:
            yield lab


def run(*parts: Callable[[Lab], None]) -> None:
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with new_lab() as lab:
                part(lab)


def main() -> int:
    parts = (growth, flood, hellos, certificates)
    if not set(sys.argv[1:]) <= {part.__name__ for part in (*parts, timeouts)}:
        sys.exit(__doc__)
    # The timeouts only wait, so they run beside the rest.
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(run, timeouts)
        run(*parts)
        waiting.result()
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
