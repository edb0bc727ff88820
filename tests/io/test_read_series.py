"""`read_series`: words in headers, the choice of a column, warnings, and the command."""

import io

import numpy as np
import pandas as pd
import publisher_files as made
import pypsa
import pytest
from publisher_files import DAYS, NEM

from pypsa_prosumer import InputError, add_prosumers, read_series
from pypsa_prosumer.cli import main

pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]
HALVES = made.steps("30min")
PV, TARIFF = "pv_p_max_pu", "import_tariff"
SUN = made.sunshine(DAYS)


@pytest.fixture
def read(tmp_path):
    def read(columns, index=DAYS, time="time", wanted="", snapshots=DAYS, **arguments):
        pd.DataFrame(columns, index).rename_axis(time).to_csv(tmp_path / "file.csv")
        return read_series(f"{tmp_path}/file.csv{wanted}", snapshots, **arguments)

    return read


@pytest.fixture
def add(tmp_path):
    def add(table, **files):
        n = pypsa.Network(snapshots=DAYS, ignore_standard_types=True)
        n.add("Bus", ["NSW1", "VIC1", "coast"])
        for name, content in {"prosumers": table, **files}.items():
            text = content if isinstance(content, str) else pd.DataFrame(content, DAYS).to_csv()
            (tmp_path / f"{name}.csv").write_text(text)
        add_prosumers(n, tmp_path / "prosumers.csv")
        return n.c.prosumer_aggregators

    return add


HEADERS = {
    (
        "demand",
        1e-3,
    ): "load (kW AC);usage in kilowatts;LoadKW;loadkw;kW;kw_total;load [kWh/h];P (avg kW)",
    ("demand", 2e-3): "kWh_import;energy (kilowatt-hours);kWh per half hour;use (kWh/30min)",
    ("demand", 1e-6): "Watts;power_W;load in W;load (W AC);W_import;load_w_ac",
    ("demand", 1): "MW demand;megawatts;Sydney W;Sydney (west);feeder (A);load;50% POE demand",
    (TARIFF, 10): "price (cents/kWh);tariff_c_per_kWh;p/kWh;rate (c/kWh incl. GST);¢/kWh;GBp/kWh",
    (TARIFF, 1000): "price (A$/kWh);price_eur_kwh;dollars per kilowatt hour;Price [£/kWh]",
    (TARIFF, 1): "Price AUD ($/MWh);EUR per MWh;price (GBP/MWh)",
    (PV, 1): "yield (kW/kWp);5 kW system;pv_p_max_pu",
    (PV, 2): "yield (kWh/kWp)",
    (PV, 0.01): "pv_p_max_pu (%);PV per cent",
}


@pytest.mark.parametrize(
    ("header", "attribute", "factor"),
    [(header, *how) for how, headers in HEADERS.items() for header in headers.split(";")],
)
def test_unit_words_are_understood(read, header, attribute, factor):
    found = read(
        {header: 0.75 if attribute != TARIFF else 1.5},
        HALVES,
        snapshots=DAYS[:2],
        attribute=attribute,
    )
    assert found.tolist() == pytest.approx([factor * (0.75 if attribute != TARIFF else 1.5)] * 2)


@pytest.mark.parametrize(
    "header",
    [
        *("load (MJ)", "load ('000 kWh)", "kW (MW)", "load (kVA)", "current (A)", "load x1000"),
        *("load (W/m2)", "cost ($)", "price (cents)", "cost per kWh", "load (kWh/week)", "BTU"),
        *("load (thousand kWh)", "load (100 kW)", "milliwatts", "load (kWth)", "price (c)"),
    ],
)
@pytest.mark.parametrize("attribute", ["demand", TARIFF])
def test_other_unit_words_are_refused(read, header, attribute):
    with pytest.raises(InputError, match="looks like a unit|is needed"):
        read({header: 5}, wanted=f"#{header}", attribute=attribute)


def test_option_gives_the_unit_that_a_header_does_not(read):
    for header, mw in (("load", 0.005), ("load (kilos) x1000", 0.005), ("load (MW)", 5)):
        assert read({header: 5}, read_options={"unit": "kW"}).iloc[0] == mw


@pytest.mark.parametrize(
    ("header", "hours"),
    [
        *[("time (UTC + 10)", 10), ("time (AWST)", 8), ("time (Australia/Sydney)", 11)],
        *[("time_gmt-3", -3), ("TIME (AUSTRALIA/PERTH)", 8), ("time (+05:00)", 5), ("timeUTC", 0)],
        *[("time (CET/CEST)", 1), ("NEM time", 10), ("time (AEST/AEDT)", 11), ("time (start)", 10)],
    ],
)
def test_zone_words_are_understood(read, header, hours):
    options = {"network_timezone": NEM, "stamps": "start"}
    clock = DAYS + pd.Timedelta(hours=hours - 10)
    assert read({"load": range(48)}, clock, header, read_options=options).tolist() == [*range(48)]


@pytest.mark.parametrize(
    "header",
    [
        "time (CST)",
        "time_CET",
        "time (Sydney)",
        "time (Eastern)",
        "time (Europe/Atlantis)",
        "time (PKT)",
        "time (WIB)",
    ],
)
def test_other_zone_words_need_the_option(read, header):
    with pytest.raises(InputError, match="looks like a time zone"):
        read({"load": 1}, time=header)
    options = {"timezone": "Australia/Sydney", "network_timezone": NEM}
    assert read({"load": range(48)}, DAYS, header, "", DAYS[:2], read_options=options).iloc[0] == 1


HALF = pd.Timedelta("30min")
LOAD = made.made_up(HALVES)
ROWS = {
    "Date,Time,load": "{t:%Y%m%d},{t:%H%M}",
    "Date,time,load": "{t:%d/%m/%Y},{t:%H:%M}-{end:%H:%M}",
    "From,To,load": "{t},{end}",
    "period,load": "{t:%d.%m.%Y %H:%M}-{end:%d.%m.%Y %H:%M}",
    "interval,load": "{t:%Y-%m-%dT%H:%M}/{end:%Y-%m-%dT%H:%M}",
    "time,load": "{t:%Y%m%d-%H%M}",
    "stamp,load": "{t:%Y%m%dT%H%M%S}",
    "Day,Month,Year,Hour,load": "{t.day},{t:%b},{t.year},{t:%H:%M}",
    "Month,Day,Hour,Minute,load": "{t.month},{t.day},{t.hour},{t.minute}",
}
DAY_ROWS = {
    "ranges": [f"{t:%H:%M} - {t + HALF:%H:%M}" for t in HALVES[:48]],
    "ends": HALVES[1:49].strftime("%I:%M:%S %p"),
    "compact": HALVES[1:49].strftime("%H%M"),
    "named": [f"Trading interval {k}" for k in range(1, 49)],
}


@pytest.mark.parametrize("header", ROWS)
def test_ways_to_write_a_time(tmp_path, header):
    rows = [(ROWS[header].format(t=t, end=t + HALF), value) for t, value in LOAD.items()]
    (tmp_path / "a.csv").write_text(made.lines([header], *rows))
    assert read_series(tmp_path / "a.csv", HALVES).tolist() == LOAD.tolist()


@pytest.mark.parametrize("labels", DAY_ROWS)
def test_ways_to_name_a_days_periods(tmp_path, labels):
    rows = [(site, f"{d:%d-%b-%y}", *v) for site in "ab" for d, v in made.by_day(LOAD * ord(site))]
    (tmp_path / "a.csv").write_text(made.lines(["site", "date (kWh)", *DAY_ROWS[labels]], *rows))
    found = read_series(f"{tmp_path}/a.csv#b", HALVES)
    assert found.tolist() == pytest.approx((LOAD * ord("b") / 500).tolist())


def test_units_and_zones_outside_the_header(tmp_path):
    def read(top, **options):
        (tmp_path / "a.csv").write_text(top + made.lines(*LOAD.items()))
        return read_series(tmp_path / "a.csv", HALVES[4:], read_options=options).iloc[0]

    assert read("time,load\nAWST,kW\n", network_timezone=NEM) == LOAD.iloc[0] / 1000
    with pytest.raises(InputError, match="'mj' looks like a unit"):
        read("time,load\n,MJ\n")
    for title in ("Load in kW", "# times are in UTC"):
        with pytest.warns(UserWarning, match="its title says .*, which is not applied"):
            assert read(f"{title}\ntime,load\n") == LOAD.iloc[4]


def test_zone_of_a_second_column_of_times_is_not_the_firsts(read):
    columns = {"time (UTC)": DAYS - pd.Timedelta("10h"), "load": range(48)}
    assert read(columns, read_options={"network_timezone": NEM}).tolist() == [*range(48)]


def test_meaning_picks_the_column(read):
    columns = {"Load (kW)": 3, "solar": SUN, "import (c/kWh)": 30, "feed-in (c/kWh)": 5, "temp": 20}
    assert read(columns).iloc[0] == 0.003
    assert read(columns, attribute=TARIFF).iloc[0] == 300
    assert read(columns, attribute="export_tariff").iloc[0] == 50
    assert read(columns, attribute=PV).tolist() == SUN.tolist()
    assert read({"value": 4, "quality": "A"}).iloc[0] == 4
    with pytest.raises(InputError, match="Choose from 'load centre', 'north', as in file.csv#load"):
        read({"load centre": 1, "north": 2})
    with pytest.raises(InputError, match="several series could be demand"):
        read({"load": 1, "demand (kW)": 2})


def test_size_turns_output_into_availability(read):
    for columns in ({"pv (kW)": SUN * 5000}, {"pv": SUN * 5}):
        assert read(columns, attribute=PV, p_nom=5).tolist() == pytest.approx(SUN.tolist())
    with pytest.warns(UserWarning, match="read as per unit and p_nom is not used"):
        assert read({"pv": SUN}, attribute=PV, p_nom=500).tolist() == SUN.tolist()


def test_kinds_of_snapshots(read):
    values = {"load": np.arange(96.0)}
    periods = pd.MultiIndex.from_product([[2030, 2040], DAYS[:2]])
    assert read(values, HALVES, snapshots=periods).to_dict() == dict(
        zip(periods, [0.5, 2.5] * 2, strict=True)
    )
    assert read(values, HALVES, snapshots=None).to_dict() == dict(
        zip(HALVES, range(96), strict=True)
    )
    assert read(values, HALVES, snapshots=HALVES[:1]).tolist() == [0]
    n = pypsa.Network(snapshots=DAYS[[0, 1]], ignore_standard_types=True)
    n.snapshot_weightings.loc[:, :] = np.array([[1.0], [2]])
    assert read(values, HALVES, snapshots=n).tolist() == [0.5, 3.5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"attribute": "import_tarif"}, "Did you mean 'import_tariff'"),
        ({"attribute": "pv_p_nom"}, "cannot be a series"),
        ({"p_nom": 0}, "above 0"),
        ({"snapshots": []}, "snapshots is empty"),
        ({"wanted": "x"}, "There is no file"),
        ({"read_options": {"unit": "bananas"}}, "a unit such as kW"),
    ],
)
def test_bad_arguments(read, arguments, message):
    with pytest.raises(InputError, match=message):
        read({"load": 1}, **arguments)


@pytest.mark.parametrize(
    ("columns", "attribute", "message"),
    [
        ({"pv": np.roll(SUN, -10)}, PV, "around midnight"),
        ({"pv": SUN / 1000}, PV, "reaches only"),
        ({"price ($/kWh)": 28}, TARIFF, "If the values are cents"),
        ({"price (c/kWh)": 0.28}, TARIFF, "If the values are not cents"),
        ({"price": 28}, TARIFF, "looks like c/kWh"),
        ({"price": 0.28}, TARIFF, r"looks like \$/kWh"),
        ({"load": 280}, TARIFF, "its only series, 'load', is read as import_tariff"),
    ],
)
def test_unlikely_series_are_said(read, columns, attribute, message):
    with pytest.warns(UserWarning, match=message):
        read(columns, attribute=attribute)


class TestTable:
    @pytest.mark.parametrize("demand", [2000, 0.002])
    def test_demand_out_of_proportion(self, add, demand):
        with pytest.warns(UserWarning, match="row 2: demand peaks at .* a thousand times off"):
            add("bus,demand,battery_p_nom\ncoast,use.csv,4", use={"load": demand})

    def test_header_gives_the_unit_that_a_file_does_not(self, add):
        table = (
            "name,bus,demand (kW),pv_p_nom (kWp),pv_p_max_pu\na,coast,a.csv,5,0\nb,coast,b.csv,5,0"
        )
        c = add(table, a={"load": 3}, b={"load (W)": 2000})
        assert c.dynamic["demand"].iloc[0].tolist() == [0.003, 0.002]
        assert c.static["pv_p_nom"].tolist() == [0.005, 0.005]

    @pytest.mark.parametrize("content", [made.price_and_demand()[0], {"VIC1": 5}], ids=type)
    def test_another_regions_file_must_be_asked_for(self, add, content):
        with pytest.raises(InputError, match="holds 'VIC1', but the aggregator is in NSW.*row 2"):
            add("name,bus,demand\na,NSW1,vic.csv", vic=content)
        c = add("name,bus,demand\na,NSW1,vic.csv#VIC1\nb,VIC1,vic.csv\nc,coast,vic.csv#VIC1")
        assert c.dynamic["demand"].nunique(axis=1).max() == 1

    def test_bus_picks_the_region_and_the_attribute_the_column(self, add):
        nsw, demand, price = made.price_and_demand(region="NSW1")
        files = {"m_1": nsw, "m_2": made.price_and_demand("30min")[0]}
        c = add("bus,demand,import_tariff\nNSW1,m_*.csv,m_*.csv#RRP", **files)
        assert c.dynamic["demand"].iloc[:, 0].tolist() == pytest.approx(demand.tolist())
        assert c.dynamic[TARIFF].iloc[:, 0].tolist() == pytest.approx(price.tolist())


def test_command(tmp_path, capsys):
    text, demand, price = made.price_and_demand()
    (source := tmp_path / "vic.csv").write_text(text)
    main(
        [
            "read",
            f"{source}#VIC1",
            "--attribute",
            TARIFF,
            "--start",
            "2024-01-12",
            "--periods",
            "48",
        ]
    )
    out, err = capsys.readouterr()
    assert pd.read_csv(io.StringIO(out))[TARIFF].tolist() == pytest.approx(price.tolist())
    assert "'VIC1#RRP' in $/MWh" in err
    assert err.count("\n") == 1

    pypsa.Network(snapshots=DAYS).export_to_csv_folder(tmp_path / "n")
    for where in (["--network", str(tmp_path / "n")], []):
        main(["read", str(source), *where, "--out", str(tmp_path / "out.csv")])
        assert read_series(tmp_path / "out.csv", DAYS).tolist() == pytest.approx(demand.tolist())
    for start in ("soon", "01/12/2024"):
        with pytest.raises(SystemExit, match="2"):
            main(["read", str(source), "--start", start, "--periods", "3"])
