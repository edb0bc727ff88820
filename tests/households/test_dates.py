import datetime

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_prosumer import InputError, dates


def network(snapshots, weights=None, **meta):
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    if weights is not None:
        n.snapshot_weightings["stores"] = weights
    n.meta.update(meta)
    return n


def at(*hours):
    return pd.Timestamp("2030-01-01") + pd.to_timedelta(hours, unit="h")


@pytest.mark.parametrize(
    ("stamps", "weights", "meta", "hours"),
    [
        (at(0, 0.5, 1), 1, {}, [0.5, 0.5, 0.5]),
        (at(0, 1, 4), [1, 3, 5], {}, [1, 3, 5]),
        (at(1, 4, 9), [1, 3, 5], {"stamps": "end"}, [1, 3, 5]),
        (at(0, 1, 4), [10, 30, 50], {}, [1, 3, 5]),
        (at(0, 1, 2, 24, 25, 26), [30, 30, 30, 90, 90, 90], {}, [1] * 6),
        (at(0, 24, 48), 1, {}, [1, 1, 1]),
        (pd.period_range("2030-01", periods=2, freq="M"), 1, {}, [744, 672]),
        (range(2), [2, 3], {}, [2, 3]),
    ],
)
def test_snapshot_hours(stamps, weights, meta, hours):
    assert dates.snapshot_hours(network(stamps, weights, **meta)).tolist() == hours


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("zone", ["UTC", "Australia/Brisbane", "UTC+10:00", "Europe/Berlin"])
@pytest.mark.parametrize("day", ["2030-03-30", "2030-04-06", "2030-10-05"])
def test_local_starts_through_changes_of_the_clocks(day, zone, stamps):
    true = pd.date_range(day, periods=144, freq="20min", tz="UTC")
    shown = (true + pd.Timedelta(minutes=20 * (stamps == "end"))).tz_convert(zone).tz_localize(None)
    n = network(shown, 1 / 3, network_timezone=zone, stamps=stamps)
    for homes in ("Australia/Sydney", ""):
        expected = true.tz_convert(homes or zone).tz_localize(None)
        assert dates.local_starts(n, homes).tolist() == expected.tolist()


def test_local_starts_of_periods_and_of_undated_snapshots():
    n = network(pd.period_range("2030-01-01 12:00", periods=2, freq="h"), stamps="end")
    assert dates.local_starts(n, "").hour.tolist() == [12, 13]
    n = network(at(1, 2), stamps="end")
    n.set_investment_periods([2030, 2040])
    assert dates.local_starts(n, "").hour.tolist() == [0, 1, 0, 1]
    assert dates.local_starts(network(range(3)), "Europe/Berlin") is None


@pytest.mark.parametrize(
    ("meta", "zone", "words"),
    [
        ({}, "Europe/Berlin", r"Set n.meta\['network_timezone'\]"),
        ({"network_timezone": "Mars"}, "", "network_timezone.*Mars"),
        ({"network_timezone": "UTC"}, "Sydney", "timezone is 'Sydney'"),
        ({"stamps": "middle"}, "", "stamps.*'start' or 'end'"),
    ],
)
def test_a_wrong_clock_is_refused(meta, zone, words):
    with pytest.raises(InputError, match=words):
        dates.local_starts(network(at(0, 1), **meta), zone)


def test_dates_in_every_clear_form():
    forms = ["2030-10-07", "2030/10/07", "20301007", "7 Oct 2030", "October 7, 2030"]
    forms += [datetime.date(2030, 10, 7), np.datetime64("2030-10-07"), pd.Period("2030-10-07")]
    forms += ["2030-10-07T00:00+11:00", np.str_("2030-10-07")]
    assert set(dates.parse_dates(forms, "x")) == {pd.Timestamp("2030-10-07")}
    for pair in (["26.1.2030", "7.10.2030"], ["01/26/2030", "10/07/2030"]):
        assert dates.parse_dates(pair, "x")[1] == pd.Timestamp("2030-10-07")
    assert dates.parse_dates("2030-10-07T00:00Z", "x", timezone="AEST").hour.tolist() == [10]


@pytest.mark.parametrize(
    "values",
    [
        *("07/10/2030", "7-10-30", "7 Oct", "today", "", "2030-13-01", "31/02/2030", 20301007),
        *(None, pd.NaT, ["26/01/2030", "01/26/2030"]),
    ],
)
def test_unclear_dates_are_refused(values):
    with pytest.raises(InputError, match=r"holidays has .* year-month-day"):
        dates.parse_dates(values, "holidays")
