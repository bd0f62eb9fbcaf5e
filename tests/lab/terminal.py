"""A real terminal, in which a test types and reads the screen."""

import contextlib
import os
import pty
import select
import subprocess
import termios
import time
from typing import Any

import pyte

ROWS, COLUMNS = 40, 120


class Screen(pyte.Screen):
    """Ignores the private sequences of newer terminals, which pyte would take for others."""

    def select_graphic_rendition(self, *attrs: int, **_: Any) -> None:
        pass

    def report_device_status(self, mode: int = 0, **private: Any) -> None:
        if not private:
            super().report_device_status(mode)


class Terminal:
    def __init__(self, command: list[str], cleanup: contextlib.ExitStack, **options: Any) -> None:
        self._near, far = pty.openpty()
        cleanup.callback(os.close, self._near)
        termios.tcsetwinsize(far, (ROWS, COLUMNS))
        self._screen = Screen(COLUMNS, ROWS)
        self._screen.write_process_input = self.type  # type: ignore[method-assign,assignment]
        self._stream = pyte.ByteStream(self._screen)
        streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), far)
        self.process = subprocess.Popen(["setsid", "--ctty", *command], **streams, **options)
        os.close(far)
        cleanup.enter_context(self.process)
        cleanup.callback(self.process.kill)

    @property
    def text(self) -> str:
        rows = (self._screen.buffer[row] for row in range(ROWS))
        return "\n".join("".join(row[x].data for x in range(COLUMNS)).rstrip() for row in rows)

    def type(self, keys: str) -> None:
        os.write(self._near, keys.encode())

    def read(self, seconds: float) -> bool:
        """Says whether the terminal is still open."""
        try:
            if select.select([self._near], [], [], seconds)[0]:
                self._stream.feed(os.read(self._near, 1 << 16))
        except OSError:
            return False
        return True

    def expect(self, *texts: str, pressing: str = "") -> str:
        """Waits for one of `texts` to be on the screen, and gives it.

        A full-screen program drops keys that come too soon, so `pressing` is typed every second.
        """
        deadline, next_press = time.monotonic() + 90, time.monotonic() + 0.3
        while not (found := [text for text in texts if text in self.text]):
            assert time.monotonic() < deadline, f"{texts} never showed:\n{self.text}"
            assert self.read(0.1), f"it ended before {texts} showed:\n{self.text}"
            if pressing and time.monotonic() > next_press:
                self.type(pressing)
                next_press = time.monotonic() + 1
        return found[0]
