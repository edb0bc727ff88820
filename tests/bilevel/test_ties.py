"""No bill and no PV output depends on which of the equally cheap solutions a solver returns."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, result, solve

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack

SETTINGS = [{}, {"solver": "ipm"}, {"random_seed": 7, "presolve": "off", "simplex_strategy": 4}]


def market(steps, load, **plant):
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=steps, freq="h"))
    n.add("Bus", "town")
    n.add("Load", "city", bus="town", p_set=load)
    n.add("Generator", "coal", bus="town", **{"p_nom": 500, "marginal_cost": 30} | plant)
    return n


def drawn(seed):
    """A market with few distinct prices, 0 among them, and homes that leave it many choices."""
    rng, steps = np.random.default_rng(seed), 10
    n = market(steps, rng.choice([0, 5, 40], steps))
    n.add("Generator", "wind", bus="town", p_nom=40, p_max_pu=rng.choice([0, 1], steps))
    kinds = [{"behaviour": "central"}, {"behaviour": "central"}, {"import_slack_pu": 0.1}]
    kinds += [
        {"export_tariff": 0},
        {"backstop_price": 50},
        {"backstop_price": 50, "battery_e_nom": 0},
    ]
    for k, kind in enumerate(kinds):
        home = {"demand": rng.uniform(1, 4, steps), "pv_p_max_pu": rng.choice([0, 0.5, 1], steps)}
        home |= {
            "import_tariff": rng.choice([100, 300], steps),
            "export_tariff": 40,
            "export_p_nom": 5,
        }
        home |= {"pv_p_nom": 8, "battery_p_nom": 3, "battery_e_nom": 6, "efficiency_store": 0.9}
        home |= {"backstop_price": 80}
        for twin in "ab":
            n.add(AGG, f"{k}{twin}", bus="town", **home | kind)
    return n


def in_windows(n, **options):
    pro.optimize_with_rolling_horizon(n, horizon=6, overlap=2, progress=False, **options)
    return n


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("seed", "how"), [(0, solve), (1, in_windows)])
@pytest.mark.slow
def test_bills_and_pv_output_are_the_same_under_other_settings(seed, how):
    solved = [how(drawn(seed), solver_options=options) for options in SETTINGS]
    bills = np.array([pro.bills(n)["total"] for n in solved])
    output = np.array([n.c[AGG].dynamic["pv_p"] for n in solved])
    assert np.ptp(bills, axis=0) == pytest.approx(0, abs=1e-4)
    assert np.ptp(output, axis=0) == pytest.approx(0, abs=1e-6)
    assert bills[0, ::2] == pytest.approx(bills[0, 1::2], abs=1e-4)


def test_central_homes_get_the_least_bill_at_the_least_system_cost():
    n = market(3, 10)
    n.add(
        AGG,
        "homes",
        bus="town",
        behaviour="central",
        demand=1,
        import_tariff=[100, 500, 300],
        battery_p_nom=1,
        battery_e_nom=1,
    )
    assert solve(n).objective == pytest.approx(33 * 30)
    assert pro.bills(n).at["homes", "total"] == pytest.approx(500)


@pytest.mark.parametrize(("pv", "bills"), [([10, 10], [3000, 3000]), ([10, 30], [1500, 4500])])
def test_a_backstop_is_shared_in_proportion_to_pv_output(pv, bills):
    n = market(2, 0, p_nom=10, p_min_pu=1)
    n.add(
        AGG,
        ["a", "b"],
        bus="town",
        demand=pd.Series(pv, ["a", "b"]),
        pv_p_nom=pv,
        import_tariff=300,
        backstop_price=50,
    )
    assert pro.bills(solve(n))["total"].tolist() == pytest.approx(bills)


@pytest.mark.parametrize("formulation", ["kkt", "big_m"])
def test_pv_stays_on_in_an_hour_of_free_import(formulation):
    n = market(2, 20, marginal_cost=[-10, 30])
    n.add(AGG, "homes", bus="town", demand=5, pv_p_nom=5, import_tariff=[0, 300])
    assert result(solve(n, formulation), "pv_p") == pytest.approx([5, 5])


@pytest.mark.parametrize(
    ("homes", "formulation"),
    [
        ({"import_tariff": -50}, "kkt"),
        ({"import_tariff": -50}, "big_m"),
        ({"behaviour": "central"}, "kkt"),
    ],
)
def test_a_battery_shares_its_time_at_negative_prices(homes, formulation):
    n = market(6, 20, marginal_cost=-50)
    n.add(
        AGG,
        "homes",
        bus="town",
        demand=1,
        battery_p_nom=2,
        battery_e_nom=1,
        efficiency_store=0.5,
        **homes,
    )
    with pytest.warns(UserWarning, match="'homes' charges and discharges"):
        solve(n, formulation)
    assert np.add(result(n, "p_store"), result(n, "p_dispatch")) == pytest.approx(2)
    # Of 12 MWh through the battery, s are stored and 12 - s released, with s / 2 - (12 - s) = 1.
    assert sum(result(n, "p")) == pytest.approx(6 + 2 * 26 / 3 - 12)
