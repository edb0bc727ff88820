"""Charts as data for plotly.js, which `page.js` draws."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

Trace = dict[str, Any]
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#555555", "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#56b4e9")
_DASHES = ("solid", "dash", "dot", "dashdot")
_DIGITS = 5


@dataclass
class View:
    """What a chart shows for one choice. `unit` labels the y-axis and the values on hover."""

    traces: list[Trace]
    unit: str = ""
    layout: dict[str, Any] = field(default_factory=dict)
    note: str = ""  # shown above the chart, as plain text

    def __post_init__(self) -> None:
        self.unit = text(self.unit)  # A currency comes from the network.


@dataclass
class Chart:
    """A figure with one or more views to choose from, by label.

    Charts whose `choice` is the run change their view together. Those `over_time` zoom together,
    but stay within their `extent` if they have data for only a part of the period.
    """

    title: str
    caption: str
    views: dict[str, View]
    layout: dict[str, Any] = field(default_factory=dict)
    choice: str = "Show"
    over_time: bool = False
    extent: list[str] | None = None


def text(name: Any) -> str:
    """Return a name escaped so that plotly does not read it as markup."""
    return html.escape(str(name), quote=False)


def styles(names: list[str]) -> dict[str, dict[str, Any]]:
    """Return a line style for each name."""
    pairs = cycle([(color, dash) for dash in _DASHES for color in _COLORS])
    return {
        k: {"color": c, "dash": d, "width": 1.6} for k, (c, d) in zip(names, pairs, strict=False)
    }


def line(name: str, x: Any, y: Any, style: Mapping[str, Any], **more: Any) -> Trace:
    """Return a line, or a marker where there is only one point to draw."""
    mode = "lines" if len(y) > 1 else "markers"
    return {"name": text(name), "x": x, "y": np.asarray(y), "mode": mode, "line": style, **more}


class Timeline:
    """An axis of snapshots. With a `stride`, each point stands for that many."""

    def __init__(self, snapshots: pd.Index, stride: int = 1) -> None:
        self.stride, self._count = stride, len(snapshots)
        dated = isinstance(snapshots, pd.DatetimeIndex)
        steps = np.diff(snapshots.asi8) if dated and len(snapshots) > 1 else np.ones(1)
        # Sample days and investment periods stand side by side, without the time between them.
        self._dated = dated and steps.min() > 0 and steps.max() <= 24 * np.median(steps)
        self.x = np.array([_label(snapshot) for snapshot in snapshots[::stride]], object)

    @property
    def axis(self) -> dict[str, Any]:
        """The layout of the axis."""
        if self._dated:
            return {"type": "date", "hoverformat": "%a %e %b %Y %H:%M"}
        return {"type": "category", "nticks": 4, "tickangle": 0}

    def values(self, series: pd.Series, how: str = "mean") -> np.ndarray:
        """Return a value for each point, aggregated over its snapshots by `how`."""
        if self.stride == 1:
            return series.to_numpy(float)
        return series.groupby(np.arange(len(series)) // self.stride).agg(how).to_numpy(float)

    def range(self, rows: slice) -> list[Any]:
        """Return the ends of the axis that show these positions."""
        first, stop, _ = rows.indices(self._count)
        ends = [first // self.stride, (stop - 1) // self.stride]
        return list(self.x[ends]) if self._dated else ends


def _label(snapshot: Any) -> str:
    if isinstance(snapshot, tuple):
        return f"{_label(snapshot[1])}<br>period {text(snapshot[0])}"
    return (
        f"{snapshot:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
        if isinstance(snapshot, pd.Timestamp)
        else text(snapshot)
    )


class Arrays:
    """The page's arrays, each stored once however many charts draw it."""

    def __init__(self) -> None:
        self.stored: list[list[Any]] = []
        self._places: dict[Any, int] = {}

    def refer(self, value: Any) -> Any:
        """Store an array and return a reference to it, for `json.dumps(default=...)`."""
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else vars(value)
        key = tuple(value) if value.dtype == object else value.astype(float).tobytes()
        if key not in self._places:
            self._places[key] = len(self.stored)
            self.stored.append(value.tolist() if value.dtype == object else _rounded(value))
        return {"array": self._places[key]}


def _rounded(values: np.ndarray) -> list[float | None]:
    finite = np.isfinite(values)
    largest = np.abs(values[finite]).max(initial=1e-3)
    values = np.round(values.astype(float), _DIGITS - 1 - math.floor(math.log10(largest))) + 0.0
    return np.where(finite, values, np.array(None)).tolist()
