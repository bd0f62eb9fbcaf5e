"""`atn-gate run`, around real commands."""

import json
import os
import subprocess
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .gate import BINARY
from .lab import Lab
from .pki import NAMES

# Put before a command, by root.
AS_NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"


def python(script: str, *arguments: object) -> list[str]:
    return [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]


def shell(script: str) -> list[str]:
    return ["sh", "-c", script]


class Wrapper:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.home = lab.folder / "state" / "atn-gate"
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(lab.folder),
            "XDG_STATE_HOME": str(self.home.parent),
            "SSL_CERT_FILE": str(lab.pki.ca),
        }

    def policy(self, **policy: Any) -> list[str]:
        """The flags for a policy under which the test's names lead to loopback."""
        whole = {"version": 1, "hosts": dict.fromkeys(NAMES, "127.0.0.1"), **policy}
        return ["-p", self.lab.write("policy.yaml", whole)]

    def start(
        self, flags: list[str], command: list[str], under: Sequence[str] = (), **options: Any
    ) -> subprocess.Popen[str]:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        usual = {"env": self.env, "cwd": self.lab.folder, "start_new_session": True, **pipes}
        settings: dict[str, Any] = usual | options
        words = [*under, str(BINARY), "run", *flags, "--", *command]
        process: subprocess.Popen[str] = subprocess.Popen(words, text=True, **settings)
        self.lab.cleanup.enter_context(process)
        self.lab.cleanup.callback(process.kill)
        return process

    def run(
        self, flags: list[str], command: list[str], stdin: str = "", **options: Any
    ) -> subprocess.CompletedProcess[str]:
        process = self.start(flags, command, **options)
        out, err = process.communicate(stdin, timeout=90)
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    def logs(self) -> list[Path]:
        return sorted(self.home.glob("runs/*/audit.jsonl"), key=os.path.getmtime)

    def decisions(self) -> list[dict[str, Any]]:
        """Those of the last run."""
        entries = map(json.loads, self.logs()[-1].read_text().splitlines())
        return [entry for entry in entries if entry["type"] == "decision"]
