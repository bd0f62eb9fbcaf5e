"""The warm path: what is sent through which proxies, and one round of it."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

from . import routes
from .load import Request, Route, drive
from .peers import PEERS
from .results import GATE, LITELLM, METERED, VALKEY
from .rig import Failure, Rig

# At the others' pace, LiteLLM's latency would be that of a queue.
LITELLM_SLOWDOWN, LITELLM_CONNECTIONS = 25, 4
FEWEST_CALLS = 5


def chat(size: int, **more: object) -> Request:
    def body(content: str) -> str:
        messages = [{"role": "user", "content": content}]
        return json.dumps({"model": "gpt-4o-mini", "messages": messages, **more})

    return Request("/v1/chat/completions", body(("word " * size)[: size - len(body(""))]))


@dataclass(frozen=True)
class Calls:
    title: str
    route: Callable[[Rig, str], Route] = routes.outbound
    proxies: tuple[str, ...] = (GATE, *PEERS)
    request: Request = field(default_factory=Request)
    # Well below what the slowest proxy can take on one connection.
    rate: int = 1000
    connections: int = 32

    def sent_through(self, proxy: str) -> Self:
        if proxy == LITELLM:
            return replace(
                self, rate=self.rate // LITELLM_SLOWDOWN, connections=LITELLM_CONNECTIONS
            )
        # The gate meters a model's path under any rule, so the unmetered row takes another.
        if proxy == GATE and METERED in self.proxies:
            return replace(self, request=replace(self.request, path=Request.path))
        return self

    def round(self, rig: Rig, route: Route, seconds: float) -> dict[str, float]:
        calls = max(FEWEST_CALLS, round(self.rate * seconds))
        paced = drive(rig, route, self.request, kind="paced", rate=self.rate, calls=calls)
        figures = {"p50": paced["p50"], "p99": paced["p99"]}
        if not route.processes:
            return figures
        full = self.saturate(rig, route, seconds)
        return figures | {
            "cpu": 1e6 * full["cpu"] / full["count"],
            "throughput": full["count"] / full["seconds"],
            "busy": 100 * full["cpu"] / full["seconds"],
            "rss": full["rss"],
        }

    def saturate(self, rig: Rig, route: Route, seconds: float) -> dict[str, float]:
        return drive(
            rig, route, self.request, kind="saturate", connections=self.connections, seconds=seconds
        )


@dataclass(frozen=True)
class Events(Calls):
    """The upstream sends one each millisecond."""

    def round(self, rig: Rig, route: Route, seconds: float) -> dict[str, float]:
        stream = self.saturate(rig, route, seconds)
        figures = {"p50": stream["p50"], "p99": stream["p99"]}
        return figures | ({"cpu": 1e6 * stream["cpu"] / stream["count"]} if route.processes else {})

    def saturate(self, rig: Rig, route: Route, seconds: float) -> dict[str, float]:
        count = max(1, round(1000 * seconds))
        stream = drive(rig, route, replace(self.request, reply=f"events {count}"), kind="events")
        if stream["count"] != count:
            raise Failure(f"{stream['count']} of {count} events arrived")
        return stream


MODEL = (GATE, METERED, VALKEY, "nginx", LITELLM)

LIKE_FOR_LIKE = ("forward", "https", "inbound", "gate-to-gate")

CASES = {
    "forward": Calls("Forward HTTP"),
    "https": Calls("Intercepted HTTPS", routes.intercepted),
    "inbound": Calls("Inbound, in a session", routes.inbound),
    "gate-to-gate": Calls("Gate to gate", routes.paired, rate=500),
    "model-4k": Calls("A model call of 4 KiB", proxies=MODEL, request=chat(4 << 10), rate=500),
    "model-120k": Calls(
        "A model call of 120 KiB", proxies=MODEL, request=chat(120 << 10), rate=250
    ),
    "model-1m": Calls(
        "A model call of 1 MiB", proxies=MODEL, request=chat(1 << 20), rate=50, connections=4
    ),
    "sse": Events(
        "Each SSE chunk", proxies=(GATE, METERED, *PEERS), request=chat(1 << 10, stream=True)
    ),
}
