"""The part of scripts/package that makes the wheel. It prints the wheel's platform tag.

Usage: package_wheel.py PREFIX FOLDER

PREFIX holds bin/ and share/. The wheel is written to FOLDER.
"""

import json
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from packaging.version import Version

ROOT = Path(__file__).parent.parent
CRATE = tomllib.loads((ROOT / "Cargo.toml").read_text("utf-8"))["package"]
# Cargo's 1.0.0-rc.1 is Python's 1.0.0rc1.
VERSION = Version(CRATE["version"])
STEM = f"{CRATE['name'].replace('-', '_')}-{VERSION}"

METADATA = f"""\
Metadata-Version: 2.4
Name: {CRATE["name"]}
Version: {VERSION}
Summary: {CRATE["description"]}
License-Expression: {CRATE["license"]}
License-File: LICENSE
Classifier: Environment :: Console
Classifier: Operating System :: POSIX :: Linux
Classifier: Programming Language :: Rust
Classifier: Topic :: Security
Description-Content-Type: text/markdown

"""


def widest_tag(binary: Path, work: Path) -> str:
    """The oldest manylinux that has every library and symbol that the binary needs."""
    # auditwheel reads only wheels. This one is not compressed, which saves seconds.
    draft = work / f"{STEM}-py3-none-linux_{platform.machine()}.whl"
    with zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(binary.name, binary.read_bytes())
        archive.writestr(f"{STEM}.dist-info/RECORD", f"{binary.name},,\n")
    command = [sys.executable, "-m", "auditwheel", "show", "--json", str(draft)]
    shown = subprocess.run(command, capture_output=True, text=True, check=False)
    tag: str = "" if shown.returncode else json.loads(shown.stdout)["overall_tag"]
    if not tag.startswith("manylinux_"):
        sys.exit(f"package: no manylinux tag fits the binary\n{shown.stderr}{shown.stdout}")
    return tag


def lay_out(prefix: Path, tag: str, tree: Path) -> None:
    shutil.copytree(prefix / "bin", tree / f"{STEM}.data/scripts")
    shutil.copytree(prefix / "share", tree / f"{STEM}.data/data/share")
    info = tree / f"{STEM}.dist-info"
    (info / "licenses").mkdir(parents=True)
    shutil.copyfile(ROOT / "LICENSE", info / "licenses/LICENSE")
    (info / "METADATA").write_bytes(METADATA.encode() + (ROOT / "README.md").read_bytes())
    (info / "WHEEL").write_text(
        "Wheel-Version: 1.0\nGenerator: scripts/package\nRoot-Is-Purelib: false\n"
        f"Tag: py3-none-{tag}\n"
    )


def main(prefix: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        tag = widest_tag(prefix / "bin/atn-gate", work)
        lay_out(prefix, tag, tree := work / "tree")
        pack = [sys.executable, "-m", "wheel", "pack", "--dest-dir", str(folder), str(tree)]
        subprocess.run(pack, stdout=subprocess.DEVNULL, check=True)
    print(tag)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
