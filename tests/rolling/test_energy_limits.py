"""Budgets and cyclic or seasonal storage in windows, against PyPSA's solve of the whole period."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa.internals import copy_without_model
from pypsa_prosumer.rolling.energy.plan import needs_plan, plan_energy


def seasons(days=20, hours=3, seed=0):
    """A town whose demand and wind have a day and one cycle of seasons."""
    rng, count = np.random.default_rng(seed), days * 24 // hours
    n = pypsa.Network(snapshots=pd.date_range("2030", periods=count, freq=f"{hours}h"))
    n.snapshot_weightings.loc[:, :] = float(hours)
    day, year = 2 * np.pi * n.snapshots.hour.to_numpy() / 24, 2 * np.pi * np.arange(count) / count
    n.add("Bus", "town")
    n.add("Carrier", ["coal", "gas", "water", "load shedding"], co2_emissions=[0.34, 0.2, 0, 0])
    demand = 100 - 25 * np.cos(day) - 25 * np.cos(year) + rng.normal(0, 4, count)
    n.add("Load", "town", bus="town", p_set=demand)
    weather = pd.Series(rng.normal(0, 1, count)).ewm(halflife=12 / hours).mean().to_numpy()
    n.add("Generator", "wind", bus="town", p_nom=70, p_max_pu=np.clip(0.35 + weather, 0, 1))
    n.add(
        "Generator",
        ["coal", "old coal", "gas", "peaker", "shedding"],
        bus="town",
        carrier=["coal", "coal", "gas", "gas", "load shedding"],
        p_nom=[45, 25, 40, 30, 200],
        marginal_cost=[20, 32, 70, 180, 5000],
        efficiency=[0.4, 0.33, 0.55, 0.35, 1],
    )
    return n


def length(n):
    return n.snapshot_weightings["stores"].sum()


def hydro(n):
    n.add("Generator", "hydro", bus="town", p_nom=40, p_min_pu=0.05, e_sum_max=8 * length(n))


def contract(n):
    n.generators.loc["peaker", "e_sum_min"] = 6 * length(n)


def carbon_cap(n):
    n.add("GlobalConstraint", "cap", sense="<=", constant=45 * length(n))


def fuel_store(n):
    """A limit that counts the level of a Store."""
    n.add("Bus", "mine")
    n.add(
        "Store", "pile", bus="mine", carrier="water", e_nom=30 * length(n), e_initial=25 * length(n)
    )
    n.add("Link", "burner", bus0="mine", bus1="town", p_nom=60, efficiency=0.5, marginal_cost=1)
    limit = {"type": "operational_limit", "carrier_attribute": "water", "sense": "=="}
    n.add("GlobalConstraint", "quota", constant=10 * length(n), **limit)


def reservoir(n, cyclic=True):
    inflow = 10 + 9 * np.cos(2 * np.pi * np.arange(len(n.snapshots)) / len(n.snapshots))
    sizes = {"p_nom": 40, "max_hours": length(n) / 8, "p_min_pu": 0, "standing_loss": 1e-5}
    initial = 0 if cyclic else 2 * length(n)
    n.add(
        "StorageUnit",
        "dam",
        bus="town",
        inflow=inflow,
        cyclic_state_of_charge=cyclic,
        state_of_charge_initial=initial,
        **sizes,
    )


def full_reservoir(n):
    reservoir(n, cyclic=False)


def hydrogen(n):
    n.add("Bus", "cavern")
    n.add("Store", "cavern", bus="cavern", e_nom=4 * length(n), e_cyclic=True)
    n.add("Link", "in", bus0="town", bus1="cavern", p_nom=25, efficiency=0.75)
    n.add("Link", "out", bus0="cavern", bus1="town", p_nom=40, efficiency=0.6)
    battery = {"p_nom": 15, "max_hours": 4, "efficiency_store": 0.9, "standing_loss": 0.001}
    n.add("StorageUnit", "battery", bus="town", cyclic_state_of_charge=True, **battery)


def everything(n):
    for add in (hydro, contract, reservoir, hydrogen):
        add(n)
    n.add("GlobalConstraint", "cap", sense="<=", constant=35 * length(n))


LIMITS = [hydro, contract, carbon_cap, fuel_store, reservoir, full_reservoir, hydrogen, everything]


def roll(n, horizon=24, overlap=16, **options):
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, progress=False, **options)


def at_once(n, **options):
    whole = copy_without_model(n)
    hook = pro.extra_functionality
    status = whole.optimize(extra_functionality=hook, log_to_console=False, **options)
    assert status == ("ok", "optimal")
    return whole


def assert_feasible_as_a_whole(n, whole):
    """The stitched dispatch must meet PyPSA's own rows for the whole period, at its own cost."""
    m = whole.model
    for name, variable in m.variables.items():
        component, attr = name.split("-")
        values = n.c[component].da[attr].sel(name=variable.indexes["name"])
        variable.solution = values.transpose(*variable.dims).fillna(0)
    for name, row in m.constraints.items():
        over = (row.lhs.solution - row.rhs).where(row.labels != -1, 0)
        missed = abs(over).where(row.sign == "=", over.where(row.sign == "<=", -over))
        assert float(missed.max()) < 1e-5, name
    assert float(m.objective.expression.solution) == pytest.approx(n.objective, rel=1e-9)


@pytest.mark.parametrize(
    "add", [pytest.param(k, marks=[] if k is everything else pytest.mark.slow) for k in LIMITS]
)
@pytest.mark.either_stack
def test_windows_keep_the_limits_at_the_cost_of_one_solve(add):
    n = seasons()
    add(n)
    whole, static = at_once(n), n.stores.copy()
    windows = roll(n)
    assert_feasible_as_a_whole(n, whole)
    assert n.objective == pytest.approx(whole.objective, rel=1e-6)
    assert windows["cost"].sum() == pytest.approx(n.objective)
    assert n.global_constraints["mu"].tolist() == pytest.approx(
        whole.global_constraints["mu"].tolist()
    )
    assert n.stores[["e_cyclic", "e_initial"]].equals(static[["e_cyclic", "e_initial"]])

    roll(n, energy_plan=plan_energy(n, step=2))
    assert_feasible_as_a_whole(n, whole)
    assert n.objective == pytest.approx(whole.objective, rel=5e-3)


@pytest.mark.slow
@pytest.mark.either_stack
def test_blocks_of_a_cut_network_continue_one_plan():
    n = seasons(days=9)
    everything(n)
    whole, plan = at_once(n), plan_energy(n, step=2)
    early = n.copy(snapshots=n.snapshots[:48])
    cost = roll(early, stop=n.snapshots[32], energy_plan=plan)["cost"].sum()
    late = n.copy(snapshots=n.snapshots[31:])
    for c in early.components:
        for attr, table in c.dynamic.items():
            if not table.empty and not str(c.defaults["status"].get(attr)).startswith("Input"):
                late.c[c.name].dynamic[attr] = table.iloc[31:32].reindex(late.snapshots)
    cost += roll(late, start=n.snapshots[32], energy_plan=plan)["cost"].sum()
    roll(n, energy_plan=plan)
    assert cost == pytest.approx(n.objective, rel=1e-4)
    assert cost == pytest.approx(whole.objective, rel=5e-3)
    assert late.global_constraints_t["used"]["cap"].iloc[-1] == pytest.approx(35 * length(n))
    assert late.stores_t.e["cavern"].iloc[-1] == pytest.approx(n.stores_t.e["cavern"].iloc[-1])


def test_a_committed_station_keeps_its_budget_beside_homes_and_reserve():
    n = seasons(days=6)
    n.buses["region"] = "all"
    station = {"committable": True, "units": 4, "p_min_pu": 0.4, "start_up_cost": 200}
    n.add("Generator", "hydro", bus="town", p_nom=40, e_sum_max=8 * length(n), **station)
    sun = np.maximum(-np.cos(2 * np.pi * n.snapshots.hour.to_numpy() / 24), 0)
    homes = {"demand": 5, "pv_p_nom": 15, "pv_p_max_pu": sun, "battery_p_nom": 3}
    n.add("ProsumerAggregator", "homes", bus="town", battery_e_nom=12, **homes)

    def market(n, snapshots):
        pro.extra_functionality(n, snapshots)
        pro.add_spinning_reserve(n, snapshots, 0.02, shortfall_price=100)

    plan = plan_energy(n, extra_functionality=market, step=2)
    options = {"extra_functionality": market, "commitment": "rounded", "reuse_model": True}
    windows = roll(n, energy_plan=plan, **options)
    used = 3 * n.generators_t.p["hydro"].cumsum()
    assert 0.98 * 8 * length(n) < used.iloc[-1] <= 8 * length(n) + 1e-6
    assert n.generators_t["e_sum_max_used"]["hydro"].tolist() == pytest.approx(used.tolist())
    starts = 200 * n.generators_t.start_up["hydro"].sum()
    paid = 3 * (n.generators_t.p @ n.generators["marginal_cost"]).sum() + starts
    assert n.objective == pytest.approx(paid + 100 * windows["reserve_shortfall"].sum())
    assert windows["objective"].iloc[-1] == pytest.approx(windows["cost"].iloc[-1])


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["periods", "scenarios", "linopy"])
@pytest.mark.either_stack
def test_periods_scenarios_and_solves_through_linopy(shape):
    n, options = seasons(days=2), {}
    if shape == "periods":
        n.set_investment_periods([2030, 2040])
        n.investment_period_weightings["objective"] = [1.0, 0.6]
        options = {"multi_investment_periods": True}
    hydro(n)
    hydrogen(n)
    n.add("GlobalConstraint", "cap", sense="<=", constant=40 * length(n))
    if shape == "periods":
        n.stores["e_cyclic_per_period"] = True
        n.global_constraints.loc["cap", ["investment_period", "constant"]] = 2040, 20 * length(n)
    if shape == "scenarios":
        n.set_scenarios({"wet": 0.3, "dry": 0.7})
        n.generators.loc[("dry", "hydro"), "e_sum_max"] *= 0.6
    whole = at_once(n, **options)
    roll(n, 12, 4, **options, **({"io_api": "direct"} if shape == "linopy" else {}))
    assert n.objective == pytest.approx(whole.objective, rel=1e-6)
    energy = (3 * n.generators_t.p.sum()).reindex(n.generators.index)
    assert (energy <= n.generators["e_sum_max"] + 1e-6).all()


def test_only_storage_that_lasts_for_days_is_planned_unasked():
    n = seasons(days=4)
    n.add("StorageUnit", "battery", bus="town", p_nom=10, max_hours=8)
    n.add("Store", "tank", bus="town", e_nom=500)
    assert not needs_plan(n)
    n.stores["e_nom"] = 50_000.0
    assert needs_plan(n)


def test_a_budget_that_cannot_be_met_is_found_before_any_window():
    n = seasons(days=4)
    n.add("Generator", "hydro", bus="town", p_nom=40, p_min_pu=0.5, e_sum_max=10)
    with pytest.raises(pro.SolveError, match="whole period.*infeasible.*e_sum_max"):
        roll(n)
    assert n.generators_t.p.empty


def test_a_plan_of_other_snapshots_is_refused():
    n = seasons(days=4)
    hydro(n)
    plan = plan_energy(n, snapshots=n.snapshots[:28])
    with pytest.raises(pro.InputError, match="energy_plan does not cover.*plan_energy"):
        roll(n, energy_plan=plan)
