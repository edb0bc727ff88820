"""Check a dispatch against every rule of the market, from its tables alone."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.optimize import linprog

TOLERANCE = 1e-5


def at_most(a, b):
    assert np.max(np.asarray(a - b, float), initial=0) <= TOLERANCE


def same(a, b):
    assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=0, atol=TOLERANCE)


def dense(n, component, attr):
    return n.get_switchable_as_dense(component, attr)


def by(table, groups, names):
    return table.T.groupby(groups).sum().T.reindex(columns=names, fill_value=0.0)


def check_market(n, *, reserve, losses, degrees, whole):
    """Check all constraints, and return the cost."""
    homes = n.prosumer_aggregators
    buses = n.buses.index
    demand = by(dense(n, "Load", "p_set"), n.loads.bus, buses)
    demand += by(n.prosumer_aggregators_t.p_import, homes.bus, buses)
    injection = by(n.prosumer_aggregators_t.p_export, homes.bus, buses) - (1 + losses) * demand
    for static, p in [
        (n.generators, n.generators_t.p),
        (n.storage_units, n.storage_units_t.p),
        (n.stores, n.stores_t.p),
    ]:
        injection += by(p, static.bus, buses)
    check_grid(n, injection, degrees)
    check_storage(n)
    check_homes(n)

    g, p = n.generators, n.generators_t.p
    status = n.generators_t.status.reindex(columns=g.index).where(
        np.tile(g.committable, (len(p), 1)), 1.0
    )
    highest = dense(n, "Generator", "p_max_pu") * g.p_nom * status
    at_most(p, highest)
    at_most(dense(n, "Generator", "p_min_pu") * g.p_nom * status, p)
    region, regions = n.buses.region, n.buses.region.unique()
    headroom = by((highest - p).loc[:, g.committable], g.bus.map(region), regions)
    short = by(n.buses_t.reserve_shortfall, region, regions)
    at_most(reserve * by(demand, region, regions), headroom + short)

    hours = n.snapshot_weightings.objective
    cost = hours @ p @ g.marginal_cost + hours @ status @ (g.stand_by_cost * g.committable)
    for name, row in g.iterrows():
        cost += check_commitment(row, p[name].to_numpy(), status[name].to_numpy(), whole)
        if row.committable:
            same(n.generators_t.units_on[name], status[name] * row.units)
    return cost, hours @ short.sum(axis=1)


def check_grid(n, injection, degrees):
    lines = n.lines
    incidence = np.array([(lines.bus0 == b) * 1.0 - (lines.bus1 == b) for b in n.buses.index])
    flow = n.lines_t.p0[lines.index].to_numpy()
    same(flow @ incidence.T, injection)
    at_most(np.abs(flow), (lines.s_nom * lines.s_max_pu).to_numpy())
    across = flow * (lines.x / lines.bus0.map(n.buses.v_nom) ** 2).to_numpy()
    same(n.buses_t.v_ang[n.buses.index].to_numpy() @ incidence, across)
    at_most(np.degrees(np.abs(across)), degrees)


def check_commitment(g, p, status, whole):
    if not g.committable:
        at_most(np.diff(p), np.nan_to_num(g.ramp_limit_up, nan=1) * g.p_nom)
        at_most(-np.diff(p), np.nan_to_num(g.ramp_limit_down, nan=1) * g.p_nom)
        return 0.0
    running, size = status * g.units, g.p_nom / g.units
    if whole:
        same(running, running.round())
    change = np.diff(running, prepend=g.units * (g.up_time_before > 0))
    starts, stops = np.maximum(change, 0), np.maximum(-change, 0)
    for t in range(len(p)):
        at_most(starts[max(t - g.min_up_time + 1, 0) : t + 1].sum(), running[t])
        at_most(stops[max(t - g.min_down_time + 1, 0) : t + 1].sum(), g.units - running[t])
    staying = (running - starts)[1:]
    rise = staying * g.ramp_limit_up + starts[1:] * g.ramp_limit_start_up
    fall = staying * g.ramp_limit_down + stops[1:] * g.ramp_limit_shut_down
    at_most(np.diff(p), rise * size)
    at_most(-np.diff(p), fall * size)
    return (starts.sum() * g.start_up_cost + stops.sum() * g.shut_down_cost) / g.units


def check_level(n, level, initial, standing_loss, gain, highest):
    w = n.snapshot_weightings.stores.to_numpy()[:, None]
    before = np.vstack([initial, level[:-1]])
    same(level, before * (1 - standing_loss.to_numpy()) ** w + w * gain)
    at_most(0, level)
    at_most(level, highest)


def check_storage(n):
    def initial(level):  # PyPSA spares the initial level its standing loss
        return level / (1 - s.standing_loss) ** n.snapshot_weightings.stores.iloc[0]

    s, t = n.storage_units, n.storage_units_t
    gain = t.p_store * s.efficiency_store - t.p_dispatch / s.efficiency_dispatch
    energy = s.p_nom * s.max_hours
    check_level(
        n, t.state_of_charge, initial(s.state_of_charge_initial), s.standing_loss, gain, energy
    )
    same(t.p, t.p_dispatch - t.p_store)
    s, t = n.stores, n.stores_t
    check_level(n, t.e, initial(s.e_initial), s.standing_loss, -t.p, s.e_nom)


def check_homes(n):
    a, t = n.prosumer_aggregators, n.prosumer_aggregators_t
    gain = t.p_store * a.efficiency_store - t.p_dispatch / a.efficiency_dispatch
    initial = a.state_of_charge_initial
    check_level(n, t.state_of_charge, initial, a.standing_loss, gain, a.battery_e_nom)
    sun = dense(n, "ProsumerAggregator", "pv_p_max_pu") * a.pv_p_nom
    drawn = dense(n, "ProsumerAggregator", "demand") - t.pv_p + t.p_store - t.p_dispatch
    same(t.p, drawn)
    same(t.p, t.p_import - t.p_export)
    same(t.pv_p + t.pv_curtailment, sun)
    for values, limit in [
        (t.pv_p, sun),
        (t.p_store, a.battery_p_nom),
        (t.p_dispatch, a.battery_p_nom),
        (t.p_export, a.export_p_nom),
    ]:
        at_most(0, values)
        at_most(values, limit)


def least_import(n, name, start, stop):
    """An aggregator's least import over some snapshots, from the charge that it had before."""
    a, size = n.prosumer_aggregators.loc[name], stop - start
    if not size:
        return 0.0
    t = n.prosumer_aggregators_t
    w = n.snapshot_weightings.stores.to_numpy()[start:stop]
    need = (t.demand[name] - t.pv_p_max_pu[name] * a.pv_p_nom).to_numpy()[start:stop]
    kept, eye = (1 - a.standing_loss) ** w, np.eye(size)
    before = pd.Series([a.state_of_charge_initial, *t.state_of_charge[name]])[start]
    battery = [-w * a.efficiency_store * eye, w / a.efficiency_dispatch * eye]
    return linprog(
        np.concatenate([w, np.zeros(3 * size)]),
        A_ub=np.hstack([-eye, eye, -eye, 0 * eye]),
        b_ub=-need,
        A_eq=np.hstack([0 * eye, *battery, eye - kept[:, None] * np.eye(size, k=-1)]),
        b_eq=eye[0] * kept[0] * before,
        bounds=np.repeat(
            [(0, np.inf), *[(0, a.battery_p_nom)] * 2, (0, a.battery_e_nom)], size, axis=0
        ),
    ).fun


def check_self_consumption(n, horizon, step):
    """What was kept of each window must be the start of a schedule of least import."""
    drawn = n.prosumer_aggregators_t.p_import.mul(n.snapshot_weightings.stores, axis=0)
    for name in n.prosumer_aggregators.query("behaviour == 'self_consumption'").index:
        for start in range(0, len(drawn), step):
            stop = min(start + horizon, len(drawn))
            seam = stop if stop == len(drawn) else start + step
            total = drawn[name].iloc[start:seam].sum() + least_import(n, name, seam, stop)
            slack = n.prosumer_aggregators.import_slack_pu[name]
            at_most(total, least_import(n, name, start, stop) * (1 + slack))
            if seam == stop:
                break
