"""Processes on loopback, each pinned to a core, and what the kernel knows of them."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab.pki import Pki

ROOT = Path(__file__).parents[2]
WORK = ROOT / "target/comparison"
HOST = "site.test"

# Below the ports that the kernel hands out, and above those of the tests.
_PORTS = itertools.cycle(range(30_000, 32_000))


class Failure(Exception):
    """The run is void."""


def free_port() -> int:
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


def pinned(core: int, command: Sequence[object]) -> list[str]:
    """The process also dies with this one, however this one ends."""
    return ["setpriv", "--pdeathsig", "KILL", "taskset", "-c", str(core), *map(str, command)]


@dataclass
class Process:
    pid: int
    log: Path

    def cpu_seconds(self) -> float:
        """User and system time of all threads: /proc/PID/stat's count, without its 10 ms steps."""
        # The clock id that clock_getcpuclockid(3) gives on Linux.
        return time.clock_gettime(~self.pid << 3 | 2)

    def mebibytes(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def forget_peak(self) -> None:
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")


class Rig:
    """A folder, certificates and the upstream. What it starts ends with the innermost `scope`."""

    def __init__(self, folder: Path, cleanup: contextlib.ExitStack) -> None:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            raise Failure("it takes two cores: one for the proxy, and one for the load")
        self.load_core, self.proxy_core = cores[0], cores[-1]
        os.sched_setaffinity(0, {self.load_core})
        self.folder, self.cleanup, self.serial = folder, cleanup, itertools.count()
        self.pki = Pki(folder / "pki")
        self.plain_port, self.tls_port = free_port(), free_port()
        upstream = {
            "plain": f"127.0.0.1:{self.plain_port}",
            "tls": f"127.0.0.1:{self.tls_port}",
            "cert": str(self.pki.cert),
            "key": str(self.pki.key),
        }
        command = ["load", json.dumps({"upstream": upstream})]
        self.start(self.new_path("upstream.log"), command, self.tls_port, self.load_core)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        outer = self.cleanup
        try:
            with contextlib.ExitStack() as self.cleanup:
                yield
        finally:
            self.cleanup = outer

    def new_path(self, name: str) -> Path:
        return self.folder / f"{next(self.serial)}-{name}"

    def write(self, name: str, text: str) -> Path:
        (path := self.new_path(name)).write_text(text)
        return path

    def start(
        self,
        log: Path,
        command: Sequence[object],
        port: int,
        core: int | None = None,
        env: Mapping[str, str] | None = None,
    ) -> Process:
        """Returns once `port` is open."""
        env = {"PATH": os.environ["PATH"], "TOKIO_WORKER_THREADS": "1", **(env or {})}
        with log.open("ab") as output:
            child = subprocess.Popen(
                pinned(self.proxy_core if core is None else core, command),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=env,
            )
        self.cleanup.callback(child.wait)
        self.cleanup.callback(child.kill)
        deadline = time.monotonic() + 120
        while child.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return Process(child.pid, log)
            time.sleep(0.005)
        raise Failure(f"{command[0]} did not start:\n{log.read_text()}")
