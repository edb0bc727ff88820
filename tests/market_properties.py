"""Properties that hold on any network, and so need no reference.

    python tests/market_properties.py FIRST_SEED SEEDS ISLANDS

tries one property for each seed, on that many networks at once, and prints a line for each.
"""

import gc
import logging
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from random_markets import Market

import pypsa_prosumer as pro

EXACT = {"mip_rel_gap": 0.0, "log_to_console": False, "time_limit": 30.0}
# What a stitched dispatch hands to the model of the whole horizon.
HELD = ("p", "status", "state_of_charge", "e", "p_store", "p_dispatch", "p_import")


class Undecided(Exception):
    """There is nothing to compare: PyPSA cannot build the network, or HiGHS finds no optimum."""


def cost(n, market, hook=pro.extra_functionality):
    try:
        n.optimize.create_model(include_objective_constant=False, **market.options)
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)
        raise Undecided(
            f"PyPSA: {error!r} in {[f.name for f in last if 'define' in f.name]}"
        ) from error
    return solved(n, hook)


def solved(n, hook):
    try:
        _, condition = n.optimize.solve_model(hook, **EXACT)
    except pro.SolveError as error:
        raise Undecided(error) if "solver ended" in str(error) else error from None
    if condition != "optimal":
        raise Undecided(condition)
    return n.objective


def rolled(n, market, horizon, overlap, hook, **more):
    options = market.options | EXACT | more | {"extra_functionality": hook, "progress": False}
    try:
        table = pro.optimize_with_rolling_horizon(n, horizon, overlap, **options)
    except pro.SolveError as error:
        raise Undecided(error) if "solver reports" in str(error) else error from None
    if (table["status"] != "optimal").any():
        raise Undecided("time_limit")
    return n.objective


def assert_same(a, b):
    assert a == pytest.approx(b, rel=1e-7), f"{a} is not {b}"


def market_hook(market, may_lose=True):
    """Return the hook, at times with reserve from all that can give it, and with losses."""
    reserve = market.chance(0.5)
    losses = "transmission_losses" not in market.options and market.chance(0.3) and may_lose
    rows = [attrs for _, _, attrs in market.rows if attrs.get("active", True)]
    carriers = {attrs.get("carrier") for attrs in rows} & {
        "coal",
        "gas",
        "hydro",
        "battery",
        "link",
    }

    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        if reserve and carriers:
            pro.add_spinning_reserve(n, snapshots, 0.3, carriers=carriers, shortfall_price=150)
        if losses:
            pro.add_losses(n, snapshots, 0.04)

    return hook


def without_aggregators_it_is_plain_pypsa(seed, islands):
    market = Market(seed, islands, plain=True)
    plain, hooked = market.network(), market.network()
    assert_same(cost(plain, market, None), cost(hooked, market))
    if not market.integers:
        prices = [n.c.buses.dynamic["marginal_price"] for n in (plain, hooked)]
        pd.testing.assert_frame_equal(*prices)


def a_bare_aggregator_is_a_load(seed, islands):
    market = Market(seed, islands)
    hook = market_hook(market)
    homes = {market.pick(*buses): market.varying(5, 60) for buses in market.islands}
    costs = []
    for component, attr in (("Load", "p_set"), ("ProsumerAggregator", "demand")):
        rows = [(component, bus, {"bus": bus, attr: p}) for bus, p in homes.items()]
        costs.append(cost(market.network(market.rows + rows), market, hook))
    assert_same(*costs)


def prosumers_may_follow_the_model(seed, islands):
    market = Market(seed, islands)
    market.scenarios = False
    loads = [name for k, name, attrs in market.rows if k == "Load" and "sign" not in attrs]
    attrs = {"pv_p_nom": 30.0, "battery_p_nom": 5, "battery_e_nom": 10, "demand_is_net": True}
    before, after = market.network(), market.network()
    attrs["pv_p_max_pu"] = pd.Series(market.series(0, 1), before.snapshots)
    pro.split_loads(before, loads, share=0.3, **attrs)
    expected = cost(before, market)
    after.optimize.create_model(include_objective_constant=False, **market.options)
    pro.split_loads(after, loads, share=0.3, **attrs)
    assert_same(solved(after, pro.extra_functionality), expected)


def one_window_is_optimize(seed, islands):
    market = Market(seed, islands)
    market.add_homes()
    hook, n = market_hook(market), market.network()
    assert_same(cost(market.network(), market, hook), rolled(n, market, len(n.snapshots), 0, hook))


def totals_cost_what_single_homes_do(seed, islands):
    market = Market(seed, islands, divisible=True)
    market.add_many_homes()
    # Only the full model can import and export at once, to get rid of surplus as losses.
    hook, n = market_hook(market, may_lose=False), market.network()
    if market.quadratic or market.curves:
        raise Undecided("totals need a plain linear programme")
    found = rolled(n, market, len(n.snapshots), 0, hook, totals=True, totals_gap=1e-9)
    assert_same(found, cost(market.network(), market, hook))


def windows_keep_energy_limits(seed, islands):
    windows_join_to_a_feasible_whole(seed, islands, budgets=True)


def windows_join_to_a_feasible_whole(seed, islands, budgets=False):
    market = Market(seed, islands, divisible=True, budgets=budgets)
    market.add_homes()
    hook, n, whole = market_hook(market), market.network(), market.network()
    # The optimum of each window is not that of the horizon, so the operator may do the same.
    whole.c.prosumer_aggregators.static["behaviour"] = "central"
    best = cost(whole, market, hook)

    reuse = market.chance(0.6) and not market.curves
    horizon = market.whole(2, 4) if reuse else market.whole(3, 5)
    overlap = market.whole(0, horizon - 1 if reuse else horizon - 3)
    how = {"reuse_model": reuse, "commitment": market.pick("integer", "rounded")}
    found = rolled(n, market, horizon, overlap, hook, **how)
    assert found >= best * (1 - 1e-7), f"{found} is below {best}"

    for name, variable in whole.model.variables.items():
        component, _, attr = name.partition("-")
        if attr in HELD:
            result = n.c[component].da[attr].sel(name=variable.indexes["name"])
            value = variable.labels.copy(data=result.transpose(*variable.dims).fillna(0).values)
            for sign, slack in ((">=", -1e-5), ("<=", 1e-5)):
                held = variable.to_linexpr(), sign, value + slack, f"held {name} {sign}"
                whole.model.add_constraints(*held, mask=variable.labels != -1)
    assert whole.model.solve(**EXACT) == ("ok", "optimal"), "the stitched dispatch is infeasible"
    at_results = whole.model.objective.value
    assert at_results == pytest.approx(found, rel=1e-5), f"{found} is not {at_results}"


def names_order_and_files_change_nothing(seed, islands):
    market = Market(seed, islands)
    market.add_homes()
    hook = market_hook(market)

    def renamed(name):
        return f"{name[::-1]} é"

    rows = [
        (
            component,
            renamed(name),
            {k: renamed(v) if k[:3] == "bus" else v for k, v in attrs.items()},
        )
        for component, name, attrs in market.rows
    ]
    other = market.network([rows[k] for k in market.rng.permutation(len(rows))])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "n.nc" if market.scenarios or market.chance(0.6) else Path(folder)
        (other.export_to_netcdf if path.suffix else other.export_to_csv_folder)(path)
        other = pypsa.Network(path)
    assert_same(cost(market.network(), market, hook), cost(other, market, hook))


PROPERTIES = [
    without_aggregators_it_is_plain_pypsa,
    a_bare_aggregator_is_a_load,
    prosumers_may_follow_the_model,
    one_window_is_optimize,
    windows_join_to_a_feasible_whole,
    names_order_and_files_change_nothing,
]


def property_of(seed):
    """Return the seed's property. The rolling horizon has most to go wrong, so it gets two."""
    twice = windows_join_to_a_feasible_whole
    return [*PROPERTIES, twice, totals_cost_what_single_homes_do, windows_keep_energy_limits][
        seed % 9
    ]


def main(first, seeds, islands):
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)
    for seed in range(first, first + seeds):
        try:
            property_of(seed)(seed, islands)
            outcome = "holds"
        except Undecided as error:
            outcome = f"undecided: {error}"
        except Exception as error:
            place = [f"{f.name}:{f.lineno}" for f in traceback.extract_tb(error.__traceback__)]
            outcome = f"FAILS {error!r:.300} in {place[-4:]}"
        print("seed", seed, islands, property_of(seed).__name__, *outcome.split(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
