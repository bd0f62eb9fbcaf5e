"""Every sample of a run, by case, proxy and metric."""

import statistics
from dataclasses import dataclass, field

DIRECT, GATE, METERED, VALKEY = "direct", "atn-gate", "atn-gate-metered", "atn-gate-valkey"
LITELLM = "litellm"


@dataclass
class Results:
    samples: dict[str, dict[str, dict[str, list[float]]]] = field(default_factory=dict)

    def add(self, case: str, row: str, **metrics: float) -> None:
        known = self.samples.setdefault(case, {}).setdefault(row, {})
        for metric, value in metrics.items():
            known.setdefault(metric, []).append(value)

    def rows(self, case: str) -> list[str]:
        return list(self.samples.get(case, {}))

    def values(self, case: str, row: str, metric: str) -> list[float]:
        return self.samples.get(case, {}).get(row, {}).get(metric, [])

    def median(self, case: str, row: str, metric: str) -> float | None:
        values = self.values(case, row, metric)
        return statistics.median(values) if values else None

    def added(self, case: str, row: str, metric: str) -> float | None:
        """Each round is set against its own direct call, so that slow drift cancels out."""
        measured, direct = self.values(case, row, metric), self.values(case, DIRECT, metric)
        if not measured:
            return None
        return statistics.median(a - b for a, b in zip(measured, direct, strict=True))
