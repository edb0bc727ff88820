"""`pypsa-prosumer study`."""

import argparse
from typing import Any

from pypsa_prosumer import study
from pypsa_prosumer.cli.shared import add_run_options, for_python, show
from pypsa_prosumer.networks._nem14.assumptions import PRESETS
from pypsa_prosumer.study.stored.runs import BEHAVIOURS, SCENARIOS, TARIFFS, VPP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    slack = "share by which the market may worsen the prosumers' optimum (default: 0)"
    tariffs = f"{', '.join(TARIFFS)}, or {VPP} for a virtual power plant (default: the preset's)"
    for option, dest, kind, metavar, text in (
        ("--scenario", "scenarios", str, "NAME", f"{', '.join(SCENARIOS)} (default: all)"),
        ("--storage-hours", "storage_hours", float, "H", "kWh per kW of rooftop PV (default: 4)"),
        (
            "--tariff",
            "tariffs",
            str,
            "NAME",
            tariffs,
        ),
        ("--behaviour", "behaviours", str, "NAME", f"{', '.join(BEHAVIOURS)} (default: the first)"),
        ("--import-slack", "import_slack_pu", float, "PU", slack),
    ):
        parser.add_argument(
            option, dest=dest, type=kind, metavar=metavar, help=text, nargs="+", action="extend"
        )
    add = parser.add_argument
    add("--start", metavar="DATE", help="such as 2010-01-12 (default: the traces' first hour)")
    add("--days", type=float, metavar="N", help="how many (default: to the end of the traces)")
    add("--traces", metavar="DIR", help="as fetch-traces builds it (default: a synthetic year)")
    add(
        "--preset",
        choices=PRESETS,
        help="a set of assumptions; nem is the most realistic (default: none)",
    )
    add("--assumptions", metavar="TOML", help="overrides of the network's assumptions")
    add(
        "--no-comparison",
        dest="comparison",
        action="store_const",
        const=False,
        help="leave out the four-day runs behind the figures of storage sizes and price-takers",
    )
    add_run_options(parser)


def execute(**options: Any) -> None:
    """Run scenarios of the NEM study: dispatch, voltage stability and a report."""
    show(study.run_study(**for_python(options)))
