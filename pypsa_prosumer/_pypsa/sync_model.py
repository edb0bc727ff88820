"""Update a built model after prosumers have taken over loads or generators.

Only two inputs are carried over: the loads and, if there are aggregators, the limits of generators
that are neither committable nor extendable. Only the rows whose inputs have changed are touched.
"""

import warnings

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import AsBuilt, generator_limits, recall, restate
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.balance import withdraw
from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer._pypsa.tables import Array, load_by_bus
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.errors import Problem, refuse


def follow_inputs(n: pypsa.Network) -> None:
    """Update the model in place. The user's own variables, rows and costs stay."""
    record, with_aggregators = recall(n.model), not aggregators(n).active_assets.empty
    if with_aggregators and "Generator-p" in n.model.variables:
        _follow_generators(n, record)
    if with_aggregators or record:
        _follow_loads(n, record)


def _follow_loads(n: pypsa.Network, record: AsBuilt | None) -> None:
    """Add the change of the loads to each balance, unless that holds the new loads already."""
    m, now = n.model, load_by_bus(n, internals.model_positions(n))
    if record and record.loads.equals(now):
        return
    buses = Axes(n, n.c.buses.names)
    stated = np.zeros(buses.shape)
    for name in filter(is_nodal_balance, m.constraints):
        stated += np.nan_to_num(buses.values(m.constraints[name].rhs, 0.0))
    then = record.loads.reindex(columns=now.columns, fill_value=0.0) if record else stated
    change = np.where(np.isclose(stated, now, 1e-12, 1e-12), 0.0, now - then)
    if record:
        record.loads = now
    elif change.any():
        _warn_of_overwriting("Bus", buses, change != 0, "its balance", "the loads")
    withdraw(n, [(0.0, np.full(buses.shape, -1))], change)


def _follow_generators(n: pypsa.Network, record: AsBuilt | None) -> None:
    """Update the generators' limits, except those that the user has set in the model."""
    m, now = n.model, generator_limits(n)
    if record and all(record.generator_limits[side].equals(now[side]) for side in now):
        return
    rows = {side: name for side in now if (name := f"Generator-fix-p-{side}") in m.constraints}
    plain = m.constraints[rows["upper"]].labels.indexes["name"] if "upper" in rows else []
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
        row = m.constraints[name]
        axes = Axes(n, row.labels.indexes["name"])
        stated, new = axes.values(row.rhs), _at(n, axes, now[side])
        if record:
            removed = np.resize(axes.names.isin(gone), axes.shape[1])
            as_built = np.isclose(stated, _at(n, axes, record.generator_limits[side]))
            new = np.where(as_built | removed, new, stated)
        elif (differs := ~np.isclose(stated, new) & (axes.values(row.labels) >= 0)).any():
            _warn_of_overwriting("Generator", axes, differs, f"its {side} limit", "its inputs")
        restate(m, name, axes.array(new))


def _warn_of_overwriting(component: str, axes: Axes, where: Array, part: str, source: str) -> None:
    name = axes.names[where.any(axis=0).argmax() % len(axes.names)]
    warnings.warn(
        f"{component} {name!r}: {part} in the model differs from {source}, and was set to match. "
        "The model was copied, or built before pypsa_prosumer was imported, so an edit of your "
        "own cannot be told from a change of the inputs. Import the package before building.",
        stacklevel=2,
    )


def _at(n: pypsa.Network, axes: Axes, table: pd.DataFrame) -> Array:
    names = pd.MultiIndex.from_product([n.scenarios, axes.names]) if n.has_scenarios else axes.names
    return table.reindex(columns=names, fill_value=0.0).to_numpy()
