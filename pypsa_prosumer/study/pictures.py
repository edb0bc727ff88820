"""The PNG files in a run's folder."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_axes() -> Axes:
    """Return axes outside pyplot, so that no window opens and no notebook shows them."""
    return Figure(figsize=(10, 4), layout="constrained").subplots()


def to_png(figure: Any) -> bytes:
    """Return the contents of a figure's PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
