"""The `console` blocks of a page of the manual, and a shell in which to follow them."""

import re
from dataclasses import dataclass

from .gate import ROOT
from .waiting import eventually
from .workstation import Workstation

# All that may differ between a page and a run. Besides, a line of `...` stands for any lines.
VARYING = {
    "<run>": r"\d{8}T\d{6}Z-[0-9a-f]{8}",
    "<time>": r"\d{4}-\d\d-\d\dT[\d:.]+Z",
    "<session>": r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    "<digest>": r"sha256:[0-9a-f]{64}",
    "<thumbprint>": r"(?<=thumbprint   )[\w-]{43}",
    "<port>": r"(?<=\.test:)\d{5}",
    # A checkpoint is written each second.
    "<lines>": r"(?<=no fault found in )\d+",
    # A real agent's side calls depend on timing, and its prompt on the date. Zero does not vary.
    "<calls>": r"[1-9]\d*(?= allowed, \d+ refused; [1-9])",
    "<usage>": r"[1-9]\d* tokens, \$[\d.]+",
}


def steady(text: str) -> str:
    for name, pattern in VARYING.items():
        text = re.sub(pattern, name, text)
    return text


@dataclass
class Step:
    command: str
    output: str

    def check(self, printed: str) -> None:
        lines = steady(self.output).splitlines(keepends=True)
        pattern = "".join(r"(.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
        is_met = re.fullmatch(pattern, steady(printed))
        assert is_met, f"$ {self.command}\n{printed}The page has:\n{self.output}"


def steps(page: str) -> list[Step]:
    """A command follows `$ `, and goes on after a backslash or to the end of a here-document."""
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / page).read_text(), re.S)
    step = r"^\$ (.*<<EOF\n(?:.*\n)*?EOF|(?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)"
    found = [Step(*parts) for block in blocks for parts in re.findall(step, block, re.M)]
    assert found, f"{page} has no commands"
    return found


class Shell:
    """One bash of the user's, so that variables and jobs last from step to step."""

    END = "-- the step is over --\n"

    def __init__(self, user: Workstation) -> None:
        (user.top / "atn-gate").symlink_to("gate")
        self.home = str(user.home)
        self.screen = user.write("screen", "")
        self.seen = 0
        self.process = user.start(f"exec bash >>{self.screen} 2>&1")

    def follow(self, step: Step) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{{ {step.command}\n}} </dev/null; printf %s '{self.END}'\n")
        self.process.stdin.flush()
        eventually(lambda: self.END in self._unread(), 100)
        if step.command.endswith("&"):
            eventually(lambda: self._unread().count("\n") > step.output.count("\n"), 100)
        printed = self._unread()
        self.seen += len(printed)
        step.check(printed.replace(self.END, "").replace(self.home, "/home/you"))

    def _unread(self) -> str:
        return self.screen.read_text()[self.seen :]
