"""Export that pays more than import, against a scipy programme with a binary for each snapshot."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from small_networks import AGG, solve
from two_stage import feasible_homes, network, own_optimum

import pypsa_prosumer as pro
from pypsa_prosumer.bilevel.direction import choice, dynamic, search, sizes
from pypsa_prosumer.component.reading import read_fleet

pytestmark = pytest.mark.either_stack

SEEDS = range(*map(int, os.environ.get("PROSUMER_SEEDS", "0:1").split(":")))
SIZING = ("pv_p_nom_extendable", "battery_e_nom_extendable")


def inverted_homes(rng, count, snapshots, without=()):
    """Feasible homes for which export pays more than import in about half of the snapshots."""
    steps = len(snapshots)
    homes = []
    while len(homes) < count:
        (a,) = feasible_homes(rng, 1, np.ones(steps), snapshots.month, rules=True)
        for attr in ("backstop_price", "behaviour", "import_slack_pu", *without):
            a.pop(attr, None)
        a["import_tariff"] = rng.choice([-0.3, 0.0, 0.2, 1.0, 2.0], steps)
        a["export_tariff"] = rng.choice([0.0, 0.5, 0.5, 1.5], steps)
        a |= {
            "export_p_nom": rng.choice([4.0, 12.0, 30.0]),
            "pv_p_nom_max": 30,
            "battery_e_nom_max": 25,
        }
        if own_optimum(a, np.ones(steps), snapshots.month) is not None:
            homes.append(a)
    return homes


def hours(count):
    return pd.date_range(end="2030-02-01 02:00", periods=count, freq="h")


def costs(n):
    table = pro.bills(n)
    return (table["total"] + table["capital"] + table["wear"]).to_numpy()


def optima(homes, snapshots):
    return np.array([own_optimum(a, np.ones(len(snapshots)), snapshots.month) for a in homes])


@pytest.mark.parametrize("seed", SEEDS)
def test_any_home_reaches_its_optimum_in_the_market(seed):
    rng, snapshots = np.random.default_rng(seed), hours(6)
    homes = inverted_homes(rng, 6, snapshots)
    n = solve(network(homes, 20, np.ones(6), snapshots))
    assert n.model.type == "LP"
    assert costs(n) == pytest.approx(optima(homes, snapshots), abs=1e-4)
    assert not n.c[AGG].static["bill_gap"].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_dynamic_programme_is_exact(seed):
    rng, snapshots = np.random.default_rng(seed), hours(16)
    homes = inverted_homes(rng, 12, snapshots, ("stores", "charges", "demand_charge", *SIZING))
    fleet = read_fleet(network(homes, 0, np.ones(16), snapshots), np.arange(16))
    for k, best in enumerate(optima(homes, snapshots)):
        path = dynamic.best_path(fleet.take(columns=[k]))
        # An import price of 0 counts as barely above 0 in the path's cost.
        assert path.cost - path.gap - 1e-3 <= best <= path.cost + 1e-6
        assert not path.gap or homes[k]["cyclic_state_of_charge"]


@pytest.mark.slow
def test_the_directions_are_the_best_of_all():
    """Every way to close one direction in each snapshot, each solved as a linear programme."""
    snapshots, w = hours(5), np.ones(5)
    home = {"demand": [1, 2, 1, 3, 2], "pv_p_nom": 4, "pv_p_max_pu": [0, 0.5, 1, 0.2, 0]}
    home |= {"battery_p_nom": 3, "battery_e_nom": 5, "efficiency_store": 0.9}
    tariffs = {"import_tariff": np.array([0.1, 0.2, 0.1, 0.6, 0.3]), "export_tariff": 0.7}
    every = []
    for exports in map(np.array, itertools.product([False, True], repeat=5)):
        limits = {"import_p_nom": np.where(exports, 0, 99), "export_p_nom": 4 * exports}
        # With one direction closed, one price is enough, and the reference needs no binary.
        price = np.where(exports, 0.7, tariffs["import_tariff"])
        every.append(
            own_optimum(
                home | limits | {"import_tariff": price, "export_tariff": price}, w, snapshots.month
            )
        )
    best = min(cost for cost in every if cost is not None)

    n = network([home | tariffs | {"export_p_nom": 4}], 0, w, snapshots)
    assert dynamic.best_path(read_fleet(n, np.arange(5))).cost == pytest.approx(best)
    pro.optimize_households(n)
    assert costs(n) == pytest.approx([best])


@pytest.mark.filterwarnings("ignore:.*not proved best")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_search_in_blocks_reports_an_honest_gap(seed, monkeypatch):
    monkeypatch.setattr(search, "SEARCHED_WHOLE", 0)
    monkeypatch.setattr(search, "_IN_A_BLOCK", 4)
    monkeypatch.setattr(choice, "_FEW", np.inf)
    rng, snapshots = np.random.default_rng(seed), hours(14)
    homes = inverted_homes(rng, 3, snapshots, SIZING)
    n = network(homes, 0, np.ones(14), snapshots)
    pro.optimize_households(n, solver="highs")
    excess = costs(n) - optima(homes, snapshots)
    assert (excess >= -1e-6).all()
    assert (excess <= n.c[AGG].static["bill_gap"] + 1e-4).all()


@pytest.mark.slow
def test_sizes_over_many_snapshots_come_with_an_honest_gap(monkeypatch):
    monkeypatch.setattr(sizes, "SEARCHED_WHOLE", 0)
    snapshots, hour = hours(48), np.arange(48) % 24
    home = {
        "demand": 1 + 2.0 * (hour >= 17),
        "pv_p_max_pu": np.sin((hour - 6) / 12 * np.pi).clip(0),
    }
    home |= {"import_tariff": np.where((hour >= 11) & (hour < 14), 0.0, 0.4), "export_tariff": 0.08}
    home |= dict.fromkeys(SIZING, True) | {"pv_capital_cost": 1.5, "battery_capital_cost": 0.4}
    home |= {"export_p_nom": 5, "efficiency_store": 0.9}
    n = network([home], 0, np.ones(48), snapshots)
    with pytest.warns(UserWarning, match="'a0': export pays more than import.*bill_gap"):
        pro.optimize_households(n)
    assert costs(n) == pytest.approx(optima([home], snapshots), rel=1e-6)
    assert 0 < n.c[AGG].static.at["a0", "bill_gap"] < costs(n)[0]
