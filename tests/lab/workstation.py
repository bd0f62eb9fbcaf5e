"""An ordinary user's machine: a fresh home, a project, real agents, and no network but loopback.

One server there plays every provider. It takes root to set this up.
"""

import contextlib
import ctypes
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .gate import BINARY
from .lab import Lab
from .pki import NAMES, Pki
from .scripted import ScriptedModel
from .server import Answer, Exchange, Server
from .terminal import Terminal

AGENTS = Path(__file__).parents[1] / "agents"
AIDER = Path(__file__).parents[2] / "target/aider"
OTHER_NAMES = ["platform.claude.com", "auth.openai.com", "oauth2.googleapis.com", "opencode.ai"]
OTHER_NAMES += ["models.opencode.ai", "www.googleapis.com", "raw.githubusercontent.com"]
OTHER_NAMES += ["docs.python.org"]
USER = 24001
CLONE_NEWNET = 0x4000_0000


@contextlib.contextmanager
def own_network() -> Iterator[None]:
    """Moves this thread, and so all that it starts, to a network that has only loopback."""
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as host:
        assert libc.unshare(CLONE_NEWNET) == 0
        try:
            subprocess.run(["/usr/sbin/ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(host.fileno(), CLONE_NEWNET) == 0


def open_to_all(folders: list[Path]) -> str:
    """Shell commands that show these folders to any user, though one above them is closed."""
    held, covers, mounts = [], set(), []
    for number, folder in enumerate(folders, 3):
        if closed := [above for above in folder.parents if not above.stat().st_mode & 0o001]:
            path = shlex.quote(str(folder))
            held.append(f"exec {number}<{path}")
            covers.add(f"mount -t tmpfs -o mode=755 open {shlex.quote(str(closed[-1]))}")
            mounts.append(f"mount -m -c --rbind /proc/self/fd/{number} {path}; exec {number}<&-")
    return "\n".join([*held, *covers, *mounts])


class Workstation:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        lab.cleanup.enter_context(own_network())
        self.top = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        self.home = self.top / "home"
        self.project = self.home / "project"
        self.project.mkdir(parents=True)
        (self.top / "tmp").mkdir()
        os.chmod(self.top / "tmp", 0o1777)
        self.model = ScriptedModel("echo made-by-$((6*7)) | tee result")
        self.replies: dict[str, Any] = {}
        self.sites: dict[str, Answer] = {}
        pki = Pki(self.top / "pki", [*NAMES, *OTHER_NAMES])
        self.server = Server(self._answer, pki.server_context(), 443)
        lab.cleanup.callback(self.server.close)
        (self.top / "hosts").write_text(f"127.0.0.1 localhost {' '.join(NAMES + OTHER_NAMES)}\n")
        (self.top / "passwd").write_text(
            f"root:x:0:0::/:\nuser:x:{USER}:{USER}::{self.home}:/bin/bash\n"
        )
        self.env = {
            "PATH": f"{AGENTS}/bin:{AIDER}/bin:/usr/bin:/bin",
            "HOME": str(self.home),
            "SHELL": "/bin/bash",
            "TERM": "xterm-256color",
            "LANG": "C.UTF-8",
            "SSL_CERT_FILE": str(pki.ca),
        }

    def _answer(self, exchange: Exchange) -> None:
        if site := self.sites.get(exchange.headers.get("Host", "")):
            site(exchange)
        elif not self.model(exchange):
            # An empty list of models would replace the one that an agent brings.
            status = 404 if exchange.path.endswith(".json") else 200
            exchange.reply(self.replies.get(exchange.path.partition("?")[0], {}), status)

    def write(self, name: str, content: object) -> Path:
        """`name` starts at the home folder."""
        (path := self.home / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    def as_user(self, script: str) -> list[str]:
        """In `script`, `gate` is the gate. The user's /tmp and hosts are the test's own."""
        shutil.chown(self.top, USER, USER)
        subprocess.run(["chown", "-hR", f"{USER}:{USER}", self.home], check=True)
        needed = [AGENTS, AIDER, Path(BINARY).parent, Path(sys.prefix), Path(sys.base_prefix)]
        setup = f"""set -e
        exec 9<{shlex.quote(str(BINARY))}
        {open_to_all([folder.resolve() for folder in needed if folder.exists()])}
        touch {self.top}/gate; mount -c --bind /proc/self/fd/9 {self.top}/gate; exec 9<&-
        mount --bind {self.top}/hosts /etc/hosts; mount --bind {self.top}/tmp /tmp
        mount --bind {self.top}/passwd /etc/passwd
        exec setpriv --reuid {USER} --regid {USER} --clear-groups sh -c "$0"
        """
        return ["unshare", "-m", "sh", "-c", setup, f"PATH=$PATH:{self.top}; {script}"]

    def run(self, script: str, typed: str = "") -> subprocess.CompletedProcess[str]:
        process = self.start(script)
        out, err = process.communicate(typed, timeout=110)
        return subprocess.CompletedProcess(script, process.returncode, out, err)

    def start(self, script: str) -> subprocess.Popen[str]:
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process: subprocess.Popen[str] = subprocess.Popen(
            self.as_user(script),
            env=self.env,
            cwd=self.project,
            text=True,
            start_new_session=True,
            **pipes,
        )
        self.lab.cleanup.enter_context(process)
        self.lab.cleanup.callback(self._end_group, process.pid)
        return process

    def terminal(self, script: str) -> Terminal:
        terminal = Terminal(self.as_user(script), self.lab.cleanup, env=self.env, cwd=self.project)
        self.lab.cleanup.callback(self._end_group, terminal.process.pid)
        return terminal

    @staticmethod
    def _end_group(leader: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(leader, 9)

    def refusals(self) -> list[dict[str, Any]]:
        logs = self.home.glob(".local/state/atn-gate/runs/*/audit.jsonl")
        entries = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
        return [entry for entry in entries if entry.get("verdict") == "refuse"]
