"""Count the aggregators in the parts of PyPSA's model that know only of loads."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.balance import withdraw
from pypsa_prosumer._pypsa.internals import model_positions
from pypsa_prosumer._pypsa.points import wrap
from pypsa_prosumer._pypsa.tables import load_by_bus
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.checks import refuse_missing


def install() -> None:
    """Wrap the nodal balance, the big M of commitment, and `n.optimize.expressions`."""
    wrap("optimization.optimize:define_nodal_balance_constraints", _nodal_balance)
    wrap("components.components:Components._infer_committable_big_m_scale", _big_m_scale)
    wrap(
        "optimization.expressions:StatisticExpressionsAccessor._get_operational_variable",
        _operational_variable,
    )


def _nodal_balance(native: Callable[..., Any], n: pypsa.Network, *a: Any, **k: Any) -> None:
    """Build the balance of a bus whose load only an aggregator supplies. PyPSA refuses it."""
    loads, c = n.c.loads, aggregators(n)
    try:
        native(n, *a, **k)
        return
    except ValueError as error:
        if "Empty LHS" not in str(error) or c.active_assets.empty:
            raise
        without_terms = False
    except IndexError:  # PyPSA states the balance in groups of buses, and this one has no terms
        loaded = loads.static["bus"][loads.static["bus"].isin(k["buses"])]
        if c.active_assets.empty or not loaded.isin(c.static["bus"][c.static["active"]]).all():
            raise
        if loaded.empty:
            return
        without_terms = True
    buses, positions = Axes(n, n.c.buses.names), model_positions(n)

    # Let PyPSA state the balance without the loads beside an aggregator, then put them back.
    beside = c.get_activity_mask().T.groupby(c.static["bus"]).any()
    beside = beside[beside.index.isin(k["buses"])].reindex(loads.static["bus"], fill_value=False)
    given, whole = loads.dynamic["p_set"], load_by_bus(n, positions).to_numpy()
    loads.dynamic["p_set"] = n.get_switchable_as_dense("Load", "p_set").mask(beside.to_numpy().T, 0)
    try:
        if not without_terms:
            native(n, *a, **k)
        left_out = whole - load_by_bus(n, positions).to_numpy()
    finally:
        loads.dynamic["p_set"] = given
    withdraw(n, [(0.0, np.full(buses.shape, -1))], left_out)


def _big_m_scale(native: Callable[..., float], c: Any) -> float:
    """Return PyPSA's bound on extendable, committable plant, with the aggregators as load."""
    n = c.n
    if n is None or aggregators(n).static.empty:
        return native(c)
    drawn: pd.Series = sum(
        n.get_switchable_as_dense(component, attr).sum(axis=1)
        for component, attr in (("Load", "p_set"), (NAME, "demand"))
    )
    peak = drawn.abs().max() + aggregators(n).static["battery_p_nom"].sum()
    return max(native(c), 10 * float(peak))


def _operational_variable(native: Callable[..., Any], expressions: Any, c: str) -> Any:
    if c != NAME:
        return native(expressions, c)
    n = expressions._n
    if f"{NAME}-p_import" not in n.model.variables:
        refuse_missing(aggregators(n).active_assets)
    axes = Axes(n, aggregators(n).names)  # PyPSA expects the inactive ones too
    signs = {"p_import": 1.0, "p_export": -1.0, "pv_backstop": 1.0}
    return axes.expression((sign, axes.labels(f"{NAME}-{v}")) for v, sign in signs.items())
