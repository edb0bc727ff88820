"""Give `n.pf` and `n.lpf` the aggregators' power. They would take an unset `p_set` as 0."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import pypsa

from pypsa_prosumer._pypsa.files import refuse_if_left_out
from pypsa_prosumer._pypsa.internals import positions_of
from pypsa_prosumer._pypsa.points import SUB_NETWORK, wrap
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.solved import set_points

_FILLED: ContextVar[bool] = ContextVar("filled", default=False)


def install() -> None:
    """Wrap the power flows of networks and of sub-networks."""
    for owner in ("networks:Network", SUB_NETWORK):
        wrap(f"{owner}.pf", _with_set_points)
        wrap(f"{owner}.lpf", _with_set_points)


def _with_set_points(
    native: Callable[..., Any], owner: Any, snapshots: Any = None, *a: Any, **k: Any
) -> Any:
    n = owner if isinstance(owner, pypsa.Network) else owner.n
    refuse_if_left_out(n)
    c = aggregators(n)
    if _FILLED.get() or c.active_assets.empty:
        return native(owner, snapshots, *a, **k)
    filled = set_points(n, positions_of(n, snapshots))
    given = {attr: c.dynamic[attr] for attr in filled}
    for attr in ("p", "q"):  # new tables, as fix_optimal_dispatch makes p and p_set the same one
        c.dynamic[attr] = c.dynamic[attr].reindex(columns=c.static.index).copy()
    c.dynamic.update(filled)
    token = _FILLED.set(True)
    try:
        return native(owner, snapshots, *a, **k)
    finally:
        _FILLED.reset(token)
        c.dynamic.update(given)
