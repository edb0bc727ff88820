"""Stores, limits, charges, household rules, sizing and the backstop, drawn at random."""

import os

import numpy as np
import pandas as pd
import pytest
from small_networks import solve
from two_stage import feasible_homes, network, own_optimum, random_home, random_rules, system_cost

import pypsa_prosumer as pro
from pypsa_prosumer.bilevel.problems import aggregator_problems

pytestmark = pytest.mark.either_stack

SEEDS = range(*map(int, os.environ.get("PROSUMER_SEEDS", "0:3").split(":")))
SNAPSHOTS = pd.date_range("2030-01-31 21:00", periods=7, freq="h")
MONTHS = SNAPSHOTS.month


def own_objectives(n):
    """Each home's costs on the time base by which it plans."""
    sized = n.c.prosumer_aggregators.static.filter(like="extendable").any(axis=1)
    table = pro.bills(n, weighting="objective").where(sized, pro.bills(n, weighting="stores"))
    return (table["total"] + table["capital"] + table["wear"]).tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_system_cost_and_bills(seed):
    rng = np.random.default_rng(seed)
    w = rng.choice([0.5, 1.0, 2.0], len(SNAPSHOTS))
    billed = w * rng.uniform(1, 2, len(w)) ** (seed % 2)
    homes = feasible_homes(rng, 8, w, MONTHS, rules=True)
    homes = [a for a in homes if own_optimum(a, w, MONTHS, billed) is not None]
    load = rng.uniform(-60, 30, len(w))
    n = solve(network(homes, load, w, SNAPSHOTS, billed))
    assert n.model.type == "LP"
    assert n.objective == pytest.approx(system_cost(homes, load, w, MONTHS, billed), rel=1e-6)

    cut = n.c.prosumer_aggregators.dynamic["pv_backstop"].sum()
    for a, found, lost in zip(homes, own_objectives(n), cut, strict=True):
        best = own_optimum(a, w, MONTHS, billed)
        if lost < 1e-9 and "behaviour" not in a:
            assert best - 1e-6 <= found <= best + a.get("import_slack_pu", 0) * abs(best) + 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_exactly_the_infeasible_homes_are_refused(seed):
    rng = np.random.default_rng(seed)
    w = rng.choice([1.0, 2.0], len(SNAPSHOTS))
    homes = [random_home(rng, len(w)) | random_rules(rng, len(w)) for _ in range(6)]
    for a in homes:
        a |= {"pv_p_nom_max": 30, "battery_e_nom_max": 8}
    n = network(homes, 0, w, SNAPSHOTS)
    for name, a in zip(n.c.prosumer_aggregators.names, homes, strict=True):
        n.c.prosumer_aggregators.static["active"] = n.c.prosumer_aggregators.names == name
        refused = [problem for problem in aggregator_problems(n) if problem.refused]
        assert bool(refused) == (own_optimum(a, w, MONTHS) is None), refused


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_negative_prices_and_premium_feed_in(seed):
    """The reference has a binary for the meter's direction."""
    rng = np.random.default_rng(seed)
    w = np.ones(len(SNAPSHOTS))
    homes = feasible_homes(rng, 6, w, MONTHS)
    for k, a in enumerate(homes):
        for attr in [
            x for x in a if x.endswith("extendable") or x in ("backstop_price", "behaviour")
        ]:
            del a[attr]
        a |= {"import_slack_pu": 0.0, "import_p_nom": np.inf, "pv_curtailable": True}
        a["import_tariff"] = rng.uniform(-1, 2, len(w))
        a["export_tariff"] = 0.7 * a["import_tariff"]
        if k % 2:
            a |= {"battery_p_nom": 0, "battery_e_nom": 0, "state_of_charge_initial": 0}
            a["export_tariff"] = rng.uniform(0, 3, len(w))
            a["stores"] = [s for s in a["stores"] if "p_max_pu" not in s]
    n = solve(network(homes, rng.uniform(0, 30, len(w)), w, SNAPSHOTS))
    assert n.model.type == "LP"
    assert own_objectives(n) == pytest.approx([own_optimum(a, w, MONTHS) for a in homes], abs=1e-6)
