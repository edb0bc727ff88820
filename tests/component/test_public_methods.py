"""Every public method of `Network` and its accessors is tried, or listed as unaffected."""

import inspect
import logging
import pickle
import re
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, STORE, solve

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa.internals import drop_model
from pypsa_prosumer.component.aggregators import CHARGE, TYPES

ACCESSORS = ["optimize", "cluster", "statistics", "plot"]
ACCESSORS += ["optimize.expressions", "cluster.spatial", "cluster.temporal"]
UNAFFECTED = {
    "they read only buses and branches": """adjacency_matrix branches bus_carrier_unit
        calculate_dependent_values controllable_branches cycle_matrix determine_network_topology
        graph incidence_matrix passive_branches to_crs statistics.transmission statistics.prices
        optimize.expressions.transmission cluster.busmap_by_greedy_modularity
        cluster.busmap_by_hac cluster.busmap_by_kmeans cluster.spatial.busmap_by_greedy_modularity
        cluster.spatial.busmap_by_hac cluster.spatial.busmap_by_kmeans""",
    "they find a busmap and hand it to get_clustering_from_busmap": """
        cluster.cluster_spatially_by_greedy_modularity cluster.cluster_spatially_by_hac
        cluster.cluster_spatially_by_kmeans cluster.spatial.cluster_by_greedy_modularity
        cluster.spatial.cluster_by_hac cluster.spatial.cluster_by_kmeans""",
    "they share their work with a method that is tried": """cluster.temporal.segment
        cluster.temporal.get_resample_result cluster.temporal.get_from_snapshot_map_result""",
    "they are old names of methods that are tried": """component df dynamic pnl static
        iterate_components cluster.cluster_by_busmap cluster.get_clustering_from_busmap""",
    "they read formats that hold no prosumers": """import_from_pandapower_net
        import_from_pypower_ppc""",
    "they draw buses and branches": "explore plot.explore plot.iplot consistency_check_plots",
    "they take PyPSA's own variables by name": """optimize.build_linexpr_from_weights
        optimize.project_solved""",
    "only a collection has it": "get_network",
}
# These have tests of their own in this folder.
ELSEWHERE = """add consistency_check copy equals get_scenario get_switchable_as_dense lpf pf remove
    rename_component_names sanitize set_investment_periods set_scenarios set_snapshots merge
    slice_network export_to_csv_folder export_to_excel export_to_netcdf export_to_hdf5
    import_from_excel import_from_csv_folder import_from_netcdf import_from_hdf5
    optimize.assign_solution optimize.create_model optimize.solve_model
    optimize.fix_optimal_capacities optimize.fix_optimal_dispatch optimize.optimize_mga
    optimize.optimize_and_run_non_linear_powerflow optimize.optimize_mga_in_direction
    optimize.optimize_mga_in_multiple_directions optimize.optimize_security_constrained
    optimize.optimize_transmission_expansion_iteratively optimize.optimize_with_rolling_horizon
    optimize.assign_duals optimize.post_processing optimize.add_load_shedding set_risk_preference
    cluster.spatial.cluster_by_busmap cluster.spatial.get_clustering_from_busmap
    cluster.temporal.resample cluster.temporal.downsample cluster.temporal.from_snapshot_map
    cluster.temporal.get_downsample_result cluster.temporal.get_segment_result
    lpf_contingency plot.map""".split()  # noqa: SIM905
BY_COMPONENT = {
    "get_active_assets": lambda f, k, names: f(k).index.equals(names) and f(k).all(),
    "get_committable_i": lambda f, k, names: f(k).empty,
    "get_extendable_i": lambda f, k, names: f(k).empty,
    "get_non_extendable_i": lambda f, k, names: set(f(k)) <= set(names),
    "get_switchable_as_iter": lambda f, k, names: (
        k != CHARGE or [row.iloc[0] for row in f(k, "window", f.__self__.snapshots)] == WINDOW
    ),
}
# What the homes invest is no cost of the system, so these have no row for them.
WITHOUT_HOMES = ["capex", "expanded_capex", "installed_capex", "fom", "overnight_cost"]
STATISTICS = ["capacity_factor", "curtailment", "energy_balance", "expanded_capacity"]
STATISTICS += ["installed_capacity", "market_value", "opex", "optimal_capacity", "revenue"]
STATISTICS += ["supply", "system_cost", "withdrawal"]
EXPRESSIONS = ["capacity", "capex", "curtailment", "energy_balance", "operation", "opex"]
EXPRESSIONS += ["supply", "withdrawal"]
WINDOW = [0, 0, 1, 1]


def test_every_public_method_is_tried_or_listed_as_unaffected():
    n, found = pypsa.Network(), set()
    for path in ["", *ACCESSORS]:
        owner = type(attrgetter(path)(n) if path else n)
        for name in dir(owner):
            member = inspect.getattr_static(owner, name)
            if not name.startswith("_") and not isinstance(member, property):
                found.add(f"{path}.{name}".lstrip("."))
    assert {name for name in vars(n) if not name.startswith("_")} <= set(ACCESSORS)
    tried = {*ELSEWHERE, *BY_COMPONENT, *(f"optimize.expressions.{k}" for k in EXPRESSIONS)}
    tried |= {f"statistics.{name}" for name in (*STATISTICS, *WITHOUT_HOMES)}
    assert sorted(found - tried - set(" ".join(UNAFFECTED.values()).split())) == []

    here = Path(__file__)
    source = "".join(p.read_text() for p in here.parent.glob("test_*.py") if p != here)
    source += here.read_text().partition("\ndef town")[2]
    used = set(re.findall(r"\w+", source))
    assert [name for name in ELSEWHERE if name.rpartition(".")[2] not in used] == []


def town(names=("buyers", "sellers")):
    """Two buses, with every component and with each of their inputs that can vary as a series."""
    buyers, sellers = names
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01 06:00", periods=4, freq="4h"))
    n.snapshot_weightings *= 4
    n.meta = {"network_timezone": "UTC+10:00", "stamps": "start"}
    n.add("Carrier", ["AC", "coal", "homes"], color=["gray", "black", "red"])
    n.add("Bus", ["city", "farm"], v_nom=66, x=[0, 1], region=["A", "B"])
    n.add("Line", ["tie", "spare"], bus0="city", bus1="farm", x=2, r=0.2, s_nom=100, length=1)
    plant = {"p_nom": 100, "p_min_pu": 0.1, "marginal_cost": 30, "carrier": "coal"}
    n.add("Generator", "coal", bus="city", **plant)
    n.add("Load", "works", bus="city", p_set=12, carrier="homes")
    home = {"demand": 2, "pv_p_max_pu": [0, 1, 0.5, 0], "efficiency_store": 0.9, "carrier": "homes"}
    buys = {"pv_p_nom_extendable": True, "pv_capital_cost": 5, "timezone": "Australia/Perth"}
    n.add(AGG, buyers, bus="city", **home | buys)
    sells = {"export_p_nom": 30, "export_tariff": 0.5, "backstop_price": 70}
    sells |= {"battery_p_nom": 1, "battery_e_nom": 2, "fixed_charge": [1, 1, 2, 2]}
    sells |= {"state_of_charge_min_pu": [0, 0, 0.5, 0], "state_of_charge_max_pu": [1, 0.9, 1, 1]}
    sells |= {"battery_p_set": [0, np.nan, np.nan, np.nan], "export_p_max_pu": [np.inf, 2, 2, 2]}
    n.add(AGG, sellers, bus="farm", pv_p_nom=20, **home | sells)
    tank = {"p_nom": 3, "e_nom": 9, "outflow": [0.1, 0, 0, 1], "carrier": "homes"}
    n.add(STORE, sellers, aggregator=sellers, state_of_charge_max_pu=[1, 1, 1, 0.5], **tank)
    peak = {"measure": "peak", "period": "day", "window": WINDOW, "price": 3, "threshold": 0.1}
    n.add(CHARGE, sellers, aggregator=sellers, **peak)
    return n


@pytest.fixture(scope="module")
def solved():
    n = solve(town())
    drop_model(n, None)
    return n


def assert_same(n, other):
    loose = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
    for kind in TYPES:
        a, b = n.c[kind.name], other.c[kind.name]
        assert not a.static.empty
        pd.testing.assert_frame_equal(a.static, b.static, check_like=True, **loose)
        assert a.dynamic.keys() == b.dynamic.keys()
        for attr, table in a.dynamic.items():
            theirs = b.dynamic[attr].reindex(columns=table.columns)
            assert theirs.to_numpy() == pytest.approx(table.to_numpy(), nan_ok=True), attr
    assert n.meta == other.meta


@pytest.mark.parametrize("method", BY_COMPONENT)
def test_methods_that_take_a_component(solved, method):
    for kind in TYPES:
        assert BY_COMPONENT[method](getattr(solved, method), kind.name, solved.c[kind.name].names)


def test_statistics(solved):
    for name in (*STATISTICS, *WITHOUT_HOMES):
        components = set(getattr(solved.statistics, name)().index.get_level_values(0))
        assert components.isdisjoint([STORE, CHARGE])
        assert (AGG in components) == (name in STATISTICS), name
    assert solved.statistics.system_cost().sum() == pytest.approx(solved.objective)
    assert solved.statistics.expanded_capacity()[AGG].sum() == pytest.approx(2)


@pytest.mark.slow
def test_expressions_agree_with_the_statistics():
    n = town()
    n.optimize.add_load_shedding()
    n.optimize.create_model()
    pro.extra_functionality(n, n.snapshots)
    stated = {name: getattr(n.optimize.expressions, name)() for name in EXPRESSIONS}
    n.model.solve(log_to_console=False)
    n.optimize.assign_solution()
    n.optimize.assign_duals()
    n.optimize.post_processing()
    assert stated["energy_balance"].solution.sum().item() == pytest.approx(0, abs=1e-5)
    of_plant = n.statistics.opex()["Generator"].sum()  # the expression has no backstop
    assert stated["opex"].solution.sum().item() == pytest.approx(of_plant)
    plain = pro.to_native(n)
    plain.optimize()
    assert plain.objective == pytest.approx(of_plant)


FILES = {
    "n.nc": ("export_to_netcdf", "import_from_netcdf", {}),
    "csv": ("export_to_csv_folder", "import_from_csv_folder", {}),
    "n.xlsx": ("export_to_excel", "import_from_excel", {"engine": "openpyxl"}),
    "n.h5": ("export_to_hdf5", "import_from_hdf5", {}),
}


def through(n, path):
    write, read, options = FILES[path.name]
    if path.suffix == ".h5":
        pytest.importorskip("tables")
    getattr(n, write)(path)
    getattr(found := pypsa.Network(), read)(path, **options)
    return found


@pytest.mark.parametrize("file", FILES)
def test_files_keep_names_that_look_like_numbers(solved, file, tmp_path):
    n = solved.copy()
    n.meta["transfer_limits"] = [{"source": "A", "target": "B", "forward": 50}]
    n.rename_component_names(AGG, buyers="007", sellers="2000.10")
    n.rename_component_names(STORE, sellers="NA")
    n.rename_component_names(CHARGE, sellers="=1+1")
    found = through(n, tmp_path / file)
    assert_same(n, found)
    assert pro.bills(found).to_numpy() == pytest.approx(pro.bills(solved).to_numpy(), nan_ok=True)
    if file == "n.xlsx":
        book = openpyxl.load_workbook(tmp_path / file)
        assert not any(c.data_type == "f" for s in book for row in s.iter_rows() for c in row)
        assert max(map(len, book.sheetnames)) <= 31


def test_an_aggregator_stays_at_a_bus_that_pypsa_renames(tmp_path):
    n = pypsa.Network()
    n.add("Bus", ["007", "1.50"])
    n.add(AGG, "homes", bus="007")
    found = through(n, tmp_path / "csv")
    assert found.c[AGG].static["bus"].item() == found.c.buses.names[0]


def test_slices_merges_and_clusters_take_stores_charges_and_the_clock_along():
    n = town()
    n.meta["transfer_limits"] = [{"source": "A", "target": "B", "forward": 50}]
    city, farm = n.slice_network("city"), n.slice_network("farm")
    assert [len(city.c[kind.name].static) for kind in TYPES] == [1, 0, 0]
    assert_same(town(), city.merge(farm, components_to_skip=["Carrier"]))
    busmap = n.c.buses.names.to_series()
    assert_same(n, n.cluster.spatial.get_clustering_from_busmap(busmap).n)
    farm.meta["network_timezone"] = "UTC"
    with pytest.raises(pro.InputError, match="network_timezone.*one clock"):
        city.merge(farm, components_to_skip=["Carrier"])


def test_pickles_gain_the_components_and_attributes_that_they_lack():
    n, old = town(), town()
    n.remove(STORE, "sellers")
    assert pickle.loads(pickle.dumps(n)).c[STORE].static.empty

    c, later = old.c[AGG], ["battery_grid_charging", "battery_marginal_cost", "import_spot_factor"]
    c.static = c.static.drop(columns=later)
    del c.dynamic["spot_price"]
    object.__setattr__(c, "ctype", replace(c.ctype, defaults=c.defaults.drop(later)))
    found = pickle.loads(pickle.dumps(old))
    assert_same(town(), found)
    assert found.c[AGG].static.dtypes.equals(n.c[AGG].static.dtypes)


def test_fixed_capacities_stay_when_demand_doubles():
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=99, marginal_cost=10)
    buys = {"pv_p_nom_extendable": True, "battery_e_nom_extendable": True, "import_tariff": 100}
    costs = {"pv_capital_cost": 10, "battery_capital_cost": 10, "battery_max_hours": 0.5}
    n.add(AGG, "homes", bus="town", demand=5, pv_p_max_pu=[1, 0], **buys | costs)
    solve(n).optimize.fix_optimal_capacities()
    static = n.c[AGG].static
    static["demand"] *= 2
    sizes = solve(n).c[AGG].static.loc["homes", ["pv_p_nom_opt", "battery_e_nom_opt"]]
    assert [*sizes, static.at["homes", "battery_p_nom"]] == pytest.approx([10, 5, 10])
    assert n.objective == pytest.approx(100)


def test_pypsas_checks_flows_and_map(solved, caplog):
    n = solved.copy()
    with caplog.at_level(logging.WARNING):
        n.consistency_check(check_dtypes=True, strict=["all"])
    assert caplog.text == ""
    n.sanitize()
    assert_same(solved, n)
    flows = n.lpf_contingency(n.snapshots[0], [("Line", "spare")])
    assert flows.iloc[:, 1]["Line", "tie"] == pytest.approx(n.c[AGG].dynamic.p["sellers"].iloc[0])
    sizes = n.statistics.withdrawal(groupby=["bus", "carrier"], components=[AGG, "Load"])
    assert n.plot.map(bus_size=sizes.groupby(["bus", "carrier"]).sum() / 1e4, geomap=False)
    assert pro.to_native(n).c[CHARGE].static.empty


@pytest.mark.slow
def test_periods_and_scenarios_keep_the_charges(solved):
    n = town()
    n.set_investment_periods([2030, 2040])
    n.consistency_check(strict=["prosumer_charges"])
    solve(n, multi_investment_periods=True)
    assert n.objective == pytest.approx(2 * solved.objective)
    n = town()
    n.set_scenarios(["a", "b"])
    assert_same(town(), n.get_scenario("a"))
    assert solve(n).objective == pytest.approx(solved.objective)
    n.set_risk_preference(0.5, 0.5)
    with pytest.raises(pro.InputError, match="'sellers'.*backstop_price.*risk"):
        solve(n)
