"""Networks like those that users bring, and a twin of each built from native components."""

import numpy as np
import pandas as pd
import pypsa

import pypsa_prosumer as pro

AGG = "ProsumerAggregator"
HOOK = {"extra_functionality": pro.extra_functionality}
SUN = np.array([0.0, 0.5, 1.0, 0.9, 0.2, 0.0])
SHAPE = np.array([0.8, 0.7, 0.6, 0.65, 1.1, 1.3])
COLORS = {"AC": "gray", "coal": "black", "gas": "brown", "demand": "blue", "prosumers": "orange"}


def regions(behaviour="self_consumption", periods=None, meshed=True):
    """Three meshed buses and a region behind a Link, over six half-hours, with two aggregators."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-12 10:00", periods=6, freq="30min"))
    n.snapshot_weightings = n.snapshot_weightings * 0.5
    n.add("Carrier", list(COLORS), color=list(COLORS.values()))
    buses = ["NSW", "VIC", "QLD", "SA"]
    n.add("Bus", buses, v_nom=330, x=[150, 145, 152, 138], y=[-33, -37, -27, -35])
    ends = {"bus0": ["NSW", "NSW", "VIC"], "bus1": ["VIC", "QLD", "QLD"]}
    n.add("Line", ["NSW-VIC", "NSW-QLD", "VIC-QLD"], **ends, x=[20, 30, 50], r=2, s_nom=400)
    n.add("Link", "Heywood", bus0="VIC", bus1="SA", p_nom=60, p_min_pu=-1, carrier="AC")
    n.add(
        "Generator",
        ["coal", "gas", "peaker"],
        bus=["VIC", "QLD", "SA"],
        carrier=["coal", "gas", "gas"],
        p_nom=[300, 500, 200],
        marginal_cost=[20, 70, 150],
    )
    n.add("Load", "Sydney", bus="NSW", carrier="demand", p_set=250 * SHAPE, q_set=50 * SHAPE)
    n.add("Load", "Adelaide", bus="SA", carrier="demand", p_set=50 * SHAPE)
    shared = {"carrier": "prosumers", "behaviour": behaviour, "pv_p_max_pu": SUN}
    shared |= {"efficiency_store": 0.95, "efficiency_dispatch": 0.9}
    n.add(
        AGG,
        "west",
        bus="NSW",
        demand=60 * SHAPE,
        power_factor=0.8,
        pv_p_nom=150,
        battery_p_nom=40,
        battery_e_nom=45,
        state_of_charge_initial=5,
        export_p_nom=10,
        export_tariff=0.2,
        **shared,
    )
    n.add(
        AGG, "hills", bus="SA", demand=20, pv_p_nom=40, battery_p_nom=15, battery_e_nom=20, **shared
    )
    if not meshed:
        n.remove("Line", n.c.lines.names)
        n.add("Link", ["VNI", "QNI"], bus0="NSW", bus1=["VIC", "QLD"], p_nom=400, p_min_pu=-1)
    if periods:
        n.set_investment_periods(periods)
    return n


def twin(n):
    """Put each aggregator behind a bus and a meter of its own, run by the operator. In place."""
    for name, a in n.c.prosumer_aggregators.static.copy().iterrows():
        life = {"build_year": a.build_year, "lifetime": a.lifetime}
        active = n.c.prosumer_aggregators.get_activity_mask()[name]
        demand, sun = (n.get_switchable_as_dense(AGG, k)[name] for k in ("demand", "pv_p_max_pu"))
        n.remove(AGG, name)
        n.add("Bus", name)
        n.add("Link", name, bus0=a.bus, bus1=name, p_nom=1e4, p_min_pu=-a.export_p_nom / 1e4)
        n.add("Load", name, bus=name, p_set=demand * active)
        n.add("Generator", name, bus=name, p_nom=a.pv_p_nom, p_max_pu=sun, **life)
        n.add(
            "StorageUnit",
            name,
            bus=name,
            p_nom=a.battery_p_nom,
            max_hours=a.battery_e_nom / a.battery_p_nom,
            state_of_charge_initial_per_period=n.has_periods,
            **a[["efficiency_store", "efficiency_dispatch", "state_of_charge_initial"]],
            **life,
        )
    return n


def as_loads(n, p, q=None):
    """Replace the aggregators by loads that draw `p` and `q`."""
    m = n.copy()
    buses = m.c.prosumer_aggregators.static.bus.copy()
    m.remove(AGG, buses.index)
    m.add("Load", buses.index, bus=buses, p_set=p[buses.index], q_set=0 if q is None else q)
    return m


def solved(n, **kwargs):
    """Solve, and detach the model so that the network can be copied and pickled."""
    assert n.optimize(**HOOK | kwargs) == ("ok", "optimal")
    del n.model
    return n


def series(n):
    return n.c.prosumer_aggregators.dynamic


def assert_close(a, b, atol=1e-6):
    """Compare by label, and let nothing pass as NaN."""
    if isinstance(a, pd.DataFrame | pd.Series) and isinstance(b, type(a)):
        assert a.shape == b.shape
        b = b.reindex_like(a)
    assert np.size(a) > 0
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=atol, equal_nan=False)


def assert_same_aggregators(a, b):
    """Compare all inputs and results, whether they are held as static values or as series."""
    own = a.c.prosumer_aggregators
    fixed = own.static.columns.difference(list(own.dynamic))
    assert own.static[fixed].to_dict() == b.c[AGG].static[fixed].to_dict()
    for attr, table in own.dynamic.items():
        if table.equals(series(b)[attr]) and own.static.filter([attr]).equals(
            b.c[AGG].static.filter([attr])
        ):
            continue
        first, second = (n.get_switchable_as_dense(AGG, attr) for n in (a, b))
        second = second.reindex_like(first).astype(float)
        np.testing.assert_allclose(first.astype(float), second, atol=1e-9, err_msg=attr)
