"""A gate's wall clock, in a test's hands, by libfaketime. Its timers keep to real time."""

import datetime
import math
import time
from pathlib import Path


def remove_shared_memory(pid: int) -> None:
    """Removes what libfaketime leaves behind in a process that is killed.

    The `faketime` command fails when it gets that process id again. The library does not, so
    tests use `Clock` and never the command.
    """
    for name in (f"faketime_shm_{pid}", f"sem.faketime_sem_{pid}"):
        Path("/dev/shm", name).unlink(missing_ok=True)


class Clock:
    """Runs from `start`, or from now. Give `env` to a gate, and `step` it while the gate runs."""

    def __init__(self, folder: Path, start: datetime.datetime | None = None) -> None:
        self.file = folder / "clock"
        self.offset = 0
        self.set(start or self.now())

    @property
    def env(self) -> dict[str, str]:
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        assert library, "libfaketime is missing; scripts/test installs it"
        return {
            "LD_PRELOAD": str(library),
            "FAKETIME_TIMESTAMP_FILE": str(self.file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            # Otherwise a wait on a condition variable may end at once, and its thread spin.
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "NO_FAKE_STAT": "1",
        }

    def time(self) -> float:
        return time.time() + self.offset

    def now(self) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.time(), datetime.UTC)

    def set(self, moment: datetime.datetime) -> None:
        self.step(math.ceil(moment.timestamp() - self.time()))

    def step(self, seconds: int) -> None:
        self.offset += seconds
        # The file is read at every look at the clock, so it must never be half written.
        draft = self.file.with_suffix(".new")
        draft.write_text(f"{self.offset:+d}\n")
        draft.replace(self.file)
