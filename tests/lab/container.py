"""Becomes a container, as runc would. Run it as root in new mount and PID namespaces."""

import ctypes
import json
import os
import sys
from pathlib import Path
from typing import Any

MS_RDONLY, MS_REMOUNT, MS_BIND = 1, 32, 4096
PR_CAPBSET_DROP, PR_SET_NO_NEW_PRIVS = 24, 38

LIBC = ctypes.CDLL(None, use_errno=True)


def call(function: str, *arguments: object) -> None:
    if getattr(LIBC, function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), f"{function}{arguments}")


def bind(source: str, target: Path, is_read_only: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if Path(source).is_dir():
        target.mkdir(exist_ok=True)
    elif not target.exists():
        target.touch()
    call("mount", os.fsencode(source), bytes(target), None, MS_BIND, None)
    if is_read_only:
        call("mount", None, bytes(target), None, MS_BIND | MS_REMOUNT | MS_RDONLY, None)


def enter(spec: dict[str, Any]) -> None:
    os.umask(0o022)
    root = Path(spec["root"])
    bind(spec["root"], root, False)
    for source, target, is_read_only in spec["mounts"]:
        bind(source, root / target.lstrip("/"), is_read_only)
    (root / "proc").mkdir(exist_ok=True)
    call("mount", b"proc", bytes(root / "proc"), b"proc", 0, None)
    if spec["is_read_only"]:
        call("mount", None, bytes(root), None, MS_BIND | MS_REMOUNT | MS_RDONLY, None)
    last = int(Path("/proc/sys/kernel/cap_last_cap").read_text())
    os.chroot(root)
    os.chdir("/")

    # After exec, root has the bounding set, and any other user has nothing.
    for capability in set(range(last + 1)) - set(spec["capabilities"]):
        call("prctl", PR_CAPBSET_DROP, capability, 0, 0, 0)
    if not spec["may_escalate"]:
        call("prctl", PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    os.setgroups([])
    os.setgid(spec["gid"])
    os.setuid(spec["uid"])
    path = spec["env"]["PATH"].split(":")
    program = next(p for folder in path if (p := Path(folder, spec["command"][0])).exists())
    os.execve(program, spec["command"], spec["env"])


if __name__ == "__main__":
    enter(json.loads(sys.argv[1]))
