"""Handshakes between two gates: their time as the agent sees it, and their round trips."""

import contextlib
import http.client
import sys
import time
from collections.abc import Callable

from .gates import Agents, Gate
from .peers import Hop, haproxy
from .results import Results
from .rig import Failure, Process, Rig, free_port

COLD_PER_ROUND, WARM_PER_ROUND, RENEWALS, PROFILED = 6, 20, 10, 150

# A call in a session's last third renews it. This one is then still usable for a moment, even
# if its expiry was rounded down to a whole second.
SHORT_SESSION_SECONDS, RENEWAL_DUE_SECONDS = 6, 4.1

COLD, WARM, RENEWAL, NONE = "cold", "warm", "renewal", "none"


class Caller:
    """An agent and its new gate. The gate's log shows each session at once."""

    def __init__(self, agents: Agents, gate: Gate) -> None:
        self.authority, self.log = agents.authority, gate.process.log
        self.called_at: dict[int, float] = {}
        self.connection = http.client.HTTPConnection("127.0.0.1", gate.port, timeout=30)
        agents.rig.cleanup.enter_context(contextlib.closing(self.connection)).connect()

    def sessions(self) -> int:
        return self.log.read_bytes().count(b'"event":"session"')

    def call(self, entry: int, handshakes: int) -> float:
        """Milliseconds until the reply has come and so many more sessions have been made."""
        wanted, start = self.sessions() + handshakes, time.perf_counter()
        self.connection.request("GET", f"http://{self.authority}/{entry}/data")
        reply = self.connection.getresponse()
        body, end = reply.read(), time.perf_counter()
        if reply.status != 200:
            raise Failure(f"not a 200: {reply.status} {body!r}")
        while (made := self.sessions()) < wanted and end < start + 10:
            time.sleep(0.0001)
            end = time.perf_counter()
        if made != wanted:
            raise Failure(f"the gate made {made} sessions, not {wanted}")
        self.called_at[entry] = end
        return 1000 * (end - start)

    def let_age(self, entry: int, seconds: float) -> None:
        time.sleep(max(0, self.called_at[entry] + seconds - time.perf_counter()))


def measure(rig: Rig, results: Results, rounds: int) -> None:
    print("handshakes", file=sys.stderr)
    with rig.scope():
        time_them(rig, results, rounds)
    with rig.scope():
        count_round_trips(rig, results)


def time_them(rig: Rig, results: Results, rounds: int) -> None:
    agents = Agents(rig)
    agents.callee()
    for _ in range(rounds * COLD_PER_ROUND):
        with rig.scope():
            results.add("handshakes", COLD, ms=Caller(agents, agents.caller()).call(0, 1))

    # Each entry of `peers` fetches the Index for itself, so only its second handshake is warm.
    entries = range(RENEWALS + rounds * WARM_PER_ROUND)
    caller = Caller(agents, agents.caller(len(entries), SHORT_SESSION_SECONDS))
    for entry in entries[:RENEWALS]:
        caller.call(entry, 1)
        # Apart, so that one renewal is over before the next is due.
        time.sleep(0.05)
    for entry in entries[:RENEWALS]:
        caller.let_age(entry, RENEWAL_DUE_SECONDS)
        results.add("handshakes", RENEWAL, ms=caller.call(entry, 1))
    for entry in entries[RENEWALS:]:
        caller.call(entry, 1)
    caller.let_age(entries[-1], SHORT_SESSION_SECONDS)
    for entry in entries[RENEWALS:]:
        results.add("handshakes", WARM, ms=caller.call(entry, 1))
        results.add("handshakes", NONE, ms=caller.call(entry, 0))


def prepare_warm(rig: Rig) -> tuple[list[Process], Callable[[], None]]:
    """Two gates, and work that consists of their warm handshakes."""
    agents, entries = Agents(rig), range(PROFILED)
    gates = [agents.callee(), agents.caller(len(entries), SHORT_SESSION_SECONDS)]
    caller = Caller(agents, gates[1])
    for entry in entries:
        caller.call(entry, 1)

    def shake_hands() -> None:
        caller.let_age(entries[-1], SHORT_SESSION_SECONDS)
        for entry in entries:
            caller.call(entry, 1)

    return [gate.process for gate in gates], shake_hands


def count_round_trips(rig: Rig, results: Results) -> None:
    """HAProxy stands between the gates, and logs a line for each HTTP exchange."""
    agents, inbound = Agents(rig), free_port()
    agents.callee(inbound)
    relay = haproxy(rig, Hop(inbound, tls_in=True, tls_out=True, port=agents.port))
    caller = Caller(agents, agents.caller(2, SHORT_SESSION_SECONDS))

    def exchanges() -> int:
        time.sleep(0.05)
        return relay.log.read_text().count(" HTTP/")

    def count(row: str, entry: int, handshakes: int) -> None:
        before = exchanges()
        caller.call(entry, handshakes)
        # One exchange is the call itself.
        results.add("handshakes", row, round_trips=exchanges() - before - 1)

    count(COLD, 0, 1)
    count(NONE, 0, 0)
    caller.call(1, 1)
    caller.let_age(1, RENEWAL_DUE_SECONDS)
    count(RENEWAL, 1, 1)
    caller.let_age(0, SHORT_SESSION_SECONDS)
    count(WARM, 0, 1)
