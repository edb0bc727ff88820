"""Bring a built model up to date with what prosumers have since taken over."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import generator_limits, recall, restate
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.balance import withdraw
from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer._pypsa.tables import load_by_bus
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import Problem, refuse


def follow_inputs(n: pypsa.Network) -> None:
    """Put today's loads, and beside aggregators the limits of generators, into the model.

    The model is changed in place, so the user's own rows and costs stay, and so does a
    right-hand side that they have set by hand.
    """
    with_aggregators = not aggregators(n).active_assets.empty
    if with_aggregators and "Generator-p" in n.model.variables:
        _follow_generators(n)
    if with_aggregators or recall(n.model):
        _follow_loads(n)


def _follow_loads(n: pypsa.Network) -> None:
    m, record = n.model, recall(n.model)
    now = load_by_bus(n, internals.model_positions(n))
    if record and record.loads.equals(now):
        return
    buses = Axes(n, n.c.buses.names)
    stated = np.zeros(buses.shape)
    for name in filter(is_nodal_balance, m.constraints):
        stated += np.nan_to_num(buses.values(m.constraints[name].rhs, 0.0))
    then = (
        record.loads.reindex(columns=now.columns, fill_value=0.0).to_numpy() if record else stated
    )
    change = np.where(np.isclose(stated, now, 1e-12, 1e-12), 0.0, now.to_numpy() - then)
    withdraw(n, [(0.0, np.full(buses.shape, -1))], change)
    if record:
        record.loads = now


def _follow_generators(n: pypsa.Network) -> None:
    m, record, now = n.model, recall(n.model), generator_limits(n)
    if record and all(record.generator_limits[side].equals(now[side]) for side in now):
        return
    rows = {side: f"Generator-fix-p-{side}" for side in now}
    plain = (
        m.constraints[rows["upper"]].labels.indexes["name"]
        if rows["upper"] in m.constraints
        else []
    )
    gone = m.variables["Generator-p"].indexes["name"].difference(n.c.generators.active_assets)
    refuse(
        Problem(
            "Generator",
            name,
            "active",
            "it has been removed since the model was built, which holds its size or its status.",
            "Add the prosumers before n.optimize.create_model.",
        )
        for name in gone.difference(plain)
    )
    for side, name in rows.items():
        if name not in m.constraints:
            continue
        axes = Axes(n, m.constraints[name].labels.indexes["name"])
        stated, new = axes.values(m.constraints[name].rhs), _at(n, axes, now[side])
        if record:
            new = np.where(
                np.isclose(stated, _at(n, axes, record.generator_limits[side])), new, stated
            )
        restate(m, name, axes.array(new))


def _at(n: pypsa.Network, axes: Axes, table: pd.DataFrame) -> Array:
    names = pd.MultiIndex.from_product([n.scenarios, axes.names]) if n.has_scenarios else axes.names
    return table.reindex(columns=names, fill_value=0.0).to_numpy()
