"""Format numbers, lists and times for a reader."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

MONEY = ""  # The unit of money. Its currency is added where an amount is shown.
_LARGER = {"MW": ["GW"], "MWh": ["GWh", "TWh"], MONEY: ["thousand", "million", "billion"]}


def scaled(largest: float, unit: str) -> tuple[float, str]:
    """Return the factor and the unit in which to show values up to `largest`."""
    scale = 1.0
    for larger in _LARGER.get(unit, []):
        if largest / scale >= 2e3:
            scale, unit = scale * 1e3, larger
    return scale, unit


def amount(value: float, unit: str = "", beside: float = 0.0) -> str:
    """Return a text such as "12.3 GW", in a unit that also suits the value `beside`."""
    largest = max(abs(value), abs(beside) if abs(value) >= 0.01 * abs(beside) else 0.0)
    scale, unit = scaled(largest, unit) if unit or largest >= 1e6 else (1.0, "")
    value = round(value / scale, 4)
    decimals = max(2 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:z,.{min(decimals, 3)}f}\u00a0{unit}".rstrip().replace("-", "−")


def counted(count: float, one: str, several: str = "") -> str:
    """Return a text such as "1 day" or "3 days"."""
    return f"{count:,g} {one if count == 1 else several or f'{one}s'}"


def listed(items: Iterable[str]) -> str:
    """Return a text such as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def moment(snapshot: Any) -> str:
    """Return a text such as "12 Jan 2010 18:00"."""
    if isinstance(snapshot, tuple):
        return f"{moment(snapshot[1])} of period {snapshot[0]}"
    if isinstance(snapshot, pd.Timestamp):
        return f"{snapshot.day} {snapshot:%b %Y %H:%M}"
    return f"snapshot {snapshot}"
