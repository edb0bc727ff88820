"""Read a series for an attribute, from a file's name to values on snapshots."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.attributes import SERIES_QUANTITIES
from pypsa_prosumer.io.cells import Array
from pypsa_prosumer.io.choice import WANTED, FileSeries
from pypsa_prosumer.io.labels import quoted, suggestion
from pypsa_prosumer.io.options import check_read_options, options_for, refuse_unused
from pypsa_prosumer.io.plausible import demand_warnings, series_warnings
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.snapshots import Snapshots, on_snapshots
from pypsa_prosumer.io.sources import find_files, split_reference
from pypsa_prosumer.io.units import IRRADIANCE, unit_of
from pypsa_prosumer.io.values import Quantity, SeriesValues
from pypsa_prosumer.validators import POSITIVE, require_number


def read_series(
    source: str | PathLike[str],
    snapshots: pd.Index | pypsa.Network | None,
    *,
    attribute: str = "demand",
    p_nom: float | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> pd.Series:
    r"""Read a series from a table, or from a file as its publisher gives it.

    The layouts of AEMO, NEM12 meters, Ausgrid, ENTSO-E, Renewables.ninja, PVWatts and PVGIS are
    recognised. One line of the log says what was read.

    Parameters
    ----------
    source : str or path
        A file, a zip archive or a pattern such as ``2024/*.csv``. A region, meter or column may
        follow, as in ``demand.csv#NSW1``. Without one, `attribute` picks the column.
    snapshots : pandas.Index, pypsa.Network or None
        Each snapshot gets the mean over its length. That is the shortest step between snapshots,
        or, if a network is given, follows from its weightings. A network also gives the defaults
        of the read options `network_timezone` and `network_stamps`, in its `meta`. None keeps the
        file's own periods.
    attribute : str
        The attribute of `ProsumerAggregator`, `ProsumerStore` or `ProsumerCharge` that the series
        is for.
    p_nom : float, optional
        The PV's size in MW, which turns its output into `pv_p_max_pu` if the file states no size.
    read_options : mapping, optional
        How to read what is ambiguous, such as ``{"network_timezone": "UTC"}``. An error names the
        option that it needs.

    Returns
    -------
    pandas.Series
        The values on `snapshots`, in the attribute's unit.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> hours = pd.date_range("2020-01-01", periods=1, freq="h")
    >>> with TemporaryDirectory() as folder:
    ...     file = Path(folder, "PRICE_AND_DEMAND_202001_SA1.csv")
    ...     _ = file.write_text(
    ...         "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
    ...         "SA1,2020/01/01 00:30:00,1400,60,TRADE\n"
    ...         "SA1,2020/01/01 01:00:00,1300,50,TRADE\n"
    ...     )
    ...     read_series(file, hours, attribute="import_tariff").tolist()
    [55.0]
    """
    if not isinstance(source, str | PathLike):
        raise InputError(f"source is a {type(source).__name__}. Give the path of a file.")
    if not isinstance(attribute, str) or attribute not in SERIES_QUANTITIES:
        hint = suggestion(attribute, SERIES_QUANTITIES)
        raise InputError(f"attribute is {attribute!r}, which cannot be a series. {hint}")
    if p_nom is not None:
        p_nom = require_number(p_nom, "p_nom, the PV's size in MW,", POSITIVE)
    wanted_on = None if snapshots is None else Snapshots.of(snapshots)
    given = check_read_options(read_options)
    path, wanted = _split(os.path.expanduser(source))  # noqa: PTH111
    refuse_unused(given, [path])
    options = options_for(path, given)
    options = (
        wanted_on.with_defaults(options) if wanted_on else replace(options, network_stamps="start")
    )

    file = SeriesFile(path, options, attribute, options.network_timezone)
    sources = file.catalogue.choose(wanted, attribute)
    wanted_on = wanted_on or Snapshots.of(file.own_starts(sources[0]))
    if attribute == "pv_p_max_pu" and p_nom and not any(found.unit() for found in sources):
        sources = _power_or_per_unit(file, sources, p_nom)
    values = read_values(
        file, sources, attribute, SERIES_QUANTITIES[attribute], wanted_on, p_nom, "p_nom"
    )
    if attribute == "demand" and p_nom:
        for warning in demand_warnings(values, p_nom):
            file.table.warn(warning)
    return pd.Series(values, wanted_on.index, name=attribute)


def _split(text: str) -> tuple[Path, str | None]:
    """Return the path and what follows its #. The names of some publishers' files hold a # too."""
    whole = Path(text)
    if find_files(whole)[0] == [whole]:
        return whole, None
    cuts = [(text[:at], text[at + 1 :]) for at in range(len(text))[:0:-1] if text[at] == "#"]
    tries = filter(None, [split_reference(text), (text, None), *cuts])
    found = [(Path(name), wanted) for name, wanted in tries]
    return next((pair for pair in found if find_files(pair[0])[0]), found[0])


def _power_or_per_unit(
    file: SeriesFile, sources: list[FileSeries], p_nom: float
) -> list[FileSeries]:
    """Take values that have no unit as MW, as `p_nom` implies, unless they only fit per unit."""
    values = SeriesValues(sources[0])
    if values.unit_kind():  # The cells state it.
        return [replace(source, default_unit=values.unit_kind()) for source in sources]
    peak = np.nan_to_num(values["number"]).max()
    if peak > 1.5 or 0.2 <= peak / p_nom <= 1.5:
        return [replace(source, default_unit="MW") for source in sources]
    file.table.warn(
        f"its values have no unit and reach {peak:.3g}, so they are read as per unit and p_nom is "
        "not used. If they are a power, set the read option unit."
    )
    return sources


def read_values(
    file: SeriesFile,
    sources: Sequence[FileSeries],
    attribute: str,
    wanted: Quantity,
    snapshots: Snapshots,
    p_nom: float | None,
    p_nom_name: str,
) -> Array:
    """Return the sum of some series in the attribute's unit, and warn of what is unlikely."""
    total = np.zeros(len(snapshots.times))
    for source in sources:
        quantity, size = wanted, 1.0
        if attribute == "pv_p_max_pu":
            quantity, size = _availability(file, source, p_nom, p_nom_name) or (quantity, size)
        total += on_snapshots(snapshots, file, source, quantity) / size
    for warning in series_warnings(file, sources[0], attribute, total, snapshots):
        file.table.warn(warning)
    for source in sources:
        for meaning, caveat, unless in source.parts[0].caveats:
            if meaning in (None, *WANTED.get(attribute, ())) and all(
                s.labels[-1] != unless for s in sources
            ):
                file.table.warn(caveat)
    return total


def needs_size(source: FileSeries) -> bool:
    """Return whether a series is a power or an energy."""
    unit = unit_of(source.unit() or "")
    return unit is not None and unit.kind in ("MW", "MWh")


def _availability(
    file: SeriesFile, source: FileSeries, p_nom: float | None, p_nom_name: str
) -> tuple[Quantity, float] | None:
    """Return how to read PV that is not per unit already, and what to divide it by."""
    unit, name = unit_of(source.unit() or ""), quoted(source.labels[-1])
    if unit and unit.kind == IRRADIANCE:
        if not file.options.rated_irradiance:
            raise file.error(
                f"{name} is sunshine, and not PV output. Download the output, or, to leave out "
                "tilt, heat and losses, set the read option rated_irradiance=1000."
            )
        return Quantity(IRRADIANCE, 0), file.options.rated_irradiance
    if not needs_size(source):
        return None
    stated = [bool(meta.capacity and 0 < meta.capacity < math.inf) for meta in source.parts]
    if all(stated):
        return Quantity("MW", 0, 1.5, of_capacity=True), 1.0
    if not p_nom or any(stated):
        remedy = "Give files that all state it." if any(stated) else f"Give it as {p_nom_name}."
        raise file.error(f"{name} is PV output, which needs the size of that PV. {remedy}")
    return Quantity("MW", 0), p_nom
