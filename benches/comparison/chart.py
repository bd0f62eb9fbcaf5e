"""Bars for the like-for-like cases, as plain SVG."""

from collections.abc import Iterator

from .cases import CASES, LIKE_FOR_LIKE
from .peers import PEERS
from .results import GATE, Results
from .tables import NAMES, cell

MARGIN, LABELS, PANEL, BAR, ROW, HEAD = 16, 120, 240, 145, 19, 40

# It has its own background, because a page's theme need not be the one that an image can ask for.
STYLE = """
svg { font: 13px system-ui, sans-serif }
text { fill: #1f2328 } .page { fill: #fff } .peer { fill: #9aa4af } .gate { fill: #0969da }
.strong { font-weight: 600 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .page { fill: #0d1117 } .peer { fill: #656c76 } .gate { fill: #4493f8 }
}
"""

COLUMNS = {"CPU per request": "cpu", "Added latency, p50": "p50", "Added latency, p99": "p99"}


def render(results: Results) -> str:
    parts = [text(left(n), MARGIN + 12, title, strong=True) for n, title in enumerate(COLUMNS)]
    y = HEAD
    for case in filter(results.rows, LIKE_FOR_LIKE):
        rows = [row for row in (GATE, *PEERS) if row in results.rows(case)]
        parts.append(text(MARGIN, y + 14, CASES[case].title, strong=True))
        parts += panels(results, case, rows, y + ROW + 4)
        y += (len(rows) + 2) * ROW
    parts.append(text(MARGIN, y + 8, "Shorter is better. Each group of bars has its own scale."))
    width, height = left(len(COLUMNS)), y + 8 + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
            f' viewBox="0 0 {width} {height}" role="img">',
            "<title>CPU per request and added latency of atn-gate and other proxies</title>",
            f"<style>{STYLE}</style>",
            f'<rect class="page" width="{width}" height="{height}" rx="6"/>',
            *parts,
            "</svg>\n",
        ]
    )


def panels(results: Results, case: str, rows: list[str], top: int) -> Iterator[str]:
    for number, row in enumerate(rows):
        yield text(MARGIN, top + number * ROW + 11, NAMES[row])
    for column, metric in enumerate(COLUMNS.values()):
        figure = results.median if metric == "cpu" else results.added
        values = [figure(case, row, metric) or 0 for row in rows]
        for number, (row, value) in enumerate(zip(rows, values, strict=True)):
            x, y = left(column), top + number * ROW
            length = max(1, round(BAR * value / max(1, *values)))
            kind = "gate" if row == GATE else "peer"
            yield f'<rect class="{kind}" x="{x}" y="{y}" width="{length}" height="13" rx="2"/>'
            yield text(x + length + 6, y + 11, cell(value, "µs"), strong=row == GATE)


def left(column: int) -> int:
    return MARGIN + LABELS + column * PANEL


def text(x: int, y: int, content: str, strong: bool = False) -> str:
    weight = ' class="strong"' if strong else ""
    return f'<text x="{x}" y="{y}"{weight}>{content}</text>'
