"""The N-1 assessment of a network of real size, against release 0.1.0 and lightsim2grid.

python benchmarks/large_network.py snem2000.m [--release DIR] [--network FILE] [release] [lightsim]

The case is that of the repository csiro-energy-systems/Synthetic-NEM-2000bus-Data. Needs
pandapower, matpowercaseframes and lightsim2grid. Times are the least of some runs, in CPU seconds
on one thread, with reading the network and without compilation.
"""

import argparse
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from checkout import add_release_option, released
from matpowercaseframes import CaseFrames
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import pypsa_prosumer as pro

assess = partial(pro.assess_stability, workers=1, progress=False)


def best(run: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the least time of some runs, and the result."""
    times = []
    for _ in range(repeats):
        began = process_time()
        result = run()
        times.append(process_time() - began)
    return min(times), result


def read_case(path: str) -> dict[str, Any]:
    case = CaseFrames(path)
    tables = {name: getattr(case, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    tables["gen"] = np.pad(tables["gen"], [(0, 0), (0, 11)])  # PyPSA expects 21 columns.
    return {"version": "2", "baseMVA": case.baseMVA, **tables}


def as_network(case: dict[str, Any]) -> pypsa.Network:
    n = pypsa.Network()
    n.import_from_pypower_ppc(case)
    return n


def worst(table: pd.DataFrame) -> pd.Series:
    """Return the margins of the ranked outages of one snapshot, by name."""
    ranked = table.filter(like="outage:").iloc[0].dropna()
    return ranked.rename(lambda name: name.removeprefix("outage:"))


def measure(args: argparse.Namespace) -> dict[str, tuple[float, pd.Series]]:
    """Return the time and the margins of each study, with whichever package was imported."""
    from pandapower.converter.matpower import from_mpc

    net, n = from_mpc(args.case), as_network(read_case(args.case))
    studies: dict[str, Callable[[], pd.Series]] = {
        "loadability, the 20 worst": lambda: pro.loadability(net, contingencies="n-1").ranking[
            "margin_mw"
        ],
        "assess_stability, the 20 worst": lambda: worst(assess(n, ranking=True)),
        "assess_stability, the worst": lambda: assess(n).set_index("contingency")["margin_mw"],
    }
    if args.network:
        hours = pypsa.Network(args.network)
        rows = list(hours.snapshots) * -(-240 // len(hours.snapshots))

        def hourly(ranking: bool) -> pd.Series:
            return assess(hours, rows, ranking=ranking)["margin_mw"].reset_index(drop=True)

        studies[f"{len(rows)} hours of nem14"] = partial(hourly, False)
        studies[f"{len(rows)} hours of nem14, ranked"] = partial(hourly, True)
    return {label: best(study) for label, study in studies.items()}


def release(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder, released(args.release) as tree:
        out = Path(folder, "out")
        command = [sys.executable, __file__, args.case, "--into", str(out)]
        command += ["--network", args.network] if args.network else []
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": tree})
        before = pickle.loads(out.read_bytes())
    for label, (seconds, margins) in measure(args).items():
        then, theirs = before[label]
        same = margins.dropna().index.sort_values().equals(theirs.dropna().index.sort_values())
        print(
            f"{label}: {seconds:.2f} s, the release {then:.2f} s, ratio {seconds / then:.2f}; "
            f"{'the same' if same else 'OTHER'} rows, "
            f"margins within {(margins - theirs).abs().max():.1e} MW"
        )


def pieces(case: dict[str, Any], branches: np.ndarray) -> np.ndarray:
    ends = pd.Index(case["bus"][:, 0]).get_indexer(branches[:, :2].ravel()).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(case["bus"]),) * 2)
    return connected_components(graph, directed=False)[1]


def lightsim(args: argparse.Namespace) -> None:
    """Its continuation has no reactive limits and takes one island, so both get the mainland."""
    from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
    from lightsim2grid.network import init_from_matpower

    case = read_case(args.case)
    island = pieces(case, case["branch"])
    mainland = case["bus"][island == np.bincount(island).argmax(), 0]
    case |= {k: case[k][np.isin(case[k][:, 0], mainland)] for k in ("bus", "gen", "branch")}
    n, branch = as_network(case), case["branch"]
    # MATPOWER has a transformer's charging at its two ends.
    n.c.transformers.static["model"] = "pi"
    options = {"q_limits": False, "distributed_slack": False, "ranking": True}
    screened, table = best(partial(assess, n, **options))
    outages = table.filter(like="outage:").shape[1] - len(table.attrs["islanding"])

    names = [name.removeprefix("outage:") for name in table.filter(like="outage:")]
    names = [name for name in names if name not in table.attrs["islanding"]]
    sample = names[:: len(names) // args.outages][: args.outages]
    each = partial(assess, n, n_critical=len(sample), **options)
    traced, ours = best(partial(each, contingencies=sample))
    traced -= best(partial(each, contingencies=None))[0]
    ends = pd.concat([n.c.lines.static, n.c.transformers.static])[["bus0", "bus1"]].astype(float)
    seconds, gaps = 0.0, []
    for name in sample:
        row = (branch[:, :2] == ends.loc[name].to_numpy()).all(axis=1).argmax()
        peer = ContinuationPowerFlow(
            init_from_matpower(case | {"branch": np.delete(branch, row, 0)})
        )
        runs = [best(partial(peer.run, adapt_step=adapt), 1) for adapt in (False, True)]
        time, result = min(runs, key=lambda run: (not run[1].success, run[0]))
        seconds += time
        gaps.append(result.lam_max - worst(ours)[name] / ours["load_mw"].item())
    ours_ms, theirs_ms, gap = traced / len(sample) * 1e3, seconds / len(sample) * 1e3, np.abs(gaps)
    print(f"The mainland without reactive limits: {outages} outages, {len(sample)} of them timed")
    print(f"  one curve: {ours_ms:.1f} ms, lightsim2grid {theirs_ms:.1f} ms")
    print(f"  its λ differs by {np.median(gap):.1e} (median) and {gap.max():.1e} (most)")
    print(f"  the 20 worst: {screened:.2f} s, lightsim2grid {theirs_ms * outages / 1e3:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (release, lightsim)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help="the file snem2000.m")
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(parts)}; default: all")
    add_release_option(parser)
    parser.add_argument("--network", help="a nem14 solved by the release, to time its hours too")
    parser.add_argument("--outages", type=int, default=20, help="how many lightsim2grid traces")
    parser.add_argument("--into", help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    if arguments.into:
        Path(arguments.into).write_bytes(pickle.dumps(measure(arguments)))
    else:
        for chosen in arguments.parts or parts:
            parts[chosen](arguments)
