"""What the reader of a layout returns: a DataFrame and its metadata for each series.

The DataFrame has the rows of one region, meter or site, indexed by their position in the table.
The file's cells are in columns numbered from 0. They stay text until a series is chosen, so that a
fault in one column does not keep another from being read. These columns may follow:

- `time`: the stamp, on the file's clock.
- `utc_offset`: its seconds from UTC, or NaN.
- `length`: the period's seconds. If the file gives them, `time` is the start of the period.
- `sampled`: the seconds after that start at which an instantaneous value was taken.
- `currency`: the currency of the row's prices.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_prosumer.io.stamps import Stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.units import split_unit, unit_of

MEASURED, ESTIMATED, NULL = range(3)

_MEANINGS = {
    "price": "price prices tariff tariffs rrp rate fit",
    "demand": "demand load consumption usage use consumed totaldemand operationaldemand",
    "pv": "pv solar generation production",
}
_IMPORT = {"import", "imports", "buy", "retail"}
_EXPORT = {"export", "sell", "feed", "feedin", "fit"}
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
    standard_time: bool = False  # The times are in the site's zone, without daylight saving.
    published: bool = True
    null_flag: str = ""  # how it flags a value that is no reading


class Caveat(NamedTuple):
    """A warning for a series that is read with some meaning, `unless` another is added to it."""

    meaning: str | None  # None stands for any
    text: str
    unless: str | None = None


@dataclass(frozen=True, eq=False)
class Metadata:
    """What is known of one series in one table, whose values are in `width` columns."""

    layout: Layout
    table: TextTable
    stamps: Stamps | None  # None if the rows are numbered
    column: int  # the first that holds values
    name: str
    keys: tuple[str, ...] = ()  # what tells its rows from others: first a region or a meter
    unit: str | None = None
    meaning: str | None = None  # "demand", "pv", "price" and so on
    rank: int = 0  # Of several series that have the same meaning, the lowest is taken.
    width: int = 1
    capacity: float | None = None  # MW
    longitude: float | None = None
    latitude: float | None = None
    quality: NDArray[np.integer] | None = None  # for each row of the table, or each of its values
    caveats: tuple[Caveat, ...] = ()


Parsed = list[tuple[pd.DataFrame, Metadata]]


def meaning_of(header: str) -> str | None:
    """Return what a header says that its column holds, or None if it has any unknown word.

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
