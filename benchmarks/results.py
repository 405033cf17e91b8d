"""Collects each run's figures, and prints their medians."""

import sys
from collections import defaultdict
from statistics import median


class Results:
    def __init__(self) -> None:
        self._values: dict[tuple[str, str], list[float]] = defaultdict(list)

    def add(self, name: str, value: float, unit: str) -> None:
        self._values[name, unit].append(value)
        print(f"  {name}: {_round(value)} {unit}", file=sys.stderr, flush=True)

    def print(self) -> None:
        for (name, unit), values in self._values.items():
            print(f"{name}: {_round(median(values))} {unit}  (runs: {'; '.join(map(_round, values))})", flush=True)


def _round(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
