"""Stores, limits, charges and sizes in a table of prosumers."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer import InputError, add_prosumers
from pypsa_prosumer.io import input_files

DAY = pd.date_range("2030-01-13", periods=24, freq="h", name="time")
pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]


def network(snapshots=DAY, standard_types=False):
    n = pypsa.Network(snapshots=snapshots, ignore_standard_types=not standard_types)
    n.add("Bus", "NSW")
    return n


def case_with_a_dear_last_hour():
    n = network(DAY[:4])
    n.add("Load", "city", bus="NSW", p_set=[50, 50, 50, 100])
    n.add("Generator", ["cheap", "dear"], bus="NSW", p_nom=[80, 1000], marginal_cost=[10, 100])
    return n


@pytest.fixture
def write(tmp_path):
    def write(text, **files):
        for name, content in {"prosumers": text, **files}.items():
            if not isinstance(content, str):
                content = pd.DataFrame(content, DAY[:4]).to_csv()
            (tmp_path / f"{name.replace('__', '-')}.csv").write_text(content)
        return tmp_path / "prosumers.csv"

    return write


def assert_same_stores(found, expected):
    a, b = found.c.prosumer_stores, expected.c.prosumer_stores
    pd.testing.assert_frame_equal(a.static, b.static, check_like=True)
    for attr in ("outflow", "p_min_pu", "p_max_pu", "efficiency_store", "state_of_charge_min_pu"):
        values = (
            n.get_switchable_as_dense("ProsumerStore", attr)[b.names] for n in (found, expected)
        )
        np.testing.assert_allclose(*values)


def test_limits_charges_and_sizes_take_their_units(write):
    columns = {
        "homes": ("1000", None),
        "import_p_nom (kW)": ("14", 14),
        "demand_charge ($/kW/month)": ("12", 12_000),
        "backstop_price (c/kWh)": ("20", 200),
        "pv_p_max_pu": ("0.5", 0.5),
        "pv_p_nom_extendable": ("yes", True),
        "pv_p_nom_max (kWp)": ("10", 10),
        "pv_capital_cost ($/kW)": ("90", 90_000),
        "battery_e_nom_max": ("inf", np.inf),
        "battery_capital_cost (EUR/kWh)": ("70", 70_000),
        "battery_max_hours (h)": ("2.5", 2.5),
    }
    cells = ",".join(cell for cell, _ in columns.values())
    add_prosumers(n := network(), write(f"bus,{','.join(columns)}\nNSW,{cells}"))
    found = n.c.prosumer_aggregators.static.iloc[0]
    expected = {name.split()[0]: value for name, (_, value) in columns.items() if value}
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_series_of_the_new_inputs(write):
    path = write("", limits={"limit (kW)": [5, np.inf, 5, 5], "driving (kWh)": 3}).parent
    limit = pro.read_series(path / "limits.csv#limit", DAY[:4], attribute="import_p_nom")
    assert limit.tolist() == [0.005, np.inf, 0.005, 0.005]
    assert pro.read_series(path / "limits.csv#driving", DAY[:4], attribute="outflow").sum() == 0.012


def test_cars_and_tanks_are_those_of_the_functions(write):
    path = write(
        "name,bus,homes,cars,ev_charger_kw,ev_at_home,ev_efficiency (%),tanks,hot_water_cop,"
        "hot_water_drawn_at,hot_water_kwh_per_day\n"
        'a,NSW,1000,0.4,11,17:30 to 8,95,1,3.5,"6-9, 18-21",8\nb,NSW,1,200,7400 W,,,0,,,\n'
        "c,NSW,1,300,3.6,,,,,,"
    )
    add_prosumers(n := network(), path)
    by_call = network()
    by_call.add("ProsumerAggregator", ["a", "b", "c"], bus="NSW")
    pro.add_evs(by_call, "a", cars=400, charger_kw=11, at_home=(17.5, 8), efficiency=0.95)
    pro.add_evs(by_call, ["b", "c"], cars={"b": 200, "c": 300}, charger_kw={"b": 7.4, "c": 3.6})
    pro.add_hot_water(by_call, "a", homes=1000, cop=3.5, drawn_at=[(6, 9), (18, 21)], kwh_per_day=8)
    assert_same_stores(n, by_call)
    assert {"EV", "hot water"} <= set(n.c.carriers.names)


def test_table_of_stores_solves_to_the_known_answer(write, tmp_path):
    n = case_with_a_dear_last_hour()
    path = write(
        "name,bus,demand,pv_p_nom,pv_p_max_pu\nsuburb,NSW,10,20,sun.csv",
        sun={"pv": [0, 1, 0, 0]},
        prosumers__stores="name,aggregator,homes,p_nom (kW),e_nom (kWh),outflow (kW)\n"
        "cars,suburb,1000,20,30,trips.csv",
        prosumers__stores__p_min_pu={"cars": [-1, -1, -1, 0]},
        trips={"driving": [0, 0, 0, 25]},
    )
    add_prosumers(n, path)
    assert set(input_files(path)) == set(tmp_path.iterdir())
    n.optimize(extra_functionality=pro.extra_functionality)
    assert n.objective == pytest.approx(5650)


def test_stores_in_a_sheet_and_as_pypsa_exports_them(tmp_path):
    source = network(standard_types=True)
    source.add("ProsumerAggregator", "a", bus="NSW")
    pro.add_evs(source, cars=100)
    source.export_to_csv_folder(tmp_path / "folder")
    add_prosumers(n := network(), tmp_path / "folder" / "prosumer_aggregators.csv")
    assert_same_stores(n, source)

    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        rows = {"aggregator": ["a", "b"], "carrier": "tank", "e_nom": [2, 3]}
        pd.DataFrame(rows).to_excel(book, sheet_name="Stores", index=False)
        pd.DataFrame({"bus": ["NSW"]}, ["b"]).to_excel(book, sheet_name="Sheet1")
    add_prosumers(n, tmp_path / "book.xlsx")
    assert n.c.prosumer_stores.static["e_nom"].to_dict() == {"a EVs": 5, "a tank": 2, "b tank": 3}


@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        ("bus,ev_charger_kw\nNSW,7", "", "row 2: it has ev_charger_kw and no cars"),
        (
            "bus,cars,ev_at_home\nNSW,1,18-Jul",
            "",
            "row 2, column 'ev_at_home'.*not hours of the day",
        ),
        ("bus,cars\nNSW,-1", "", "row 2: its cars cannot be added"),
        ("bus,cars,ev_kwh_per_day\nNSW,1,400", "", "row 2: its cars cannot be added"),
        ("bus,pv_p_nom_extendable\nNSW,true", "", "row 2: its PV would run at full power"),
        ("bus,demand_charge (c/kW/day)\nNSW,30", "", "looks like a unit, but is not understood"),
        ("name,bus\na,NSW", "aggregator\nb", "stores.csv, row 2.*'b' is not an aggregator"),
        ("name,bus\na,NSW", "name,e_nom\ns,1", "stores.csv: there is no column 'aggregator'"),
        ("name,bus\na,NSW", "aggregator,e_nom\na,-1", "(?s)stores.csv, row 2: .*e_nom"),
        ("name,bus\na,NSW", "aggregator,e_nom,outflow\na,1,5", "stores.csv, row 2: .*'a store'"),
    ],
)
def test_faults_are_named_and_change_nothing(write, table, rows, message):
    n = network()
    with pytest.raises(InputError, match=message):
        add_prosumers(n, write(table, **({"prosumers__stores": rows} if rows else {})))
    assert n.c.prosumer_aggregators.static.empty
    assert n.c.prosumer_stores.static.empty
    assert n.c.carriers.static.empty


@pytest.mark.parametrize("is_net", [False, True])
def test_table_on_a_network_whose_model_is_built(write, is_net):
    n = network(DAY[:2])
    n.add("Load", "city", bus="NSW", p_set=100)
    n.add("Generator", ["coal", "gas"], bus="NSW", p_nom=200, marginal_cost=10)
    model = n.optimize.create_model()
    model.add_constraints(model["Generator-p"].sel(name="coal") == 40, name="own")
    table = "load,share,pv_p_nom,pv_p_max_pu\ncity,0.3," + ("20,0.5" if is_net else "0,0")
    add_prosumers(n, write(table), demand_is_net=is_net)
    n.optimize.solve_model(extra_functionality=pro.extra_functionality)
    assert n.objective == pytest.approx(2000)
    assert n.c.generators.dynamic["p"]["coal"].tolist() == pytest.approx([40, 40])


def test_new_attributes_follow_from_the_attribute_tables(write):
    path = write(
        "name,bus,homes,timezone,fixed_charge (c/day),battery_grid_charging,battery_p_nom (kW),"
        "battery_e_nom (kWh),battery_marginal_cost (c/kWh),export_p_max_pu,battery_p_set,"
        "state_of_charge_max_pu (%)\n"
        "a,NSW,1000,australia/sydney,110,no,5,10,3,day.csv#limit,day.csv#set,day.csv#full",
        day={"limit": [np.inf, 0.5, 0.5, 1], "set (kW)": [np.nan, 0, np.nan, np.nan], "full": 90},
        prosumers__stores="aggregator,e_nom,outflow\na,5,gain.csv",
        gain={"sun": [0, -1, 1, 0]},
    )
    n = network(DAY[:4])
    n.meta["network_timezone"] = "Australia/Brisbane"
    add_prosumers(n, path)
    c = n.c.prosumer_aggregators
    expected = {"timezone": "Australia/Sydney", "fixed_charge": 1100}
    expected |= {"battery_grid_charging": False, "battery_marginal_cost": 30}
    assert c.static.loc["a", list(expected)].to_dict() == pytest.approx(expected)
    assert c.dynamic["export_p_max_pu"]["a"].tolist() == [np.inf, 0.5, 0.5, 1]
    assert c.dynamic["state_of_charge_max_pu"]["a"].tolist() == [0.9] * 4
    np.testing.assert_array_equal(c.dynamic["battery_p_set"]["a"], [np.nan, 0, np.nan, np.nan])
    assert n.c.prosumer_stores.dynamic["outflow"]["a store"].tolist() == [0, -1, 1, 0]


@pytest.mark.slow
def test_table_of_charges_and_as_pypsa_exports_it(write, tmp_path):
    path = write(
        "name,bus\na,NSW",
        prosumers__charges="aggregator,homes,measure,period,threshold,price\n"
        "a,1000,Peak,month,2 kW,11 $/kW/month\na,1000,energy,day,15 kWh,4 c/kWh",
        prosumers__charges__window={"a peak charge": [0, 1, 1, 0]},
    )
    add_prosumers(n := network(DAY[:4], standard_types=True), path)
    assert set(input_files(path)) == set(tmp_path.iterdir())
    charges = n.c.prosumer_charges
    assert charges.static[["measure", "threshold", "price"]].T.to_dict("list") == {
        "a peak charge": ["peak", 2, 11_000],
        "a energy charge": ["energy", 15, 40],
    }
    n.export_to_csv_folder(tmp_path / "folder")
    add_prosumers(again := network(DAY[:4]), tmp_path / "folder" / "prosumer_aggregators.csv")
    pd.testing.assert_frame_equal(again.c.prosumer_charges.static, charges.static, check_like=True)
    assert again.c.prosumer_charges.dynamic["window"]["a peak charge"].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("aggregator,period\na,week", "row 2, column 'period': 'week' is not a period"),
        ("aggregator,price ($/kW)\na,11", "column 'price.*currency/MWh is needed"),
        ("aggregator,measure,period,price\na,peak,day,1 $/kW/month", "currency/MW is needed"),
        ("aggregator,threshold\na,-1", "(?s)row 2: .*threshold"),
    ],
)
def test_faults_of_charges_are_named_and_change_nothing(write, rows, message):
    with pytest.raises(InputError, match=message):
        add_prosumers(n := network(), write("name,bus\na,NSW", prosumers__charges=rows))
    assert n.c.prosumer_aggregators.static.empty
    assert n.c.prosumer_charges.static.empty


@pytest.mark.slow
def test_cars_keep_the_households_clock(write):
    by_table, by_call = network(), network()
    for n in (by_table, by_call):
        n.meta.update(network_timezone="UTC", stamps="end")
    add_prosumers(by_table, write("name,bus,timezone,cars\na,NSW,Australia/Sydney,10"))
    by_call.add("ProsumerAggregator", "a", bus="NSW", timezone="Australia/Sydney")
    pro.add_evs(by_call, cars=10)
    assert_same_stores(by_table, by_call)
