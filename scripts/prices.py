"""Refreshes the built-in price table from the packages that publish the two public lists.

Usage: python3 scripts/prices.py PATH_OF_ATN_GATE

It needs pydantic, with which genai-prices defines its list.
"""

import dataclasses
import datetime
import importlib
import json
import os
import subprocess
import sys
import tempfile
import types
import zipfile
from decimal import Decimal
from pathlib import Path

TABLE = Path(__file__).parent.parent / "src/policy/prices/built_in.tsv"


def unpack(package: str, folder: Path) -> Path:
    into = folder / package
    pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--only-binary=:all:"]
    subprocess.run([*pip, "-d", into, package], check=True)
    with zipfile.ZipFile(next(into.glob("*.whl"))) as wheel:
        wheel.extractall(into)
    return into / package.replace("-", "_")


def as_published(value: object) -> object:
    """One of genai-prices' objects, as its JSON list spells it."""
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if not dataclasses.is_dataclass(value) and type(value).__name__ != "ModelPrice":
        raise TypeError(f"{type(value)} has no form in JSON")
    members = vars(value).items()
    return {
        name.removesuffix("_"): member
        for name, member in members
        if member is not None and not name.startswith("_") and name != "extractors"
    }


def genai_prices(package: Path) -> str:
    # Its own __init__ would import an HTTP client.
    sys.modules[package.name] = stand_in = types.ModuleType(package.name)
    stand_in.__path__ = [str(package)]
    providers = importlib.import_module(f"{package.name}.data").providers
    return json.dumps(providers, default=as_published)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = unpack("litellm", folder) / "model_prices_and_context_window_backup.json"
        (second := folder / "genai.json").write_text(genai_prices(unpack("genai-prices", folder)))
        update = [sys.argv[1], "prices", "update", "--from", str(first), "--from", str(second)]
        subprocess.run(update, env={**os.environ, "ATN_GATE_PRICES": str(TABLE)}, check=True)


if __name__ == "__main__":
    main()
