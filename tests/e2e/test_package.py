"""scripts/package, on the binary under test."""

import base64
import csv
import email
import hashlib
import os
import platform
import re
import subprocess
import sys
import tarfile
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

from lab.gate import BINARY, ROOT

# One worker, so that the binary is packed once.
pytestmark = pytest.mark.xdist_group("package")

CRATE = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def package(binary: Path, folder: Path, umask: int = 0o022) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [ROOT / "scripts/package", folder.name],
        cwd=folder.parent,
        env={**os.environ, "ATN_GATE_BINARY": str(binary)},
        umask=umask,
        capture_output=True,
        text=True,
    )


def stand_in(folder: Path, *flags: str) -> Path:
    """A small binary that answers everything with the gate's version."""
    source = folder / "main.c"
    source.write_text(
        f'#include <stdio.h>\nint main(void) {{ puts("atn-gate {CRATE["version"]}"); }}'
    )
    output_of("cc", source, "-o", folder / "stand-in", *flags)
    return folder / "stand-in"


@pytest.fixture(scope="module")
def packages(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """As in target/dist, the binary lies in the folder that gets the packages."""
    folder = tmp_path_factory.mktemp("packages")
    output_of("strip", "-o", folder / "atn-gate", BINARY)
    (folder / f"atn_gate-0.0.1-py3-none-manylinux_2_17_{platform.machine()}.whl").touch()
    done = package(folder / "atn-gate", folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def wheel(packages: Path) -> Path:
    (only,) = packages.glob("*.whl")
    return only


def test_pip_installs_a_gate_that_runs(wheel: Path, tmp_path: Path) -> None:
    venv.create(tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", str(tmp_path / "bin/python")]
    output_of(*pip, "install", "--no-index", wheel)
    assert output_of(tmp_path / "bin/atn-gate", "--version") == f"atn-gate {CRATE['version']}\n"
    assert (tmp_path / "share/man/man1/atn-gate.1").exists()


def test_the_tag_admits_no_glibc_that_is_too_old(wheel: Path, packages: Path) -> None:
    needed = re.findall(r"GLIBC_2\.(\d+)", output_of("readelf", "-V", packages / "atn-gate"))
    tag = re.search(rf"-py3-none-manylinux_2_(\d+)_{platform.machine()}\.whl$", wheel.name)
    assert tag
    assert int(tag[1]) >= max(map(int, needed))


def test_the_wheel_describes_itself(wheel: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    info = "-".join(wheel.name.split("-")[:2]) + ".dist-info"
    metadata = email.message_from_bytes(files[f"{info}/METADATA"])
    assert metadata["Summary"] == CRATE["description"]
    assert metadata["License-Expression"] == CRATE["license"]
    assert files[f"{info}/licenses/{metadata['License-File']}"] == (ROOT / "LICENSE").read_bytes()
    assert wheel.stem.endswith(email.message_from_bytes(files[f"{info}/WHEEL"])["Tag"])

    record = list(csv.reader(files.pop(f"{info}/RECORD").decode().splitlines()))
    expected = [[f"{info}/RECORD", "", ""]]
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
        expected.append([name, f"sha256={digest}", str(len(content))])
    assert sorted(record) == sorted(expected)


def test_the_tarball_is_a_prefix(packages: Path) -> None:
    (tarball,) = packages.glob("*.tar.gz")
    with tarfile.open(tarball) as archive:
        modes = {file.name.partition("/")[2]: file.mode for file in archive if file.size}
    assert modes.pop("bin/atn-gate") == 0o755
    assert set(modes.values()) == {0o644}
    assert modes.keys() >= {
        "share/bash-completion/completions/atn-gate",
        "share/doc/atn-gate/LICENSE",
        "share/doc/atn-gate/README.md",
        "share/fish/vendor_completions.d/atn-gate.fish",
        "share/man/man1/atn-gate-run.1",
        "share/man/man1/atn-gate.1",
        "share/zsh/site-functions/_atn-gate",
    }


def test_the_sums_cover_the_packages_and_other_files_stay(packages: Path) -> None:
    files = [*packages.glob("*.whl"), *packages.glob("*.tar.gz")]
    sums = [f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}" for file in files]
    assert sorted((packages / "SHA256SUMS").read_text().splitlines()) == sorted(sums)
    assert (packages / "atn-gate").exists()


def test_the_same_binary_gives_the_same_packages(tmp_path: Path) -> None:
    binary, first, second = stand_in(tmp_path), tmp_path / "first", tmp_path / "the second"
    package(binary, first).check_returncode()
    os.utime(binary, (1e9, 1e9))
    package(binary, second, umask=0o077).check_returncode()
    assert (first / "SHA256SUMS").read_text() == (second / "SHA256SUMS").read_text()


def test_a_binary_that_needs_a_library_of_its_own_is_refused(tmp_path: Path) -> None:
    library = tmp_path / "libown.so"
    output_of("cc", "-shared", "-x", "c", os.devnull, "-o", library)
    link = ["-Wl,--no-as-needed", f"-L{tmp_path}", f"-Wl,-rpath,{tmp_path}", "-lown"]
    done = package(stand_in(tmp_path, *link), tmp_path / "out")
    assert done.returncode == 1
    assert "no manylinux tag fits" in done.stderr
    assert "libown.so" in done.stderr
    assert not (tmp_path / "out").exists()


def test_another_program_is_refused(tmp_path: Path) -> None:
    done = package(Path(sys.executable), tmp_path / "out")
    assert done.returncode == 1
    assert f"is not atn-gate {CRATE['version']}" in done.stderr
