"""An earlier release's source, for benchmarks that compare with it."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT, RELEASE = Path(__file__).resolve().parents[1], "7dfeeca"


def add_release_option(parser: argparse.ArgumentParser, commit: str = RELEASE) -> None:
    parser.add_argument("--release", help=f"a checkout of {commit} (default: taken from git)")


@contextmanager
def released(given: str | None, commit: str = RELEASE) -> Iterator[str]:
    """Yield the folder to put on `PYTHONPATH`."""
    if given:
        yield str(Path(given).resolve())
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder
