"""Running totals, such as the readings of a meter's register."""

import re

import numpy as np

from pypsa_prosumer.io.cells import Array, Rows
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.units import RATES, unit_of
from pypsa_prosumer.io.values import Quantity, SeriesValues
from pypsa_prosumer.io.zones import Seconds

_SAYS_TOTAL = re.compile(r"cumul|register|running|lifetime|counter|zählerstand", re.I)
_ENERGIES = (None, "demand", "pv", "export")  # the meanings of a column that may be a meter's


def is_cumulative(values: SeriesValues) -> bool:
    """Return whether the read option `cumulative` applies: it leaves out powers and prices."""
    meta = values.parts[0]
    if not meta.table.options.cumulative:
        return False
    if not (kind := values.unit_kind()):
        raise meta.table.error(
            "running totals need a unit of energy. Give one such as kWh in the header or as the "
            "read option unit. If the option is for another file, give it as FILE:cumulative=true.",
            column=meta.column,
        )
    return kind in RATES


def refuse_running_totals(values: SeriesValues, order: Rows, hours: float) -> None:
    """Raise `InputError` if a series looks like running totals, and no option says what it is.

    `order` lists its values by time, and they cover `hours`.
    """
    meta, kind = values.parts[0], values.unit_kind()
    if meta.table.options.cumulative is not None or meta.layout.published:
        return
    readings = values["number"][order]
    steps = np.diff(readings := readings[np.isfinite(readings)])
    rises, falls = steps[steps > 0], int((steps < 0).sum())
    if len(rises) < 2 or (kind not in RATES and (kind != "" or meta.meaning not in _ENERGIES)):
        return
    level = readings[0] / rises.mean()  # A register is usually far above its steps.
    named = bool(_SAYS_TOTAL.search(meta.name))
    starts_high = bool(kind) and level > (20 if len(steps) >= 12 else 1000)
    # One that starts from 0, or does so each day, shows only in a whole day. A ramp is no meter's.
    keeps_rising = (
        hours >= 20 and len(rises) >= 8 * max(falls, 1) and not np.allclose(rises, rises[0])
    )
    if (not falls and (named or starts_high)) or (keeps_rising and (kind or not falls)):
        raise meta.table.error(
            f"its values look like running totals, as they keep rising from {readings[0]:.10g} to "
            f"{readings.max():.10g}. If they are a meter's readings, set the read option "
            "cumulative=true. If each is the amount of its own period, set cumulative=false.",
            column=meta.column,
        )


def differences(
    values: SeriesValues, order: Rows, times: Seconds, lengths: Seconds
) -> tuple[Rows, Array, Seconds]:
    """Return the readings that start a period, and each value's energy and length of period.

    A period runs to the next reading. If that comes late, the energy is spread evenly over the
    time where `fill_gaps` allows it, and is otherwise missing.
    """
    table, readings = values.parts[0].table, values["number"]
    order = order[~np.isnan(readings[order])]
    if len(order) < 2:
        raise values.error(0, "running totals need at least two readings. Add rows.", True)
    values.check(Quantity(""), readings, order)
    if len({unit_of(values.series.unit(meta) or "") for meta in values.parts}) > 1:
        raise table.error("its running totals change their unit. Give them all in one.")
    steps, apart, starts = np.diff(readings[order]), np.diff(times[order]), order[:-1]
    if (falls := np.flatnonzero(steps < 0)).size:
        meta, row, column = values.locate(order[falls[0] + 1])
        raise meta.table.error(
            f"the running total falls to {quoted(meta.table.text[row, column])}. If the meter was "
            "reset or replaced, add its last total to the later readings. If this file has no "
            "running totals, give the read option for the other one, as FILE:cumulative=true.",
            row,
            column,
        )
    late = apart > lengths[starts]
    spread = late & (apart - lengths[starts] <= 3600 * table.options.fill_gaps)
    if spread.any():
        table.warn(f"spread the energy evenly over {spread.sum()} gaps between readings.")
    if (late & ~spread).all():
        raise values.error(order[1], "no two readings are one step apart. Add rows.")
    energy, lengths = np.full(len(readings), np.nan), lengths.copy()
    energy[starts], lengths[starts[spread]] = steps, apart[spread]
    return starts[~late | spread], energy, lengths
