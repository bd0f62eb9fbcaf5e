"""System calls per request. perf counts them in the kernel; strace would alter the batching."""

import subprocess
import sys
from dataclasses import replace

from .cases import CASES, LIKE_FOR_LIKE, Calls
from .load import Route
from .results import GATE, Results
from .rig import Failure, Rig

LOADS = (1, 32)
ALL = "raw_syscalls:sys_enter"
KINDS = {
    "Read": ("read", "readv", "recvfrom"),
    "Write": ("write", "writev", "sendto"),
    "Poll": ("epoll_wait", "epoll_ctl"),
    "Futex": ("futex",),
}
EVENTS = {ALL: "All"} | {
    f"syscalls:sys_enter_{call}": kind for kind, calls in KINDS.items() for call in calls
}

# The load generator makes so many untimed calls on each connection, and perf sees them.
WARM_UP_CALLS = 3


def measure(rig: Rig, results: Results, proxies: list[str], seconds: float) -> None:
    trial = subprocess.run(
        ["perf", "stat", "-e", ",".join(EVENTS), "true"],
        capture_output=True,
        text=True,
        check=False,
    )
    if trial.returncode:
        print(f"syscalls: left out, as perf cannot count them:\n{trial.stderr}", file=sys.stderr)
        return
    for name in LIKE_FOR_LIKE:
        print(f"syscalls: {name}", file=sys.stderr)
        for proxy in (known for known in (GATE, "nginx") if known in proxies):
            with rig.scope():
                route = CASES[name].route(rig, proxy)
                CASES[name].saturate(rig, route, 0.1)
                for load in LOADS:
                    counts = count(rig, replace(CASES[name], connections=load), route, seconds)
                    figures = {f"{kind} {load}": value for kind, value in counts.items()}
                    results.add(f"syscalls {name}", proxy, **figures)


def count(rig: Rig, case: Calls, route: Route, seconds: float) -> dict[str, float]:
    pids = ",".join(str(process.pid) for process in route.processes)
    # perf counts while `cat` runs: from before its first echo until its input is closed.
    command = ["perf", "stat", "-x", ",", "-e", ",".join(EVENTS), "-p", pids, "--", "cat"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as perf:
        assert perf.stdin
        assert perf.stdout
        print(file=perf.stdin, flush=True)
        perf.stdout.readline()
        requests = case.saturate(rig, route, seconds)["count"] + WARM_UP_CALLS * case.connections
        _, report = perf.communicate()
    counts = dict.fromkeys(EVENTS.values(), 0.0)
    for fields in (line.split(",") for line in report.splitlines()):
        if fields[0].isdigit():
            counts[EVENTS[fields[2]]] += int(fields[0]) / requests
    if not counts["All"]:
        raise Failure(f"perf stat: {report}")
    return counts | {"Other": counts["All"] - sum(counts[kind] for kind in KINDS)}
