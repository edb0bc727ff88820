"""Add withdrawals to PyPSA's nodal balance, and to the power and the angles of buses."""

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa.as_built import own_change
from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer._pypsa.tables import Array, Assets


def withdraw(n: pypsa.Network, terms: list[Term], constant: Array | float = 0.0) -> None:
    """Take power out of the nodal balance. The terms are on `Axes(n, n.c.buses.names)`.

    PyPSA splits the balance over several constraints by the number of terms, and has no row for
    a bus without terms.
    """
    with own_change(n.model, is_nodal_balance):
        _withdraw(n, terms, constant)


def _withdraw(n: pypsa.Network, terms: list[Term], constant: Array | float) -> None:
    m = n.model
    everywhere = Axes(n, n.c.buses.names)
    taken = everywhere.expression(terms, constant)
    needed = (taken.vars != -1).any("_term") | (taken.const != 0)
    buses = everywhere.names[needed.any(everywhere.dims[:-1]).values]

    for name in list(filter(is_nodal_balance, m.constraints)):
        row = m.constraints[name]
        here = row.labels.indexes["name"]
        if here.isin(buses).any():
            axes = Axes(n, here)
            part = taken.sel(name=here)
            existed = axes.values(row.labels) != -1
            old = row.lhs.data.transpose(*axes.dims, "_term")
            lhs = _terms(axes, old, 1) + _terms(axes, part.data, -1)
            rhs = np.where(existed, axes.values(row.rhs), 0) + axes.values(part.const)
            m.remove_constraints(name)
            axes.add_constraints(name, lhs, "=", rhs, existed | axes.values(needed, False))
            buses = buses.difference(here)

    if not buses.empty:
        axes, part = Axes(n, buses), taken.sel(name=buses)
        axes.add_constraints(
            f"Bus-added-{len(m.constraints)}-nodal_balance",
            _terms(axes, part.data, -1),
            "=",
            axes.values(part.const),
            axes.values(needed, False),
        )


def _terms(axes: Axes, data: xr.Dataset, sign: int) -> list[Term]:
    coeffs = np.nan_to_num(data["coeffs"].values).reshape(*axes.shape, -1)
    labels = data["vars"].values.reshape(*axes.shape, -1)
    return [(sign * coeffs[..., k], labels[..., k]) for k in range(labels.shape[-1])]


def injection_by_bus(n: pypsa.Network, component: str) -> pd.DataFrame:
    """Return the solved power that a component feeds into each bus."""
    assets, buses = Assets(n, component), n.c.buses.static.index
    total = np.zeros((len(n.snapshots), len(buses)))
    for port in [] if assets.columns.empty else assets.c.ports:
        sign = assets["sign"] if port == "" else -1.0
        total += assets.by_bus(sign * np.nan_to_num(assets[f"p{port}"]), buses, port)
    return pd.DataFrame(total, n.snapshots, buses)


def shift_angles(n: pypsa.Network, injection: pd.DataFrame) -> None:
    """Add to `buses_t.v_ang` what further injections cause, a row for each snapshot."""
    if n.has_scenarios or "obj" not in n.c.sub_networks.static:
        return  # PyPSA computes no angles either
    angles = n.c.buses.dynamic["v_ang"]
    values = angles.to_numpy(float, copy=True)
    for sub in n.c.sub_networks.static["obj"]:
        buses = sub.buses_o
        if len(buses) > 1:
            # PyPSA's convention: angles with zero mean, and the slack takes any imbalance.
            z = np.linalg.pinv(sub.B.toarray())
            z -= z[buses.get_loc(sub.slack_bus)]
            p = injection.reindex(index=angles.index, columns=buses, fill_value=0.0).to_numpy()
            values[:, angles.columns.get_indexer(buses)] += p @ z
    n.c.buses.dynamic["v_ang"] = pd.DataFrame(values, angles.index, angles.columns)
