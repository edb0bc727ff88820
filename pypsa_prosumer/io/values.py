"""A series' values in the unit that is wanted, and what may be wrong with them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.choice import Source
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.packed import Array, Rows
from pypsa_prosumer.io.trace import ESTIMATED, NULL


@dataclass(frozen=True)
class Quantity:
    """What a series must be: its unit, as in the component's attribute table, and its range."""

    unit: str
    low: float = -math.inf
    high: float = math.inf
    of_capacity: bool = False  # Each value is divided by the capacity that its file states.
    may_be_endless: bool = False


def read_numbers(source: Source, quantity: Quantity, hours: Array) -> Array:
    """Return the values of all of a source's parts, each of which lasts for its `hours`."""

    def parts() -> Iterator[Array]:
        done = 0
        for trace in source.traces:
            rows, columns = trace.places()
            own, done = hours[done : done + len(rows)], done + len(rows)
            values = trace.table.numbers(columns, quantity.unit, rows, source.unit(trace), own)
            if trace.quality:
                values[trace.quality() == NULL] = np.nan
            yield values / trace.capacity if quantity.of_capacity and trace.capacity else values

    return np.concatenate(list(parts()))


def check_values(source: Source, quantity: Quantity, values: Array, used: Rows) -> None:
    """Refuse values that are used and out of range, and tell of those that are estimates."""
    found = values[used]
    endless = np.isinf(found) & (not quantity.may_be_endless)
    if (bad := (found < quantity.low) | (found > quantity.high) | endless).any():
        at = used[bad].min()
        fault = f"is below {quantity.low:g}. Correct it, or empty the cell if it marks a gap."
        if np.isinf(values[at]):
            fault = "is endless. Correct it, or empty the cell if it marks a gap."
        elif values[at] > quantity.high:
            unit = "times the file's capacity" if quantity.of_capacity else quantity.unit
            fault = f"is above {quantity.high:g} {unit}. Correct it."
            if quantity.unit == "per unit":
                fault += (
                    " If the column is in per cent, end its header with (%). If it is a power, "
                    "give its unit there or as the read option unit."
                )
        trace, place = source.locate(at)
        raise source.error(at, f"{quoted(trace.cell(place))} {fault}", with_column=True)
    if all(trace.quality for trace in source.traces):
        quality = np.concatenate([trace.quality() for trace in source.traces if trace.quality])
        if (estimates := np.unique(used[quality[used] == ESTIMATED])).size:
            trace, place = source.locate(estimates[0])
            trace.table.warn(
                f"{len(estimates)} of the values that are read are estimates or substitutes, the "
                f"first in {trace.place(place).partition(', ')[2]}."
            )


def empty_cell(source: Source, value: int, fill: str = "") -> InputError:
    """Return the error for a value that is needed and missing."""
    trace, place = source.locate(value)
    null = trace.quality and trace.quality()[place] == NULL
    fault = "its quality is N, for no reading" if null else "the value is missing"
    return source.error(value, f"{fault}. Fill it in{fill}.", with_column=True)
