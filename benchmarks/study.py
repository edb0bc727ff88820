"""The study's speed against the first release, on the same libraries and in one run.

python benchmarks/study.py --traces DIR [first] [rolling] [freedom] [year] [--days N]

Times are by the clock, so nothing else may run. No preset is used, since the release has none.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd
from checkout import ROOT, add_release_option, released
from market import SUMMER, WINTER, roll

import pypsa_prosumer as pro

SCENARIOS = ("BAU", "ZP", "LP", "MP", "HP")
FIRST = ["--scenario", "MP", "--start", "2010-01-12", "--days", "3"]
FREEDOMS: dict[str, dict[str, Any]] = {
    "default": {},
    "slack 0.001": {"import_slack_pu": 0.001},
    "slack 0.01": {"import_slack_pu": 0.01},
    "central": {"behaviour": "central"},
}
Trees = dict[str, str]


def study(tree: str, options: list[str]) -> dict[str, float]:
    """Run the command with empty caches, as after an installation."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"PYTHONPATH": tree, "NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder}
        command = [sys.executable, "-c", "from pypsa_prosumer.cli import main; main()", "study"]
        began = perf_counter()
        done = subprocess.run(
            [*command, *options, "--out", "out"], cwd=folder, env=env, capture_output=True
        )
        seconds = perf_counter() - began
        if done.returncode:
            raise SystemExit(done.stderr.decode())
        return {
            "seconds": seconds,
            "cost, M$": pd.read_csv(Path(folder, "out", "summary.csv"))["cost"].sum() / 1e6,
            "report, MB": Path(folder, "out", "report.html").stat().st_size / 1e6,
            "warnings of a leak": done.stderr.count(b"memory leak"),
        }


def first(trees: Trees, args: argparse.Namespace) -> pd.DataFrame:
    """The README's first study. Each figure is the mean of two runs, in mirrored order."""
    kinds = [(name, tree, FIRST) for name, tree in trees.items()]
    kinds += [("now, homes", trees["now"], [*FIRST, "--preset", "homes"])]
    rows = [study(tree, options) | {"": name} for name, tree, options in kinds + kinds[::-1]]
    return _with_ratio(pd.DataFrame(rows).groupby("", sort=False).mean())


def year(trees: Trees, args: argparse.Namespace) -> pd.DataFrame:
    """Five scenarios with N-1 for every hour, on all cores."""
    options = ["--days", str(args.days), *(["--traces", args.traces] if args.traces else [])]
    return _with_ratio(pd.DataFrame({name: study(tree, options) for name, tree in trees.items()}).T)


def _with_ratio(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(ratio=table["seconds"] / table.loc["release", "seconds"])


def dispatch(
    traces: str | None, scenario: str, start: str, days: int, **options: Any
) -> dict[str, float]:
    windows = roll(
        pro.networks.nem14(scenario, traces=traces, start=start, days=days + 2, **options)
    )
    return {"seconds": windows.attrs["seconds"], "cost, M$": windows["cost"].sum() / 1e6}


def rolling(trees: Trees, args: argparse.Namespace) -> pd.DataFrame:
    """Two weeks of each scenario in summer and in winter, building and writing included."""
    rows = {}
    for scenario in SCENARIOS:  # in turns, so that a drift of the machine favours neither
        for name, tree in trees.items():
            command = [sys.executable, __file__, "--dispatch", scenario]
            command += ["--traces", args.traces] if args.traces else []
            output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree})
            rows[scenario, name] = json.loads(output.splitlines()[-1])
    table = pd.DataFrame(rows).T.unstack()
    table.loc["all"] = table.sum()
    for measure in ("seconds", "cost, M$"):
        table[measure, "ratio"] = table[measure, "now"] / table[measure, "release"]
    return table.sort_index(axis=1)


def freedom(trees: Trees, args: argparse.Namespace) -> pd.DataFrame:
    """Two weeks of HP with batteries that the market may move, against the default."""
    dispatch(args.traces, "HP", SUMMER, 1)  # loads what the first solve would be charged for
    rows = {}
    for preset, start in product((None, "homes"), (SUMMER, WINTER)):
        run = partial(dispatch, args.traces, "HP", start, 14, preset=preset)
        times = {k: run(assumptions={"prosumers": v})["seconds"] for k, v in FREEDOMS.items()}
        ratios = {k: seconds / times["default"] for k, seconds in times.items()}
        rows[preset or "no preset", start] = {"default, s": times["default"]} | ratios
    return pd.DataFrame(rows).T.drop(columns="default")


def main() -> None:
    parts = {part.__name__: part for part in (first, rolling, freedom, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1], help=", ".join(parts))
    parser.add_argument("--traces", type=os.path.abspath, help="default: the synthetic year")
    parser.add_argument("--days", type=int, default=365, help="of the part `year`")
    parser.add_argument("--dispatch", help=argparse.SUPPRESS)
    add_release_option(parser)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    if args.dispatch:
        dispatch(args.traces, args.dispatch, SUMMER, 1)
        both = [dispatch(args.traces, args.dispatch, start, 14) for start in (SUMMER, WINTER)]
        print(pd.DataFrame(both).sum().to_json())
        return
    with released(args.release) as old:
        for name in args.parts:
            table = parts[name]({"release": old, "now": str(ROOT)}, args)
            print(f"\n{parts[name].__doc__}\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
