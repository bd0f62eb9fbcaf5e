"""Where the gate's CPU time goes during one case."""

import signal
import subprocess
from collections.abc import Callable
from pathlib import Path

from . import handshakes
from .cases import CASES
from .results import GATE, METERED
from .rig import Failure, Process, Rig, pinned

SYMBOLS = 40
HANDSHAKES = "handshakes"
PROFILED = [*CASES, HANDSHAKES]


def prepare(rig: Rig, name: str, seconds: float) -> tuple[list[Process], Callable[[], object]]:
    """The gates of a case, warmed up, and the work to profile."""
    if name == HANDSHAKES:
        return handshakes.prepare_warm(rig)
    case = CASES[name]
    route = case.route(rig, METERED if METERED in case.proxies else GATE)
    case.saturate(rig, route, 0.2)
    return route.processes, lambda: case.saturate(rig, route, seconds)


def record(rig: Rig, name: str, seconds: float, output: Path) -> str:
    """Leaves the profile in `output`, and returns its top symbols."""
    with rig.scope():
        gates, work = prepare(rig, name, seconds)
        pids = ",".join(str(gate.pid) for gate in gates)
        command = pinned(rig.load_core, ["perf", "record", "-g", "-o", output, "-p", pids])
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as perf:
            try:
                work()
            finally:
                perf.send_signal(signal.SIGINT)
            _, complaint = perf.communicate()
    if perf.returncode not in (0, -signal.SIGINT):
        raise Failure(f"perf record: {complaint}")
    flat = ["--stdio", "--quiet", "--no-children", "-g", "none"]

    def top(key: str) -> str:
        report = ["perf", "report", "-i", str(output), *flat, "--sort", key]
        lines = subprocess.run(report, capture_output=True, text=True, check=True).stdout
        return "\n".join(
            [line.rstrip(" -") for line in lines.splitlines() if line.strip()][:SYMBOLS]
        )

    return f"{top('dso')}\n\n{top('symbol')}"
