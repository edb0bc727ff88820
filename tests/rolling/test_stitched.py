"""Random markets, solved in windows and checked as a whole."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from market_checker import check_market, check_self_consumption
from small_networks import AGG, assert_same_inputs, inputs_of

import pypsa_prosumer as pro

T, RESERVE, LOSSES, DEGREES, SHORTFALL = 14, 0.1, 0.03, 12, 700


def random_market(seed):
    rng = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=T, freq="h"))
    n.snapshot_weightings = pd.Series(rng.choice([0.5, 1.0]), n.snapshots)

    def series(names, low, high):
        return pd.DataFrame(rng.uniform(low, high, (T, len(names))), n.snapshots, names)

    buses = list("dbca")
    n.add("Bus", buses, v_nom=100, region=["north", "north", "south", "south"])
    n.add(
        "Line",
        list("123456"),
        bus0=list("abcdaa"),
        bus1=list("bcdacc"),
        x=rng.uniform(20, 60, 6),
        s_nom=rng.uniform(25, 70, 6),
    )
    n.add("Load", buses, bus=buses, p_set=series(buses, 40, 90))
    n.add("Generator", buses, suffix=" shed", bus=buses, p_nom=999, marginal_cost=1000)
    n.generators["carrier"] = "load shedding"
    n.add("Generator", "wind", bus="c", p_nom=120, p_max_pu=rng.random(T))
    ramps = {"ramp_limit_up": 0.3, "ramp_limit_down": 0.4}
    n.add("Generator", "plain", bus="b", p_nom=40, marginal_cost=33, **ramps)
    # It takes what the stations cannot stop making, so that no window is a dead end.
    sink = {"p_nom": 999, "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": -300}
    n.add("Generator", buses, suffix=" sink", bus=buses, **sink)
    n.add(
        "Generator",
        ["coal", "gas", "lignite", "peaker"],
        bus=list("abdc"),
        committable=True,
        units=[4, 3, 2, 1],
        p_nom=rng.uniform(80, 200, 4),
        p_min_pu=rng.uniform(0.2, 0.5, 4),
        marginal_cost=rng.uniform(15, 70, 4),
        stand_by_cost=rng.uniform(100, 900, 4),
        start_up_cost=rng.uniform(0, 3000, 4) * [1, 0, 1, 1],
        shut_down_cost=rng.uniform(0, 900, 4) * [1, 0, 0, 1],
        min_up_time=rng.integers(1, 7, 4),
        min_down_time=rng.integers(1, 6, 4),
        up_time_before=[9, 0, 9, 0],
        down_time_before=[0, 9, 0, 9],
        ramp_limit_up=rng.uniform(0.2, 0.6, 4),
        ramp_limit_down=rng.uniform(0.2, 0.6, 4),
        ramp_limit_start_up=rng.uniform(0.5, 0.9, 4),
        ramp_limit_shut_down=rng.uniform(0.5, 0.9, 4),
    )
    lossy = {"efficiency_store": 0.9, "efficiency_dispatch": 0.95}
    n.add("StorageUnit", "pump", bus="b", p_nom=15, max_hours=3, standing_loss=0.01, **lossy)
    n.add("Store", "tank", bus="d", carrier="AC", e_nom=25, e_initial=10, standing_loss=0.02)
    homes = ["selfish", "leaky", "lenient", "greedy"]
    n.add(
        AGG,
        homes,
        bus=buses,
        demand=series(homes, 5, 15),
        pv_p_nom=30,
        pv_p_max_pu=series(homes, -0.7, 1).clip(lower=0),
        battery_p_nom=10,
        battery_e_nom=20,
        state_of_charge_initial=rng.uniform(0, 20, 4),
        standing_loss=[0, 0.03, 0, 0],
        import_slack_pu=[0, 0, 0.05, 0],
        behaviour=["self_consumption"] * 3 + ["greedy"],
        **lossy,
    )
    return n


def hook(n, snapshots):
    pro.extra_functionality(n, snapshots)
    pro.add_spinning_reserve(n, snapshots, RESERVE, shortfall_price=SHORTFALL)
    pro.add_angle_limit(n, snapshots, DEGREES)
    pro.add_losses(n, snapshots, LOSSES)


def check(n, table, whole):
    cost, short = check_market(n, reserve=RESERVE, losses=LOSSES, degrees=DEGREES, whole=whole)
    assert table["reserve_shortfall"].sum() == pytest.approx(short, abs=1e-6)
    shed = n.snapshot_weightings.generators @ n.generators_t.p.filter(like="shed").sum(axis=1)
    assert table["load_shed"].sum() == pytest.approx(shed, abs=1e-6)
    assert n.objective == pytest.approx(cost + SHORTFALL * short, rel=1e-7)
    assert n.objective == pytest.approx(table["cost"].sum())


def roll(n, horizon, overlap, **options):
    options = {"extra_functionality": hook, "reuse_model": True, "progress": False} | options
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, **options)


pytestmark = [
    pytest.mark.either_stack,
    pytest.mark.filterwarnings("ignore:.*charges and discharges at once"),
]


@pytest.mark.parametrize(
    ("seed", "commitment", "horizon", "overlap", "reuse"),
    [
        (0, "rounded", 6, 4, True),
        (1, "rounded", 5, 2, True),
        (2, "rounded", 2, 0, True),
        (3, "integer", 6, 3, True),
        (4, "relaxed", 4, 3, True),
        (5, "rounded", 9, 4, False),
        (6, "integer", 7, 0, False),
    ],
)
@pytest.mark.slow
def test_every_constraint_holds_across_seams(seed, commitment, horizon, overlap, reuse):
    n = random_market(seed)
    before = inputs_of(n)
    table = roll(n, horizon, overlap, commitment=commitment, reuse_model=reuse)
    check(n, table, whole=commitment != "relaxed")
    check_self_consumption(n, horizon, horizon - overlap)
    assert_same_inputs(n, before)
    assert (table["objective"] >= table["bound"] - 1e-6).all()


def test_blocks_continue_each_other():
    n = random_market(7)
    first = roll(n, 5, 2, commitment="rounded", stop=n.snapshots[6])
    assert n.buses_t.p.iloc[6:].isna().all(axis=None)
    rest = roll(n, 5, 2, commitment="rounded", start=n.snapshots[6])
    assert [*first.index, *rest.index] == [1, 2, 3, 4]
    cost, short = check_market(n, reserve=RESERVE, losses=LOSSES, degrees=DEGREES, whole=True)
    assert first["cost"].sum() + rest["cost"].sum() == pytest.approx(cost + SHORTFALL * short)
    check_self_consumption(n, 5, 3)


def test_one_relaxed_window_has_pypsas_own_cost_and_prices():
    n, direct = random_market(8), random_market(8)
    roll(n, T, 0, commitment="relaxed", assign_all_duals=True)

    def relaxed(n, snapshots):
        hook(n, snapshots)
        n.model.variables["Generator-units_on"].relax()

    direct.optimize(extra_functionality=relaxed, assign_all_duals=True)
    assert n.objective == pytest.approx(direct.objective)
    assert np.ptp(n.buses_t.marginal_price, axis=1).max() > 1  # some line is congested
    for attr in ("marginal_price", "reserve_price"):
        pd.testing.assert_frame_equal(n.buses_t[attr], direct.buses_t[attr], atol=1e-5)
    for attr in ("mu_lower", "mu_upper"):
        pd.testing.assert_frame_equal(n.lines_t[attr], direct.lines_t[attr], atol=1e-5)


def test_a_time_limit_before_any_solution_writes_no_results():
    n = random_market(0)
    with pytest.raises(pro.SolveError, match="time_limit.*before it found any feasible"):
        n.optimize(extra_functionality=hook, time_limit=0)
    assert n.generators_t.p.empty


@pytest.mark.slow
def test_rounding_lies_above_the_optimum_and_states_its_distance_from_the_bound():
    tables = {
        mode: roll(random_market(9), T, 0, commitment=mode, mip_rel_gap=0).iloc[0]
        for mode in ("relaxed", "integer", "rounded")
    }
    relaxed, integer, rounded = (table["cost"] for table in tables.values())
    assert relaxed < integer <= rounded + 1e-6
    assert tables["rounded"]["bound"] == pytest.approx(relaxed)
    assert tables["rounded"]["gap"] == pytest.approx((rounded - relaxed) / rounded)
