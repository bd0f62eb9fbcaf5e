"""Real gates, servers and certificates on loopback, for the end-to-end tests."""

from .gate import BINARY, Gate, cli, free_port
from .lab import Lab, Pair
from .server import Exchange, Server
from .waiting import at_once, eventually

__all__ = [
    "BINARY",
    "Exchange",
    "Gate",
    "Lab",
    "Pair",
    "Server",
    "at_once",
    "cli",
    "eventually",
    "free_port",
]
