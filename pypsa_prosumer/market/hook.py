"""The hook, and the steps that the package adds around every solve."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.model import (
    check_before_build,
    define_aggregators,
    in_model,
    require_aggregators,
)
from pypsa_prosumer.bilevel.results import add_to_buses, assign_with_aggregators
from pypsa_prosumer.component import internals
from pypsa_prosumer.market.losses import write_losses
from pypsa_prosumer.market.prices import resolve_for_prices
from pypsa_prosumer.market.reserve import write_reserve
from pypsa_prosumer.market.scope import is_ours, snapshot_mask
from pypsa_prosumer.market.units import define_units, read_units, write_units


def extra_functionality(n: pypsa.Network, snapshots: pd.Index, *, formulation: str = "kkt") -> None:
    """Add the prosumer aggregators and the stations of identical units to `n.model`.

    Pass this to `n.optimize`, or call it inside your own hook. If the model has integer
    variables, prices come from a second solve with those fixed.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model has been built.
    snapshots : pandas.Index
        The snapshots of the model.
    formulation : {"kkt", "big_m"}
        How each aggregator is held to its own optimum. Both are exact. `"kkt"` adds no binary
        variable; `"big_m"` is the MILP of Riaz et al. and suits only small cases.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Generator", "coal", bus="sydney", p_nom=50, marginal_cost=30)
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, pv_p_nom=14,
    ...           pv_p_max_pu=[1, 0], battery_p_nom=5, battery_e_nom=10)
    >>> n.optimize(extra_functionality=extra_functionality, log_to_console=False)
    ('ok', 'optimal')
    >>> n.c.prosumer_aggregators.dynamic.p["suburb"].tolist()
    [0.0, 6.0]
    """
    snapshot_mask(n, snapshots, whole="extra_functionality")
    read_units(n)
    define_aggregators(n, formulation)
    define_units(n)


class Steps:
    """Guard each solve, and complete the results that PyPSA writes."""

    def before_build(self, n: pypsa.Network, snapshots: Any, hook: internals.Hook | None) -> None:
        """Refuse bad aggregators while the network is still untouched."""
        check_before_build(n, snapshots, hook)

    def before_solve(self, n: pypsa.Network) -> None:
        """Refuse a model without the aggregators."""
        require_aggregators(n)

    def around_solution(self, n: pypsa.Network, assign: Callable[[], None]) -> None:
        """Find prices and write the aggregators."""
        require_aggregators(n)
        if is_ours(n):
            resolve_for_prices(n.model)
        if in_model(n):
            assign_with_aggregators(n, assign)
        else:
            assign()

    def after_results(self, n: pypsa.Network) -> None:
        """Complete the results of buses and generators."""
        if in_model(n):
            add_to_buses(n)
        write_units(n)
        write_losses(n)
        write_reserve(n)
