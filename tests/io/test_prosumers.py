"""Tables of prosumers on a user's network."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer import InputError
from pypsa_prosumer.io import add_prosumers, input_files

HOURS = pd.date_range("2030-01-13", periods=4, freq="h", name="time")
SUN = [0, 1, 0, 0]
pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]


def network(snapshots=HOURS, standard_types=False):
    n = pypsa.Network(ignore_standard_types=not standard_types)
    n.set_snapshots(snapshots)
    n.add("Bus", ["NSW", "VIC"])
    return n


def with_loads():
    n = network()
    n.add("Load", "city", bus="NSW", p_set=[50, 50, 50, 100], q_set=[5, 5, 5, 10])
    n.add("Load", ["mill", "town"], bus="VIC", p_set=[30, 20])
    n.add("Generator", "solar", bus="VIC", p_max_pu=SUN)
    return n


@pytest.fixture(scope="module")
def untouched():
    return with_loads()


@pytest.fixture
def write(tmp_path):
    def write(text, **series):
        for name, table in series.items():
            table.to_csv(tmp_path / f"{name.replace('__', '-')}.csv")
        (tmp_path / "prosumers.csv").write_text(text)
        return tmp_path / "prosumers.csv"

    return write


def dense(n, attr, component="ProsumerAggregator"):
    return n.get_switchable_as_dense(component, attr).to_dict("list")


def test_table_solves_to_the_known_answer(write):
    n = network()
    n.add("Load", "city", bus="NSW", p_set=[50, 50, 50, 100])
    n.add("Generator", ["cheap", "dear"], bus="NSW", p_nom=[80, 1000], marginal_cost=[10, 100])
    path = write(
        "name,bus,demand,pv_p_nom,pv_p_max_pu,battery_p_nom,battery_e_nom,standing_loss\n"
        "suburb,nsw1,10,20,sun.csv,20,20,5%",
        sun=pd.DataFrame({"roofs": SUN}, HOURS),
    )
    assert list(add_prosumers(n, path)) == ["suburb"]
    n.optimize(extra_functionality=pro.extra_functionality)
    assert n.objective == pytest.approx(5405)


def test_series_by_column_name_bus_and_companion_file(write, tmp_path):
    n = network()
    path = write(
        "name,bus,demand,import_tariff\nhome 5 kW,NSW,use.csv,\nb,VIC,use.csv,2\n"
        "c,VIC,use.csv#Other,3\nd,VIC,7,4",
        use=pd.DataFrame({"home 5 kW": 1, "VIC1": 2, "other (kW)": [3, 4, 5, 6]}, HOURS),
        prosumers__import_tariff=pd.DataFrame({"home 5 kW": [9, 8, 7, 6]}, HOURS),
        prosumers__old=pd.DataFrame({"x": [1]}),
    )
    add_prosumers(n, path)
    assert dense(n, "demand") == {
        "home 5 kW": [1] * 4,
        "b": [2] * 4,
        "c": [0.003, 0.004, 0.005, 0.006],
        "d": [7] * 4,
    }
    assert list(n.c.prosumer_aggregators.dynamic["demand"]) == ["home 5 kW", "b", "c"]
    assert dense(n, "import_tariff")["home 5 kW"] == [9, 8, 7, 6]
    assert list(n.c.prosumer_aggregators.dynamic["import_tariff"]) == ["home 5 kW"]
    names = ["prosumers.csv", "use.csv", "prosumers-import_tariff.csv"]
    assert input_files(path) == [tmp_path / name for name in names]


def test_series_in_sheets_of_the_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"a": [1, 2, 3, 4]}, HOURS).to_excel(book, sheet_name="Demand")
        pd.DataFrame({"bus": ["NSW"]}, ["a"]).to_excel(book, sheet_name="Sheet1")
    add_prosumers(n := network(), tmp_path / "book.xlsx")
    assert dense(n, "demand") == {"a": [1, 2, 3, 4]}


def test_table_that_pypsa_exported(tmp_path):
    source = network(standard_types=True)
    source.add("ProsumerAggregator", "a", bus="NSW", demand=[1, 2, 3, 4.5], behaviour="greedy")
    source.add("ProsumerAggregator", "b", bus="VIC", demand=1.234, pv_p_nom=2, pv_p_max_pu=SUN)
    source.add(
        "ProsumerAggregator", "c", bus="VIC", active=False, carrier="x", build_year=2020, p_set=3
    )
    source.export_to_csv_folder(tmp_path)
    add_prosumers(n := network(), tmp_path / "prosumer_aggregators.csv")
    pd.testing.assert_frame_equal(
        n.c.prosumer_aggregators.static, source.c.prosumer_aggregators.static, check_like=True
    )
    for attr in ("demand", "pv_p_max_pu"):
        assert dense(n, attr) == dense(source, attr)


def test_shares_keep_total_demand(write):
    n = with_loads()
    path = write(
        "name,bus,load,share,pv_p_nom,pv_generator\n"
        "a,NSW,,0.2,10,solar\nb,NSW,city,30%,0,\nc,,town,1,5,Solar"
    )
    with pytest.warns(UserWarning, match="PV now counts twice"):
        add_prosumers(n, path)
    demand = dense(n, "demand")
    assert demand["a"] == pytest.approx([10, 10, 10, 20])
    assert demand["b"] == pytest.approx([15, 15, 15, 30])
    assert demand["c"] == [20] * 4
    assert list(n.c.loads.dynamic["p_set"]) == ["city"]
    assert list(n.c.prosumer_aggregators.dynamic["demand"]) == ["a", "b"]
    assert dense(n, "p_set", "Load") == {"city": [25] * 3 + [50], "mill": [30] * 4, "town": [0] * 4}
    assert dense(n, "q_set", "Load")["city"] == [2.5, 2.5, 2.5, 5]
    static = n.c.prosumer_aggregators.static
    assert np.tan(np.arccos(static["power_factor"].to_numpy())) == pytest.approx([0.1, 0.1, 0])
    assert static["bus"].tolist() == ["NSW", "NSW", "VIC"]
    assert dense(n, "pv_p_max_pu")["c"] == SUN


def test_share_stays_on_its_load_until_the_aggregator_is_built(write):
    n = network(HOURS[:1])
    n.set_investment_periods([2030, 2040])
    n.add("Load", "city", bus="NSW", p_set=100)
    add_prosumers(n, write("name,load,share,build_year\nold,city,0.1,2020\nnew,city,0.3,2035"))
    assert dense(n, "p_set", "Load")["city"] == pytest.approx([90, 60])
    assert dense(n, "demand")["new"] == pytest.approx([0, 30])


def test_net_demand_gets_its_pv_back(write):
    n = with_loads()
    n.c.loads.dynamic["p_set"]["city"] = [50, -10, 50, 100]
    before = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    with pytest.raises(InputError, match="'city': p_set is negative.*demand_is_net=True"):
        add_prosumers(n, write("bus,share\nNSW,0.2"))
    path = write(
        "name,bus,load,share,demand,pv_p_nom,pv_generator,active\n"
        "a,NSW,,0.2,,40,solar,yes\nb,NSW,,0.3,,20,solar,yes\nc,VIC,town,,4,8,solar,yes\n"
        "off,NSW,,0.1,,9,solar,no"
    )
    add_prosumers(n, path, demand_is_net=True)
    assert dense(n, "demand")["a"] == pytest.approx([10, 10, 10, 20])
    assert dense(n, "p_set", "Load")["town"] == [16, 24, 16, 16]
    demand = n.get_switchable_as_dense("ProsumerAggregator", "demand").sum(axis=1)
    after = n.get_switchable_as_dense("Load", "p_set").sum(axis=1) + demand - 68 * np.array(SUN)
    assert after.tolist() == pytest.approx(before.tolist())


def test_net_demand_as_split_loads_has_it(write):
    by_table, by_call = with_loads(), with_loads()
    path = write("load,share,pv_p_nom,pv_generator\ntown,0.25,12,solar")
    add_prosumers(by_table, path, demand_is_net=True)
    pro.split_loads(by_call, "town", share=0.25, pv_p_nom=12, pv_p_max_pu=SUN, demand_is_net=True)
    assert dense(by_table, "demand") == dense(by_call, "demand") == {"town prosumers": [5, 8, 5, 5]}
    assert dense(by_table, "p_set", "Load") == dense(by_call, "p_set", "Load")
    with pytest.raises(InputError, match="both True"):
        add_prosumers(by_table, path, demand_is_net=True, demand_is_gross=True)


def test_one_metered_home_stands_for_many(write):
    halves = pd.date_range(HOURS[0], periods=8, freq="30min")
    path = write(
        "bus,homes,demand,pv_p_nom (kW),pv_p_max_pu,battery_e_nom (kWh)\n"
        "NSW,2000,home.csv#load,5,home.csv#pv,10",
        home=pd.DataFrame({"load_kW": [1, 2] * 4, "pv_kW": [0, 0, 4, 5, 1, 0, 0, 0]}, halves),
    )
    add_prosumers(n := network(), path)
    static = n.c.prosumer_aggregators.static.loc["NSW prosumers"]
    assert (static["pv_p_nom"], static["battery_e_nom"]) == (10, 20)
    assert dense(n, "demand")["NSW prosumers"] == pytest.approx([3] * 4)
    assert dense(n, "pv_p_max_pu")["NSW prosumers"] == pytest.approx([0, 0.9, 0.1, 0])


def test_empty_cells_are_reported(write):
    with pytest.warns(UserWarning, match="take the default: efficiency_store = 1 in row 3"):
        add_prosumers(n := network(), write("bus,efficiency_store\nNSW,0.9\nVIC,"))
    assert n.c.prosumer_aggregators.static["efficiency_store"].tolist() == [0.9, 1]


class TestSnapshots:
    STARTS = pd.date_range("2030-01-13", periods=96, freq="30min")
    ENDS = STARTS + pd.Timedelta("30min")

    @pytest.fixture
    def demand(self, write):
        def demand(n, stamps, **options):
            series = pd.DataFrame({"a": np.arange(len(stamps))}, stamps)
            add_prosumers(n, write("name,bus,demand\na,NSW,d.csv", d=series), read_options=options)
            return dense(n, "demand")["a"]

        return demand

    @pytest.mark.parametrize(("snapshots", "stamps"), [(STARTS, ENDS), (ENDS, ENDS)])
    def test_either_may_mark_the_end(self, demand, snapshots, stamps):
        assert demand(network(snapshots[48:]), stamps) == list(range(48, 96))

    def test_snapshots_that_look_like_ends(self, demand):
        with pytest.raises(InputError, match="mark the start.*network_stamps"):
            demand(n := network(self.ENDS[:48]), self.STARTS)
        assert demand(n, self.STARTS, network_stamps="end") == list(range(48))

    def test_snapshots_that_may_mark_either(self, demand):
        with pytest.raises(InputError, match="network_stamps=start or"):
            demand(n := network(self.STARTS[10:12]), self.ENDS)
        assert demand(n, self.ENDS, network_stamps="start") == [10, 11]

    def test_network_states_its_clock(self, demand, tmp_path):
        def stated(snapshots, **meta):
            n = network(snapshots)
            n.meta.update(meta)
            return n

        assert demand(stated(self.STARTS[10:12], stamps="end"), self.STARTS) == [9, 10]
        assert demand(stated(self.STARTS[10:12], stamps="start"), self.ENDS) == [10, 11]
        assert demand(stated(self.STARTS[10:12], stamps="end"), self.STARTS[10:12]) == [0, 1]
        utc = self.STARTS.tz_localize("UTC")
        n = stated(self.STARTS[24:26], network_timezone="Australia/Brisbane")
        assert demand(n, utc) == [4, 5]
        assert pro.read_series(tmp_path / "d.csv", n).tolist() == [4, 5]
        options = {"network_timezone": "UTC+09:00"}
        assert pro.read_series(tmp_path / "d.csv", n, read_options=options).tolist() == [6, 7]

    def test_segments_that_are_named_by_their_end(self, demand):
        n = network(self.STARTS[[2, 8, 12]])
        n.meta["stamps"] = "end"
        n.snapshot_weightings.loc[:, :] = np.array([[1.0], [3], [2]])
        assert demand(n, self.STARTS) == pytest.approx([0.5, 4.5, 9.5])

    def test_segments_of_any_length(self, demand):
        n = network(self.STARTS[[0, 2, 8]])
        n.snapshot_weightings.loc[:, :] = np.array([[1.0], [3], [2]])
        assert demand(n, self.STARTS) == pytest.approx([0.5, 4.5, 9.5])

    def test_sample_hours_weighted_to_a_year(self, demand):
        n = network(self.STARTS[[0, 2, 48, 50]])
        n.snapshot_weightings.loc[:, :] = 2190.0
        assert demand(n, self.STARTS) == [0.5, 2.5, 48.5, 50.5]

    def test_investment_periods_share_a_year(self, demand):
        n = network()
        n.set_investment_periods([2030, 2040])
        assert demand(n, self.STARTS) == [0.5, 2.5, 4.5, 6.5] * 2

    def test_longer_steps_are_held_and_said(self, demand):
        with pytest.warns(UserWarning, match="each value holds for several snapshots"):
            assert demand(network(self.STARTS[:4]), HOURS) == [0, 0, 1, 1]

    def test_undated_snapshots_take_numbered_rows(self, demand):
        with pytest.raises(InputError, match="number the rows from 0"):
            demand(n := network(range(4)), HOURS)
        with pytest.raises(InputError, match="5 numbered rows, and the network 4"):
            demand(n, range(5))
        assert demand(n, range(4)) == [0, 1, 2, 3]

    def test_numbered_rows_of_pv_on_a_network_in_utc(self, write):
        n = network(self.STARTS[:48])
        n.meta["network_timezone"] = "UTC"
        sun = pd.DataFrame({"pv": np.repeat([0, 0.5, 0], 16)})
        add_prosumers(n, write("name,bus,pv_p_nom,pv_p_max_pu\na,NSW,1,sun.csv", sun=sun))
        assert dense(n, "pv_p_max_pu")["a"] == sun["pv"].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,batery_e_nom\nNSW,1", "column 'batery_e_nom'.*Did you mean 'battery_e_nom'"),
        ("bus,demand,Demand\nNSW,1,2", "demand has a column already"),
        ("name,demand\na,1", "no column 'bus'"),
        ("bus\nNSW\nVICC", "row 3, column 'bus': 'VICC' is not in n.buses. Did you mean 'VIC'"),
        ("name,bus\na,NSW\na,VIC", "row 3: 'a' is already in row 2"),
        ("bus,behaviour\nNSW,selfish", "row 2, column 'behaviour'.*not a behaviour"),
        ("bus,active\nNSW,maybe", "row 2, column 'active'.*true or false"),
        ("bus,build_year\nNSW,2030.5", "not a whole number"),
        ("bus,share,efficiency_store\nNSW,0.5,95", "row 2: .*efficiency_store is 95.*not per cent"),
        ("bus,pv_p_nom\nNSW,5", "row 2: its PV would run at full power day and night"),
        ("bus,demand\nNSW,absent.csv", "row 2, column 'demand': there is no file"),
        ("bus,share\nNSW,20", "row 2, column 'share'.*write 20%"),
        ("bus,share\nVIC,0.2", "row 2: share needs one load, and bus 'VIC' has 2"),
        ("load\ncity", "row 2: it has a load and no share"),
        ("bus,load,share\nVIC,city,0.1", "row 2: the load 'city' is at bus 'NSW'"),
        ("bus,share,demand\nNSW,0.2,5", "row 2: it has both share and demand"),
        ("name,load,share\na,city,0.6\nb,city,0.6", "row 3: .*add up to 1.2"),
        ("bus,homes\nNSW,-5", "row 2, column 'homes'"),
    ],
)
def test_faults_are_named_and_change_nothing(untouched, write, text, message):
    with pytest.raises(InputError, match=f"prosumers.csv.*{message}"):
        add_prosumers(untouched, write(text))
    assert untouched.c.prosumer_aggregators.static.empty
    assert dense(untouched, "p_set", "Load")["city"] == [50, 50, 50, 100]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (
            "prosumers__demand",
            "'suburbb' is not among the table's aggregators. Did you mean 'suburb'",
        ),
        ("prosumers__demnad", "would be left out. Rename it after demand"),
        ("prosumers__pv_p_nom", "cannot vary in time"),
    ],
)
def test_no_series_is_left_out_silently(untouched, write, file, message):
    path = write("name,bus\nsuburb,NSW", **{file: pd.DataFrame({"suburbb": 1}, HOURS)})
    with pytest.raises(InputError, match=message):
        add_prosumers(untouched, path)
