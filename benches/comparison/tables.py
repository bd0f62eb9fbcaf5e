"""The results, as Markdown."""

from collections.abc import Iterable, Iterator, Sequence

from .cases import CASES, LIKE_FOR_LIKE, Events
from .handshakes import COLD, NONE, RENEWAL, WARM
from .memory import STREAMS
from .results import DIRECT, GATE, LITELLM, METERED, VALKEY, Results
from .syscalls import KINDS, LOADS

NAMES = {
    GATE: "atn-gate",
    METERED: "atn-gate, metered",
    VALKEY: "atn-gate, metered in Valkey",
    "sessions": "pingora sessions",
    "pingora": "bare pingora",
    "nginx": "nginx",
    "haproxy": "HAProxy",
    "envoy": "Envoy",
    LITELLM: "LiteLLM, no budgets",
}


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]], note: str = "") -> str:
    lines = [f"| {' | '.join(row)} |" for row in (head, *rows)]
    lines.insert(1, "|---" * len(head) + "|")
    return "\n\n".join(filter(None, (f"### {title}", note, "\n".join(lines))))


def cell(value: float | None, unit: str = "", digits: int = 0) -> str:
    return "" if value is None else f"{value:z,.{digits}f} {unit}".strip()


def render(results: Results) -> Iterator[str]:
    yield from (warm_path(results, name) for name in CASES if results.rows(name))
    if results.rows("valkey"):
        yield valkey(results)
    if any(results.rows(f"syscalls {name}") for name in LIKE_FOR_LIKE):
        yield syscalls(results)
    if results.rows("handshakes"):
        yield handshakes(results)
    if results.rows("memory"):
        yield memory(results)


def warm_path(results: Results, name: str) -> str:
    case = CASES[name]
    columns = [("CPU each", "cpu", "µs")]
    p50, p99 = (cell(results.median(name, DIRECT, metric), "µs") for metric in ("p50", "p99"))
    note = f"Direct: p50 {p50}, p99 {p99}."
    if not isinstance(case, Events):
        columns += [("Requests/s", "throughput", ""), ("Core busy", "busy", "%")]
        columns += [("Memory", "rss", "MiB")]
        note += f" Latency at {case.rate} requests/s; the rest on {case.connections} connections."
    if LITELLM in results.rows(name):
        slow = case.sent_through(LITELLM)
        note += f" LiteLLM: {slow.rate} requests/s, and {slow.connections} connections."
    rows = (
        [
            NAMES[row],
            *(cell(results.added(name, row, percentile), "µs") for percentile in ("p50", "p99")),
            *(cell(results.median(name, row, metric), unit) for _, metric, unit in columns),
        ]
        for row in results.rows(name)
        if row != DIRECT
    )
    return table(case.title, ["", "Added p50", "Added p99", *(c[0] for c in columns)], rows, note)


def valkey(results: Results) -> str:
    trips = results.values("valkey", VALKEY, "round_trips")
    row = [
        cell(results.median("valkey", VALKEY, "round_trips")),
        cell(sum(trips) / len(trips), digits=2),
        str(len(trips)),
    ]
    note = "Counted by a relay, one call at a time. The mean includes the gate's periodic traffic."
    return table("Round trips to Valkey per metered call", ["Median", "Mean", "Calls"], [row], note)


def syscalls(results: Results) -> str:
    columns = ["All", *KINDS, "Other"]
    rows = (
        [
            CASES[name].title,
            str(connections),
            NAMES[row],
            *(
                cell(results.median(f"syscalls {name}", row, f"{kind} {connections}"), digits=2)
                for kind in columns
            ),
        ]
        for name in LIKE_FOR_LIKE
        for connections in LOADS
        for row in results.rows(f"syscalls {name}")
    )
    return table("System calls per request", ["", "Busy connections", "", *columns], rows)


def handshakes(results: Results) -> str:
    names = {
        COLD: "A first call, with a cold handshake",
        WARM: "A call with a warm handshake",
        RENEWAL: "A renewal, from the call that starts it",
        NONE: "A call with no handshake",
    }

    def row(kind: str) -> list[str]:
        times = results.values("handshakes", kind, "ms")
        p50, trips = (
            results.median("handshakes", kind, metric) for metric in ("ms", "round_trips")
        )
        p99 = sorted(times)[(len(times) - 1) * 99 // 100]
        return [names[kind], cell(p50, "ms", 1), cell(p99, "ms", 1), cell(trips), str(len(times))]

    return table("Handshakes", ["", "p50", "p99", "Round trips", "Samples"], map(row, names))


def memory(results: Results) -> str:
    columns = [
        ("Idle", "idle", "MiB"),
        (f"Each of {STREAMS:,} streams", "stream", "KiB"),
        ("The same, with TLS", "tls_stream", "KiB"),
        ("Peak growth in a 1 GiB download", "download", "MiB"),
    ]
    if requests := results.median("memory", GATE, "requests"):
        columns.append((f"Growth over {requests:,.0f} requests", "growth", "MiB"))
    rows = (
        [NAMES[row], *(cell(results.median("memory", row, m), unit, 1) for _, m, unit in columns)]
        for row in results.rows("memory")
    )
    return table("Memory", ["", *(column[0] for column in columns)], rows)
