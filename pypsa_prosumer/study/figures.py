"""The report's figures."""

from __future__ import annotations

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_axes(width: float = 10, height: float = 4) -> Axes:
    """Axes that pyplot does not know of, so that no window opens and no notebook shows them."""
    return Figure(figsize=(width, height), layout="constrained").subplots()


def to_png(figure: Any) -> bytes:
    """Encode a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
