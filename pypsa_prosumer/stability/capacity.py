"""Generators that stop growing at their running capacity, and those that take over from them."""

import numpy as np

from pypsa_prosumer.ac.growth import Growth, Rates
from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.errors import InputError

# A unit that does not grow by itself takes over with this share of its capacity, which is to say
# only once all those that do grow are full.
STANDBY = 1e-7


def list_units(flow: PowerFlow, growth: Growth, rates: Rates) -> tuple[Array, Array]:
    """Return the injections that are units, and their rows of `System.units`."""
    island, points, t, s = flow.island, flow.points, flow.t, flow.system
    p, here = points.p[t], island.place_of >= 0
    p_max = np.full(len(p), np.inf) if points.p_max is None else np.maximum(points.p_max[t], p)
    at_slack = here & points.controls[t] & (s.bus[island.place_of, a.PINNED] > 0)
    part = points.weight[t] * here if flow.weighted else np.zeros(len(p))
    if s.shared < 0 and np.isfinite(p_max[at_slack]).any():
        name = points.injections[["table", "key"]][at_slack & np.isfinite(p_max)].iloc[0]
        raise InputError(
            f"p_limits cannot hold {name['table']} {name['key']} to its max_p_mw, since it is one "
            "of several slacks on an island. Use distributed_slack=True, or keep one slack."
        )
    if not flow.weighted and at_slack.any():
        part[np.where(at_slack, p_max, -np.inf).argmax()] = 1.0

    is_plant = island.is_generator & ~growth.behind_meter
    chosen = here & ((is_plant & (points.units[t] > 0)) | (part > 0))
    # A slack without a limit stands by only if the pattern leaves some of the growth to it.
    supplies = rates.dp[here].sum() < -1e-6 * abs(rates.added_mw)
    reserve = np.where(np.isfinite(p_max), p_max, abs(rates.added_mw) * supplies * (part > 0))
    share = np.maximum(rates.dp, 0.0) + STANDBY * np.maximum(reserve, 0.0)
    if growth.generation is not None:
        share *= growth.generation > 0
    units = np.flatnonzero(chosen if rates.added_mw and share[chosen].any() else [])
    table, base = np.zeros((len(units), a.UNIT_COLUMNS)), island.grid.base_mva
    table[:, a.PLACE], table[:, a.PART] = island.place_of[units], part[units]
    table[:, a.ROOM] = (p_max - p)[units] / base
    table[:, a.GROWTH], table[:, a.SHARE] = rates.dp[units] / base, share[units] / base
    return units, table
