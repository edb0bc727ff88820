"""The time that a study takes from the command line, with empty caches as after an installation.

python benchmarks/study.py --traces DIR [first] [year] [freedom] [--preset NAME] [--against TREE]

Times are by the clock, so nothing else may run. `--against` names a checkout of another version,
which is then timed in the same way.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd
from market import SUMMER, WINTER, roll

import pypsa_prosumer as pro

ROOT = Path(__file__).resolve().parents[1]
FREEDOMS: dict[str, dict[str, Any]] = {
    "default": {},
    "slack 0.001": {"import_slack_pu": 0.001},
    "slack 0.01": {"import_slack_pu": 0.01},
    "central": {"behaviour": "central"},
}


def study(tree: Path, options: list[str]) -> dict[str, float]:
    """Run the command of a source tree, and return its time and its results' cost."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder}
        env = os.environ | caches | {"PYTHONPATH": str(tree)}
        command = [sys.executable, "-c", "from pypsa_prosumer.cli import main; main()", "study"]
        began = perf_counter()
        done = subprocess.run(
            [*command, *options, "--out", "out"], cwd=folder, env=env, capture_output=True
        )
        seconds = perf_counter() - began
        if done.returncode:
            raise SystemExit(done.stderr.decode())
        return {
            "minutes": seconds / 60,
            "cost, M$": pd.read_csv(Path(folder, "out", "summary.csv"))["cost"].sum() / 1e6,
            "report, MB": Path(folder, "out", "report.html").stat().st_size / 1e6,
        }


def timed(args: argparse.Namespace, *options: str) -> pd.DataFrame:
    """Return a row for this source tree, and one for that of `--against`."""
    given = {"--traces": args.traces, "--preset": args.preset}
    command = [*options, *(word for pair in given.items() if pair[1] for word in pair)]
    trees = {"this tree": ROOT} | ({"other tree": args.against} if args.against else {})
    return pd.DataFrame({name: study(tree, command) for name, tree in trees.items()}).T


def first(args: argparse.Namespace) -> pd.DataFrame:
    """A first study: three days of one scenario."""
    return timed(args, "--scenario", "MP", "--start", "2010-01-12", "--days", "3")


def year(args: argparse.Namespace) -> pd.DataFrame:
    """Five scenarios with N-1 for every hour, on all cores. The target is 10 minutes on two."""
    return timed(args, "--days", str(args.days))


def freedom(args: argparse.Namespace) -> pd.DataFrame:
    """Two weeks of HP with batteries that the market may move, as a ratio to the default."""

    def seconds(start: str, days: int, prosumers: dict[str, Any]) -> float:
        options = {"traces": args.traces, "preset": args.preset, "start": start, "days": days + 2}
        n = pro.networks.nem14("HP", assumptions={"prosumers": prosumers}, **options)
        return roll(n).attrs["seconds"]

    seconds(SUMMER, 1, {})  # loads what the first solve would otherwise be charged for
    rows = {}
    for start in (SUMMER, WINTER):
        times = {name: seconds(start, 14, changes) for name, changes in FREEDOMS.items()}
        default = times.pop("default")
        rows[start] = {"default, s": default} | {k: t / default for k, t in times.items()}
    return pd.DataFrame(rows).T


def main() -> None:
    parts = {part.__name__: part for part in (first, freedom, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "freedom"], help=", ".join(parts))
    parser.add_argument("--traces", type=os.path.abspath, help="default: the synthetic year")
    parser.add_argument("--preset", help="of nem14 (default: none)")
    parser.add_argument("--days", type=int, default=365, help="of the part `year`")
    parser.add_argument("--against", type=os.path.abspath, help="a checkout of another version")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in args.parts:
        print(f"\n{parts[name].__doc__}\n{parts[name](args).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
