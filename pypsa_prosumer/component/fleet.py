"""The aggregators' inputs as arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import NDArray

from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.checks import check_inputs, refuse_where

Array = NDArray[Any]


@dataclass(frozen=True)
class Fleet:
    """Checked inputs of the active aggregators. Every array is snapshots by aggregators.

    A stochastic network has a column for each pair of scenario and aggregator. An aggregator
    outside its lifetime has no demand and no devices.
    """

    snapshots: pd.Index
    names: pd.Index
    active: Array
    hours: Array
    demand: Array
    reactive_demand: Array
    pv: Array
    curtailable: Array
    store_max: Array
    dispatch_max: Array
    e_min: Array
    e_max: Array
    e_before: Array  # only the row at which a problem starts is read
    cyclic: Array
    efficiency_store: Array
    efficiency_dispatch: Array
    kept: Array  # share of the charge that outlasts the snapshot
    export_max: Array
    import_tariff: Array
    export_tariff: Array
    behaviour: Array
    slack: Array

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> Self:
        """Return some snapshots of some aggregators."""
        arrays = {f.name: getattr(self, f.name)[rows][:, columns] for f in fields(self)[2:]}
        return type(self)(self.snapshots[rows], self.names[columns], **arrays)

    def starting_from(self, state_of_charge: Array) -> Self:
        """Return the fleet with another state of charge before its first snapshot."""
        e_before = self.e_before.copy()
        e_before[0] = np.clip(state_of_charge, 0, self.e_max[0])
        return replace(self, e_before=e_before)

    def periods(self) -> list[slice]:
        """Return the rows of each investment period. Each is a problem of its own."""
        edges = [0, *np.flatnonzero(_starts_period(self.snapshots))[1:], len(self.snapshots)]
        return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    def refuse_where(self, bad: Array, attr: str, values: Array, fault: str) -> None:
        """Raise an error for the first snapshot and aggregator at which `bad` holds."""
        if bad.any():
            refuse_where(bad, attr, pd.DataFrame(values, self.snapshots, self.names), fault)

    def energy_gain(self, charge: Array, t: int) -> Array:
        """Return the MWh that a net charging power adds to the battery in snapshot `t`."""
        gain = np.where(charge > 0, self.efficiency_store[t], 1 / self.efficiency_dispatch[t])
        return self.hours[t] * gain * charge

    def charge_for(self, gain: Array, t: int) -> Array:
        """Return the net charging power that adds `gain` MWh in snapshot `t`."""
        power = np.where(gain > 0, 1 / self.efficiency_store[t], self.efficiency_dispatch[t])
        return power * gain / self.hours[t]


def read_fleet(n: pypsa.Network, positions: Array, *, continued: bool = True) -> Fleet:
    """Check and read the active aggregators at the given positions of `n.snapshots`.

    If `continued`, batteries start from the result at the snapshot before, where there is one.
    """
    c = aggregators(n)
    snapshots, names = n.snapshots[positions], active_columns(n)
    static = c.static.loc[names]
    active = c.get_activity_mask().iloc[positions][names].to_numpy(bool)
    hours = n.snapshot_weightings["stores"].iloc[positions]
    table = check_inputs(n, static, snapshots, active)
    shape = active.shape

    def read(attr: str, dtype: Any = float) -> Array:
        return np.broadcast_to(table[attr].to_numpy(dtype), shape)

    def sized(attr: str) -> Array:
        return np.where(active, read(attr), 0.0)

    def series(attr: str) -> Array:
        return np.nan_to_num(sized(attr), posinf=np.inf)

    w = np.broadcast_to(hours.to_numpy(float)[:, None], shape)
    fleet = Fleet(
        snapshots=snapshots,
        names=names,
        active=active,
        hours=w,
        demand=series("demand"),
        reactive_demand=series("demand") * np.tan(np.arccos(read("power_factor"))),
        pv=sized("pv_p_nom") * series("pv_p_max_pu"),
        curtailable=read("pv_curtailable", bool),
        store_max=sized("battery_p_nom") * -series("battery_p_min_pu") + 0.0,
        dispatch_max=sized("battery_p_nom") * series("battery_p_max_pu"),
        e_min=sized("battery_e_nom") * read("state_of_charge_min_pu"),
        e_max=sized("battery_e_nom"),
        e_before=sized("state_of_charge_initial"),
        cyclic=read("cyclic_state_of_charge", bool),
        efficiency_store=read("efficiency_store"),
        efficiency_dispatch=read("efficiency_dispatch"),
        kept=(1 - read("standing_loss")) ** w,
        export_max=series("export_p_nom"),
        import_tariff=series("import_tariff"),
        export_tariff=series("export_tariff"),
        behaviour=read("behaviour", object),
        slack=read("import_slack_pu"),
    )
    return _continue_from_results(n, fleet, positions[0]) if continued else fleet


def active_columns(n: pypsa.Network) -> pd.Index:
    """Return the active aggregators, scenario by scenario as the model's arrays hold them."""
    names = aggregators(n).active_assets
    return pd.MultiIndex.from_product([n.scenarios, names]) if n.has_scenarios else names


def _starts_period(snapshots: pd.Index) -> Array:
    starts = np.arange(len(snapshots)) == 0
    if isinstance(snapshots, pd.MultiIndex):
        starts[1:] = np.diff(snapshots.codes[0]) != 0
    return starts


def _continue_from_results(n: pypsa.Network, fleet: Fleet, first: int) -> Fleet:
    """Start from the solved snapshot before the first one, as a rolling horizon needs."""
    solved = aggregators(n).dynamic["state_of_charge"]
    if first == 0 or solved.empty or _starts_period(n.snapshots[first - 1 : first + 1])[1]:
        return fleet
    before = solved.iloc[first - 1].reindex(fleet.names).to_numpy(float)
    known = ~np.isnan(before)
    fleet.take(slice(1)).refuse_where(
        (fleet.cyclic[0] & known & (fleet.e_max[0] > 0))[None],
        "cyclic_state_of_charge",
        fleet.cyclic[:1],
        "but this solve continues an earlier one, so the cycle would close in each window. "
        "Set it to False and give state_of_charge_initial, or solve all snapshots at once.",
    )
    return fleet.starting_from(np.where(known, before, fleet.e_before[0]))
