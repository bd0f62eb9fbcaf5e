"""The rules of docs/architecture.md about who may import whom."""

import graphlib
import re
from collections.abc import Iterator
from pathlib import Path

import pytest

SRC = Path(__file__).parents[2] / "src"
Module = tuple[str, ...]


def module_of(file: Path) -> Module:
    parts = file.relative_to(SRC).with_suffix("").parts
    return parts[:-1] if parts[-1] == "mod" else parts


def code_of(file: Path) -> str:
    """Without its comments, its tests, and the paths in `pub(in ...)`, which import nothing."""
    return re.sub(r"//.*|\(in [\w:]+\)", "", file.read_text().split("#[cfg(test)]\nmod tests {")[0])


CODE = {
    module_of(file): code_of(file)
    for file in SRC.glob("*/**/*.rs")
    if file.stem != "tests" and file.parent.name != "tests"
}


def paths_in(module: Module, start: str) -> Iterator[Module]:
    """Each path that follows the pattern `start`, from the crate's root."""
    for stem, group in re.findall(rf"{start}((?:\w+::)+)(\{{[^}}]*\}}|\w+)", CODE[module]):
        for leaf in re.findall(r"[\w:]+", group):
            path = module
            for part in (stem + leaf).split("::"):
                path = {"crate": (), "super": path[:-1], "self": path}.get(part, (*path, part))
            yield path


def home_of(path: Module) -> Module:
    """The file that defines what a path names, however it was exported."""
    module = next(path[:n] for n in range(len(path), -1, -1) if path[:n] in CODE or not n)
    if module and module != path:
        for exported in paths_in(module, r"pub(?:\(\w+\))? use "):
            if exported[-1] == path[len(module)]:
                return home_of(exported)
    return module


def imports_of(module: Module) -> set[Module]:
    paths = [*paths_in(module, r"(?<![\w:])(?=crate::|super::|self::)")]
    paths += [path for path in paths_in(module, r"(?<![\w:])") if path[: len(module) + 1] in CODE]
    return {home_of(path) for path in paths} - {module, ()}


IMPORTS = {module: imports_of(module) for module in CODE}


def test_imports_are_found_through_exports():
    assert {("relay", "exchange"), ("gate", "context")} <= IMPORTS["gate", "forward"]


def test_each_module_uses_only_those_before_it():
    order = re.findall(r"pub mod (\w+);", (SRC / "lib.rs").read_text())
    upward = [
        (module, used)
        for module, imports in IMPORTS.items()
        for used in imports
        if order.index(used[0]) > order.index(module[0])
    ]
    assert upward == []


@pytest.mark.parametrize("folder", ["net", "relay", "gate", "server", "wire", "cli"])
def test_the_parts_of_a_folder_import_each_other_in_no_circle(folder):
    graph: dict[Module, set[Module]] = {}
    for module, imports in IMPORTS.items():
        if module[0] == folder:
            graph.setdefault(module[:2], set()).update(
                {used[:2] for used in imports} - {module[:2]}
            )
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 3


@pytest.mark.parametrize(
    "folder",
    ["wire", "evidence", "confine", "net", "relay", "gate", "negotiator", "server", "admin", "cli"],
)
def test_the_files_of_a_folder_import_each_other_in_no_circle(folder):
    graph = {module: imports for module, imports in IMPORTS.items() if module[0] == folder}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= graph.keys() != set()


def test_the_relay_knows_no_policy_store_or_log():
    relay = [module for module in CODE if module[0] == "relay"]
    used = {used for module in relay for used in IMPORTS[module]}
    assert {module[0] for module in used} <= {"atn", "wire", "decide", "net", "relay"}
    assert {module for module in used if module[0] == "decide"} == {("decide", "refusal")}
    assert not any("tracing::" in CODE[module] for module in relay)


def test_a_types_methods_are_in_its_own_folder():
    strays = []
    for file in SRC.glob("*/**/*.rs"):
        folder = "".join(code_of(beside) for beside in file.parent.glob("*.rs"))
        for name in re.findall(r"(?m)^impl(?:<[^>]*>)? (\w+)(?:<[^>]*>)? \{", code_of(file)):
            if not re.search(rf"(struct|enum) {name}\b|(?m:^ +{name} \{{$)", folder):
                strays.append((str(file.relative_to(SRC)), name))
    assert strays == []
