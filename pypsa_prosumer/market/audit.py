"""Check the results of a solve against the network's inputs, without the model's own rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import is_balance, is_untouched
from pypsa_prosumer._pypsa.rows import (
    excess,
    is_nodal_balance,
    place_of,
    solution_by_label,
    terms_of,
)
from pypsa_prosumer._pypsa.tables import Array, Assets, load_by_bus
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.market.losses import unbooked_losses

_DO_NOT_USE = (
    "Do not use these results. If an input was changed after the model was built, build it "
    "again; otherwise tighten the solver's tolerances, or scale down large numbers."
)


class Balance(NamedTuple):
    """The residual of a balance and the sum of its absolute terms, by snapshot and asset."""

    component: str
    unit: str
    columns: pd.Index
    left: Array
    gross: Array


def audit(n: pypsa.Network, positions: Array, continued: bool = False) -> None:
    """Raise a `SolveError` if a bus or a storage asset does not balance at these snapshots.

    If `continued`, storage must also follow from the snapshot before the first.
    """
    if not is_untouched(n.model, is_balance):  # the inputs do not tell what the user put there
        _audit_rows(n, len(positions))
        return
    steps = np.concatenate([positions[:1] - 1, positions]) if continued else positions
    for balance in (_buses(n, positions), *_storage(n, steps)):
        if (broken := _beyond_tolerance(balance.left, balance.gross)).any():
            t, k = np.argwhere(broken)[0]
            raise SolveError(
                f"{balance.component} {balance.columns[k]!r}: its energy balance is off by "
                f"{balance.left[t, k]:.6g} {balance.unit} at snapshot "
                f"{n.snapshots[positions[t - len(broken)]]}. {_DO_NOT_USE}"
            )


def _beyond_tolerance(left: Array, gross: Array) -> Array:
    # Wide enough for a barrier method without crossover. NaN fails.
    return ~(np.abs(left) <= 1e-4 * gross + 1e-6 * np.nanmax(gross, initial=0) + 1e-5)


def _buses(n: pypsa.Network, positions: Array) -> Balance:
    buses = Assets(n, "Bus", positions)
    left = -load_by_bus(n, positions).to_numpy()
    if unbooked_losses(n):
        left = left - buses["loss"]
    gross = np.abs(left)
    for component in ("Generator", "StorageUnit", "Store", NAME, *sorted(n.branch_components)):
        if n.components[component].static.empty:
            continue
        assets = Assets(n, component, positions)
        active = assets.active()
        for port in assets.c.ports:
            sign = assets["sign"] if port == "" else -1.0
            p = sign * assets[f"p{port}"]
            # Others may hold an earlier solve's results, but what is on its way still arrives.
            late = assets.static.get(f"delay{port}", assets.static.get("delay", 0) * (port == "1"))
            p = np.where(active | np.asarray((late > 0) & assets.static["active"]), p, 0.0)
            if component == "Transformer" and "Transformer-loss" in n.model.variables:
                p -= np.where(active, assets["loss"] / 2, 0.0)  # PyPSA books those of lines only
            left = left + assets.by_bus(p, buses.columns, port)
            gross = gross + assets.by_bus(np.abs(p), buses.columns, port)
    return Balance("Bus", "MW", buses.columns, left, gross)


def _storage(n: pypsa.Network, positions: Array) -> Iterator[Balance]:
    """Yield the balances from each snapshot to the next."""
    hours = n.snapshot_weightings["stores"].to_numpy()[positions, None]
    for component, level, restarts in (
        ("StorageUnit", "state_of_charge", ["cyclic_state_of_charge", "state_of_charge_initial"]),
        ("Store", "e", ["e_cyclic", "e_initial"]),
    ):
        if n.components[component].static.empty:
            continue
        a = Assets(n, component, positions)
        flows = [-a["p"]]
        if component == "StorageUnit":
            flows = [a["inflow"], a["efficiency_store"] * a["p_store"]]
            flows += [-a["p_dispatch"] / a["efficiency_dispatch"]]
            if "StorageUnit-spill" in n.model.variables:
                flows += [-np.nan_to_num(a["spill"]) * (a["inflow"] > 0)]
        e, active = a[level], a.active()
        kept = ((1 - a["standing_loss"]) ** hours)[1:] * e[:-1]
        terms = np.array([kept, -e[1:], *((hours * flow)[1:] for flow in flows)])
        linked = active[1:] & active[:-1]
        if internals.has_period_weightings(n):
            anew = a.static[[f"{attr}_per_period" for attr in restarts]].any(axis=1).to_numpy()
            linked &= ~(anew & (np.diff(n.snapshots.codes[0][positions]) != 0)[:, None])
        terms = np.where(linked, terms, 0.0)
        yield Balance(component, "MWh", a.columns, terms.sum(axis=0), np.abs(terms).sum(axis=0))


def _audit_rows(n: pypsa.Network, count: int) -> None:
    """Check the model's own balances at its first `count` snapshots."""
    m, x = n.model, solution_by_label(n.model)
    for name, row in m.constraints.items():
        if is_nodal_balance(name) or name.endswith("-energy_balance"):
            coeffs, labels = terms_of(row)
            terms = coeffs * x[labels]
            off = excess(row, terms.sum(axis=-1))
            if is_nodal_balance(name) and unbooked_losses(n):  # these may absorb a surplus
                off = off.where(terms.sum(axis=-1) < row.rhs.transpose(*off.dims).values, 0.0)
            broken = _beyond_tolerance(off.values.clip(min=0), np.abs(terms).sum(axis=-1))
            if "snapshot" in off.dims:
                np.moveaxis(broken, off.get_axis_num("snapshot"), 0)[count:] = False
            if broken.any():
                raise SolveError(
                    f"The solution breaks {name} by {off.values[broken][0]:.6g}, for "
                    f"{place_of(off, broken)}. {_DO_NOT_USE}"
                )
