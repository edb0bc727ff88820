"""Publishers' layouts. Expected values come from the series that the files were written from."""

import json
import logging
import warnings

import numpy as np
import pandas as pd
import publisher_files as made
import pypsa
import pytest
from publisher_files import DAYS, NEM, SAMPLES

from pypsa_prosumer import InputError, add_prosumers, read_series

pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]
PV = "pv_p_max_pu"


@pytest.fixture
def read(tmp_path):
    def read(text, snapshots=DAYS, wanted="", attribute="demand", p_nom=None, **options):
        (tmp_path / "file.csv").write_text(text)
        source = f"{tmp_path}/file.csv{wanted}"
        return read_series(
            source, snapshots, attribute=attribute, p_nom=p_nom, read_options=options
        )

    return read


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", SAMPLES)
def test_layout_gives_its_series_and_logs_one_line(tmp_path, caplog, name):
    sample = SAMPLES[name]
    (tmp_path / "file.csv").write_text(sample.text)
    with caplog.at_level(logging.INFO, "pypsa_prosumer"):
        source = f"{tmp_path}/file.csv{sample.wanted}"
        found = read_series(source, sample.expected.index, **sample.arguments)
    same(found, sample.expected)
    assert found.index.equals(sample.expected.index)
    assert len(caplog.messages) == 1


def test_log_line_says_what_was_read(read, caplog):
    with caplog.at_level(logging.INFO, "pypsa_prosumer"):
        read(SAMPLES["aemo price"].text, attribute="import_tariff")
    assert caplog.messages[0].endswith(
        "file.csv: AEMO price and demand, 'VIC1#RRP' in $/MWh, UTC+10:00, 5 minutes stamped at the "
        "end, from 2024-01-12 00:00:00 to 2024-01-14 00:00:00."
    )


@pytest.mark.parametrize(
    ("attribute", "cell", "start", "hours", "size", "total"),
    [
        ("demand", "aemo_price_and_demand.csv#TAS1", "2024-01-01", 48, 1, 51406.93833),
        ("import_tariff", "aemo_price_and_demand.csv#TAS1", "2024-01-01", 48, 1, 2745.78417),
        ("demand", "aemo_mms_dispatchregionsum.csv#NSW1", "2025-01-01", 12, 1, 69500.52583),
        (PV, "aemo_mms_rooftop_pv_actual.csv#NSW1", "2025-01-01", 48, 7000, 61451.6135),
        ("demand", "aemo_isp_trace.csv", "2021-07-01", 168, 1, 50.5382),
        (PV, "aemo_isp_trace.csv", "2021-07-01", 168, 1, 50.5382),
        ("demand", "nem12.csv#E1", "2023-03-01", 72, 1000, 24.742),
        ("demand", "nem12.csv#B1", "2023-03-01", 72, 1000, 64.251),
        (PV, "pvwatts.csv#AC System Output", "2031-01-01", 72, 4000, 38995.632),
        (PV, "renewables_ninja.csv#electricity", "2019-01-13 12:00", 1, 1, 0.7),
        (PV, "renewables_ninja.csv#electricity", "2019-01-13 02:00", 1, 1, 0),
    ],
)
def test_real_downloads(reference_data, tmp_path, attribute, cell, start, hours, size, total):
    warnings.simplefilter("ignore", UserWarning)
    n = pypsa.Network(
        snapshots=pd.date_range(start, periods=hours, freq="h"), ignore_standard_types=True
    )
    n.add("Bus", "bus")
    source, options = f"{reference_data}/downloads/{cell}", {"network_timezone": NEM}
    p_nom = 7000 * (attribute == PV)
    (tmp_path / "table.csv").write_text(f"name,bus,pv_p_nom,{attribute}\na,bus,{p_nom},{source}\n")
    add_prosumers(n, tmp_path / "table.csv", read_options=options)
    found = read_series(
        source, n.snapshots, attribute=attribute, p_nom=p_nom or None, read_options=options
    )
    assert found.sum() * size == pytest.approx(total, abs=1e-4)
    same(n.get_switchable_as_dense("ProsumerAggregator", attribute)["a"], found)


class TestAemo:
    TEXT, DEMAND, PRICE = made.price_and_demand()

    def test_nem_time_is_converted_if_the_network_has_a_zone(self, read):
        same(
            read(
                self.TEXT,
                DAYS - pd.Timedelta("10h"),
                network_timezone="UTC",
                network_stamps="start",
            ),
            self.DEMAND,
        )
        same(read(self.TEXT, DAYS.tz_localize(NEM)), self.DEMAND)

    def test_snapshots_that_mark_the_end(self, read):
        same(read(self.TEXT, DAYS + pd.Timedelta("1h")), self.DEMAND)
        with pytest.warns(UserWarning, match="The snapshots are taken as starts"):
            same(read(self.TEXT, DAYS[5:9]), self.DEMAND[5:9])

    def test_option_that_overrules_the_publisher_is_said(self, read):
        with pytest.warns(UserWarning, match="timezone=Australia/Sydney overrules the UTC\\+10"):
            found = read(self.TEXT, DAYS[:24], timezone="Australia/Sydney", network_timezone=NEM)
        same(found, self.DEMAND[1:25])

    def test_change_to_five_minute_settlement_within_a_file(self, read):
        old, before, _ = made.price_and_demand("30min", "2021-09-29")
        new, after, _ = made.price_and_demand("5min", "2021-10-01")
        both = pd.concat([before, after])
        same(read(old + new, both.index), both)

    def test_day_and_month_are_told_apart_by_the_run_of_days(self, read):
        text, demand, _ = made.price_and_demand("30min", "2020-03-04")
        table = pd.DataFrame([row.split(",") for row in text.splitlines()])
        for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
            saved = table.copy()
            saved.loc[1:, 1] = pd.to_datetime(table.loc[1:, 1]).dt.strftime(form)
            same(read(saved.to_csv(index=False, header=False), demand.index), demand)

    def test_rooftop_estimates(self, read):
        text, power = made.rooftop()
        same(read(text, DAYS, "#NSW1#satellite", PV, 5000), power / 10000)
        same(read(made.rooftop(["SATELLITE"])[0], DAYS, "#NSW1", PV, 5000), power / 10000)

    def test_table_that_is_repeated_in_an_older_version(self, read):
        def table(version, price):
            rows = [
                ("D,DREGION,", version, made.end(t, "5min"), "SA1", price)
                for t in made.steps("5min")
            ]
            return f"I,DREGION,,{version},SETTLEMENTDATE,REGIONID,RRP\n" + made.lines(*rows)

        same(read(made.report(table(2, 90), table(3, 91)), attribute="export_tariff"), 91)


class TestNem12:
    def test_meters_channels_units_and_lengths(self, read):
        (e1, first), (e2, second) = made.channel("E1", 5), made.channel("E2", 15, unit="Wh")
        other, third = made.channel("E1", 30, meter="4100000002")
        text = made.nem12(e1, e2, other)
        same(read(text, wanted="#4100000001#E1"), first)
        same(read(text, wanted="#E2"), second)
        same(read(text, wanted="#4100000002"), third)
        same(read(text, wanted="#4100000001#E1+E2"), first + second)
        with pytest.raises(InputError, match="Choose from '4100000001', '4100000002', as in file"):
            read(text, wanted="#E1")

    def test_meter_that_was_replaced_by_a_faster_one(self, read):
        (old, before), (new, after) = made.channel(), made.channel(minutes=5, start="2024-01-14")
        both = pd.concat([before, after])
        same(read(made.nem12(old, new), both.index), both)

    def test_portal_leaves_out_the_first_and_last_record(self, read):
        same(read(made.channel()[0]), made.channel()[1])

    def test_import_beside_export_is_net(self, read):
        (e1, drawn), (b1, sent) = made.channel(), made.channel("B1")
        with pytest.warns(UserWarning, match="net of the home's PV"):
            same(read(made.nem12(b1, e1)), drawn)
        same(read(made.nem12(b1, e1), wanted="#B1"), sent)

    def test_quality_flags(self, read):
        text, drawn = made.channel(flag="V")
        meter, first, second = text.splitlines(keepends=True)
        flags = "400,1,2,A,,\n400,3,6,S14,1,\n400,7,48,A,,\n", "400,1,46,A,,\n400,47,48,N,,\n"
        text = made.nem12(meter, first, flags[0], second, flags[1], "500,O,S1,20240114,\n")
        with pytest.warns(UserWarning, match="4 of the values .* row 3, column 'interval 3'"):
            same(read(text, DAYS[:47]), drawn[:47])
        with pytest.raises(InputError, match="row 7, column 'interval 47': its quality is N"):
            read(text)


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize("attribute", ["demand", "import_tariff"])
def test_entsoe_when_the_clocks_change(read, start, step, new, attribute):
    text, values = made.entsoe(start, step, new, attribute != "demand")
    assert len(values) in (47, 49)
    same(read(text, values.index, attribute=attribute, network_timezone="UTC"), values)
    local = values.index.tz_localize("UTC").tz_convert("Europe/Vienna")
    same(read(text, local, attribute=attribute), values)


def test_snapshots_that_the_clocks_skip(read):
    text, _ = made.entsoe("2024-03-30")
    with pytest.raises(InputError, match="skip or repeat the snapshot 2024-03-31 02:00.*Etc/GMT-1"):
        read(text, made.steps("1h", "2024-03-30"), network_timezone="Europe/Vienna")


class TestYears:
    YEAR = pd.date_range("2023", periods=8760, freq="h")
    LEAP = pd.date_range("2028", periods=8784, freq="h")
    WITH_LEAP_DAY = np.r_[: 59 * 24, 58 * 24 : 8760]

    def test_typical_year_on_a_leap_year_and_across_new_year(self, read):
        text, sun = made.pvwatts(self.YEAR)
        same(read(text, self.LEAP, attribute=PV), sun.iloc[self.WITH_LEAP_DAY])
        financial = pd.date_range("2030-07-01", periods=8760, freq="h")
        same(read(text, financial, attribute=PV), np.roll(sun, -181 * 24))

    def test_typical_year_is_in_standard_time(self, read):
        text, sun = made.pvwatts()
        same(read(text, DAYS[2:], attribute=PV, network_timezone="Australia/Sydney"), sun[1:-1])
        with pytest.warns(UserWarning, match="longitude 151.2, is taken to be in the network's"):
            read(text, attribute=PV, network_timezone="Europe/Paris")

    def test_typical_year_in_utc_wraps_round(self, read):
        text, sun = made.pvgis_typical(self.YEAR)
        options = {"network_timezone": "Etc/GMT-2", "rated_irradiance": 1000}
        same(
            read(text, self.LEAP, "#G(h)", PV, **options), np.roll(sun.iloc[self.WITH_LEAP_DAY], 2)
        )

    def test_real_year_stands_for_another_only_on_request(self, read):
        text, sun = made.pvgis(self.LEAP)
        with pytest.raises(InputError, match="the read option year=2028"):
            read(text, self.YEAR, attribute=PV, network_timezone="UTC")
        found = read(text, self.YEAR, attribute=PV, network_timezone="UTC", year=2028)
        same(found, sun.drop(sun["2028-02-29"].index))


def test_pvgis_as_json(read):
    sun = made.sunshine(DAYS)
    hours = [{"time": f"{t:%Y%m%d:%H}11", "P": p * 4000, "G(i)": 1.0} for t, p in sun.items()]
    text = json.dumps({"inputs": {"pv_module": {"peak_power": 4.0}}, "outputs": {"hourly": hours}})
    same(
        read(text, attribute=PV, network_timezone="UTC"),
        (41 * sun + 19 * sun.shift(-1).ffill()) / 60,
    )


def test_ausgrid_controlled_load(read):
    text, use, _ = made.ausgrid()
    same(read(text, wanted="#12#GC+CL"), 3 * use)
    with pytest.warns(UserWarning, match="leaves out the home's controlled load"):
        same(read(text, DAYS[:24], "#12", network_timezone=NEM), use[1:25])


def test_utc_file_with_exactly_the_snapshots_is_read_and_said(read):
    text, sun = made.ninja_country()
    with pytest.warns(UserWarning, match="in UTC, and the snapshots are taken to be so too"):
        same(read(text, attribute=PV), sun)


def text_of(name):
    return SAMPLES[name].text


@pytest.mark.parametrize(
    ("text", "wanted", "attribute", "message"),
    [
        (text_of("aemo demand"), "#VIC1", PV, "no series is labelled as pv_p_max_pu.*'RRP'"),
        (text_of("aemo demand"), "#RRP", "demand", "converts to currency/MWh, but MW is needed"),
        (text_of("aemo demand"), "#SA1", "demand", "no region or column 'SA1'"),
        (text_of("aemo demand")[:-15], "", "demand", "row 577: the file ends in the middle"),
        (text_of("aemo demand").replace(",6095.69,", ",inf,"), "", "demand", "row 2.* is infinite"),
        (text_of("mms demand"), "", "demand", "Choose from 'NSW1', 'SA1', as in file.csv#NSW1"),
        (text_of("mms demand")[:-29], "#NSW1", "demand", r"row \d+: .*without END OF REPORT"),
        (text_of("mms demand").replace("I,DISPATCH,PRICE", "C,"), "", "demand", "no I row names"),
        (text_of("mms rooftop"), "#NSW1", "demand", "no series is labelled as demand"),
        (text_of("mms rooftop"), "#NSW1", PV, "needs the size of that PV. Give it as p_nom"),
        (text_of("nem12")[:-100], "", "demand", "row 7: .*without its 900 record"),
        (text_of("nem12").replace("kWh,30", "kWh,15"), "", "demand", "row 6: .*need 96 values"),
        (text_of("nem12").replace("kVArh,15", "kVArh,30"), "", "demand", "row 3: .*need 48 values"),
        (text_of("nem12").replace("0113", "0112"), "", "demand", "row 7, .* is in row 6"),
        (text_of("nem12"), "#Q1", "demand", "converts to MVarh, but MW is needed"),
        (text_of("nem12").replace("NEM12", "NEM13"), "", "demand", "Ask for interval data"),
        (text_of("ninja"), "", PV, "are in UTC.*Set the read option network_timezone"),
        (text_of("pvwatts"), "#Beam Irradiance", PV, "sunshine, and not PV output"),
        (text_of("pvgis typical"), "", PV, "no series is labelled as pv_p_max_pu.*'G.h.'"),
        (text_of("entsoe load"), "", "import_tariff", "no series is labelled as import_tariff"),
        ('{"outputs": {"hourly": [{"time"', "", PV, "not the whole of PVGIS's"),
    ],
    ids=lambda value: value[:16],
)
def test_faults_are_named(read, text, wanted, attribute, message):
    with pytest.raises(InputError, match=f"file.csv.*{message}"):
        read(text, DAYS, wanted, attribute)
