"""One snapshot of a PyPSA network as a pandapower net."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.branches import BASE_MVA, Passive, phase_shifts
from pypsa_prosumer.grid.capability import Capability
from pypsa_prosumer.grid.from_pypsa import Reader, periods_of, snapshot_rows
from pypsa_prosumer.grid.points import FIXED, GENERATION, LOAD, TRANSFER, OperatingPoints

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_FREQUENCY = 50.0


def import_pandapower() -> Any:
    """Return pandapower, or say how to get it."""
    try:
        import pandapower
    except ImportError as error:
        raise ImportError(
            "This needs pandapower: pip install 'pypsa-prosumer[pandapower]'. That requires "
            "pandas 2 and so PyPSA 1.2. assess_stability works without it, on any PyPSA."
        ) from error
    return pandapower


def to_pandapower(
    n: pypsa.Network, snapshot: Any, *, capability: Capability = None
) -> pandapowerNet:
    """Convert one snapshot of a network's AC part to pandapower.

    The dispatch is that of `optimize` or `pf` if the snapshot has one, and `p_set` otherwise.
    Elements keep PyPSA's names in ``name``, and the network is not changed.

    Parameters
    ----------
    n : pypsa.Network
        A network with lines or transformers.
    snapshot : label
        One of ``n.snapshots``.
    capability : mapping, optional
        Reactive ranges by carrier, as rows of ``(p, q_min, q_max)`` per unit of the running
        capacity. The generator columns ``q_min_pu`` and ``q_max_pu`` take precedence.

    Returns
    -------
    pandapower.pandapowerNet
        A net on 100 MVA, ready for ``pandapower.runpp(net)``. Each island has an ``ext_grid``
        beside its slack generator, which takes the losses.

    Raises
    ------
    InputError
        If the network has no AC branch, or a component that cannot be represented.
    """
    rows = snapshot_rows(n, snapshot)
    if len(rows) > 1:
        raise InputError(f"{len(rows)} snapshots were selected, but a net holds one. Choose one.")
    reader = Reader(n, periods_of(n, rows)[0], capability)
    points, passive = reader.read(rows), reader.passive

    pp = import_pandapower()
    net = pp.create_empty_network(name=n.name, f_hz=_FREQUENCY, sn_mva=BASE_MVA, add_stdtypes=False)
    _add_buses(pp, net, passive.buses)
    _add_lines(pp, net, passive)
    _add_shunts(pp, net, passive.shunts)
    _add_transformers(pp, net, passive, phase_shifts(n, passive, rows)[0])
    _add_injections(pp, net, points)
    _ensure_start(pp, net, points)
    return net


def _add_buses(pp: Any, net: pandapowerNet, buses: pd.DataFrame) -> None:
    located = buses[["x", "y"]].to_numpy().any() and buses[["x", "y"]].notna().all(axis=None)
    pp.create_buses(
        net,
        len(buses),
        vn_kv=buses["v_nom"].to_numpy(),
        name=list(buses.index),
        zone=list(buses["region"]),
        geodata=list(zip(buses["x"], buses["y"], strict=True)) if located else None,
        min_vm_pu=buses["v_mag_pu_min"].to_numpy(),
        max_vm_pu=buses["v_mag_pu_max"].clip(upper=2.0).to_numpy(),
    )


def _usable(table: pd.DataFrame) -> pd.DataFrame:
    """Give inactive branches without an impedance one, since pandapower divides by it."""
    sound = np.isfinite(table["z"]) & (table["z"] != 0) & np.isfinite(table["y"])
    return table.assign(z=table["z"].where(sound, 1j), y=table["y"].where(sound, 0))


def _add_lines(pp: Any, net: pandapowerNet, passive: Passive) -> None:
    lines = _usable(passive.lines)
    if lines.empty:
        return
    kv = passive.buses["v_nom"].to_numpy()[lines["node0"]]
    length = lines["length"].where(lines["length"] > 0, 1.0).to_numpy()
    circuits, rating = lines["circuits"].to_numpy(), lines["rating"].to_numpy()
    z = lines["z"].to_numpy() * kv**2 / BASE_MVA * circuits / length
    y = lines["y"].to_numpy() / kv**2 * BASE_MVA / circuits / length
    pp.create_lines_from_parameters(
        net,
        lines["node0"].to_numpy(),
        lines["node1"].to_numpy(),
        length_km=length,
        r_ohm_per_km=z.real,
        x_ohm_per_km=z.imag,
        c_nf_per_km=y.imag / (2e-9 * np.pi * _FREQUENCY),
        g_us_per_km=y.real * 1e6,
        max_i_ka=np.where(rating > 0, rating, np.inf) / circuits / kv / np.sqrt(3),
        parallel=circuits,
        name=list(lines.index),
        in_service=lines["active"].to_numpy(),
    )


def _add_shunts(pp: Any, net: pandapowerNet, shunts: pd.DataFrame) -> None:
    if not shunts.empty:
        power = np.conj(shunts["y"].to_numpy(complex)) * BASE_MVA
        pp.create_shunts(
            net,
            shunts["node"].to_numpy(),
            q_mvar=power.imag,
            p_mw=power.real,
            vn_kv=net.bus["vn_kv"].to_numpy()[shunts["node"]],
            name=list(shunts.index),
            in_service=shunts["active"].to_numpy(),
        )


def _add_transformers(pp: Any, net: pandapowerNet, passive: Passive, shift: np.ndarray) -> None:
    table = _usable(passive.transformers)
    if table.empty:
        return
    # runpp uses the T model, so a pi section is stated as the T section that equals it.
    z, y = table["z"].to_numpy(), table["y"].to_numpy()
    factor = 1 + z * y / 4
    is_t = table["is_t"].to_numpy()
    z_t, y_t = np.where(is_t, z, z / factor), np.where(is_t, y, y * factor)
    # pandapower's magnetising branch is inductive. Any other becomes a shunt at each end.
    apart = y_t.imag > 0
    z_t, y_t = np.where(apart, np.where(is_t, z * factor, z), z_t), np.where(apart, 0, y_t)
    for side in "01":
        ends = table.assign(
            node=table[f"node{side}"],
            y=np.where(is_t, y / factor, y) / 2 / table[f"tap{side}"] ** 2,
        )
        _add_shunts(pp, net, ends[apart].rename(index=f"{{}} bus{side}".format))

    kv = passive.buses["v_nom"].to_numpy()
    node0, node1 = table["node0"].to_numpy(), table["node1"].to_numpy()
    flipped = kv[node0] < kv[node1]
    high, low = np.where(flipped, node1, node0), np.where(flipped, node0, node1)
    tap = (table["tap0"] * table["tap1"]).to_numpy()
    circuits = table["circuits"].to_numpy()
    rating = table["rating"].where(table["rating"] > 0, BASE_MVA).to_numpy()
    z_own, y_own = z_t * rating / BASE_MVA, y_t * BASE_MVA / rating
    pp.create_transformers_from_parameters(
        net,
        high,
        low,
        sn_mva=rating / circuits,
        vn_hv_kv=kv[high],
        vn_lv_kv=kv[low],
        vkr_percent=100 * z_own.real,
        vk_percent=100 * np.copysign(np.abs(z_own), z_own.imag),
        pfe_kw=1e3 * y_own.real * rating / circuits,
        i0_percent=100 * np.abs(y_own),
        shift_degree=np.where(flipped, -shift, shift) + 0.0,
        tap_side=list(np.where((table["tap1"] != 1).to_numpy() == flipped, "hv", "lv")),
        tap_changer_type="Ratio",
        tap_neutral=0,
        tap_min=-1,
        tap_max=1,
        tap_pos=np.sign(tap - 1),
        tap_step_percent=100 * np.abs(tap - 1),
        parallel=circuits,
        name=list(table.index),
        in_service=table["active"].to_numpy(),
    )


def _add_injections(pp: Any, net: pandapowerNet, points: OperatingPoints) -> None:
    attrs = ("p", "q", "controls", "q_min", "q_max", "weight", "units")
    table = points.injections.assign(**{attr: getattr(points, attr)[0] for attr in attrs})
    table[["q_min", "q_max"]] = table[["q_min", "q_max"]].replace([-np.inf, np.inf], np.nan)
    table["weight"] /= table["weight"].sum() or 1.0
    generator = table["component"] == "Generator"
    table["active"] &= ~generator | (table["units"] > 0)
    regulates = table["controls"] | (generator & table["wants_control"].eq(True))
    table["type"] = table["carrier"].where(generator, table["component"])

    def add(create: Any, chosen: pd.Series, sign: int, **columns: str) -> None:
        rows = table[chosen]
        if len(rows):
            given = {key: rows[column].to_numpy() for key, column in columns.items()}
            create(
                net,
                rows["node"].to_numpy(),
                p_mw=sign * rows["p"].to_numpy() + 0.0,
                name=list(rows["name"]),
                type=list(rows["type"]),
                in_service=rows["active"].to_numpy(),
                **given,
            )

    table["v_set"], table["drawn"] = points.v_set[0, table["node"]], 0.0 - table["q"]
    table["energy"] = np.nan
    plant = {"slack_weight": "weight", "units_on": "units"}
    limits = {"min_q_mvar": "q_min", "max_q_mvar": "q_max"}
    role = table["role"].mask(generator & is_shedding(table["type"]), GENERATION).where(~regulates)
    add(pp.create_gens, regulates, 1, vm_pu="v_set", **limits, **plant)
    add(pp.create_sgens, role.isin([GENERATION, TRANSFER]), 1, q_mvar="q", **plant)
    add(pp.create_loads, role == LOAD, -1, q_mvar="drawn")
    add(pp.create_storages, role == FIXED, -1, q_mvar="drawn", max_e_mwh="energy")

    controlled = set(table.loc[table["controls"], "node"])
    for node in np.flatnonzero(~np.isnan(points.slack_angle[0])):
        # The generator beside it carries the dispatch, the reactive range and the slack weight.
        limit = 0.0 if node in controlled else np.nan
        pp.create_ext_grid(
            net,
            node,
            vm_pu=points.v_set[0, node],
            name=f"slack {net.bus.at[node, 'name']}",
            slack_weight=0.0 if table["weight"].any() else 1.0,
            min_q_mvar=limit,
            max_q_mvar=limit,
        )


def _ensure_start(pp: Any, net: pandapowerNet, points: OperatingPoints) -> None:
    """Give the net start values if pandapower's own do not lead to a normal solution.

    They are left out otherwise, because pandapower cannot use them once a bus has been added.
    """
    trial = copy.deepcopy(net)
    try:
        pp.runpp(trial, numba=False, lightsim2grid=False)
        if trial.res_bus["vm_pu"].between(0.8, 1.2).all():
            return
    except (pp.LoadflowNotConverged, FloatingPointError):
        pass

    from pypsa_prosumer.grid.island import PowerFlow, by_bus, find_islands
    from pypsa_prosumer.grid.kernel.arrays import ANGLE, MAGNITUDE

    flows = [
        PowerFlow(island, points, 0, q_limits=False, distributed_slack=False)
        for island in find_islands(points)
    ]
    if all(flow.solve() for flow in flows):
        start = {
            "vm_pu": by_bus(flows, [f.state[:-1, MAGNITUDE] for f in flows], 1.0),
            "va_degree": np.degrees(by_bus(flows, [f.state[:-1, ANGLE] for f in flows], 0.0)),
        }
        net.res_bus = pd.DataFrame(start, net.bus.index).assign(p_mw=np.nan, q_mvar=np.nan)
        pp.set_user_pf_options(net, init="results")
