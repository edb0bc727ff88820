"""One snapshot as the tables of a pandapower net, made without pandapower."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.branches import BASE_MVA, Passive
from pypsa_prosumer.ac.couplers import TIE_Z
from pypsa_prosumer.ac.injections import SHARES
from pypsa_prosumer.ac.points import FIXED, GENERATION, LOAD, TRANSFER, Array, OperatingPoints
from pypsa_prosumer.component.carriers import is_shedding

FREQUENCY = 50.0
Tables = dict[str, pd.DataFrame]

# The columns of pandapower's tables that we have no use for, at their defaults.
_NAN = np.nan
_SCALED = {"sn_mva": _NAN, "scaling": 1.0}
_CURVE = {
    "id_q_capability_characteristic": None,
    "reactive_capability_curve": False,
    "curve_style": None,
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "bus": {"type": "b", "in_service": True},
    "line": {"std_type": None, "df": 1.0, "type": None, "geo": None},
    "trafo": {"std_type": None, "df": 1.0, "tap_step_degree": _NAN, "oltc": False}
    | {"id_characteristic_table": None, "tap_dependency_table": False},
    "shunt": {"step": 1.0, "max_step": 1}
    | {"id_characteristic_table": None, "step_dependency_table": False},
    "switch": {"et": "b", "type": None, "closed": True, "in_ka": _NAN},
    "gen": _SCALED | _CURVE | {"slack": False, "controllable": True},
    "sgen": (_SCALED | _CURVE | {"min_q_mvar": _NAN, "max_q_mvar": _NAN, "controllable": False})
    | {"current_source": True, "generator_type": "current_source"},
    "load": _SCALED,
    "storage": _SCALED | {"soc_percent": _NAN, "min_e_mwh": 0.0, "max_e_mwh": _NAN},
    "ext_grid": {"va_degree": 0.0, "in_service": True, "controllable": False},
}


def net_tables(passive: Passive, points: OperatingPoints, shift: Array) -> Tables:
    """Return the tables that have rows. `shift` is that of each transformer, in degrees."""
    kv = passive.buses["v_nom"].to_numpy(float)
    trafos, magnetising = _transformers(_usable(passive.transformers), kv, shift)
    injections = injection_table(points)
    tables = {
        "bus": _buses(passive.buses),
        "line": _lines(_usable(passive.lines), kv),
        "trafo": trafos,
        "shunt": pd.concat([_shunts(t, kv) for t in (passive.shunts, *magnetising)]),
        "ext_grid": _external_grids(injections, points),
    }
    tables["bus"], tables["switch"] = _set_loads_apart(tables["bus"], injections)
    tables |= _injections(injections)
    return {
        name: table.reset_index(drop=True).assign(**_DEFAULTS[name])
        for name, table in tables.items()
        if len(table)
    }


def _buses(buses: pd.DataFrame) -> pd.DataFrame:
    xy = buses[["x", "y"]].to_numpy(float)
    located = xy.any() and np.isfinite(xy).all()
    geo = [json.dumps({"coordinates": point, "type": "Point"}) for point in xy.tolist()]
    columns = {
        "name": buses.index,
        "vn_kv": buses["v_nom"],
        "zone": buses["region"].astype(object),
        "geo": geo if located else None,
        "min_vm_pu": buses["v_mag_pu_min"],
        "max_vm_pu": buses["v_mag_pu_max"].clip(upper=2.0),
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def _usable(table: pd.DataFrame) -> pd.DataFrame:
    """Return the branches, with an impedance for inactive ones that lack the one runpp needs."""
    z, y = table["z"].to_numpy(complex), table["y"].to_numpy(complex)
    sound = np.isfinite(z) & (z != 0) & np.isfinite(y)
    return table.assign(z=np.where(sound, z, 1j), y=np.where(sound, y, 0))


def _lines(lines: pd.DataFrame, kv: Array) -> pd.DataFrame:
    kv = kv[lines["node0"]]
    length = lines["length"].where(lines["length"].between(0, np.inf, "neither"), 1.0).to_numpy()
    circuits, rating = lines["circuits"].to_numpy(), lines["rating"].to_numpy()
    z = lines["z"].to_numpy() * kv**2 / BASE_MVA * circuits / length
    y = lines["y"].to_numpy() / kv**2 * BASE_MVA / circuits / length
    columns = {
        "name": lines.index,
        "from_bus": lines["node0"],
        "to_bus": lines["node1"],
        "length_km": length,
        "r_ohm_per_km": z.real,
        "x_ohm_per_km": z.imag,
        "c_nf_per_km": y.imag / (2e-9 * np.pi * FREQUENCY),
        "g_us_per_km": y.real * 1e6,
        "max_i_ka": np.where(rating > 0, rating, np.inf) / circuits / kv / np.sqrt(3),
        "parallel": circuits,
        "in_service": lines["active"],
    }
    return pd.DataFrame(columns)


def _shunts(shunts: pd.DataFrame, kv: Array) -> pd.DataFrame:
    power = np.nan_to_num(np.conj(shunts["y"].to_numpy(complex))) * BASE_MVA
    node = shunts["node"].to_numpy(int)
    columns = {"bus": node, "name": shunts.index.to_numpy(object), "vn_kv": kv[node]}
    active = shunts["active"].to_numpy(bool)
    columns |= {"q_mvar": power.imag, "p_mw": power.real, "in_service": active}
    return pd.DataFrame(columns).assign(
        of_trafo=shunts.reindex(columns=["of_trafo"]).to_numpy(float)
    )


def _transformers(
    table: pd.DataFrame, kv: Array, shift: Array
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return the trafos, and the magnetising branches that have to be shunts."""
    # runpp uses the T model, so a pi section is stated as the T section that equals it.
    z, y = table["z"].to_numpy(), table["y"].to_numpy()
    factor = 1 + z * y / 4
    is_t = table["is_t"].to_numpy(bool)
    z_t, y_t = np.where(is_t, z, z / factor), np.where(is_t, y, y * factor)
    # pandapower's magnetising branch is inductive. Any other becomes a shunt at each end.
    apart = y_t.imag > 0
    z_t, y_t = np.where(apart, np.where(is_t, z * factor, z), z_t), np.where(apart, 0, y_t)
    half = np.where(is_t, y / factor, y) / 2
    table = table.assign(of_trafo=np.arange(len(table)))
    shunts = [
        table.assign(node=table[f"node{k}"], y=half / table[f"tap{k}"] ** 2)[apart].rename(
            index=f"{{}} bus{k}".format
        )
        for k in "01"
    ]

    node0, node1 = table["node0"].to_numpy(), table["node1"].to_numpy()
    flipped = kv[node0] < kv[node1]
    high, low = np.where(flipped, node1, node0), np.where(flipped, node0, node1)
    tap = (table["tap0"] * table["tap1"]).to_numpy()
    circuits = table["circuits"].to_numpy()
    rated = table["rating"].between(0, np.inf, "neither")
    rating = table["rating"].where(rated, BASE_MVA).to_numpy()
    z_own, y_own = z_t * rating / BASE_MVA, y_t * BASE_MVA / rating
    columns = {
        "name": table.index,
        "hv_bus": high,
        "lv_bus": low,
        "sn_mva": rating / circuits,
        "vn_hv_kv": kv[high],
        "vn_lv_kv": kv[low],
        "vk_percent": 100 * np.copysign(np.abs(z_own), z_own.imag),
        "vkr_percent": 100 * z_own.real,
        "pfe_kw": 1e3 * y_own.real * rating / circuits,
        "i0_percent": 100 * np.abs(y_own),
        "shift_degree": np.where(flipped, -shift, shift) + 0.0,
        "tap_side": np.where((table["tap1"] != 1).to_numpy() == flipped, "hv", "lv"),
        "tap_neutral": 0.0,
        "tap_min": -1.0,
        "tap_max": 1.0,
        "tap_step_percent": 100 * np.abs(tap - 1),
        "tap_pos": np.sign(tap - 1),
        "tap_changer_type": "Ratio",
        "parallel": circuits,
        "in_service": table["active"],
    }
    return pd.DataFrame(columns), shunts


def injection_table(points: OperatingPoints) -> pd.DataFrame:
    """Return the injections with all their values in the first snapshot."""
    attrs = ("p", "q", "demand", "pv", "controls", "q_min", "q_max", "p_max", "weight", "units")
    table = points.injections.assign(**{attr: getattr(points, attr)[0] for attr in attrs})
    table["v_set"] = points.v_set[0, table["node"]]
    table["is_generator"] = table["component"] == "Generator"
    table["active"] &= ~table["is_generator"] | (table["units"] > 0)
    return table


def _set_loads_apart(
    buses: pd.DataFrame, injections: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Move loads that depend on voltage to buses of their own, where they have unlike neighbours.

    runpp would apply the mean of a bus's shares to all that is on the bus. Return the buses, and
    the switches that tie the new ones on.
    """
    shares = injections[list(SHARES)]
    mixed = shares.groupby(injections["node"]).transform("nunique").gt(1).any(axis=1)
    moved = injections[mixed & shares.any(axis=1) & injections["active"]]
    own = buses.iloc[moved["node"]].assign(name=[f"load {name}" for name in moved["name"]])
    injections.loc[moved.index, "node"] = new = len(buses) + np.arange(len(moved))
    z_ohm = TIE_Z * own["vn_kv"].to_numpy() ** 2 / BASE_MVA
    ties = {"bus": moved["node"].to_numpy(), "element": new, "name": own["name"].to_numpy()}
    return pd.concat([buses, own]) if len(own) else buses, pd.DataFrame(ties).assign(z_ohm=z_ohm)


def _injections(table: pd.DataFrame) -> Tables:
    limits = ["q_min", "q_max", "p_max"]
    table[limits] = table[limits].replace([-np.inf, np.inf], np.nan)
    table["weight"] /= table["weight"].sum() or 1.0
    table[list(SHARES)] *= 100
    generator = table["is_generator"]
    regulates = table["controls"] | (generator & table["wants_control"].eq(True))
    table["type"] = table["carrier"].where(generator, table["component"])
    table["p_drawn"], table["q_drawn"] = 0.0 - table["p"], 0.0 - table["q"]
    role = table["role"].mask(generator & is_shedding(table["type"]), GENERATION).where(~regulates)

    def chosen(rows: pd.Series, **columns: str) -> pd.DataFrame:
        columns = {"name": "name", "bus": "node", **columns, "in_service": "active", "type": "type"}
        return pd.DataFrame({key: table.loc[rows, column] for key, column in columns.items()})

    plant = {"max_p_mw": "p_max", "slack_weight": "weight", "units_on": "units"}
    plant["behind_meter"] = "behind_meter"
    drawn = {"p_mw": "p_drawn", "q_mvar": "q_drawn"}
    homes = {percent: share for share, percent in SHARES.items()}
    if table["inverter_mva"].any():
        homes["inverter_mva"] = "inverter_mva"
    if table["behind_meter"].any():
        table["behind_meter_mw"] = (table["p"] - table["demand"]).where(table["behind_meter"])
        homes |= {"behind_meter_mw": "behind_meter_mw", "pv_mw": "pv"}
    # pandapower cannot add rows to a table that has a bool column which it does not know.
    table["behind_meter"] = table["behind_meter"].astype(object)
    return {
        "gen": chosen(
            regulates, p_mw="p", vm_pu="v_set", min_q_mvar="q_min", max_q_mvar="q_max", **plant
        ),
        "sgen": chosen(role.isin([GENERATION, TRANSFER]), p_mw="p", q_mvar="q", **plant),
        "load": chosen(role == LOAD, **drawn, **homes),
        "storage": chosen(role == FIXED, **drawn, behind_meter="behind_meter"),
    }


def _external_grids(injections: pd.DataFrame, points: OperatingPoints) -> pd.DataFrame:
    node = np.flatnonzero(~np.isnan(points.slack_angle[0]))
    # The generator beside it carries the dispatch, the limits and the slack weight.
    limit = np.where(np.isin(node, injections["node"][injections["controls"]]), 0.0, np.nan)
    columns = {
        "name": [f"slack {bus}" for bus in points.grid.buses.index[node]],
        "bus": node,
        "vm_pu": points.v_set[0, node],
        "slack_weight": 0.0 if injections["weight"].any() else 1.0,
    }
    return pd.DataFrame(columns | dict.fromkeys(("min_q_mvar", "max_q_mvar", "max_p_mw"), limit))
