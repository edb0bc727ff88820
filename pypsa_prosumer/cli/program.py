"""The command line's entry point, which turns any error into one line and an exit status."""

from __future__ import annotations

import argparse
import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from pypsa_prosumer.cli import check, fetch_traces, read, report, run, study
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.study.workers import version

# Each has `add_arguments(parser)`, and `execute(**arguments)`, whose docstring is the help.
_COMMANDS = {
    "study": study,
    "run": run,
    "check": check,
    "report": report,
    "read": read,
    "fetch-traces": fetch_traces,
}
_PROGRAM = "pypsa-prosumer"
_RESUME = "Finished work is saved, and the same command resumes it."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 1 if it failed, 2 if it was refused and 130 if interrupted."""
    atexit.register(gc.freeze)  # Python's last search for garbage would take most of a second.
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
    logger, handler = logging.getLogger("pypsa_prosumer"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter(f"{_PROGRAM}: %(message)s"))
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    logger.propagate = False
    dask_client = logging.getLogger("distributed.client")  # tells of a lost scheduler, at length
    dask_client.disabled = True
    try:
        with quiet(), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # addressed to programmers
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.propagate, dask_client.disabled = True, False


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
    for name, module in _COMMANDS.items():
        # No abbreviations: an option added later would break the scripts that use them.
        text = module.execute.__doc__
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(command=module.execute)
        module.add_arguments(command)
    return parser
