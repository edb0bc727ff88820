"""`pypsa-prosumer run`."""

import argparse
from typing import Any

from pypsa_prosumer.cli.shared import add_run_options, for_python, show
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.study import run_network


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    # Optional only because --prosumers, if it comes first, takes the network for another table.
    add("network", metavar="NETWORK", nargs="?", help="a PyPSA netCDF file or CSV folder")
    add(
        "--prosumers",
        metavar="TABLE",
        nargs="+",
        action="extend",
        help="a table of aggregators to add, or several to compare; `none` adds nothing",
    )
    add("--demand-is-gross", action="store_true", help="the loads are not net of rooftop PV")
    add("--demand-is-net", action="store_true", help="the loads are net of the tables' PV")
    add("--hook", metavar="FILE.py:NAME", help="a function (n, snapshots) with your constraints")
    add("--solved", action="store_true", help="keep the dispatch that the network holds")
    add_run_options(parser)


def execute(
    network: str | None, prosumers: list[str] | None, hook: str | None, solved: bool, **options: Any
) -> None:
    """Dispatch a network of your own, assess its voltage stability and write a report."""
    if network is None:
        if not prosumers or len(prosumers) < 2:
            raise InputError(
                "The following arguments are required: NETWORK. See `pypsa-prosumer run --help`."
            )
        network = prosumers.pop()
    tables = [None if table == "none" else table for table in prosumers or ()] or None
    own: dict[str, Any] = {"prosumers": tables, "extra_functionality": hook, "solve": not solved}
    show(run_network(network, **own, **for_python(options)))
