"""What the reader of a layout returns: where each series is, and what the layout says of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_prosumer.io.packed import Rows
from pypsa_prosumer.io.stamps import Stamps
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.units import split_unit, unit_of

MEASURED, ESTIMATED, NULL = range(3)

_MEANINGS = {
    "price": "price prices tariff tariffs rrp rate fit",
    "demand": "demand load consumption usage use consumed totaldemand operationaldemand",
    "pv": "pv solar generation production",
}
_IMPORT, _EXPORT = (
    {"import", "imports", "buy", "retail"},
    {"export", "sell", "feed", "feedin", "fit"},
)
_NEUTRAL = (
    "total actual gross average mean electricity electric power energy household home grid rooftop "
    "operational spot wholesale market day ahead in ac output availability capacity factor"
)


@dataclass(frozen=True)
class Layout:
    """A kind of file, with the conventions that its publisher specifies and the file leaves out."""

    name: str
    stamps: str | None = None  # whether they mark the "start" or the "end" of a period
    zone: str | None = None  # also taken for the network's, unless that is given
    standard_time: bool = False  # of the site, which is taken to be in the network's zone
    published: bool = True


class Caveat(NamedTuple):
    """A warning for a series that is read with some meaning, `unless` another is added to it."""

    meaning: str
    text: str
    unless: str | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """One series in one table: a column, or a day's `width` columns, in some rows."""

    layout: Layout
    table: Table
    stamps: Callable[[], Stamps] | None  # for all the table's rows; None if they are numbered
    rows: Rows
    column: int
    name: str
    keys: tuple[str, ...] = ()  # what tells its rows from others: first a region or a meter
    unit: str | None = None
    meaning: str | None = None
    rank: int = 0  # Of several that have the same meaning, the lowest is taken.
    width: int = 1
    capacity: float | None = None  # MW
    longitude: float | None = None
    quality: Callable[[], NDArray[np.int8]] | None = None  # of each value
    caveats: tuple[Caveat, ...] = ()

    def places(self) -> tuple[Rows, Rows]:
        """Return the row and the column of each value."""
        columns = np.arange(self.column, self.column + self.width)
        return np.repeat(self.rows, self.width), np.tile(columns, len(self.rows))

    def place(self, value: int, with_column: bool = True) -> str:
        """Return where a value stands, as a message names it."""
        row, column = divmod(value, self.width)
        named = with_column or self.width > 1
        return self.table.place(self.rows[row], self.column + column if named else None)

    def cell(self, value: int) -> str:
        """Return a value as the file writes it."""
        return self.table.cell(self.rows[value // self.width], self.column + value % self.width)


def meaning_of(header: str) -> str | None:
    """Return what a header says that its column holds, if it says nothing else.

    Examples
    --------
    >>> meaning_of("Total load (kW)"), meaning_of("feed-in (c/kWh)"), meaning_of("load centre")
    ('demand', 'export price', None)
    """
    name, unit = split_unit(header)
    words = set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    found = {meaning for meaning, known in _MEANINGS.items() if words & set(known.split())}
    side = "export" if words & _EXPORT else "import" if words & _IMPORT else ""
    if (known := unit_of(unit or "")) and known.kind == "currency/MWh":
        return f"{side} price".strip()
    if words - _IMPORT - _EXPORT - set(" ".join([_NEUTRAL, *_MEANINGS.values()]).split()):
        return None
    if "price" in found:
        return f"{side} price".strip()
    found |= {"import": {"demand"}, "export": {"export"}}.get(side, set())
    return found.pop() if len(found) == 1 else None
