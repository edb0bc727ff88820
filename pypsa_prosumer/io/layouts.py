"""Read the layouts of no particular publisher: a row for each time, or a row for each day."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.metadata import Layout, Metadata, Parsed, meaning_of
from pypsa_prosumer.io.numbers import whole_number_text
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import DAY, Stamps, is_clock, is_stamp, seconds_of_day
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import PERIODS_A_DAY, Times, find_header, find_times
from pypsa_prosumer.io.units import RATES, split_unit, unit_of

TIME_ROWS = Layout("table", published=False)
DAY_ROWS = Layout("table with a row for each day", published=False)
MAX_SERIES = 200_000

_REGIONS = ("region", "regionid")
_SITES = ("area", "duid", "id", "zone", "bus", "name", "site", "customer")
_KEYS = (*_SITES, "nmi", "meter", "channel", "suffix")
_UNITS = ("unit", "units", "uom", "unit of measure")
_ZONE_IN_TITLE = re.compile(
    r"(?:time|stamp|zone).{0,20}?\b(?:utc|gmt|a[ecw][sd]t|[ce]es?t)\b", re.I
)
_NUMBERED = re.compile(r"(?:[a-z]+[ _.]?(?:[a-z]+[ _])?)?([0-9]{1,4})")


def to_frames(
    table: TextTable, stamps: Stamps | None, keys: Sequence[int], series_each: int = 1
) -> dict[tuple[str, ...], pd.DataFrame]:
    """Return a DataFrame of cells and times for each combination of the cells in `keys`."""
    groups = table.groups(keys)
    if len(groups) * series_each > MAX_SERIES:
        fault = f"it holds more than the limit of {MAX_SERIES:,} series. Keep those you need."
        raise table.error(fault)
    data = pd.DataFrame(table.text, dtype=object, copy=False)
    if stamps:
        data["time"] = stamps.clock.astype("datetime64[s]")
        if stamps.offset is not None:
            data["utc_offset"] = stamps.offset
        if stamps.lengths is not None:
            data["length"] = stamps.lengths
    if (currency := table.find("currency", "currency code", "ccy")) is not None:
        data["currency"] = data[currency]
    if len(groups) == 1:
        return dict.fromkeys(groups, data)
    return {labels: data.take(rows) for labels, rows in groups.items()}


def read_columns(
    layout: Layout, table: TextTable, times: Times, keys: Sequence[int] = ()
) -> Parsed:
    """Return a series for each column of values, in each group of rows that `keys` tell apart."""
    taken, units = {*times.columns, *keys}, _unit_column(table)
    columns = [c for c in range(len(table.headers)) if c not in taken and not table.is_filler(c)]
    if not columns:
        raise table.error("there is no column beside the times. Add the series.")
    parsed = []
    for labels, data in to_frames(table, times.stamps, [*keys, *units], len(columns)).items():
        for column in columns:
            name, unit = table.headers[column], table.unit(column) or _row_unit(labels[len(keys) :])
            own = labels[: len(keys)]
            meta = Metadata(layout, table, times.stamps, column, name, own, unit, meaning_of(name))
            parsed.append((data, meta))
    return parsed


def read_time_rows(cells: Cells, options: ReadOptions) -> Parsed:
    """Read a table with a column for each series, or with rows by region."""
    table = TextTable.below(cells, find_header(cells), options)
    times = find_times(table)
    keys, named = table.find_all(*_REGIONS)[:1], table.find_all(*_KEYS)
    if named and times.stamps and pd.Index(times.stamps.clock).duplicated().mean() > 0.25:
        keys += [c for c in named if len(pd.unique(table.column(c))) < len(table) / 2]
    parsed = read_columns(TIME_ROWS, table, times, keys)
    _warn_of_title(table, times.stamps, has_units=any(meta.unit for _, meta in parsed))
    return parsed


def _title(table: TextTable) -> str:
    above = table.cells.head[: table.rows[0]]
    return " ".join(" ".join(row) for row in above if len(row) < min(3, len(table.headers)))[:200]


def _warn_of_title(table: TextTable, stamps: Stamps | None, has_units: bool) -> None:
    """Warn of a unit or a zone in a title, which may be about any column or none."""
    title, options = _title(table), table.options
    stated = split_unit(title)[1] or ""
    unit = unit_of(stated)
    converts = unit and (unit.factor != 1 or unit.kind in RATES)
    if converts and not options.unit and not has_units:
        table.warn(
            f"its title says {quoted(stated)}, which is not applied. Put the unit in the column's "
            "header, or set the read option unit."
        )
    zone = _ZONE_IN_TITLE.search(title)
    if zone and stamps and not (options.timezone or stamps.zone) and stamps.offset is None:
        table.warn(
            f"its title says {quoted(zone[0])}, which is not applied. Put the zone in the header "
            "of the times, or set the read option timezone."
        )


def _unit_column(table: TextTable) -> list[int]:
    """Return the column that gives each row's unit, in a list that is empty if there is none."""
    found = table.find_all(*_UNITS)[:1]
    return [c for c in found if any(_row_unit((text,)) for text in pd.unique(table.column(c))[:20])]


def _row_unit(cells: tuple[str, ...]) -> str | None:
    return split_unit(f"({cells[0]})")[1] if cells else None


def _find_periods(row: list[str]) -> range | None:
    """Return the columns of a header that name the periods of a day, by number or by time."""
    if len(row) < min(PERIODS_A_DAY) or len(row) > 2 * max(PERIODS_A_DAY):
        return None
    labels = [whole_number_text(split_unit(cell)[0].lower()) for cell in row]
    clocks = seconds_of_day(labels)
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


def find_day_rows(
    cells: Cells, options: ReadOptions, *, consecutive: bool = False
) -> tuple[TextTable, range, Times] | None:
    """Return a table with a row for each day, its columns of periods, and its days."""
    header = cells.find_row(lambda r: len(r) > 24 and (is_stamp(r[0]) or _find_periods(r)), 30)
    if header is None or not (periods := _find_periods(row := cells.row(header))):
        return None
    table = TextTable.below(cells, header, options)
    stamps, columns = find_times(table, periods, consecutive=consecutive)
    if not stamps:
        return None
    if not is_clock(split_unit(row[periods.start])[0]):
        # These may be 24 buses or homes, with a row for each time.
        headers = {key(table.headers[column]) for column in columns}
        of_a_model = {"snapshot", "timestep", *["time"] * (len(periods) == 24)}
        if headers & of_a_model or (stamps.clock % DAY).any():
            return None
    return table, periods, Times(as_days(stamps, len(periods)), columns)


def as_days(stamps: Stamps, width: int) -> Stamps:
    """Return stamps that each start a day of `width` periods."""
    return replace(stamps, lengths=np.full(len(stamps.clock), DAY // width))


def read_day_rows(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read a table with a row for each day and a column for each period."""
    if not (found := find_day_rows(cells, options)):
        return None
    table, periods, times = found
    units = _unit_column(table)
    # Of the columns before the periods, those that tell a day's rows apart name the series.
    keys: list[int] = []
    count = len(table.groups(times.columns))
    for column in range(periods.start):
        if column not in (*times.columns, *units):
            finer = len(table.groups([*times.columns, *keys, column]))
            if finer > count or key(table.headers[column]) in _REGIONS + _KEYS:
                keys, count = [*keys, column], finer
    stated = [table.unit(column) for column in (periods.start, *times.columns)]
    shared_unit = next(filter(None, [*stated, split_unit(_title(table))[1]]), None)
    parsed = []
    for labels, data in to_frames(table, times.stamps, [*keys, *units]).items():
        *shared, name = labels[: len(keys)] or [""]
        unit = _row_unit(labels[len(keys) :]) or split_unit(name)[1] or shared_unit
        meta = Metadata(DAY_ROWS, table, times.stamps, periods.start, name, tuple(shared), unit)
        parsed.append((data, replace(meta, meaning=meaning_of(name), width=len(periods))))
    return parsed
