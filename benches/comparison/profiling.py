"""Where the gate's CPU time goes during one case."""

import signal
import subprocess
from pathlib import Path

from .cases import CASES
from .results import GATE, METERED
from .rig import Failure, Rig, pinned

SYMBOLS = 40


def record(rig: Rig, name: str, seconds: float, output: Path) -> str:
    """Leaves the profile in `output`, and returns its top symbols."""
    case = CASES[name]
    with rig.scope():
        route = case.route(rig, METERED if METERED in case.proxies else GATE)
        case.saturate(rig, route, 0.2)
        pids = ",".join(str(process.pid) for process in route.processes)
        command = pinned(rig.load_core, ["perf", "record", "-g", "-o", output, "-p", pids])
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as perf:
            try:
                case.saturate(rig, route, seconds)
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
