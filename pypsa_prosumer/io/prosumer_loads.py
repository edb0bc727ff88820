"""What the rows of a table of prosumers take from the network's loads."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.rooftop import negative_demand
from pypsa_prosumer.component.split import bare_copy, split_loads
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.io.cells import Array
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.prosumer_values import SeriesByRow, errors_with_row, is_given
from pypsa_prosumer.io.table import TextTable


def take_from_loads(
    n: pypsa.Network, table: TextTable, static: pd.DataFrame, series: SeriesByRow, is_net: bool
) -> dict[str, pd.DataFrame]:
    """Give rows their share of demand, and return what is left of the loads. `n` stays as it is."""
    loads = list(dict.fromkeys(static["load"].dropna()))
    if not loads:
        return {}
    left = {a: n.get_switchable_as_dense("Load", a)[loads].copy() for a in ("p_set", "q_set")}
    sign, shared = -n.c.loads.static["sign"][loads], static["share"].notna()

    def in_service(row: int, attr: str, default: float) -> Array:
        values = series.get(attr, {}).get(row, _cell(static, row, attr, default))
        return values * _in_service(n, static, row)

    if is_net:
        for row, load in static["load"].items():
            if not n.c.loads.static.at[load, "active"] and not shared[row]:
                raise table.error(f"its load {quoted(load)} is not active. Name another.", row)
            pv = _cell(static, row, "pv_p_nom", 0) * in_service(row, "pv_p_max_pu", 1)
            left["p_set"][load] += pv / sign[load]
    if shared.any():
        _take_shares(n, table, static, series, left, is_net)
    for row, load in static["load"][~shared].dropna().items():
        left["p_set"][load] -= in_service(row, "demand", 0) / sign[load]
        if (left["p_set"][load] * sign[load] < -1e-9).any():
            table.warn(
                f"the rows at the load {quoted(load)} have more demand than it has with their PV "
                "added back, so it turns negative. Check demand, pv_p_nom and pv_p_max_pu."
            )
    return left


def _cell(static: pd.DataFrame, row: int, attr: str, default: float) -> float:
    return default if static.at[row, attr] is None else static.at[row, attr]


def _in_service(n: pypsa.Network, static: pd.DataFrame, row: int) -> Array:
    active = _cell(static, row, "active", n.c.loads.static.at[static.at[row, "load"], "active"])
    if not n.has_periods:
        return np.full(len(n.snapshots), float(active))
    age = n.snapshots.get_level_values("period").to_numpy() - _cell(static, row, "build_year", 0)
    return float(active) * ((age >= 0) & (age < _cell(static, row, "lifetime", np.inf)))


def _take_shares(
    n: pypsa.Network,
    table: TextTable,
    static: pd.DataFrame,
    series: SeriesByRow,
    left: dict[str, pd.DataFrame],
    is_net: bool,
) -> None:
    rows = static[static["share"].notna()]
    for row in rows.index:
        if is_given(static, series, "demand", row):
            raise table.error("it has both share and demand. Keep one.", row)

    # Rows may share a load, so each splits a copy of its own.
    names, loads = pd.Index(list(rows["name"])), list(rows["load"])
    copies = n.c.loads.static.loc[loads, ["bus", "sign", "active"]].set_axis(names)
    before = {attr: whole[loads].set_axis(names, axis=1) for attr, whole in left.items()}
    drawn = before["p_set"] * -copies["sign"]
    moving = np.column_stack([_in_service(n, static, row) for row in rows.index])
    moving = (drawn * moving * rows["share"].to_numpy(float)).set_axis(loads, axis=1)
    with errors_with_row(table, static):
        refuse(negative_demand(moving.T.groupby(level=0).min().T, is_net))
    before["p_set"] = before["p_set"].where(drawn >= 0, 0.0)
    trial = bare_copy(n)
    trial.add("Load", names, **copies, **before)
    years = {
        attr: pd.Series([_cell(static, row, attr, default) for row in rows.index], names)
        for attr, default in (("build_year", 0), ("lifetime", np.inf))
        if n.has_periods and rows[attr].notna().any()
    }
    shares = pd.Series(list(rows["share"]), names)
    if is_net:  # The loads must add up, so nothing moves to an aggregator that is switched off.
        shares *= [bool(_cell(static, row, "active", True)) for row in rows.index]
    with errors_with_row(table, static):
        split_loads(trial, names, share=shares, suffix="", **years)

    moved = aggregators(trial)
    demand = trial.get_switchable_as_dense(NAME, "demand")
    for row, name in rows["name"].items():
        if rows.at[row, "load"] in n.c.loads.dynamic["p_set"] or demand[name].nunique() > 1:
            series.setdefault("demand", {})[row] = demand[name].to_numpy()
        else:
            static.at[row, "demand"] = demand[name].iloc[0]
        for attr in ("power_factor", "active"):
            if static.at[row, attr] is None:
                static.at[row, attr] = moved.static.at[name, attr]

    for attr, whole in before.items():
        taken = (whole - trial.get_switchable_as_dense("Load", attr)).set_axis(loads, axis=1)
        taken = taken.T.groupby(level=0).sum().T
        total = left[attr][taken.columns]
        if (over := (taken / total).max().loc[lambda share: share > 1 + 1e-9]).size:
            load = over.index[0]
            fault = f"the shares of the load {quoted(load)} add up to {over[load]:g}. Lower them."
            raise table.error(fault, rows.index[rows["load"] == load][-1])
        left[attr][taken.columns] = (total - taken).mask(taken.abs() > total.abs(), 0.0)
