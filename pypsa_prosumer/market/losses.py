"""Linear allowances for transmission losses."""

import warnings

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, Term, write_series
from pypsa_prosumer._pypsa.balance import shift_angles, withdraw
from pypsa_prosumer._pypsa.rows import is_nodal_balance, solution_by_label, terms_of
from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.carriers import electric_buses
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.market.scope import check_share, clear_series, demand_by, is_ours, snapshot_mask
from pypsa_prosumer.support_matrix import refused

_AT_BUSES = "losses"
_ON_LINES = "Line-loss"  # under PyPSA's name, it is added to p0 and p1


def add_losses(n: pypsa.Network, snapshots: pd.Index, share: float, *, of: str = "demand") -> None:
    """Make generation cover losses, and report them in `n.buses_t.loss`. Use inside a hook.

    For losses that follow each branch's resistance, pass `transmission_losses=True` to the
    optimisation instead.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model holds its aggregators, if it has any.
    snapshots : pandas.Index
        The snapshots of the model.
    share : float
        The share that is lost, from 0 to 1.
    of : {"demand", "flow"}
        `"demand"` draws that share of each bus's loads and prosumer import at the bus. With
        `"flow"` each line loses that share of its flow, half at either end.
    """
    snapshot_mask(n, snapshots, whole="add_losses")
    check_share(share, "The share of losses")
    refuse(refused(n, "losses"))
    m = n.model
    if of not in ("demand", "flow"):
        raise InputError(f"Losses are a share of 'demand' or of 'flow', not of {of!r}.")
    if _AT_BUSES in m.parameters or {_ON_LINES, "Transformer-loss"} & set(m.variables):
        raise InputError(
            "The model has losses already. Call add_losses once, and without transmission_losses."
        )
    buses = Axes(n, n.c.buses.names)
    terms, constant = _of_demand(n, buses, share) if of == "demand" else _of_flow(n, buses, share)
    terms = terms or [(0.0, np.full(buses.shape, -1))]
    withdraw(n, terms, constant)
    buses.report(_AT_BUSES, terms, constant)


def unbooked_losses(n: pypsa.Network) -> bool:
    """Return whether `n.buses_t.loss` holds power that is in no component's results."""
    return _AT_BUSES in n.model.parameters and _ON_LINES not in n.model.variables


def _of_demand(n: pypsa.Network, buses: Axes, share: float) -> tuple[list[Term], Array | float]:
    # A negative load offsets no other, as it could not offset an aggregator's import.
    imports, loads = demand_by(n, buses, electric_buses(n).to_series(), least=0.0)
    return [(share * coeffs, labels) for coeffs, labels in imports], share * loads


def _of_flow(n: pypsa.Network, buses: Axes, share: float) -> tuple[list[Term], Array | float]:
    c = n.c.lines
    if c.active_assets.empty:
        raise InputError("Losses of='flow' need lines, and there are none. Use of='demand'.")
    lines = Axes(n, c.active_assets)
    flow = lines.labels("Line-s")
    assets = lines.assets("Line")
    rating = np.where(assets["s_nom_extendable"], assets["s_nom_max"], assets["s_nom"])
    highest = share * rating * assets["s_max_pu"] if share else 0.0
    loss = lines.add_variables(_ON_LINES, 0, highest, flow >= 0)
    for name, sign in (("forward", 1), ("backward", -1)):
        rows: list[Term] = [(1, loss), (-sign * share, flow)]
        lines.add_constraints(f"{_ON_LINES}_{name}", rows, ">=", 0, flow >= 0)
    ends = [static_column(c, end, lines.names) for end in ("bus0", "bus1")]
    return [term for end in ends for term in buses.collect(lines, end, [(0.5, loss)])], 0.0


def write_losses(n: pypsa.Network) -> None:
    """Write the losses by bus, and warn where they exceed what the flows cause."""
    m, buses = n.model, n.c.buses
    if _AT_BUSES in m.parameters:
        axes = Axes(n, buses.names)
        write_series(n, buses, "loss", axes.reported(_AT_BUSES) + axes.array(_absorbed(n, axes)))
        shift_angles(n, -buses.dynamic["loss"].fillna(0.0))
    else:
        clear_series(n, buses, "loss")
    if is_ours(n):
        for name in ("Line", "Transformer"):
            _warn_of_surplus(n, name)


def _absorbed(n: pypsa.Network, buses: Axes) -> Array | float:
    """Return the losses on power that an aggregator imported only to export it again.

    That disposes of surplus. The aggregator's results show its net exchange, but the grid has
    paid for the losses all the same.
    """
    m, c = n.model, aggregators(n)
    if not unbooked_losses(n) or f"{NAME}-p_export" not in m.variables:
        return 0.0
    source = Axes(n, c.active_assets)
    limit = np.nan_to_num(source.values(m.variables[f"{NAME}-p_export"].upper), posinf=1e12)
    most = buses.total(source, static_column(c, "bus", source.names), limit)
    if not most.any():
        return 0.0
    x, left = solution_by_label(m), np.zeros(buses.shape)
    for name in filter(is_nodal_balance, m.constraints):
        row = m.constraints[name]
        coeffs, labels = terms_of(row)
        supply = row.labels.copy(data=(coeffs * x[labels]).sum(axis=-1))
        left += np.nan_to_num(buses.values(supply - row.rhs, 0.0))
    most *= m.parameters[f"{_AT_BUSES}_coeffs"].values.max()
    absorbed = np.where(left > 1e-6, np.minimum(left, most), 0.0)
    if absorbed.any():
        t, k = np.argwhere(absorbed)[0]
        warnings.warn(
            f"The losses at Bus {buses.names[k % len(buses.names)]!r} are absorbing surplus "
            f"generation, first at snapshot {internals.model_snapshots(n)[t]}: up to "
            f"{absorbed.max():.4g} MW more than its demand causes. Lower minimum outputs, allow "
            "curtailment, or give its aggregators behaviour='self_consumption'.",
            stacklevel=2,
        )
    return absorbed


def _warn_of_surplus(n: pypsa.Network, name: str) -> None:
    """Warn where losses, which have only a lower bound, are used to dispose of power."""
    m = n.model
    floors = [
        c for k, c in m.constraints.items() if k.startswith(f"{name}-loss_") and "upper" not in k
    ]
    if not floors:
        return
    loss = m.variables[f"{name}-loss"].solution
    slacks = [(c.lhs.solution - c.rhs).where(c.labels != -1) for c in floors]
    slacks = [s.min([d for d in s.dims if d not in loss.dims]) for s in slacks]
    excess = xr.concat([loss, *slacks], "row", coords="minimal", compat="override").min("row")
    found = (excess > 1e-6 * (1 + loss)).transpose("snapshot", ..., "name")
    if found.any():
        place = np.argwhere(found.values)[0]
        warnings.warn(
            f"The losses of {name} {found.indexes['name'][place[-1]]!r} are absorbing surplus "
            f"generation, first at snapshot {found.indexes['snapshot'][place[0]]}: up to "
            f"{float(excess.max()):.4g} MW more than the flow causes. Lower minimum outputs, allow "
            "curtailment, or use add_losses(..., of='demand').",
            stacklevel=2,
        )
