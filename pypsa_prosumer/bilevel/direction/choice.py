"""The directions of each aggregator's true optimum, once its sizes are known."""

import numpy as np

from pypsa_prosumer.bilevel.direction import dynamic
from pypsa_prosumer.bilevel.direction.meter import closed, is_inverted, meter_reach
from pypsa_prosumer.bilevel.direction.priced import priced_path, without_charges
from pypsa_prosumer.bilevel.direction.search import SEARCHED_WHOLE, search_directions
from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import needs_programme

# Up to this many choices in all, HiGHS is done before numba has loaded.
_FEW = 16


def close_directions(f: Fleet, optimising: Array | bool = True) -> tuple[Fleet, Array]:
    """Return the fleet with the import or the export limit at 0 wherever export pays more.

    The array has, for each aggregator, the most by which its optimum then exceeds the true one.
    """
    gap = np.zeros(len(f.names))
    if not (inverted := is_inverted(f)).any() or not (inverted := inverted & optimising).any():
        return f, gap
    most_drawn, most_fed = meter_reach(f)
    either = (most_drawn > 0) & (most_fed > 0)
    # With nothing to carry over, each snapshot is a choice between its two extremes.
    with np.errstate(invalid="ignore"):
        gain = (
            np.maximum(f.export_tariff, 0) * most_fed + np.minimum(f.import_price, 0) * most_drawn
        )
    exports = np.where(either, gain > 0, most_fed > 0)
    linked = (f.total(f.storage.p_nom * f.storage.active) > 0) | f.has_charges | needs_programme(f)
    contested = inverted & either & linked

    if contested.any():
        settled = closed(f, inverted & ~contested, exports)
        quick = dynamic.covers(without_charges(f)) & (contested.sum() > _FEW)
        for k in np.flatnonzero(contested.any(axis=0)):
            for rows in f.periods():
                if (own := contested[rows, k]).any():
                    found, missed = _choose(settled.take(rows, [k]), own, quick[k])
                    exports[rows, k] = np.where(own, found, exports[rows, k])
                    gap[k] += missed
    return closed(f, inverted, exports), gap


def _choose(home: Fleet, contested: Array, quick: bool) -> tuple[Array, float]:
    """Return where one aggregator exports in one investment period, and the gap."""
    path = None
    if quick:
        path = priced_path(home, contested) if len(home.charges) else dynamic.best_path(home)
    if path and not (path.gap and contested.sum() <= SEARCHED_WHOLE):
        return path.exports, path.gap
    return search_directions(home, contested)


def with_directions(level: LowerLevel, optimising: Array) -> tuple[LowerLevel, Array]:
    """Like `close_directions`, for a programme that has been stated already."""
    f, gap = close_directions(level.fleet, optimising)
    if f is level.fleet:
        return level, gap
    limits = level.pack({"p_import": f.import_max, "p_export": f.export_max}, np.inf)
    return level.changed(upper=np.minimum(level.lp.upper, limits)), gap
