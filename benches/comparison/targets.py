"""What the gate aims for, and whether this run met it. What was not measured is left out."""

from collections.abc import Iterator

from .cases import CASES, LIKE_FOR_LIKE
from .handshakes import COLD, RENEWAL, WARM
from .results import GATE, METERED, VALKEY, Results
from .tables import NAMES, cell, table

TIMES = "\N{MULTIPLICATION SIGN}"
CPU_RATIOS = {"nginx": 1.6, "envoy": 0.6, "pingora": 1.25}
# The case, the row that the metered call is set against, and the highest ratio.
METERING_RATIOS = [("model-4k", GATE, 3), ("model-120k", "nginx", 2), ("model-1m", GATE, 4)]

# What counts as flat: an allocator takes memory from the kernel in steps of a few MiB.
FLAT_MEBIBYTES = 5

# The name, where its figure is, its limit and its unit.
LIMITS = [
    ("Round trips to Valkey, metered call", ("valkey", VALKEY, "round_trips"), 2, ""),
    ("Cold handshake, p50", ("handshakes", COLD, "ms"), 15, "ms"),
    ("Warm handshake, p50", ("handshakes", WARM, "ms"), 3, "ms"),
    ("Round trips, warm", ("handshakes", WARM, "round_trips"), 2, ""),
    ("Round trips, to renew", ("handshakes", RENEWAL, "round_trips"), 1, ""),
    ("Memory, idle", ("memory", GATE, "idle"), 20, "MiB"),
    ("Memory per open stream", ("memory", GATE, "stream"), 100, "KiB"),
    ("Memory per open stream, TLS", ("memory", GATE, "tls_stream"), 100, "KiB"),
    ("Growth in the download", ("memory", GATE, "download"), FLAT_MEBIBYTES, "MiB"),
    ("Growth over the requests", ("memory", GATE, "growth"), FLAT_MEBIBYTES, "MiB"),
]

# The name, the target, what was measured, and whether that meets it.
Verdict = tuple[str, str, str, bool]


def render(results: Results) -> str:
    verdicts = [*cpu(results), *latency(results), *limits(results)]
    rows = [[*cells, "met" if is_met else "**missed**"] for *cells, is_met in verdicts]
    return table("Targets", ["", "Target", "Measured", ""], ([*map(str, row)] for row in rows))


def cpu(results: Results) -> Iterator[Verdict]:
    pairs = [(case, GATE, *peer) for case in LIKE_FOR_LIKE for peer in CPU_RATIOS.items()]
    pairs += [(case, METERED, base, most) for case, base, most in METERING_RATIOS]
    for case, row, base, most in pairs:
        ours, theirs = results.median(case, row, "cpu"), results.median(case, base, "cpu")
        if ours and theirs:
            target = f"at most {most} {TIMES} {'unmetered' if base == GATE else NAMES[base]}"
            ratio = ours / theirs
            yield f"{CASES[case].title}: CPU", target, cell(ratio, TIMES, 2), ratio <= most


def latency(results: Results) -> Iterator[Verdict]:
    for case in (*LIKE_FOR_LIKE, "sse"):
        for metric in ("p50", "p99"):
            ours, theirs = (results.added(case, row, metric) for row in (GATE, "envoy"))
            if ours is None or theirs is None:
                continue
            measured = f"{cell(ours, 'µs')} against {cell(theirs, 'µs')}"
            # Noise can put a proxy's percentile below the direct call's.
            if min(ours, theirs) > 0:
                measured = f"{cell(ours / theirs, TIMES, 2)} ({measured})"
            rounds = zip(
                *(results.values(case, row, metric) for row in (GATE, "envoy")), strict=True
            )
            wins = [gate < envoy for gate, envoy in rounds]
            measured += f", below in {sum(wins)} of {len(wins)} rounds"
            yield f"{CASES[case].title}: added {metric}", "below Envoy's", measured, ours < theirs


def limits(results: Results) -> Iterator[Verdict]:
    for name, place, most, unit in LIMITS:
        if (value := results.median(*place)) is not None:
            measured = cell(value, unit, 1 if unit else 0)
            yield name, f"at most {cell(most, unit)}", measured, value <= most
