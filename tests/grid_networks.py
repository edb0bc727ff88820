"""AC networks for the tests of the converter and of voltage stability."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pypsa

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.island import PowerFlow, by_bus, find_islands
from pypsa_prosumer.ac.kernel.arrays import ANGLE, MAGNITUDE


def feeder(p=200.0, q=0.0, circuits=1, **generator):
    """A source of 1 pu, 0.1 pu of reactance in each circuit, and a load."""
    n = pypsa.Network()
    n.add("Bus", ["plant", "town"], v_nom=100, region=["hills", "coast"])
    n.add("Line", [f"line {k}" for k in range(circuits)], bus0="plant", bus1="town", x=10)
    n.add("Generator", "source", bus="plant", **{"control": "Slack"} | generator)
    n.add("Load", "homes", bus="town", p_set=p, q_set=q)
    return n


def random_network(seed, size=12, snapshots=1):
    """A meshed network of two voltage levels with every kind of branch, in unsorted order."""
    rng = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    names = [f"b{k}" for k in rng.permutation(size)]
    kv = np.where(np.arange(size) < size // 2, 220.0, 110.0)
    region = np.where(np.arange(size) < size // 2, "north", "south")
    n.add("Bus", names, v_nom=kv, v_mag_pu_set=rng.uniform(1.0, 1.03, size), region=region)

    pairs = [(k, rng.integers(max(k - 3, 0), k)) for k in range(1, size)]
    pairs += [rng.choice(size, 2, replace=False) for _ in range(size // 2)]
    ends = rng.permuted(np.array(pairs), axis=1)
    same = kv[ends[:, 0]] == kv[ends[:, 1]]

    def branches(component, chosen, **attrs):
        bus0, bus1 = np.array(names)[ends[chosen]].T
        labels = [f"{component} {k}" for k in np.flatnonzero(chosen)]
        n.add(component, labels, bus0=bus0, bus1=bus1, **attrs)

    m, ohm = same.sum(), kv[ends[same, 0]] ** 2 / 100
    branches(
        "Line",
        same,
        x=rng.uniform(0.03, 0.12, m) * ohm,
        r=rng.uniform(0, 0.02, m) * ohm,
        b=rng.uniform(0, 0.05, m) / ohm,
        g=rng.uniform(0, 0.001, m) / ohm,
        num_parallel=rng.choice([1, 1, 2], m),
    )
    m = (~same).sum()
    branches(
        "Transformer",
        ~same,
        s_nom=rng.uniform(150, 300, m),
        x=rng.uniform(0.08, 0.15, m),
        r=rng.uniform(0, 0.01, m),
        g=rng.uniform(0, 0.002, m),
        b=-rng.uniform(0.003, 0.02, m),
        model=rng.choice(["t", "pi"], m),
        tap_ratio=rng.uniform(0.96, 1.04, m),
        tap_side=rng.integers(0, 2, m),
        phase_shift=rng.choice([0, 0, 3, -4], m),
    )
    at = rng.choice(size, 2, replace=False)
    b = np.array([0.1, -0.08]) * 100 / kv[at] ** 2
    n.add("ShuntImpedance", ["capacitor", "reactor"], bus=np.array(names)[at], b=b, g=b[0] / 50)

    demand = rng.uniform(10, 50, (snapshots, size))
    n.add("Load", names, suffix=" load", bus=names, p_set=demand, q_set=0.3 * demand)
    plants = max(size // 3, 3)
    n.add(
        "Generator",
        [f"g{k}" for k in range(plants)],
        bus=rng.choice(names, plants, replace=False),
        control=["Slack", "PQ", *["PV"] * (plants - 2)],
        p_set=demand.sum(axis=1)[:, None] * rng.dirichlet(np.full(plants, 8.0)),
        q_set=5.0,
        p_nom=rng.uniform(90, 160, plants),
    )
    return n


def pypsa_voltages(n, snapshot=None, x_tol=1e-9):
    """Return the complex voltages of `n.pf()`, run on a copy."""
    snapshot = n.snapshots[0] if snapshot is None else snapshot
    solved = n.copy()
    assert solved.pf([snapshot], x_tol=x_tol)["converged"].all(axis=None)
    results = solved.c.buses.dynamic
    return results["v_mag_pu"].loc[snapshot] * np.exp(1j * results["v_ang"].loc[snapshot])


def runpp(net, **options):
    """Run pandapower's own power flow, without its slow compilation. Return complex voltages."""
    import pandapower

    pandapower.runpp(net, numba=False, lightsim2grid=False, **options)
    voltages = net.res_bus["vm_pu"] * np.exp(1j * np.radians(net.res_bus["va_degree"]))
    return voltages.set_axis(net.bus["name"])


def convert(n):
    """Return the first snapshot as a pandapower net."""
    return pro.to_pandapower(n, n.snapshots[0])


def case(name):
    """Return a copy of one of pandapower's cases, which are slow to load."""
    return copy.deepcopy(_case(name))


@cache
def _case(name):
    import pandapower.networks

    return getattr(pandapower.networks, name)()


def own_voltages(points, q_limits=False, distributed_slack=False):
    """Return the complex voltages of our own power flow by bus, or None if it finds none."""
    flows = [
        PowerFlow(island, points, 0, q_limits=q_limits, distributed_slack=distributed_slack)
        for island in find_islands(points)
    ]
    if not all(flow.solve() for flow in flows):
        return None
    size, angle = (by_bus(flows, [f.state[:-1, k] for f in flows]) for k in (MAGNITUDE, ANGLE))
    return pd.Series(size * np.exp(1j * angle), points.grid.buses.index)


def last_point(n):
    """Return the operating point of the last snapshot."""
    period = n.periods[-1] if n.has_periods else None
    return PointReader(n, period, None).read(np.array([len(n.snapshots) - 1]))
