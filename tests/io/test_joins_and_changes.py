"""Files that overlap, that change their columns, step or currency, or that hold running totals."""

import re

import numpy as np
import pandas as pd
import publisher_files as made
import pytest
from publisher_files import DAYS, NEM, SAMPLES

from pypsa_prosumer import InputError, read_series

pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]
PV, TARIFF = "pv_p_max_pu", "import_tariff"
LOAD = made.made_up(DAYS).rename("load").rename_axis("time")


@pytest.fixture
def read(tmp_path):
    def read(*files, on=DAYS, wanted="", attribute="demand", p_nom=None, **options):
        for old in tmp_path.iterdir():
            old.unlink()
        for name, content in zip("abc", files, strict=False):
            text = content if isinstance(content, str) else content.to_csv()
            (tmp_path / f"{name}.csv").write_text(text)
        source = f"{tmp_path}/*.csv{wanted}"
        return read_series(source, on, attribute=attribute, p_nom=p_nom, read_options=options)

    return read


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("source", "start", "hours", "options", "mwh"),
    [
        ("PUBLIC_*ROOFTOP*2021*.CSV#NSW1", "2021-04-30", 72, {}, 30069.355),
        ("PUBLIC_*ROOFTOP*2024*.CSV#NSW1", "2024-07-31", 48, {}, 34786.482),
        *[
            (f"entsoe_generation_per_type.csv{name}", "2022-06-13", 48, zone, 69263)
            for name in ("", "#Solar", "#Solar  - Actual Aggregated [MW]")
            for zone in [{"network_timezone": "Europe/Warsaw"}]
        ],
    ],
)
def test_real_pv_downloads(reference_data, source, start, hours, options, mwh):
    snapshots = pd.date_range(start, periods=hours, freq="h")
    path = f"{reference_data}/downloads/{source}"
    found = read_series(path, snapshots, attribute=PV, p_nom=7000, read_options=options)
    assert 7000 * found.sum() == pytest.approx(mwh, abs=1e-3)


def test_real_registers(reference_data):
    source = f"{reference_data}/downloads/homewizard_registers.csv#Import T1 kWh+Import T2 kWh"
    day = pd.date_range("2022-09-01", periods=24, freq="h")
    with pytest.raises(InputError, match="'Import T1 kWh'.*running totals.*cumulative=true"):
        read_series(source, day)
    found = read_series(source, day, read_options={"cumulative": True})
    assert 1000 * found.sum() == pytest.approx(44.246)


class TestOverlaps:
    def test_equal_rows_are_read_once(self, read):
        same(read(LOAD[:30], LOAD[20:]), LOAD)
        same(read(pd.concat([LOAD[:36], LOAD[20:]])), LOAD)
        meter, drawn = made.channel()
        same(read(made.nem12(meter), made.nem12(meter)), drawn)

    def test_files_may_differ_in_their_unit(self, read):
        files = LOAD[:24].rename("load (MW)"), 1000 * LOAD[24:].rename("Load [kW]")
        for wanted in ("", "#load", "#Load [kW]"):
            same(read(*files, wanted=wanted), LOAD)

    def test_value_takes_the_place_of_an_empty_cell(self, read):
        same(read(LOAD.mask(DAYS.isin(DAYS[31:])), LOAD[24:]), LOAD)

    def test_rows_that_differ_are_refused(self, read):
        with pytest.raises(InputError, match="b.csv, row 2: .* is in .*a.csv, row 22 too"):
            read(LOAD[:30], LOAD[20:] + 0.01)
        with pytest.raises(InputError, match="files overlap"):
            read(LOAD.to_frame().assign(unit="kW"), LOAD.to_frame().assign(unit="MW"))

    def test_equal_hour_at_night_may_be_a_change_of_the_clocks(self, read):
        with pytest.raises(InputError, match="If the clocks went back"):
            read(pd.concat([LOAD[:3], LOAD[2:]]))

    def test_files_on_the_networks_clock_when_it_goes_back(self, read):
        (old, before), (new, after) = made.entsoe("2024-10-24"), made.entsoe("2024-10-26")
        hours = made.steps("1h", "2024-10-24", 3)
        found = read(old, new, on=hours, network_timezone="Europe/Brussels")
        same(found, pd.concat([before, after])[:72])

    def test_report_whose_columns_change_their_order(self, read):
        text, power = made.rooftop(["MEASUREMENT"])
        top, header, *rows, end = text.splitlines(keepends=True)

        def reordered(row):
            cells = row.rstrip().split(",")
            return ",".join([*cells[:6], *cells[:5:-1]]) + "\n"

        old = "".join([top, header, *rows[:120], end])
        new = "".join([top, *map(reordered, [header, *rows[96:]]), end])
        for files in ([old, new], [old + new], [old, new.replace("ACTUAL,2", "ACTUAL,3")]):
            same(read(*files, wanted="#NSW1", attribute=PV, p_nom=5000), power / 5000)


class TestRunningTotals:
    TIMES = pd.date_range(DAYS[0], periods=97, freq="30min", name="time")
    KWH = made.made_up(TIMES[:-1], 0.1, 0.9, places=3)
    TOTALS = pd.Series(np.r_[0, KWH.cumsum()], TIMES, name="import (kWh)")
    MW = KWH.resample("h").sum() / 1000

    @pytest.mark.parametrize("first", [0, 8350])
    def test_they_are_refused_or_read_as_differences(self, read, first):
        for totals in (self.TOTALS + first, (self.TOTALS + first)[::-1]):
            with pytest.raises(InputError, match="running totals.*cumulative=true"):
                read(totals)
            same(read(totals, cumulative=True), self.MW)
        same(read(self.TOTALS[:49], self.TOTALS[48:], cumulative=True), self.MW)

    def test_they_are_noticed_in_other_forms(self, read):
        daily = self.KWH.groupby(self.KWH.index.day).cumsum().rename("yield (kWh)")
        on_the_snapshots = (self.TOTALS + 8350)[DAYS]
        for totals in (daily, on_the_snapshots, self.TOTALS.rename("meter")):
            with pytest.raises(InputError, match="running totals"):
                read(totals)
        with pytest.raises(InputError, match="row 50.*the running total falls"):
            read(daily, cumulative=True)
        with pytest.raises(InputError, match="need a unit of energy"):
            read(self.TOTALS.rename("meter"), cumulative=True)

    def test_option_overrules_the_look_and_leaves_power_alone(self, read):
        same(read(self.TOTALS, cumulative=False), self.TOTALS[:-1].resample("h").sum() / 1000)
        same(read(LOAD.rename("load (MW)"), cumulative=True), LOAD)

    def test_gap_keeps_its_energy(self, read):
        totals = self.TOTALS.drop(self.TIMES[5:8])
        with pytest.raises(InputError, match="2 h are missing.*fill_gaps=2"):
            read(totals, cumulative=True)
        with pytest.warns(UserWarning, match="spread the energy|holds for several"):
            found = read(totals, cumulative=True, fill_gaps=2)
        same(found, self.MW.mask(DAYS.isin(DAYS[2:4]), self.MW[2:4].mean()))


class TestChangeOfStep:
    HOURLY, QUARTERS = LOAD[:24], made.made_up(made.steps("15min", "2024-01-13", 1))
    BOTH = pd.concat([HOURLY, QUARTERS]).rename_axis("time")

    def test_each_value_lasts_for_its_own_step(self, read):
        same(read(self.BOTH.rename("price (EUR/MWh)"), attribute=TARIFF), made.hourly(self.BOTH))
        same(read(self.BOTH.rename("load (MWh)")), self.BOTH.resample("h").sum())
        ends = pd.concat([self.HOURLY.shift(1, "h"), self.QUARTERS.shift(1, "15min")])
        same(read(ends.rename("load (MWh)").rename_axis("end")), self.BOTH.resample("h").sum())
        coarser = pd.concat([self.QUARTERS.shift(-1, "D"), LOAD[24:]]).rename("load")
        same(read(coarser), made.hourly(coarser))

    def test_periods_that_are_counted(self, read):
        number = self.BOTH.groupby(self.BOTH.index.day).cumcount() + 1
        rows = [(f"{t:%Y-%m-%d}", number[t], value) for t, value in self.BOTH.items()]
        same(read(made.lines(["date,period,load"], *rows)), made.hourly(self.BOTH))

    @pytest.mark.parametrize("missing", [[10], [40, 41, 42], range(41, 53, 2), [25]])
    def test_gaps_are_still_gaps(self, read, missing):
        with pytest.raises(InputError, match="h are missing"):
            read(self.BOTH.rename("load").drop(self.BOTH.index[missing]))


class TestCurrency:
    def test_column_that_changes(self, read):
        text, prices = made.entsoe(price=True)
        text = text.replace('"EUR"', '"PLN"', 24)
        options = {"attribute": TARIFF, "network_timezone": "Etc/GMT-1"}
        with pytest.raises(InputError, match="row 26: the currency is EUR, but it is PLN in"):
            read(text, **options)
        same(read(text, on=DAYS[24:], **options), prices[24:])

    def test_units_that_change(self, read):
        price = LOAD.to_frame("price")
        with pytest.raises(InputError, match="the currency is EUR, but it is GBP"):
            read(price[:24].assign(unit="£/MWh"), price[24:].assign(unit="€/MWh"), attribute=TARIFF)
        with pytest.raises(InputError, match="b.csv, row 2: the currency is EUR, but it is PLN"):
            read(
                price[:24].add_suffix(" [PLN/MWh]"),
                price[24:].add_suffix(" [EUR/MWh]"),
                attribute=TARIFF,
            )
        units = ["$/MWh"] * 24 + ["AUD/MWh"] * 24
        same(read(price.assign(unit=units), attribute=TARIFF), LOAD)


class TestSun:
    def site(self, latitude, longitude):
        text, sun = made.pvwatts()
        place = f"Lat (deg N):,{latitude}\nLong (deg E):,{longitude}"
        return text.replace("Long (deg E):,151.2", place), sun

    @pytest.mark.parametrize(
        ("latitude", "longitude", "network", "own"),
        [
            (-31.95, 115.86, NEM, "Australia/Perth"),
            (-34.93, 138.6, NEM, "Australia/Adelaide"),
            (51.5, -0.1, "Europe/Paris", "Europe/London"),
            (39.73, -105.18, "UTC", "America/Denver"),
        ],
    )
    def test_site_in_another_zone_must_name_it(self, read, latitude, longitude, network, own):
        with pytest.raises(InputError, match=f"read option timezone .* such as {own}"):
            read(self.site(latitude, longitude)[0], attribute=PV, network_timezone=network)

    def test_site_is_converted_or_shares_the_networks_zone(self, read):
        text, sun = self.site(-31.95, 115.86)
        options = {"network_timezone": NEM, "timezone": "Australia/Perth"}
        same(read(text, on=DAYS[2:], attribute=PV, **options), sun[:-2])
        same(read(self.site(40.4, -3.7)[0], attribute=PV, network_timezone="Etc/GMT-1"), sun)

    @pytest.mark.parametrize(("minute", "offset"), [(10, None), (30, None), (55, None), (0, 0.175)])
    def test_pvgis_is_centred_on_solar_noon(self, read, minute, offset):
        sampled = DAYS.hour + (offset or minute / 60)
        power = 2000 * np.cos((sampled.to_numpy() - 12) * np.pi / 12).clip(0) ** 2
        rows = [(f"{t:%Y%m%d:%H}{minute:02}", p, 1) for t, p in zip(DAYS, power, strict=True)]
        top = "Nominal power (kWp):\t2\n" + f"Irradiance Time Offset (h): {offset}\n" * bool(offset)
        found = read(made.lines([top + "time,P,G(i)"], *rows), attribute=PV, network_timezone="UTC")
        assert np.average(DAYS.hour + 0.5, weights=found) == pytest.approx(12, abs=0.01)
        assert found.sum() == pytest.approx(power.sum() / 2000)

    def test_rooftop_pv_of_no_quality_is_a_gap(self, read):
        text, power = made.rooftop()
        text = re.sub(r"(12 12:30:00,NSW1),[\d.]+,1,MEAS", r"\1,0,0,MEAS", text)
        arguments = {"wanted": "#NSW1", "attribute": PV, "p_nom": 5000}
        with pytest.raises(InputError, match="column 'POWER': its QI is 0.*fill_gaps=1"):
            read(text, **arguments)
        same(read(text, on=DAYS[24:], **arguments), power[24:] / 5000)


class TestEntsoe:
    def test_column_by_its_whole_header(self, read):
        text, load = made.entsoe()
        wanted = "#Actual Total Load [MW] - BZN|AT"
        same(read(text, on=load.index, wanted=wanted, network_timezone="UTC"), load)

    @pytest.mark.parametrize(("zone", "hours"), [("CET/CEST", 1), ("UTC", 0), ("EET/EEST", 2)])
    def test_generation_by_type(self, read, zone, hours):
        clock, form = DAYS + pd.Timedelta(hours=hours), "%d.%m.%Y %H:%M"
        spans = clock.strftime(form) + " - " + (clock + pd.Timedelta("1h")).strftime(form)
        old = made.lines(
            ["Area,MTU,Marine  - Actual Aggregated [MW],Solar  - Actual Aggregated [MW]"],
            *(("BZN|AT", f"{s} ({zone})", "n/e", p) for s, p in zip(spans, LOAD, strict=True)),
        )
        new = made.lines(
            [f"MTU ({zone}),Area,Production Type,Generation (MW)"],
            *((s, "BZN|AT", "Marine", "n/e") for s in spans),
            *((s, "BZN|AT", "Solar", p) for s, p in zip(spans, LOAD, strict=True)),
        )
        for text in (old, new):
            same(read(text, wanted="#Solar", network_timezone="UTC"), LOAD)
            same(read(text, attribute=PV, p_nom=9000, network_timezone="UTC"), LOAD / 9000)
        with pytest.raises(InputError, match="'cet' looks like a time zone"):
            read(old.replace(zone, "CET"), wanted="#Solar", network_timezone="UTC")


@pytest.mark.parametrize("name", SAMPLES)
def test_whole_numbers_that_a_spreadsheet_gave_decimals(read, name):
    sample = SAMPLES[name]
    head, _, rest = sample.text.partition("\n")
    text = re.sub(r"(?<![^,\n])(\d+)(?![^,\n])", r"\1.0", sample.text if name == "nem12" else rest)
    text = text if name == "nem12" else f"{head}\n{text}"
    arguments = dict(sample.arguments)
    options = arguments.pop("read_options", {})
    found = read(text, on=sample.expected.index, wanted=sample.wanted, **arguments, **options)
    same(found, sample.expected)


@pytest.mark.parametrize(
    "title", ["Meter data\n", "Meter data,for,4100000001\n\n", "100 Main St\n", "200,Main St\n"]
)
def test_nem12_below_a_title(read, title):
    (first, before), (second, after) = made.channel(), made.channel(start="2024-01-14")
    both = pd.concat([before, after])
    same(read(title + made.nem12(first) + made.nem12(second), on=both.index), both)
    joined = "Meter data\n" + made.nem12(first) + "Meter data\n" + made.nem12(second) + "The end\n"
    same(read(joined, on=both.index), both)
    noted = first.replace("\n", "\nExported on,2024-01-15\n", 1)
    for text in (made.nem12("Meter data\n", noted, second), noted + second):
        same(read(text, on=both.index), both)
    with pytest.raises(InputError, match="row 5: a record of NEM12 starts with"):
        read(made.nem12(first, second.replace("200", "x", 1)), on=both.index)


def test_other_ways_in_which_a_file_is_passed_on(read):
    meter, drawn = made.channel()
    same(read(re.sub(r"300,20(\d{3})(\d{3})", r'300,"20,\1,\2"', meter)), drawn)
    same(read(f"```csv\n{LOAD.to_csv()}```\n"), LOAD)
    text, load = made.entsoe()
    text = text.replace(":00 - ", ":00 – ", 3).replace("(CET/CEST)", "（CET/CEST）")
    same(read(text, on=load.index, network_timezone="UTC"), load)
