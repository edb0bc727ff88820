"""`pypsa-prosumer read`."""

import argparse
import logging
import sys
from pathlib import Path

import pandas as pd

from pypsa_prosumer.dates import parse_dates
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io import parse_read_options, read_series
from pypsa_prosumer.io.series import logger
from pypsa_prosumer.study.sources import read_network


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a file, zip or quoted pattern, as in 'demand.csv#NSW1'")
    add("--attribute", default="demand", help="what the series is for (default: demand)")
    add("--network", metavar="FILE", help="read onto this network's snapshots")
    add("--start", metavar="TIME", help="or onto snapshots from this time, such as 2024-01-01")
    add("--periods", type=int, metavar="N", help="the number of those snapshots")
    add("--step", metavar="LENGTH", help="their length, such as 30min (default: 1h)")
    add("--p-nom", type=float, metavar="MW", help="the PV's size, if the file states none")
    add("--read-option", action="append", metavar="KEY=VALUE", help="such as dayfirst=true")
    add("--out", dest="target", metavar="CSV", help="where to write it (default: the screen)")


def execute(
    source: str,
    attribute: str,
    network: str | None,
    p_nom: float | None,
    read_option: list[str] | None,
    target: str | None,
    **times: str | int | None,
) -> None:
    """Read a downloaded file, and write one series as a plain table."""
    if network and any(value is not None for value in times.values()):
        raise InputError("--network gives the snapshots. Leave out --start, --periods and --step.")
    snapshots = read_network(Path(network)) if network else _snapshots(**times)
    options = parse_read_options(read_option or ())
    if not network:
        options.setdefault("network_stamps", "start")
    handler, level = logging.StreamHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        found = read_series(
            source, snapshots, attribute=attribute, p_nom=p_nom, read_options=options
        )
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    found.to_csv(target or sys.stdout, float_format="%.12g")


def _snapshots(start: object, periods: object, step: object) -> pd.DatetimeIndex | None:
    """Return the snapshots that the options describe, or None for the file's own periods."""
    if start is None and periods is None and step is None:
        return None
    first = None if start is None else parse_dates(start, "--start")[0]
    try:
        length = pd.Timedelta(step or "1h")
        if start is None or not isinstance(periods, int) or not 0 < periods <= 5_000_000:
            raise ValueError
        if length < pd.Timedelta(seconds=1):
            raise ValueError
        return pd.date_range(first, periods=periods, freq=length, name="snapshot")
    except (ValueError, OverflowError) as error:
        raise InputError(
            "These options give no snapshots. Write them as in --start 2024-01-01 --periods 48 "
            "--step 30min."
        ) from error
