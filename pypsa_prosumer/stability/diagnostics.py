"""Warnings and errors about the base state: implausible voltages, and why it has no solution."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel.arrays import MAGNITUDE
from pypsa_prosumer.ac.points import OperatingPoints
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.stability.contingencies import Contingencies, IslandOutages
from pypsa_prosumer.stability.load_reduction import solvable_share
from pypsa_prosumer.stability.options import Options

# Per unit. Protection would long since have acted outside this range.
LOWEST, HIGHEST = 0.5, 1.3
ONLY_WITHOUT_LIMITS = (
    "Widen the generators' reactive limits or add reactive power, or pass q_limits=False to "
    "study it without them."
)


def implausible(flows: list[PowerFlow]) -> dict[Hashable, float]:
    """Return the implausible voltages by bus, the furthest from 1 pu first."""
    found = {}
    for flow in flows:
        island, v = flow.island, flow.state[:-1, MAGNITUDE]
        for place in np.flatnonzero(((v < LOWEST) | (v > HIGHEST)) & island.has_bus):
            found[island.bus_names[island.bus[place]]] = float(v[place])
    return dict(sorted(found.items(), key=lambda item: -abs(item[1] - 1)))


def warn_implausible(
    voltages: dict[Hashable, float], subject: str = "The base state is", stacklevel: int = 3
) -> None:
    """Warn of the first of these implausible voltages, if there are any."""
    if voltages:
        bus, v = next(iter(voltages.items()))
        warnings.warn(
            f"{subject} implausible: bus {bus!r} has a voltage of {v:.2f} pu, outside {LOWEST} to "
            f"{HIGHEST} pu, so the results describe no real system. Check nominal voltages, "
            "set-points, taps, shunts and line charging, and which generators control voltage.",
            stacklevel=stacklevel,
        )


def warn_of_negative_load(subject: str, stacklevel: int = 3) -> None:
    """Warn that a margin is negative only because the load that grows is."""
    warnings.warn(
        f"{subject} negative, so the margin in MW is negative too and says nothing about "
        "stability. If loads are net of rooftop PV, model that PV apart from the demand, as "
        "split_loads(demand_is_net=True) does, and keep grow='demand'.",
        stacklevel=stacklevel,
    )


def warn_of_earlier_export(loads: pd.DataFrame) -> None:
    """Warn if a net's loads include prosumers whose PV and batteries cannot be told from demand."""
    if "inverter_mva" in loads and not {"behind_meter_mw", "pv_mw"} & set(loads):
        netted = loads["type"].eq("ProsumerAggregator") & (loads["inverter_mva"] > 0)
        if netted.any():
            warnings.warn(
                f"Load {loads['name'][netted].iloc[0]!r} has no behind_meter_mw, so its PV and "
                "battery grow with its demand. Versions before 0.3 did not write that column. "
                "Convert the snapshot again with to_pandapower, or pass grow='net'.",
                stacklevel=3,
            )


def warn_of_unused_options(points: OperatingPoints, options: Options) -> None:
    """Warn if ratings or a volt-var response are asked for that the network does not have."""
    if options.s_limits and np.isinf(points.grid.max_current).all():
        warnings.warn(
            "s_limits has no effect, because no branch has a rating. Give lines an s_nom, or a "
            "pandapower net's lines a max_i_ka.",
            stacklevel=4,
        )
    if options.curve is not None and (points.inverter is None or not points.inverter.any()):
        warnings.warn(
            "volt_var has no effect, because there are no prosumers' inverters. Add aggregators "
            "with PV or batteries, or give a pandapower net's loads or sgens a column "
            "inverter_mva.",
            stacklevel=4,
        )


def solves_without_limits(flows: list[PowerFlow], options: Options) -> bool:
    """Return whether it is only the reactive limits that keep these islands from a solution."""
    free = replace(options, q_limits=False)
    return options.q_limits and all(free.power_flow(f.island, f.points, f.t).solve() for f in flows)


def no_solution(flows: list[PowerFlow], options: Options) -> SolveError:
    """Return the error for a net that has no solution, with where and at what load it fails."""
    failed = [flow for flow in flows if not flow.solve()] or flows
    intact = Contingencies(flows[0].points, [flow.island for flow in failed], None).islands
    share, bus = worst_solvable_share(failed, intact, options)
    place = f"It fails at bus {bus!r}" + f", at {share:.1%} of its load" * math.isfinite(share)
    if solves_without_limits(failed, options):
        return SolveError(
            "The net has no stable AC solution within its reactive limits, and solves only "
            f"without them. {place}. {ONLY_WITHOUT_LIMITS}"
        )
    return SolveError(
        "The net has no stable AC solution as it stands, so it is beyond its limit already. "
        f"{place}. Lower its load, or add reactive power."
    )


def worst_solvable_share(
    failed: list[PowerFlow], parts: list[IslandOutages], options: Options
) -> tuple[float, Hashable]:
    """Return `solvable_share` of the island that fails at the lowest load, or at any load."""
    found = [solvable_share(flow, part, options) for flow, part in zip(failed, parts, strict=True)]
    return min(found, key=lambda pair: np.nan_to_num(pair[0]))
