"""Seeded random pandapower nets that set every column that the support matrix calls handled."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

OPTIONS = {
    "calculate_voltage_angles": (False, "auto"),
    "trafo_model": ("pi",),
    "switch_rx_ratio": (0.5,),
    "enforce_p_lims": (True,),
    "voltage_depend_loads": (False,),
    "consider_line_temperature": (True,),
    "delta": (0.5,),
    "delta_q": (0.5,),
    "trafo3w_losses": ("star", "lv"),
    "neglect_open_switch_branches": (True,),
}


@cache
def _empty():
    return pp.create_empty_network(add_stdtypes=False)


def random_net(seed):
    """A ring at 110 kV with a 20 and a 10 kV bus, and one or two of every element."""
    rng = np.random.default_rng(seed)
    u, net = rng.uniform, copy.deepcopy(_empty())

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def mostly():
        return {"in_service": rng.random() < 0.85}

    net.sn_mva, net.f_hz = pick(1.0, 100.0), pick(50.0, 60.0)
    index = rng.permutation(30)[:10]
    kv = [110] * 8 + [20, 10]
    pp.create_buses(net, 10, kv, index=index, name=[f"b{k}" for k in index], zone="all")
    *high, twin, spur, medium, low = index.tolist()
    net.bus.loc[spur, "in_service"] = rng.random() < 0.7
    _branches(net, rng, pick, mostly, high, twin, spur, medium, low)

    slack = {"vm_pu": u(1.0, 1.02), "slack_weight": u(0.5, 1), "max_p_mw": 900}
    if rng.random() < 0.8:
        pp.create_ext_grid(net, high[0], va_degree=u(-20, 20), **slack)
    else:
        pp.create_gen(net, high[0], 5, slack=True, **slack)

    def plant():
        limits = {"min_q_mvar": -u(1, 20), "max_q_mvar": u(1, 20), "scaling": u(0.5, 1.2)}
        return limits | {"p_mw": u(0, 20), "min_p_mw": 6.0, "max_p_mw": 14.0} | mostly()

    def anywhere():
        return {"bus": pick(*index), **mostly()}

    pp.create_gen(net, high[2], vm_pu=u(1.0, 1.02), slack_weight=u(), **plant())
    for _ in range(2):
        pp.create_sgen(net, pick(*high, twin), q_mvar=u(-15, 15), type="WP", **plant())
    for _ in range(5):
        shares = {f"const_{k}_percent": pick(0, u(0, 50)) for k in ("z_p", "i_p", "z_q", "i_q")}
        shares = shares if seed % 2 else {}
        pp.create_load(
            net, p_mw=u(2, 12), q_mvar=u(0, 4), scaling=u(0.5, 1), **shares, **anywhere()
        )
    pp.create_storage(net, p_mw=u(-4, 4), q_mvar=u(), max_e_mwh=9, scaling=u(), **anywhere())
    motor = {"efficiency_percent": u(80, 95), "loading_percent": u(50, 99), "scaling": u()}
    pp.create_motor(net, pn_mech_mw=u(1, 4), cos_phi=u(0.7, 0.9), **motor, **anywhere())
    for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
        phases = {key.format(k): u() for k in "abc" for key in ("p_{}_mw", "q_{}_mvar")}
        create(net, scaling=u(), **phases, **anywhere())
    equivalent = dict(zip(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), u(0, 2, 4), strict=True))
    pp.create_ward(net, **equivalent, **anywhere())
    source = {"r_ohm": u(0, 9), "x_ohm": u(40, 90), "vm_pu": u(1, 1.02), "slack_weight": u()}
    pp.create_xward(net, high[1], **equivalent, **source, **mostly())
    pp.create_shunt(net, high[3], u(-3, 3), u(), pick(110, 120), pick(1, 2), 2, **mostly())
    ends = {f"{k}_q_{end}_mvar": q for end in ("from", "to") for k, q in (("min", -4), ("max", 5))}
    loss = (u(-9, 9), u(0, 3), u(0, 0.2), u(1, 1.02), u(1, 1.02))
    pp.create_dcline(net, high[3], high[5], *loss, max_p_mw=20, **ends, **mostly())
    if rng.random() < 0.3:
        pp.create_svc(net, high[4], 1000, -2000, 1, u(100, 170), controllable=False)
    if rng.random() < 0.3:
        pp.create_tcsc(net, high[1], high[4], 10, -100, 0, u(95, 115), controllable=False)
    if rng.random() < 0.4:
        _characteristics(net, u)
    options = {key: pick(*values) for key, values in OPTIONS.items() if rng.random() < 0.3}
    pp.set_user_pf_options(net, **options)
    return net


def _branches(net, rng, pick, mostly, high, twin, spur, medium, low):
    u = rng.uniform
    pairs = [*zip(high, np.roll(high, 1), strict=True), (high[1], spur), (twin, high[0])]
    for a, b in pairs:
        per_km = (u(0.05, 0.2), u(0.3, 0.4), u(5, 12))
        heat = {"alpha": 0.004, "temperature_degree_celsius": u(20, 80)}
        more = {"g_us_per_km": u(), "parallel": pick(1, 2), **heat}
        pp.create_line_from_parameters(net, a, b, u(10, 40), *per_km, 1, **more)
    net.line.loc[1, "in_service"] = rng.random() < 0.7
    pp.create_switch(net, twin, len(pairs) - 1, "l", closed=rng.random() < 0.5)
    pp.create_switch(net, twin, high[4], "b", closed=rng.random() < 0.8, z_ohm=pick(0, u(1, 3)))
    keys = ("rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu")
    more = dict(zip(keys, u(0.5, 1, 6) * [0.02, 0.1, 0.01, 0.03, 0.01, 0.03], strict=True))
    pp.create_impedance(net, high[0], high[3], u(0, 0.02), u(0.05, 0.1), 80, **more, **mostly())

    def tap(name, *sides):
        kind = pick("Ratio", "Symmetrical", "Ideal")
        values = {
            "side": pick(*sides),
            "neutral": pick(0, 1),
            "pos": pick(-1, 2),
            "changer_type": kind,
        }
        values |= {"step_percent": (kind != "Ideal") * u(0.5, 1), "step_degree": u(0, 1)}
        return {f"{name}_{key}": value for key, value in values.items()}

    shift = pick(0.0, 150.0)
    more = tap("tap", "hv", "lv") | tap("tap2", "hv", "lv") | {"parallel": pick(1, 2)}
    more |= {"leakage_resistance_ratio_hv": u(0.2, 0.8), "leakage_reactance_ratio_hv": u(0.2, 0.8)}
    ratings = (40, u(108, 112), u(20, 21), u(0.2, 0.5), u(10, 14), u(10, 40), u(0.1, 0.5), shift)
    pp.create_transformer_from_parameters(net, high[2], medium, *ratings, **more, **mostly())
    pp.create_switch(net, medium, 0, "t", closed=rng.random() < 0.7)
    ratings = (*u(0.99, 1.01, 3) * [110, 20, 10], *u(30, 60, 3), *u(9, 12, 3), *u(0.2, 0.4, 3))
    more = tap("tap", "hv", "mv", "lv") | {"shift_mv_degree": shift, "shift_lv_degree": pick(0, 30)}
    more["tap_at_star_point"] = more["tap_changer_type"] != "Ideal" and rng.random() < 0.5
    pp.create_transformer3w_from_parameters(
        net, high[5], medium, low, *ratings, u(10, 40), u(0.1, 0.5), **more, **mostly()
    )
    pp.create_switch(net, low, 0, "t3", closed=rng.random() < 0.8)
    if rng.random() < 0.3:
        net.trafo3w["loss_side"] = "mv"


def _characteristics(net, u):
    steps = pd.DataFrame({"id_characteristic": 0, "step": [-1, 1, 2]})
    windings = {
        f"{kind}{side}_percent": u(low, 1.2 * low, 3)
        for kind, low in (("vk", 10), ("vkr", 0.3))
        for side in ("", "_hv", "_mv", "_lv")
    }
    ratios = {"voltage_ratio": u(0.98, 1.02, 3), "angle_deg": u(-1, 1, 3)}
    net["trafo_characteristic_table"] = steps.assign(**ratios, **windings)
    net["shunt_characteristic_table"] = steps.assign(q_mvar=u(-4, 4, 3), p_mw=u(0, 1, 3))
    for table, flag in (("trafo", "tap"), ("trafo3w", "tap"), ("shunt", "step")):
        net[table]["id_characteristic_table"] = pd.array([0], "Int64")
        net[table][f"{flag}_dependency_table"] = True
    curve = {"p_mw": [0.0, 25.0], "q_min_mvar": -u(1, 9, 2), "q_max_mvar": u(1, 9, 2)}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    for table in ("gen", "sgen"):
        net[table].loc[net[table].index[-1], "id_q_capability_characteristic"] = 0
        net[table].loc[net[table].index[-1], "curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
