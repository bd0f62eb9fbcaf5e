"""The real binary, as a process."""

import itertools
import json
import os
import signal
import socket
import subprocess
from pathlib import Path
from typing import Any

import httpx

from .clock import remove_shared_memory
from .pki import trusting
from .waiting import eventually

ROOT = Path(__file__).parents[2]
BINARY = Path(os.environ.get("ATN_GATE_BINARY", ROOT / "target/release/atn-gate"))

# Below the ports that the kernel hands out, and apart for each test worker.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(20_000 + _WORKER * 1000, 21_000 + _WORKER * 1000))


def free_port() -> int:
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port := next(_PORTS)))
            except OSError:
                continue
            return port


def cli(
    *arguments: object, cwd: Path | None = None, stdin: int = subprocess.DEVNULL
) -> subprocess.CompletedProcess[str]:
    command = [str(BINARY), *map(str, arguments)]
    return subprocess.run(
        command, stdin=stdin, capture_output=True, text=True, cwd=cwd, env={}, timeout=60
    )


class Gate:
    def __init__(self, folder: Path, policy: dict[str, Any], env: dict[str, str]) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self.policy, self.env = folder, policy, env
        self.file, self.log = folder / "atn-gate.yaml", folder / "gate.log"
        self.state = folder / policy.get("state_dir", ".atn-gate")
        self.ca = self.state / "ca.crt"
        self.address = ("127.0.0.1", int(policy["listen"]["outbound"].split(":")[1]))
        self.proxy = f"http://{policy['listen']['outbound']}"
        # A command that the gate's own is appended to.
        self.launcher: list[str] = []
        self.file.write_text(json.dumps(policy))
        self.start()
        self.client = self.new_client()

    def start(self) -> None:
        starts = len(self.events("ready")) if self.log.exists() else 0
        with self.log.open("ab") as log:
            command = [str(BINARY), "serve", "-p", str(self.file)]
            command += [] if "ATN_GATE_LOG" in self.env else ["--log-level", "debug"]
            self.process = subprocess.Popen([*self.launcher, *command], stderr=log, env=self.env)
        eventually(lambda: len(self.events("ready")) > starts or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()
        ready = self.events("ready")[-1]
        self.admin, self.health = f"http://{ready['admin']}", f"http://{ready['health']}"

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(30)

    def kill(self) -> None:
        self.process.kill()
        # Until it is reaped, no other process can have its id.
        if self.process.returncode is None and "FAKETIME_TIMESTAMP_FILE" in self.env:
            remove_shared_memory(self.process.pid)
        self.process.wait()

    def restart(self, **changes: Any) -> None:
        """Kills it with SIGKILL, and starts it again with these keys of its policy replaced."""
        self.kill()
        if changes:
            self.policy |= changes
            self.file.write_text(json.dumps(self.policy))
        self.start()

    def reload(self, **changes: Any) -> dict[str, Any]:
        """Replaces these keys of its policy, and returns the event with which it answers."""

        def answers() -> list[dict[str, Any]]:
            return [
                event
                for event in self.events()
                if event.get("event") in ("reloaded", "reload_failed")
            ]

        before = len(answers())
        self.policy |= changes
        draft = self.file.with_suffix(".new")
        draft.write_text(json.dumps(self.policy))
        draft.replace(self.file)
        self.process.send_signal(signal.SIGHUP)
        return eventually(lambda: answers()[before:])[0]

    def command(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return cli(*arguments, "-p", self.file)

    def status(self) -> Any:
        return json.loads(self.command("status", "--json").stdout)

    def new_client(self, **options: Any) -> httpx.Client:
        """An agent's HTTP client: it has a proxy and a CA, and knows nothing more."""
        limits = httpx.Limits(max_connections=None)
        return httpx.Client(
            proxy=self.proxy, verify=trusting(self.ca), timeout=60, limits=limits, **options
        )

    def events(self, kind: str | None = None, **fields: object) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1]
        events = (json.loads(line) for line in lines if line.startswith("{"))
        wanted = {"event": kind, **fields} if kind else fields
        return [event for event in events if wanted.items() <= event.items()]

    def connect(self) -> socket.socket:
        return socket.create_connection(self.address, timeout=30)

    def tunnel(self, authority: str) -> socket.socket:
        connection = self.connect()
        connection.sendall(f"CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n\r\n".encode())
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += connection.recv(1) or b"\r\n\r\n"
        assert head.startswith(b"HTTP/1.1 200"), head
        return connection
