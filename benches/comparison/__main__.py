"""The command line."""

import argparse
import contextlib
import json
import signal
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from . import chart, handshakes, memory, profiling, rounds, syscalls, tables, targets, valkey
from .cases import CASES
from .results import GATE, METERED, VALKEY, Results
from .rig import ROOT, WORK, Failure, Rig


def some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := set(names := text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)} is not one of {', '.join(known)}")
        return names

    return parse


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "benches/compare",
        description="Measures the gate beside other proxies, on loopback.",
        epilog="ATN_GATE_BINARY names a gate to measure in place of a new build.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    cases = [*CASES, "valkey", "syscalls", "handshakes", "memory"]
    # Choosing the gate chooses its metered rows too.
    proxies = [name for name in tables.NAMES if name not in (METERED, VALKEY)]
    add("--only", type=some_of(cases), default=cases, metavar="CASE,...", help=", ".join(cases))
    add("--proxies", type=some_of(proxies), default=proxies, help=", ".join(proxies))
    add("--rounds", type=int, default=5, help="default: %(default)s")
    add("--seconds", type=float, help="of each measurement; default: 0.6, or 5 with --profile")
    add("--requests", type=int, default=1_000_000, help="in the memory case; default: %(default)s")
    add(
        "--profile",
        choices=profiling.PROFILED,
        metavar="CASE",
        help="only profile the gate, with perf",
    )
    add(
        "--chart",
        nargs="?",
        type=Path,
        const=ROOT / "docs/comparison.svg",
        metavar="FILE",
        help="draw the chart; default: docs/comparison.svg",
    )
    options = parser.parse_args()
    if options.seconds is None:
        options.seconds = 5 if options.profile else 0.6
    if options.rounds < 1 or not 0 < options.seconds <= 60 or options.requests < 0:
        parser.error("--rounds starts at 1 and --requests at 0; --seconds is above 0, up to 60")
    if GATE in options.proxies:
        options.proxies = [*options.proxies, METERED, VALKEY]
    return options


def measure(rig: Rig, options: argparse.Namespace) -> Results:
    results = Results()
    for case in dict.fromkeys(options.only):
        if case in CASES:
            rounds.measure(rig, results, case, options.proxies, options.rounds, options.seconds)
        elif case == "memory":
            memory.measure(rig, results, options.proxies, options.requests)
        elif case == "syscalls":
            syscalls.measure(rig, results, options.proxies, options.seconds)
        elif case == "valkey" and GATE in options.proxies:
            valkey.count_round_trips(rig, results)
        elif GATE in options.proxies:
            handshakes.measure(rig, results, options.rounds)
    return results


def report(results: Results, options: argparse.Namespace) -> None:
    raw = {"rounds": options.rounds, "seconds": options.seconds, "samples": results.samples}
    (path := WORK / "results.json").write_text(json.dumps(raw, indent=1))
    print(*tables.render(results), targets.render(results), sep="\n\n")
    print(f"\nEvery sample is in {path.relative_to(ROOT)}", file=sys.stderr)
    if options.chart:
        options.chart.write_text(chart.render(results), encoding="utf-8")


def main() -> None:
    options = parse_options()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Not in /tmp, which may be in memory: logs and the store are to cost what they do on a disk.
    with tempfile.TemporaryDirectory(dir=WORK) as folder, contextlib.ExitStack() as cleanup:
        rig = Rig(Path(folder), cleanup)
        if options.profile:
            print(profiling.record(rig, options.profile, options.seconds, WORK / "perf.data"))
            print("\nFor callers: perf report -i target/comparison/perf.data", file=sys.stderr)
        else:
            report(measure(rig, options), options)


try:
    main()
except Failure as failure:
    sys.exit(f"FAILED: {failure}")
