"""The proxies take turns, so that a noisy moment falls on all of them."""

import sys

from .cases import CASES
from .results import DIRECT, Results
from .rig import Failure, Rig

WARM_UP_SECONDS = 0.1


def measure(
    rig: Rig, results: Results, name: str, proxies: list[str], rounds: int, seconds: float
) -> None:
    case = CASES[name]
    rows = [DIRECT, *(proxy for proxy in case.proxies if proxy in proxies)]
    if len(rows) == 1:
        return
    with rig.scope():
        routes = {row: case.route(rig, row) for row in rows}
        for row, route in routes.items():
            results.add(name, row)
            case.sent_through(row).saturate(rig, route, WARM_UP_SECONDS)
        for number in range(rounds):
            print(f"{name}: round {number + 1} of {rounds}", file=sys.stderr)
            first = number % len(rows)
            for row in rows[first:] + rows[:first]:
                try:
                    results.add(
                        name, row, **case.sent_through(row).round(rig, routes[row], seconds)
                    )
                except Failure as failure:
                    raise Failure(f"{name} through {row}: {failure}") from None
