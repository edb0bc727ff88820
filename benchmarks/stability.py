"""Speed of the voltage stability studies, against pandapower and lightsim2grid, and with size.

python benchmarks/stability.py [--traces DIR] [--network FILE] [nem14] [lightsim] [scaling]

Needs pandapower and lightsim2grid. Times are CPU seconds on one thread, compilation excluded.
Only the gain from all cores is by the clock.
"""

import argparse
import copy
import logging
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter, process_time
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as cases
import pypsa

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pandapower import read_net
from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import PowerFlow, find_islands
from pypsa_prosumer.stability.contingencies import Contingencies
from pypsa_prosumer.stability.loading import PLOTTING_STEP
from pypsa_prosumer.stability.margins import GridMargin
from pypsa_prosumer.stability.options import Options

STEP = 0.01


def best(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the least time of some runs after a first one, and the result."""
    result, times = run(), []
    for _ in range(repeats):
        began = process_time()
        run()
        times.append(process_time() - began)
    return min(times), result


def step_runpp(net: pp.pandapowerNet) -> float:
    """Raise λ until `runpp` fails, each step starting from the last."""
    steps, start = 0, "auto"
    while True:
        net.load["scaling"] = net.gen["scaling"] = net.sgen["scaling"] = 1 + steps * STEP
        try:
            pp.runpp(net, enforce_q_lims=True, init=start)
        except pp.LoadflowNotConverged:
            return max(steps - 1, 0) * STEP
        steps, start = steps + 1, "results"


def nem14(args: argparse.Namespace) -> None:
    if args.network:
        n = pypsa.Network(args.network)
    else:
        n = pro.networks.nem14("MP", traces=args.traces, start="2010-01-12", days=3)
        pro.optimize_with_rolling_horizon(n, 72, 0, commitment="rounded", progress=False)
    hours = n.snapshots[:168]
    # pandapower's distributed slack loses the share of a gen at its limit, so both use one slack.
    assess = partial(pro.assess_stability, n, distributed_slack=False, workers=1, progress=False)
    margin, table = best(partial(assess, hours), 2)
    ranked, _ = best(partial(assess, hours, ranking=True), 2)

    # The hour of the median margin, since stepping takes time in proportion to the margin.
    hour = (table["lambda_max"] - table["lambda_max"].median()).abs().idxmin()
    net = pro.to_pandapower(n, hour)
    exact = pro.loadability(net, contingencies="n-1", n_critical=999).ranking["lambda_max"]
    sample = exact.iloc[np.linspace(0, len(exact) - 1, min(args.outages, len(exact))).astype(int)]
    step_runpp(copy.deepcopy(net))
    seconds, stepped = 0.0, []
    for name in sample.index:
        changed = copy.deepcopy(net)
        for branches in (changed.line, changed.trafo):
            branches["in_service"] &= branches["name"] != name
        began = process_time()
        stepped.append(step_runpp(changed))
        seconds += process_time() - began
    theirs = seconds / len(sample) * (len(exact) + 1)

    print(f"nem14, one hour with {len(exact)} outages")
    print(f"  stepping runpp by {STEP}: {theirs:.1f} s, from {len(sample)} of the outages timed")
    print(f"  its median difference from our λ: {np.median(stepped - sample):+.4f}")
    for label, total in (("margin and modes", margin), ("with the 20 worst ranked", ranked)):
        each = total / len(hours)
        print(
            f"  assess_stability, {label}: {each * 1e3:.1f} ms over {len(hours)} hours, "
            f"{theirs / each:.0f} times faster, {each * 8760:.0f} s for a year"
        )
    year, seconds_by_clock = list(hours) * (8760 // len(hours)), []
    for workers in (1, None):
        began = perf_counter()
        assess(year, workers=workers)
        seconds_by_clock.append(perf_counter() - began)
    one, every = seconds_by_clock
    print(f"  {len(year)} hours: {one:.0f} s on one core, {every:.0f} s on all, {one / every:.2f}")


def lightsim(_: argparse.Namespace) -> None:
    from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
    from lightsim2grid.network import init_from_pandapower

    print("To the nose without reactive limits, base case included and set-up excluded")
    for case in ("case39", "case118"):
        net = getattr(cases, case)()
        points, _stored = read_net(net)
        islands = find_islands(points)
        prepared = (Growth(points, None), Contingencies(points, islands, None).islands)
        flow = PowerFlow(islands[0], points, 0, q_limits=False, distributed_slack=False)

        def trace(flow: PowerFlow = flow, prepared: Any = prepared) -> float:
            flow.solve()
            return GridMargin([flow], *prepared, Options(longest=PLOTTING_STEP), 1, {}).limit.lam

        ours, limit = best(trace, 50)
        pp.runpp(net)
        peer = ContinuationPowerFlow(init_from_pandapower(net))
        runs = [best(partial(peer.run, adapt_step=adapt), 20) for adapt in (False, True)]
        theirs, result = min((run for run in runs if run[1].success), key=lambda run: run[0])
        print(
            f"  {case}: {ours * 1e3:.2f} ms (λ {limit:.5f}), lightsim2grid at its best "
            f"{theirs * 1e3:.2f} ms (λ {result.lam.max():.5f}), {theirs / ours:.1f} times faster"
        )


def scaling(_: argparse.Namespace) -> None:
    print("With reactive limits, reading the net included. Memory is the peak of Python and NumPy.")
    figures: dict[str, list[tuple[int, float, int]]] = {}
    for case in ("case1354pegase", "case9241pegase"):
        net = getattr(cases, case)()
        for study in (pro.loadability, pro.modal_analysis):
            seconds, result = best(partial(study, net), 2)
            tracemalloc.start()
            study(net)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            figures.setdefault(study.__name__, []).append((len(net.bus), seconds, peak))
            print(f"  {case}: {seconds:.2f} s, {peak / 1e6:.0f} MB, {result}")
    for name, (small, large) in figures.items():
        size, time, memory = np.divide(large, small)
        print(f"  {name}: {size:.1f} times the buses, {time:.1f} the time, {memory:.1f} the memory")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (nem14, lightsim, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(parts)}; default: all")
    parser.add_argument("--traces", help="folder of traces for nem14; default: synthetic")
    parser.add_argument("--network", help="a solved nem14 to use, in place of solving three days")
    parser.add_argument("--outages", type=int, default=12, help="how many outages to step")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for chosen in arguments.parts or parts:
        parts[chosen](arguments)
