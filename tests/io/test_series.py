"""Stamps, steps, gaps and clock changes. Expected values come from pandas."""

import numpy as np
import pandas as pd
import pytest

from pypsa_prosumer import InputError
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.values import Quantity

HOURS = pd.date_range("2010-01-12", periods=48, freq="h", name="time")
NEM, SYDNEY = "Australia/Brisbane", "Australia/Sydney"
POWER = Quantity("MW", 0)
pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]


def table(index=HOURS):
    values = np.random.default_rng(0).uniform(1000, 9000, (len(index), 2)).round(2)
    return pd.DataFrame(values, index, ["NSW", "VIC"])


CLEAN = table()
TEXT = CLEAN.to_csv(lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def read(content, hours=HOURS, quantity=POWER, zone=NEM, **options):
        path = content if hasattr(content, "exists") else tmp_path / "demand.csv"
        if path is not content:
            path.write_text(content if isinstance(content, str) else content.to_csv(), newline="")
        file = SeriesFile(path, ReadOptions(**options), "demand", zone)
        return file.means(file.require("NSW"), quantity, hours, np.ones(len(hours))).tolist()

    return read


def dated(form, index=HOURS):
    return CLEAN.set_axis(index.strftime(form))


FORMS = {
    "clean": CLEAN,
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "points": dated("%d.%m.%Y %H:%M").to_csv(sep=";", decimal=","),
    "month names": dated("%a, %d %b %Y %H:%M"),
    "long month names": dated("%B %d, %Y %H:%M"),
    "midnight left out": TEXT.replace(" 00:00:00", ""),
    "utc": dated("%Y-%m-%dT%H:%M:%SZ", HOURS - pd.Timedelta("10h")),
    "utc in the header": CLEAN.shift(-10, "h").rename_axis("time (UTC)"),
    "offsets": CLEAN.tz_localize(NEM).tz_convert("Australia/Perth"),
    "zone after each stamp": dated("%Y-%m-%d %H:%M Australia/Perth", HOURS - pd.Timedelta("2h")),
    "ends in utc": dated("%Y-%m-%d %H:%M UTC", HOURS - pd.Timedelta("9h")),
    "serial days": CLEAN.set_axis(pd.Index((40190 + np.arange(48) / 24).round(5), name="Date")),
    "date and time apart": TEXT.replace("time", "Date,Time").replace(" ", ","),
    "hour ending 24:00": CLEAN.set_axis(
        pd.Index([f"{t:%Y-%m-%d} {t.hour + 1}:00" for t in HOURS], name="Hour ending")
    ),
    "ends by shape": CLEAN.shift(1, "h"),
    "newest first": CLEAN[::-1],
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "time last": CLEAN.assign(when=HOURS).to_csv(index=False),
    "no header for the time": CLEAN.rename_axis(None),
    "row numbers": CLEAN.reset_index(),
    "title": "Demand, 2010\nExported:,2024-01-05\n\n" + TEXT,
    "row of units": TEXT.replace("VIC\n", "VIC\n,MW,MW\n"),
    "names": CLEAN.rename(columns={"NSW": " nsw1 (MW)"}),
    "kilowatts": (CLEAN * 1000).round().add_suffix("_kW"),
    "rows by region": CLEAN.add_suffix("1")
    .shift(1, "h")
    .rename_axis(index="SETTLEMENTDATE", columns="REGION")
    .stack()
    .swaplevel()
    .to_frame("TOTALDEMAND")
    .assign(RRP=30.5, PERIODTYPE="TRADE"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(read, form):
    assert read(FORMS[form]) == CLEAN["NSW"].tolist()


def test_workbook_whose_times_drift(read, tmp_path):
    drifting = CLEAN.set_axis(HOURS - pd.to_timedelta(np.arange(48), unit="ms"))
    drifting.to_excel(tmp_path / "demand.xlsx", startrow=2, startcol=1)
    assert read(tmp_path / "demand.xlsx") == CLEAN["NSW"].tolist()


@pytest.mark.parametrize("step", ["5min", "30min"])
@pytest.mark.parametrize("header", ["SETTLEMENTDATE", "time"])
def test_short_steps_that_end_their_period(read, step, header):
    fine = table(pd.date_range("2010-01-12", "2010-01-14", freq=step, inclusive="left"))
    aemo = fine.shift(1, step).add_suffix("1").rename_axis(header)
    expected = pytest.approx(fine["NSW"].resample("h").mean().tolist(), rel=1e-13)
    assert read(aemo.to_csv(date_format="%Y/%m/%d %H:%M:%S")) == expected
    assert read(fine) == expected


def test_energy_per_period_becomes_power(read):
    halves = table(pd.date_range("2010-01-12", periods=96, freq="30min"))
    expected = halves["NSW"].resample("h").sum() / 1000
    assert read(halves.add_suffix(" (kWh)")) == pytest.approx(expected.tolist())


def test_periods_that_straddle_the_hour(read):
    adelaide = CLEAN.set_axis(pd.date_range("2010-06-01", periods=48, freq="h"))
    hours = adelaide.index[1:]
    expected = adelaide["NSW"].rolling(2).mean()[1:]
    assert read(adelaide, hours, timezone="Australia/Adelaide") == pytest.approx(expected.tolist())


def test_day_and_month_that_cannot_be_told_apart(read):
    hours = HOURS - pd.Timedelta(days=7)
    for form, dayfirst in (("%d/%m/%Y %H:%M", True), ("%m/%d/%Y %H:%M", False)):
        with pytest.raises(InputError, match=r"row 2, column 'time'.*dayfirst=true or"):
            read(dated(form, hours), hours)
        assert read(dated(form, hours), hours, dayfirst=dayfirst) == CLEAN["NSW"].tolist()


def test_start_and_end_that_cannot_be_told_apart(read):
    with pytest.raises(InputError, match="row 2: .*stamps=start, or stamps=end"):
        read(CLEAN[1:], HOURS[1:])
    with pytest.raises(InputError, match="stamps=start, or stamps=end"):
        read(CLEAN.tz_localize(NEM).tz_convert(SYDNEY))  # Whole days either way.
    assert read(CLEAN[1:], HOURS[1:], stamps="start") == CLEAN["NSW"][1:].tolist()
    assert read(CLEAN[1:], HOURS[:-1], stamps="end") == CLEAN["NSW"][1:].tolist()


@pytest.mark.parametrize(
    ("day", "message"),
    [("2010-04-03", "2010-04-04 02:00:00 is in row .. too"), ("2010-10-02", "1 h are")],
)
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(read, day, message, order):
    hours = pd.date_range(day, periods=48, freq="h")
    clock = CLEAN.set_axis(hours.tz_localize(NEM).tz_convert(SYDNEY).tz_localize(None))
    with pytest.raises(InputError, match=f"demand.csv, row.*{message}.*timezone, such as"):
        read(clock[::order], hours[1:], stamps="start")
    assert read(clock[::order], hours, timezone=SYDNEY, stamps="start") == CLEAN["NSW"].tolist()


def test_gaps_are_filled_only_on_request_and_said(read):
    holes = CLEAN.copy()
    holes.iloc[[5, 6, 20]] = np.nan
    given = holes.drop(HOURS[[5, 6]])
    with pytest.raises(InputError, match=r"row 7: 2 h are missing.*05:00:00.*fill_gaps=2"):
        read(given, fill_gaps=1)
    with pytest.raises(InputError, match=r"row 20, column 'NSW': the value is missing"):
        read(given, HOURS[10:])
    with pytest.warns(UserWarning, match="interpolated 3 missing periods, the first at 2010-01-12"):
        assert read(given, fill_gaps=2) == pytest.approx(holes["NSW"].interpolate().tolist())
    assert read(given, HOURS[24:]) == CLEAN["NSW"][24:].tolist()


def test_ends_are_never_made_up(read):
    for row in (0, -1):
        holes = CLEAN.copy()
        holes.iloc[row] = np.nan
        with pytest.raises(InputError, match=r"the value is missing\. Fill it in\.$"):
            read(holes, fill_gaps=100)


def test_per_cent_must_say_so(read):
    share = (CLEAN / 100).round()
    with pytest.raises(InputError, match=r"row 2, column 'NSW'.*end its header with \(%\)"):
        read(share, quantity=Quantity("per unit", 0, 1))
    found = read(share.add_suffix(" (%)"), quantity=Quantity("per unit", 0, 1))
    assert found == (share["NSW"] / 100).tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.rename(columns={"NSW": "NSWW"}), "no column 'NSW'.*Did you mean 'NSWW'"),
        (CLEAN.set_axis(["nsw", "NSW1"], axis=1), "'nsw' and 'NSW1' both stand for 'NSW'"),
        (TEXT + "Jan 2010,5,6", "row 50, column 'time': 'Jan 2010' is not a date"),
        (TEXT + "Total,5,6", "row 50, column 'time': 'Total' is not a date"),
        (TEXT.replace("01-13 05", "02-30 05"), "row 31, .* is not a valid time"),
        (TEXT.replace("13 05:00", "13 05:10"), "row 31: .* 70 minutes after"),
        (TEXT.replace("13 05:00:00", "13 05:00:00+10:00"), "row 2, .* has no offset"),
        (TEXT.replace("13 05:00:00", "13 05:00:00+99:99"), "looks like a time zone"),
        (dated("%Y-%m-%d %H:%M EST").rename_axis("time (UTC)"), "'est' looks like a time zone"),
        (TEXT.replace("2010-01-12 00:00:00", "oops"), "row 2: this is not a header"),
        (CLEAN.to_csv(header=False), "row 1: this is not a header"),
        (CLEAN[:24], "runs from 2010-01-12 00:00:00 to 2010-01-13 00:00:00, but the period from"),
        (CLEAN[:1], "too few to tell the step"),
        (CLEAN.reset_index(drop=True), "numbers the rows, but dates are needed"),
        (CLEAN["NSW"].to_csv(index=False), "has one column"),
        (CLEAN.rename_axis("local_time"), "may include daylight saving"),
        (-CLEAN, "row 2, column 'NSW': .* is below 0"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "table",
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=f"demand.csv.*{message}"):
        read(content)


def test_zone_of_the_snapshots_is_not_guessed(read):
    with pytest.raises(InputError, match="network_timezone"):
        read(FORMS["utc"], zone=None)


def test_real_home_on_sydney_clock(read, reference_data):
    """The file has rows for the hour that never came, and one for the two that came twice."""
    (path,) = (reference_data / "household").glob("*.csv")
    text = path.read_text().replace("load_kW", "NSW_kW")
    hours = pd.date_range("2011-07-01", "2012-06-30 23:00", freq="h")
    with pytest.raises(InputError, match="row 4470: 2011-10-02 02:00:00 does not exist"):
        read(text, hours, timezone=SYDNEY)
    with pytest.warns(UserWarning, match="left out 4 rows.*4470, 4471, 13206|interpolated 4"):
        found = pd.Series(read(text, hours, timezone=SYDNEY, fill_gaps=2), hours)
    clock = pd.read_csv(path, index_col=0, parse_dates=True)["load_kW"].resample("h").mean() / 1000
    assert found["2011-08"].tolist() == pytest.approx(clock["2011-08"].tolist())
    assert found["2012-02"].tolist() == pytest.approx(clock.shift(-1)["2012-02"].tolist())
