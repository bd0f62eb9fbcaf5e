"""Regenerates src/policy/prices.tsv from LiteLLM's price list (MIT licence).

Usage: python3 scripts/prices.py [LITELLM_VERSION]
"""

import datetime
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

Entry = dict[str, Any]

TABLE = Path(__file__).parent.parent / "src/policy/prices.tsv"
SOURCE = "litellm/model_prices_and_context_window_backup.json"

# LiteLLM's provider names, and ours.
PROVIDERS = {
    "anthropic": "anthropic",
    "azure": "azure",
    "bedrock": "bedrock",
    "bedrock_converse": "bedrock",
    "cerebras": "cerebras",
    "deepseek": "deepseek",
    "gemini": "gemini",
    "groq": "groq",
    "mistral": "mistral",
    "openai": "openai",
    "together_ai": "together",
    "xai": "xai",
}
TEXT_MODES = {"chat", "responses", "embedding"}

# A model that bills by anything but text tokens is left out, and so counts as unpriced.
OTHER_BILLING = re.compile(
    r"output_cost_per_(image|audio|video|second)|cost_per_(second|request)|tiered_pricing"
)
SEARCHES_BY_ITSELF = re.compile(r"search|compound")


def download(version: str | None) -> tuple[str, dict[str, Entry]]:
    """Returns the release's version and its price list."""
    requirement = f"litellm=={version}" if version else "litellm"
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--only-binary=:all:"]
        subprocess.run([*pip, "-d", folder, requirement], check=True)
        wheel = next(Path(folder).glob("*.whl"))
        with zipfile.ZipFile(wheel) as archive:
            prices = json.loads(archive.read(SOURCE), parse_float=Decimal)
        return wheel.name.split("-")[1], prices


def tier(entry: Entry, suffix: str) -> list[Decimal]:
    """USD per million tokens: input, output, cache read, cache write, long-lived cache write."""

    def price(key: str, otherwise: Decimal) -> Decimal:
        stated = entry.get(key + suffix)
        if stated is None and entry.get(key) is not None and suffix:
            # A long-context price that is not listed rises as the input price does.
            rise = Decimal(entry["input_cost_per_token" + suffix]) / entry["input_cost_per_token"]
            stated = entry[key] * rise
        return otherwise if stated is None else Decimal(stated) * 1_000_000

    base = price("input_cost_per_token", Decimal(0))
    output = price("output_cost_per_token", Decimal(0))
    output = max(output, price("output_cost_per_reasoning_token", output))
    write = max(base, price("cache_creation_input_token_cost", base))
    kept = [price(f"cache_creation_input_token_cost_above_{n}hr", write) for n in (1, 12)]
    return [base, output, price("cache_read_input_token_cost", base), write, max(kept)]


def row(entry: Entry) -> list[Decimal]:
    """Context, output limit, reasoning, base prices, long-context threshold and prices."""
    steps = (re.fullmatch(r"input_cost_per_token_above_(\d+)k_tokens", key) for key in entry)
    above = sorted(int(step[1]) for step in steps if step and entry[step[0]])
    facts = [
        entry.get("max_input_tokens") or 0,
        entry.get("max_output_tokens") or 0,
        int(bool(entry.get("supports_reasoning"))),
    ]
    base = tier(entry, "")
    # With several steps, the dearest price applies from the first one on.
    long = tier(entry, f"_above_{above[-1]}k_tokens") if above else base
    return [*map(Decimal, facts), *base, Decimal(above[0] * 1000 if above else 0), *long]


def model_name(provider: str, key: str) -> str:
    if provider in ("bedrock", "azure"):
        return key.rsplit("/", 1)[-1]
    return key.removeprefix("together_ai/" if provider == "together" else f"{provider}/")


def is_priced_by_token(key: str, entry: Entry) -> bool:
    return (
        entry.get("mode") in TEXT_MODES
        and bool(entry.get("input_cost_per_token"))
        and (entry["mode"] == "embedding" or bool(entry.get("output_cost_per_token")))
        and not any(OTHER_BILLING.search(name) and entry[name] for name in entry)
        and not SEARCHES_BY_ITSELF.search(key)
        and not re.search(r"commitment|/us-gov|/mantle/", key)
    )


def build(prices: dict[str, Entry]) -> list[str]:
    rows: dict[tuple[str, str], list[Decimal]] = {}
    for key, entry in prices.items():
        provider = PROVIDERS.get(entry.get("litellm_provider", ""))
        if provider and is_priced_by_token(key, entry):
            name, values = (provider, model_name(provider, key)), row(entry)
            # Where regions differ, the dearest counts.
            rows[name] = list(map(max, zip(values, rows.get(name, values), strict=True)))
    lines = []
    for name, values in sorted(rows.items()):
        stated = values if values[8] else values[:8]
        lines.append("\t".join([*name, *(f"{round(v, 9).normalize():f}" for v in stated)]))
    return lines


def main() -> None:
    version, prices = download(sys.argv[1] if len(sys.argv) > 1 else None)
    today = datetime.datetime.now(datetime.UTC).date()
    header = [
        f"# Generated on {today} by scripts/prices.py from LiteLLM {version}",
        "# (model_prices_and_context_window.json; MIT licence, copyright Berri AI).",
        "# provider, model, context, output limit (0: unknown), reasons (1 or 0), then USD per",
        "# million tokens: input, output, cache read, cache write, long-lived cache write. Then,",
        "# if long prompts cost more: the input size above which they do, and the same five again.",
    ]
    TABLE.write_text("\n".join([*header, *build(prices)]) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
