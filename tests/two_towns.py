"""A small AC network with everything that must carry over a seam, for the study's tests."""

import numpy as np
import pandas as pd
import pypsa

import pypsa_prosumer  # noqa: F401

# Windows of 4 snapshots that keep 2, in three blocks of half-hours.
BLOCKS = {"horizon": 2, "overlap": 1, "block_days": 2 / 24, "commitment": "integer"}
BLOCKS |= {"mip_rel_gap": 0}


def two_towns(prosumers=True):
    n = pypsa.Network(name="two towns")
    n.set_snapshots(pd.date_range("2030-03-01 09:00", periods=14, freq="30min"))
    n.snapshot_weightings *= 0.5
    # Prices that differ in every snapshot make the optimum unique.
    rng = np.random.default_rng(1)
    load = [150, 160, 150, 60, 55, 150, 170, 175, 60, 150, 165, 170, 150, 140] + rng.random(14)
    n.add("Bus", ["007", "south"], v_nom=132, region="all")
    n.add("Line", ["a", "b"], bus0="007", bus1="south", x=20, r=2, s_nom=150)
    n.add("Load", "town", bus="south", p_set=load, q_set=0.2 * load)
    coal = {"committable": True, "units": 2, "p_min_pu": 0.6, "min_down_time": 3}
    n.add("Generator", "coal", bus="007", carrier="coal", p_nom=160, marginal_cost=20, **coal)
    n.add("Generator", "gas", bus="007", carrier="gas", p_nom=250, control="Slack")
    n.c.generators.dynamic.marginal_cost["gas"] = 60 + 20 * rng.random(14)
    n.c.generators.dynamic.marginal_cost["coal"] = 20 + rng.random(14)
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9}
    n.add("StorageUnit", "dam", bus="007", p_nom=5, max_hours=2, **losses)
    if prosumers:
        sun = [0.1, 0.4, 0.9, 1, 0.9, 0.2, 0.1, 0.9, 0.1, 0, 0, 0, 0, 0]
        sizes = {"pv_p_nom": 40, "battery_p_nom": 20, "battery_e_nom": 30} | losses
        n.add("ProsumerAggregator", "homes", bus="south", demand=10, pv_p_max_pu=sun, **sizes)
    return n


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
