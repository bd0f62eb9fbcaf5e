"""Resident memory. Each figure is from a new process, which has no freed memory to reuse."""

import sys

from . import routes
from .load import Request, drive
from .peers import PEERS
from .results import GATE, Results
from .rig import Failure, Rig

STREAMS = 5000
DOWNLOAD_MEBIBYTES = 1024


def measure(rig: Rig, results: Results, proxies: list[str], requests: int) -> None:
    for proxy in (known for known in (GATE, *PEERS) if known in proxies):
        print(f"memory: {proxy}", file=sys.stderr)
        results.add("memory", proxy, **idle_then_download(rig, proxy))
        results.add("memory", proxy, stream=per_stream(rig, proxy, tls=False))
    # These would take the others minutes more, and no target is set against them.
    if GATE in proxies:
        results.add("memory", GATE, tls_stream=per_stream(rig, GATE, tls=True))
    if GATE in proxies and requests:
        print(f"memory: {requests:,} requests", file=sys.stderr)
        results.add("memory", GATE, requests=requests, growth=growth(rig, requests))


def idle_then_download(rig: Rig, proxy: str) -> dict[str, float]:
    with rig.scope():
        route = routes.outbound(rig, proxy)
        # A few calls, so that whatever is set up on first use is counted.
        idle = drive(rig, route, Request(), kind="paced", rate=100, calls=10)["rss"]
        route.processes[0].forget_peak()
        request = Request(reply=f"mebibytes {DOWNLOAD_MEBIBYTES}")
        if drive(rig, route, request, kind="download")["count"] != DOWNLOAD_MEBIBYTES << 20:
            raise Failure(f"the download through {proxy} has the wrong length")
        return {"idle": idle, "download": route.mebibytes("VmHWM") - idle}


def per_stream(rig: Rig, proxy: str, tls: bool) -> float:
    with rig.scope():
        route = routes.outbound(rig, proxy, tls)
        idle = drive(rig, route, Request(), kind="paced", rate=100, calls=10)["rss"]
        held = drive(rig, route, Request(reply="hold"), kind="hold", streams=STREAMS)["rss"]
        return 1024 * (held - idle) / STREAMS


def growth(rig: Rig, requests: int) -> float:
    """From the end of the first tenth, by when pools and buffers are full, to the end."""
    with rig.scope():
        route = routes.outbound(rig, GATE)

        def after(calls: int) -> float:
            # Only the count ends it; a gate below 1000 calls a second is taken to be stuck.
            patience = 90 + calls / 1000
            return drive(
                rig,
                route,
                Request(),
                patience,
                kind="saturate",
                connections=32,
                seconds=patience,
                calls=calls,
            )["rss"]

        early = after(requests // 10)
        return after(requests - requests // 10) - early
