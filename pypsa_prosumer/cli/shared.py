"""The options and the printed summary that several commands share."""

import argparse
from typing import Any

from pypsa_prosumer.io import parse_read_options
from pypsa_prosumer.rolling.commitment import MODES
from pypsa_prosumer.study import Study

_SHOWN = {
    "status": "status",
    "cost": "cost",
    "margin_added_cost": "for margin",
    "hours_short_of_margin": "hours short",
    "peak_grid_demand_mw": "peak MW",
    "mean_margin_mw": "mean margin MW",
    "mean_min_eigenvalue": "eigenvalue",
}


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of both `study` and `run`."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--settings", metavar="TOML", help="a file of settings; options win over it")
    add("--commitment", choices=MODES, help="how units are committed (default: rounded)")
    add("--horizon", type=float, metavar="HOURS", help="of a window, 0 for all (default: 72)")
    add("--overlap", type=float, metavar="HOURS", help="of windows (default: 48)")
    add(
        "--read-option",
        action="append",
        metavar="KEY=VALUE",
        help="how to read ambiguous files, such as dayfirst=true; FILE:KEY=VALUE for one file",
    )
    add(
        "--min-margin",
        dest="min_margin_mw",
        type=float,
        metavar="MW",
        help="keep this voltage stability margin in every snapshot",
    )
    add(
        "--margin-price",
        type=float,
        metavar="PRICE",
        help="the most to pay for a MW and hour of it (default: 1000)",
    )
    add("--no-stability", dest="stability", action="store_const", const=False, help="dispatch only")
    add("--redo-stability", action="store_true", help="assess again, keeping the dispatch")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
    add("--quiet", dest="progress", action="store_false", help="show no progress bar")


def for_python(options: dict[str, Any]) -> dict[str, Any]:
    """Return the parsed options as arguments of `run_study` and `run_network`."""
    rules = {key: options.pop(key) for key in ("commitment", "horizon", "overlap")}
    reading = options.pop("read_option")
    return options | {
        "dispatch": {key: value for key, value in rules.items() if value is not None},
        "read_options": reading and parse_read_options(reading),
    }


def show(results: Study) -> None:
    """Print the main columns of a study's summary, its caveats and the report's path."""
    table = results.summary.filter(list(_SHOWN)).rename(columns=_SHOWN).rename_axis(None)
    formats = {"eigenvalue": "{:.2f}".format}
    print(table.to_string(float_format="{:,.0f}".format, formatters=formats, na_rep="-"))
    for caveat in results.caveats:
        print(f"Note: {caveat}")
    print(f"Report: {results.folder / 'report.html'}")
