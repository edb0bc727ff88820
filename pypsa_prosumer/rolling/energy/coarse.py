"""A smaller copy of a network, on which the whole period can be solved at once."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.lookahead import read_for_solve
from pypsa_prosumer.bilevel.solution import bus_numbers
from pypsa_prosumer.bilevel.solvers.solve import solve_households
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.fleet import Array, starts_period

# These bound a level at the end of a snapshot, so the last of a step counts and not their mean.
_OF_LEVELS = ("state_of_charge_set", "e_set", "e_min_pu", "e_max_pu")
# What links one snapshot of a plant to the next, and the values that switch it off.
_LINKING = {
    **dict.fromkeys(("min_up_time", "min_down_time"), 0),
    **dict.fromkeys(("start_up_cost", "shut_down_cost"), 0.0),
    **{f"ramp_limit_{kind}": np.nan for kind in ("up", "down", "start_up", "shut_down")},
}


def first_of_steps(snapshots: pd.Index, step: int) -> Array:
    """Return where each step of `step` snapshots starts. None spans two investment periods."""
    edges = [*np.flatnonzero(starts_period(snapshots)), len(snapshots)]
    return np.concatenate([np.arange(a, b, step) for a, b in zip(edges, edges[1:], strict=False)])


def coarse_copy(n: pypsa.Network, whole: range, starts: Array, sum_homes: bool) -> pypsa.Network:
    """Return the snapshots at `whole`, with those from each of `starts` on averaged into one.

    With `sum_homes`, one aggregator without a battery replaces all those at a bus.
    """
    part, rows = internals.copy_without_model(n), slice(whole.start, whole.stop)
    if sum_homes and not aggregators(n).active_assets.empty:
        _sum_homes(n, part, whole)
    weights = n.snapshot_weightings.iloc[rows]
    hours = np.maximum(weights["stores"].to_numpy(float), 1e-12)[:, None]
    ends, snapshots = np.append(starts[1:], len(whole)) - 1, weights.index[starts]
    series = {}
    for c in part.components:
        for attr, table in list(c.dynamic.items()):
            is_result = str(c.defaults["status"].get(attr)).startswith("Output")
            if table.empty or is_result:
                c.dynamic[attr] = table.iloc[:, :0]
                continue
            values = table.iloc[rows]
            if attr in _OF_LEVELS or not all(map(pd.api.types.is_float_dtype, set(values.dtypes))):
                series[c.name, attr] = values.iloc[ends].set_axis(snapshots)
            else:
                mean = np.add.reduceat(values.to_numpy() * hours, starts)
                mean /= np.add.reduceat(hours, starts)
                series[c.name, attr] = pd.DataFrame(mean, snapshots, table.columns)
    if len(snapshots) < len(n.snapshots):
        part.set_snapshots(snapshots)
    part.snapshot_weightings.loc[:, :] = np.add.reduceat(weights.to_numpy(float), starts)
    for (component, attr), table in series.items():
        part.c[component].dynamic[attr] = table.set_axis(part.snapshots)
    if len(starts) < len(whole):
        _unlink_snapshots(part)
    return internals.restore_snapshot_name(part)


def _unlink_snapshots(n: pypsa.Network) -> None:
    for c in n.components[["Generator", "Link", "Process"]]:
        for attr, off in _LINKING.items():
            c.static[attr] = off
            if attr in c.dynamic:
                c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]


def _sum_homes(n: pypsa.Network, part: pypsa.Network, whole: range) -> None:
    """Leave `part` one aggregator at each bus, which draws what the homes would on their own."""
    fleet = read_for_solve(n, np.array(whole))
    x, c, group = solve_households(fleet).schedule, aggregators(part), bus_numbers(n, fleet)
    first = fleet.names[np.unique(group, return_index=True)[1]]
    for other in [k for k in part.components if k.name.startswith("Prosumer")]:
        other.static = other.static.loc[first] if other.name == NAME else other.static.iloc[:0]
        other.dynamic.update({attr: table.iloc[:, :0] for attr, table in other.dynamic.items()})
    for attr in c.defaults.index.intersection(c.static.columns).drop("bus"):
        default = pd.Series(c.defaults.at[attr, "default"], c.static.index)
        c.static[attr] = default.astype(c.static[attr].dtype)

    totals = np.zeros((2, len(n.snapshots), len(first)))
    for total, flow in zip(totals, ("p_import", "p_export"), strict=True):
        np.add.at(total[whole.start : whole.stop].T, group, x[flow].T)
    size = np.maximum(totals[1].max(axis=0), 1e-9)
    # The export is PV that the market may curtail, since the homes' ties often let it.
    c.static["pv_p_nom"], c.static["export_p_nom"], c.static["behaviour"] = size, np.inf, "central"
    for attr, values in (("demand", totals[0]), ("pv_p_max_pu", totals[1] / size)):
        c.dynamic[attr] = pd.DataFrame(values, n.snapshots, c.static.index)
