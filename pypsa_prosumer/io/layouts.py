"""The layouts of no particular publisher: a row for each time, or a row for each day."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from pypsa_prosumer.io.header import find_header
from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells, combine
from pypsa_prosumer.io.stamps import DAY, Stamps, is_clock, is_stamp, second_of_day
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import PERIODS_A_DAY, Times, find_times
from pypsa_prosumer.io.trace import Layout, Trace, meaning_of
from pypsa_prosumer.io.units import RATES, split_unit, unit_of

TIME_ROWS = Layout("table", published=False)
DAY_ROWS = Layout("table with a row for each day", published=False)

_REGIONS = ("region", "regionid")
_KEYS = (
    "area",
    "duid",
    "id",
    "zone",
    "bus",
    "name",
    "site",
    "customer",
    "nmi",
    "meter",
    "channel",
    "suffix",
)
_UNITS = ("unit", "units", "uom", "unit of measure")
_ZONE_IN_TITLE = re.compile(
    r"(?:time|stamp|zone).{0,20}?\b(?:utc|gmt|a[ecw][sd]t|[ce]es?t)\b", re.I
)
_NUMBERED = re.compile(r"(?:[a-z]+[ _.]?(?:[a-z]+[ _])?)?([0-9]{1,4})")


def read_time_rows(cells: Cells, options: ReadOptions) -> list[Trace]:
    """Read a table with a column for each series, or with rows by region."""
    table = Table.below(cells, find_header(cells), options)
    times = find_times(table)
    keys = [column] if (column := table.find(*_REGIONS)) is not None else []
    named = [column for column in map(table.find, _KEYS) if column is not None]
    if named and times.stamps and pd.Index(times.stamps().clock).duplicated().mean() > 0.25:
        keys += [column for column in named if len(table.groups([column])) < len(table) / 2]
    traces = column_traces(TIME_ROWS, table, times, keys)
    _doubt_title(table, traces)
    return traces


def _title(table: Table) -> str:
    above = table.cells.head[: table.rows[0]]
    return " ".join(" ".join(row) for row in above if len(row) < min(3, len(table.headers)))[:200]


def _doubt_title(table: Table, traces: list[Trace]) -> None:
    """Warn of a unit or a zone in a title, which may be about any column or none."""
    title, options = _title(table), table.options
    stated = split_unit(title)[1] or ""
    unit = unit_of(stated)
    converts = unit and (unit.factor != 1 or unit.kind in RATES)
    if converts and not options.unit and not any(trace.unit for trace in traces):
        table.warn(
            f"its title says {quoted(stated)}, which is not applied. Put the unit in the column's "
            "header, or set the read option unit."
        )
    zone = _ZONE_IN_TITLE.search(title)
    stamps = traces[0].stamps() if zone and traces[0].stamps and not options.timezone else None
    if zone and stamps and not stamps.zone and stamps.offset is None:
        table.warn(
            f"its title says {quoted(zone[0])}, which is not applied. Put the zone in the header "
            "of the times, or set the read option timezone."
        )


def column_traces(layout: Layout, table: Table, times: Times, keys: list[int]) -> list[Trace]:
    """Return a trace for each column of values, in each group of rows that `keys` tell apart."""
    units = _unit_column(table)
    taken = {*times.columns, *keys}
    columns = [c for c in range(len(table.headers)) if c not in taken and not table.is_filler(c)]
    if not columns:
        raise table.error("there is no column beside the times. Add the series.")
    groups = table.groups(keys if units is None else [*keys, units])
    _check_count(table, len(groups) * len(columns))
    return [
        Trace(
            layout,
            table,
            times.stamps,
            rows,
            column,
            name := table.headers[column],
            labels[: len(keys)],
            table.unit(column) or _row_unit(labels[len(keys) :]),
            meaning_of(name),
        )
        for labels, rows in groups.items()
        for column in columns
    ]


def _unit_column(table: Table) -> int | None:
    """Return the column that gives each row's unit, if there is one."""
    column = table.find(*_UNITS)
    texts = [] if column is None else table.packed(column).distinct()[1]
    return column if any(_row_unit((text,)) for text in texts[:20]) else None


def _row_unit(cells: tuple[str, ...]) -> str | None:
    return split_unit(f"({cells[0]})")[1] if cells else None


def _check_count(table: Table, count: int) -> None:
    if count > 200_000:
        raise table.error("it holds more than the limit of 200,000 series. Keep those you need.")


def find_periods(row: list[str]) -> range | None:
    """Return the columns of a header that name the periods of a day: by number or by time."""
    if len(row) < min(PERIODS_A_DAY) or len(row) > 2 * max(PERIODS_A_DAY):
        return None
    labels = [split_unit(cell)[0].lower() for cell in row]
    clocks = np.array([second_of_day(cell) if is_clock(cell) else np.nan for cell in labels])
    numbers = np.array([int(m[1]) if (m := _NUMBERED.fullmatch(c)) else -1 for c in labels])
    compact = np.where(numbers < 0, np.nan, numbers // 100 * 3600 + numbers % 100 * 60)  # 1330
    clocks = np.where(np.isnan(clocks), compact, clocks)
    for start in range(min(12, len(row))):
        for width in PERIODS_A_DAY[::-1]:
            here, steps = slice(start, start + width), np.arange(width)
            if len(labels[here]) < width:
                continue
            for first in (0, 1):
                goes_on = numbers[here.stop : here.stop + 1].tolist() == [first + width]
                counted = (numbers[here] == first + steps).all() and not goes_on
                if counted or (clocks[here] % DAY == (first + steps) * (DAY // width) % DAY).all():
                    return range(start, here.stop)
    return None


def find_day_rows(cells: Cells, options: ReadOptions) -> tuple[Table, range, Times] | None:
    """Return a table with a row for each day, its columns of periods, and its days."""
    header = cells.find(lambda row: len(row) > 24 and (find_periods(row) or is_stamp(row[0])), 30)
    if header is None or not (periods := find_periods(row := cells.row(header))):
        return None
    table = Table.below(cells, header, options)
    times = find_times(table, periods)
    if not times.stamps:
        return None
    if not is_clock(split_unit(row[periods.start])[0]):
        # These may be 24 buses or homes, with a row for each time.
        headers = {key(table.headers[column]) for column in times.columns}
        of_a_model = {"snapshot", "timestep", *["time"] * (len(periods) == 24)}
        if headers & of_a_model or (times.stamps().clock % DAY).any():
            return None
    return table, periods, times


def days_of(stamps: Callable[[], Stamps], width: int) -> Callable[[], Stamps]:
    """Return stamps that start a day of `width` periods."""

    @cache
    def days() -> Stamps:
        found = stamps()
        return replace(found, lengths=np.full(len(found.clock), DAY // width))

    return days


def read_day_rows(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read a table with a row for each day and a column for each period."""
    if not (found := find_day_rows(cells, options)):
        return None
    table, periods, times = found
    assert times.stamps
    units = _unit_column(table)
    # The columns before the periods name the series, as far as that takes.
    keys: list[int] = []
    codes = combine([times.stamps().clock])
    for column in range(periods.start):
        if column not in (*times.columns, units):
            finer = combine([codes, table.packed(column).distinct()[0]])
            if finer.max() > codes.max() or key(table.headers[column]) in _REGIONS + _KEYS:
                keys, codes = [*keys, column], finer
    groups = table.groups(keys if units is None else [*keys, units])
    _check_count(table, len(groups))
    said = [table.unit(column) for column in (periods.start, *times.columns)]
    unit = next(filter(None, [*said, split_unit(_title(table))[1]]), None)
    stamps = days_of(times.stamps, len(periods))
    return [
        Trace(
            DAY_ROWS,
            table,
            stamps,
            rows,
            periods.start,
            name := labels[len(keys) - 1] if keys else "",
            labels[: max(len(keys) - 1, 0)],
            _row_unit(labels[len(keys) :]) or split_unit(name)[1] or unit,
            meaning_of(name),
            width=len(periods),
        )
        for labels, rows in groups.items()
    ]
