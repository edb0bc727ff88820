"""The values of one series, converted to the unit that is wanted and checked."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Array, Rows
from pypsa_prosumer.io.choice import FileSeries
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.metadata import ESTIMATED, MEASURED, NULL, Metadata
from pypsa_prosumer.io.numbers import MISSING
from pypsa_prosumer.io.units import currency_of, unit_of

_DOLLARS = {"AUD", "NZD", "USD", "CAD"}


@dataclass(frozen=True)
class Quantity:
    """What a series must be: its unit, as in the component's attribute table, and its range."""

    unit: str
    low: float = -math.inf
    high: float = math.inf
    of_capacity: bool = False  # Each value is divided by the capacity that its file states.
    may_be_infinite: bool = False
    may_be_empty: bool = False  # NaN has a meaning, as it has for a set point.


class SeriesValues:
    """All parts of a series in one DataFrame, `frame`, which has a row for each value.

    Its columns are the `number` and the `unit` in the cell, the `part`, `row` and `column` of that
    cell, its `quality`, and the columns of times that the reader gave.
    """

    def __init__(self, series: FileSeries) -> None:
        self.series, self.parts = series, series.parts
        frames = [_unpivot(*pair) for pair in zip(series.frames, series.parts, strict=True)]
        ends = np.cumsum([0, *map(len, frames)])
        self.slices = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.frame = pd.concat(frames, ignore_index=True) if frames[1:] else frames[0]
        self.frame["part"] = np.repeat(np.arange(len(frames)), np.diff(ends))

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a column of `frame`, or NaN throughout if no part has it."""
        return (
            self.frame[name].to_numpy() if name in self.frame else np.full(len(self.frame), np.nan)
        )

    def locate(self, value: int) -> tuple[Metadata, int, int]:
        """Return the part, the row and the column that hold a value."""
        return self.parts[self["part"][value]], self["row"][value], self["column"][value]

    def place(self, value: int, with_column: bool = False) -> str:
        """Return the file, the row and perhaps the column of a value, for a message."""
        meta, row, column = self.locate(value)
        return meta.table.place(row, column if with_column or meta.width > 1 else None)

    def error(self, value: int, fault: str, with_column: bool = False) -> InputError:
        """Return an error that starts with the place of a value."""
        return InputError(f"{self.place(value, with_column)}: {fault}")

    def missing_error(self, value: int, other_remedy: str = "") -> InputError:
        """Return the error for a value that is needed and missing."""
        fault = "the value is missing"
        if self["quality"][value] == NULL:
            fault = f"its {self.locate(value)[0].layout.null_flag}, so it is not a valid reading"
        return self.error(value, f"{fault}. Fill it in{other_remedy}.", with_column=True)

    def unit(self, value: int) -> str | None:
        """Return a value's unit as the file writes it, in the cell or elsewhere."""
        return self.frame["unit"].iat[value] or self.series.unit(self.parts[self["part"][value]])

    def unit_kind(self) -> str | None:
        """Return the first value's unit as MW, MWh and so on: "" if none, None if unknown."""
        stated = self.unit(int(np.isnan(self["number"]).argmin()))
        unit = unit_of(stated or "")
        return unit.kind if unit else None if stated else ""

    def convert(self, numbers: Array, quantity: Quantity, hours: Array) -> Array:
        """Return `numbers` in the quantity's unit. Each stands for a value that lasts `hours`."""
        frame, converted = self.frame[["unit", "row", "column"]].assign(number=numbers), []
        for meta, here in zip(self.parts, self.slices, strict=True):
            stated = self.series.unit(meta)
            values = meta.table.convert(frame[here], quantity.unit, stated, hours[here])
            size = meta.capacity if quantity.of_capacity and meta.capacity else 1
            converted.append(values / size)
        return np.concatenate(converted)

    def check(self, quantity: Quantity, values: Array, used: Rows) -> None:
        """Raise `InputError` if a value in use is out of range, and warn if any is an estimate."""
        found = values[used]
        infinite = np.isinf(found) & (not quantity.may_be_infinite)
        if (bad := (found < quantity.low) | (found > quantity.high) | infinite).any():
            at = used[bad].min()
            fault = f"is below {quantity.low:g}. Correct it, or empty the cell if it marks a gap."
            if np.isinf(values[at]):
                fault = "is infinite. Give a finite number, or empty the cell if it marks a gap."
            elif values[at] > quantity.high:
                unit = "times the file's capacity" if quantity.of_capacity else quantity.unit
                fault = f"is above {quantity.high:g} {unit}. Correct it."
                if quantity.unit == "per unit":
                    fault += (
                        " If the column is in per cent, end its header with (%). If it is a power, "
                        "give its unit there or as the read option unit."
                    )
            meta, row, column = self.locate(at)
            raise self.error(at, f"{quoted(meta.table.text[row, column])} {fault}", True)
        if "currency" in quantity.unit:
            self._check_currency(used)
        if (estimates := np.unique(used[self["quality"][used] == ESTIMATED])).size:
            table = self.locate(estimates[0])[0].table
            table.warn(
                f"{len(estimates)} of the values that are read are estimates or substitutes, the "
                f"first in {self.place(estimates[0], True).removeprefix(f'{table.source}, ')}."
            )

    def _check_currency(self, used: Rows) -> None:
        """Raise `InputError` if the prices in use are in more than one currency."""
        labels = self.frame.reindex(columns=["part", "unit", "currency"]).take(used)
        first_values: dict[str, int] = {}
        for value, (_, _, own) in labels.drop_duplicates().iterrows():
            currency = own.upper() if isinstance(own, str) else ""
            currency = currency_of(currency) or currency or currency_of(self.unit(value) or "")
            if currency.lower() not in MISSING:
                first_values.setdefault(currency, value)
        if first_values.keys() & _DOLLARS:
            first_values.pop("$", None)
        if len(first_values) > 1:
            (old, first), (new, second), *_ = first_values.items()
            raise self.error(
                second,
                f"the currency is {new}, but it is {old} in {self.place(first)}. Convert the "
                "prices to one currency, or read each period by itself.",
            )


def _unpivot(data: pd.DataFrame, meta: Metadata) -> pd.DataFrame:
    """Return a row for each value, also where a row of the file holds a whole day."""
    width, rows = meta.width, data.index.to_numpy()
    within = np.tile(np.arange(width), len(data))
    cells = data.iloc[:, meta.column : meta.column + width].to_numpy().ravel()
    frame = meta.table.parse(cells, np.repeat(rows, width), meta.column + within)
    more = {
        name: np.repeat(data[name].to_numpy(), width)
        for name in ("time", "utc_offset", "length", "sampled", "currency")
        if name in data
    }
    if width > 1:
        more["time"] += (within * more["length"]).astype("timedelta64[s]")
    quality = (
        np.int8(MEASURED) if meta.quality is None else meta.quality[rows].reshape(len(rows), -1)
    )
    more["quality"] = np.broadcast_to(quality, (len(rows), width)).ravel()
    more["number"] = np.where(more["quality"] == NULL, np.nan, frame["number"])
    return pd.DataFrame({**frame, **more}, copy=False)
