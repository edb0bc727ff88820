"""One window of many different homes, which `market.py homes` runs on each release."""

import logging
from time import process_time

import numpy as np
import pandas as pd
import pypsa

import pypsa_prosumer as pro


def town(count: int, hours: int = 72) -> pypsa.Network:
    """Return one bus with different homes, and twenty plants whose costs rise."""
    rng, names = np.random.default_rng(0), [f"home {k}" for k in range(count)]
    n = pypsa.Network(snapshots=pd.date_range("2030", periods=hours, freq="h"))
    hour, shape, size = n.snapshots.hour.to_numpy()[:, None], (hours, count), 1e-3 * count
    evening = 0.4 + 0.8 * np.exp(-((hour - rng.normal(19, 1.5, count)) ** 2) / 8)
    demand = 1e-3 * evening * rng.lognormal(0, 0.4, shape) * rng.uniform(0.5, 1.5, count)
    sky = np.repeat(rng.uniform(0.4, 1, (hours // 24, 1)), 24, axis=0) * rng.uniform(0.7, 1, shape)
    sun, battery = np.maximum(np.sin((hour - 6) * np.pi / 12), 0), rng.uniform(3e-3, 12e-3, count)
    n.add("Bus", "town")
    n.add(
        "ProsumerAggregator",
        names,
        bus="town",
        demand=pd.DataFrame(demand, n.snapshots, names),
        pv_p_max_pu=pd.DataFrame(sun * sky, n.snapshots, names),
        pv_p_nom=rng.uniform(1e-3, 7e-3, count),
        battery_e_nom=battery,
        battery_p_nom=battery / 2,
        efficiency_store=0.95,
        efficiency_dispatch=0.95,
        import_tariff=300.0,
        export_tariff=50.0,
        export_p_nom=5e-3,
    )
    works = size * (2.5 + 0.6 * np.sin((hour[:, 0] - 10) * np.pi / 12))
    n.add("Load", "works", bus="town", p_set=works)
    plants, cost = [f"plant {k}" for k in range(20)], 10 + 0.8 * np.arange(20) ** 2
    n.add("Generator", plants, bus="town", p_nom=0.3 * size, marginal_cost=cost)
    n.add("Generator", "dump", bus="town", p_nom=10 * size, sign=-1, marginal_cost=20)
    return n


def main() -> None:
    """Print the CPU seconds and the cost of 2,000 homes, after a call that loads all code."""
    logging.disable(logging.WARNING)
    for n in (town(150), town(2000)):
        began = process_time()
        pro.optimize_with_rolling_horizon(n, progress=False)
    print(process_time() - began, n.objective)


if __name__ == "__main__":
    main()
