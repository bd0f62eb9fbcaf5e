"""Waiting for a condition in the cluster, where each look costs a call or a process."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# In seconds. The machine may be busy with other tests.
PATIENCE = 60


def until(what: str, probe: Callable[[], T], evidence: Callable[[], str] = str) -> T:
    """The first true result of `probe`."""
    deadline = time.monotonic() + PATIENCE
    while not (result := probe()):
        assert time.monotonic() < deadline, f"never came about: {what}\n{evidence()}"
        time.sleep(0.05)
    return result
