"""The command line: `pypsa-prosumer study`, `run`, `report` and `fetch-traces`."""

from __future__ import annotations

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from pypsa_prosumer import networks, study
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.files import parse_read_options
from pypsa_prosumer.market.commitment import MODES
from pypsa_prosumer.study.runs import BEHAVIOURS, SCENARIOS
from pypsa_prosumer.study.workers import quiet, version

_PROGRAM = "pypsa-prosumer"
_RESUME = "Finished work is saved, and the same command resumes it."
_SHOWN = {
    "status": "status",
    "cost": "cost",
    "peak_grid_demand_mw": "peak MW",
    "mean_margin_mw": "mean margin MW",
    "mean_min_eigenvalue": "eigenvalue",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 1 if it failed, 2 if it was refused and 130 if interrupted."""
    arguments: dict[str, Any] = {}
    try:
        arguments = vars(_parser().parse_args(argv))
        with _plain_messages():
            arguments.pop("command")(**arguments)
    except InputError as error:
        _say(f"error: {error}")
        sys.exit(2)
    except SolveError as error:
        _say(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        _say(f"error: {error.strerror or error}{where}. {_after_stop(arguments)}")
        sys.exit(1)
    except KeyboardInterrupt:
        _say(f"interrupted. {_after_stop(arguments)}")
        sys.exit(130)


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show warnings and log messages as one line each, without the places in the code."""
    logger, handler = logging.getLogger(__package__), logging.StreamHandler()
    handler.setFormatter(logging.Formatter(f"{_PROGRAM}: %(message)s"))
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        with quiet(), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # addressed to programmers
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = True


def _after_stop(arguments: dict[str, Any]) -> str:
    if arguments.get("redo_stability"):
        return "Finished work is saved, and the command resumes it without --redo-stability."
    return _RESUME if "out" in arguments else ""


def _say(text: str) -> None:
    print(f"{_PROGRAM}: {' '.join(text.split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=_PROGRAM, description="Rooftop PV and home batteries in PyPSA.")
    parser.add_argument("--version", action="version", version=version(_PROGRAM))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any) -> argparse.ArgumentParser:
        # No abbreviations: an option added later would break the scripts that use them.
        text = function.__doc__
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(command=function)
        return added

    _study_options(command("study", _study))

    run = command("run", _run)
    run.add_argument("network", metavar="NETWORK", help="a PyPSA netCDF file or CSV folder")
    run.add_argument("--prosumers", metavar="TABLE", help="a table of aggregators to add")
    run.add_argument(
        "--demand-is-gross", action="store_true", help="the loads are not net of rooftop PV"
    )
    _shared_options(run)

    command("report", _report).add_argument("folder", metavar="DIR", help="an output folder")

    fetch = command("fetch-traces", _fetch_traces)
    fetch.add_argument("folder", metavar="DIR", help="where to put the traces")
    fetch.add_argument("--base-url", metavar="URL", help="a mirror to download from")
    return parser


def _study_options(parser: argparse.ArgumentParser) -> None:
    for option, dest, kind, metavar, text in (
        ("--scenario", "scenarios", str, "NAME", f"{', '.join(SCENARIOS)} (default: all)"),
        ("--storage-hours", "storage_hours", float, "H", "kWh per kW of rooftop PV (default: 4)"),
        ("--behaviour", "behaviours", str, "NAME", f"{', '.join(BEHAVIOURS)} (default: the first)"),
        ("--import-slack", "import_slack_pu", float, "PU", "import_slack_pu (default: 0)"),
    ):
        parser.add_argument(
            option, dest=dest, type=kind, metavar=metavar, help=text, nargs="+", action="extend"
        )
    add = parser.add_argument
    add("--start", metavar="DATE", help="such as 2010-01-12 (default: the traces' first hour)")
    add("--days", type=float, metavar="N", help="(default: to the end of the traces)")
    add("--traces", metavar="DIR", help="as fetch-traces builds it (default: a synthetic year)")
    add("--assumptions", metavar="TOML", help="overrides of the network's assumptions")
    add(
        "--no-comparison",
        dest="comparison",
        action="store_const",
        const=False,
        help="leave out the four-day runs behind the figures of storage sizes and price-takers",
    )
    _shared_options(parser)


def _shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--settings", metavar="TOML", help="a file of settings; options win over it")
    add("--commitment", choices=MODES, help="(default: rounded)")
    add("--horizon", type=float, metavar="HOURS", help="of a window, 0 for all (default: 72)")
    add("--overlap", type=float, metavar="HOURS", help="of windows (default: 48)")
    add(
        "--read-option",
        action="append",
        metavar="KEY=VALUE",
        help="how to read ambiguous files, such as dayfirst=true",
    )
    add("--no-stability", dest="stability", action="store_const", const=False, help="dispatch only")
    add("--redo-stability", action="store_true", help="assess again, keeping the dispatch")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
    add("--quiet", dest="progress", action="store_false", help="show no progress bar")


def _for_python(options: dict[str, Any]) -> dict[str, Any]:
    rules = {key: options.pop(key) for key in ("commitment", "horizon", "overlap")}
    reading = options.pop("read_option")
    return options | {
        "dispatch": {key: value for key, value in rules.items() if value is not None},
        "read_options": reading and parse_read_options(reading),
    }


def _study(**options: Any) -> None:
    """Run scenarios of the NEM study: dispatch, voltage stability and a report."""
    _show(study.run_study(**_for_python(options)))


def _run(**options: Any) -> None:
    """Do the same for a network of your own."""
    _show(study.run_network(**_for_python(options)))


def _report(folder: str) -> None:
    """Write summary.csv and report.html again from the results in a folder."""
    results = study.open_study(folder)
    results.write_report()
    _show(results)


def _fetch_traces(folder: str, base_url: str | None) -> None:
    """Download the NEM's demand, wind and solar traces of 2010."""
    print(f"Traces are in {networks.fetch_traces(folder, base_url=base_url)}. Give it as --traces.")


def _show(results: study.Study) -> None:
    table = results.summary.filter(list(_SHOWN)).rename(columns=_SHOWN).rename_axis(None)
    formats = {"eigenvalue": "{:.2f}".format}
    print(table.to_string(float_format="{:,.0f}".format, formatters=formats, na_rep="-"))
    for caveat in results.caveats:
        print(f"Note: {caveat}")
    print(f"Report: {results.folder / 'report.html'}")
