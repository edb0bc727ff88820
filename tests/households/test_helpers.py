"""Cars, tanks, tariffs and metered homes, from household figures."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, STORE, assert_same_inputs, inputs_of, solve

import pypsa_prosumer as pro
from pypsa_prosumer.households.grouping import group_homes

NEM = {"timezone": "Australia/Sydney", "network_timezone": "Australia/Brisbane"}


def town(snapshots, hours=1.0, names=("east", "west")):
    n = pypsa.Network(snapshots=snapshots)
    n.snapshot_weightings *= hours
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=1e4, marginal_cost=50)
    n.add(AGG, list(names), bus="town", demand=1.0)
    return n


@pytest.fixture(scope="module")
def two_days():
    return town(pd.date_range("2030-01-11", periods=48, freq="h"))


@pytest.mark.parametrize(("freq", "hours"), [("30min", 0.5), ("3h", 3), ("24h", 24), (None, 2)])
def test_daily_energy_holds_at_any_resolution(freq, hours):
    count = int(48 / hours)
    n = town(pd.date_range("2030-01-11", periods=count, freq=freq) if freq else range(count), hours)
    pro.add_evs(n, cars={"east": 1000, "west": 500}, kwh_per_day=8, at_home=(17.5, 7))
    pro.add_hot_water(n, "west", homes=2000)
    series = n.c[STORE].dynamic
    assert (hours * series["outflow"].sum() / 2).to_dict() == pytest.approx(
        {"east EVs": 8, "west EVs": 4, "west hot water": 12}
    )
    assert -hours * series["p_min_pu"]["east EVs"].sum() / 2 == pytest.approx(13.5)
    assert n.c[STORE].static["p_nom"].tolist() == pytest.approx([7, 3.5, 7.2])
    assert n.c[STORE].static["e_nom"].tolist() == pytest.approx([50, 25, 32.9175])


@pytest.mark.either_stack
def test_cars_feed_the_home_and_leave_charged_and_heat_pumps_use_less(two_days):
    n = two_days.copy()
    tariff = pro.time_of_use(n, 100, [{"price": 500, "hours": (18, 21)}])
    n.c[AGG].dynamic["import_tariff"] = pd.DataFrame({"east": tariff})
    pro.add_evs(n, "east", cars=1000, discharge_kw=5, **NEM)
    cycle = {"cyclic_state_of_charge": True, "standing_loss": 0, "homes": 1000}
    pro.add_hot_water(n, "west", suffix=" elements", **cycle)
    pro.add_hot_water(n, "west", suffix=" pumps", cop=pd.Series(3.0, n.snapshots), **cycle)
    found, hour = solve(n).c[STORE].dynamic, n.snapshots.hour
    away = (hour >= 6) & (hour < 17)  # Sydney's summer is an hour ahead
    assert (found["p_store"] + found["p_dispatch"])["east EVs"][away].max() == 0
    assert found["state_of_charge"]["east EVs"][hour == 5].min() >= 0.75 * 50 - 1e-7
    assert n.c[AGG].dynamic["p"]["east"][tariff == 500].tolist() == pytest.approx([0] * 6)
    assert found["p_store"].sum()[["west elements", "west pumps"]].tolist() == pytest.approx(
        [12, 4]
    )


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (pro.add_evs, {"aggregators": "north", "cars": 1}, "'north' is not a ProsumerAggregator"),
        (pro.add_evs, {"cars": {"east": 1}}, "cars has no value for 'west'"),
        (pro.add_evs, {"cars": -1}, "cars is -1 for 'east'"),
        (pro.add_evs, {"cars": 1, "efficiency": 90}, "efficiency is 90.*from 0 to 1"),
        (pro.add_evs, {"cars": 1, "at_home": (18, 31)}, "at_home is .*from 0 to 24"),
        (pro.add_evs, {"cars": 1, "charger": 7}, "charger is neither an argument"),
        (pro.add_evs, {"cars": 1000, "kwh_per_day": 44}, "'east EVs': it lacks 4 MWh.*17:00"),
        (pro.add_evs, {"cars": 1, "timezone": "Australia/Sydney"}, "Set n.meta.*network_timezone"),
        (pro.add_hot_water, {"homes": 1, **NEM, "timezone": "Sydney"}, "'Sydney', which is no"),
        (pro.add_hot_water, {"homes": 1, "cop": 0}, "cop is 0.*above 0"),
        (pro.add_hot_water, {"homes": 1, "cop": 3, "p_max_pu": 1}, "would make energy"),
    ],
)
@pytest.mark.either_stack
def test_a_mistake_is_named_and_changes_nothing(two_days, call, options, message):
    before = inputs_of(two_days)
    with pytest.raises(pro.InputError, match=message):
        call(two_days, **options)
    assert_same_inputs(two_days, before)


def test_time_of_use_follows_the_local_calendar():
    year = pd.date_range("2030-01-01", "2030-12-31 23:30", freq="30min")
    periods = [
        {"price": 100, "hours": (22, 7)},
        {"price": 350, "hours": (14, 20), "days": "weekdays"},
        {"price": 500, "hours": [(17, 19.5)], "days": ["Mon", "friday"], "months": [6, 7]},
    ]
    found = pro.time_of_use(year, 250, periods, holidays=["2030-04-25"], **NEM)

    def by_hand(stamp):
        t = stamp.tz_localize("Australia/Brisbane").tz_convert("Australia/Sydney")
        hour = t.hour + t.minute / 60
        if t.month in (6, 7) and t.weekday() in (0, 4) and 17 <= hour < 19.5:
            return 500
        if t.weekday() < 5 and (t.month, t.day) != (4, 25) and 14 <= hour < 20:
            return 350
        return 100 if hour >= 22 or hour < 7 else 250

    assert found.iloc[::7].tolist() == [by_hand(stamp) for stamp in year[::7]]
    assert found[["2030-01-10 13:00", "2030-05-09 13:00", "2030-04-25 15:00"]].tolist() == [
        350,
        250,
        250,
    ]
    coarse = pro.time_of_use(year[::6], 250, periods, holidays=["2030-04-25"], **NEM)
    assert coarse.to_numpy() == pytest.approx(found.resample("3h").mean().to_numpy())


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ({"price": 1, "hour": (1, 2)}, "no other keys"),
        ({"price": "dear"}, "price is 'dear'"),
        ({"price": 1, "days": "workdays"}, "days is 'workdays'"),
        ({"price": 1, "months": [0]}, "from 1 to 12"),
    ],
)
def test_a_tariff_that_is_not_understood_is_refused(two_days, period, message):
    with pytest.raises(pro.InputError, match=message):
        pro.time_of_use(two_days, 1, [period])


def test_homes_are_scaled_and_grouped_by_likeness():
    demand = pd.DataFrame({"a": [1, 3], "b": [4, 1], "c": [1, 2], "d": [3, 2]}) / 1e3
    pv = pd.DataFrame({"a": [5, 0], "c": [3, 0]}) / 1e3
    n = town(range(2), names=[])
    given = {"demand": demand, "pv": pv, "homes": 4000, "export_p_nom": 0.001}
    apart = pro.add_homes(n, "town", import_tariff=[1, 2], **given)
    with pytest.warns(UserWarning, match=r"error of 0\.0%"):
        pairs = pro.add_homes(n, "town", groups=2, **given)
    with pytest.warns(UserWarning, match=r"9 MWh, where separate meters show 15 MWh.*-40\.0%"):
        one = pro.add_homes(n, "town", groups=1, suffix=" of all", **given)
    static, drawn = n.c[AGG].static, solve(n).c[AGG].dynamic["p_import"].sum()
    assert static["pv_p_nom"].tolist() == pytest.approx([5, 0, 3, 0, 8, 0, 8])
    assert static["export_p_nom"].tolist() == pytest.approx([1, 1, 1, 1, 2, 2, 4])
    assert [drawn[names].sum() for names in (apart, pairs, one)] == pytest.approx([15, 15, 9])
    assert static.loc[one[0], ["homes", "grouping_error"]].tolist() == pytest.approx([4000, -0.4])

    before = inputs_of(n)
    for options, message in [
        ({}, "'town a' exists already"),
        ({"groups": 5}, "from 1 to 4"),
        ({"pv": pv.rename(columns={"a": "A"})}, "column 'A', which demand lacks"),
        ({"demand": demand.replace(0.004, np.nan)}, "home 'b' is nan at snapshot 0"),
        ({"demand": demand.iloc[:1]}, "one row for each snapshot"),
        ({"groups": 1, "demand_charge": dict(zip("abcd", range(4), strict=True))}, "differs"),
    ]:
        with pytest.raises(pro.InputError, match=message):
            pro.add_homes(n, "town", **given | options)
    assert_same_inputs(n, before)


@pytest.mark.either_stack
@pytest.mark.parametrize(
    ("kwh", "message"), [(0, r"86\.4883 MWh.*98\.6565 MWh"), (6.4, r"64\.0796 MWh.*75\.832 MWh")]
)
def test_one_meter_understates_the_import_of_real_homes(reference_data, kwh, message):
    demand, pv = (
        pd.read_csv(reference_data / "homes" / f"{name}_kW.csv", index_col=0) / 1e3
        for name in ("load", "pv")
    )
    battery = {"battery_e_nom": kwh / 1e3, "battery_p_nom": kwh / 2e3, "behaviour": "greedy"}
    battery |= {"efficiency_store": 0.95, "efficiency_dispatch": 0.95}
    n = town(demand.index, names=[])
    with pytest.warns(UserWarning, match=message):
        pro.add_homes(n, "town", demand=demand, pv=pv, homes=15, groups=1, **battery)


def test_habits_and_tariffs_follow_the_stated_clock():
    n = town(pd.date_range("2030-01-11 01:00", periods=24, freq="h"))
    n.meta.update(network_timezone="Australia/Brisbane", stamps="end")
    evening = [{"price": 1, "hours": (18, 21)}]

    def stamps(series):
        return series.index.hour[series != 0].tolist()

    assert stamps(pro.time_of_use(n, 0, evening)) == [19, 20, 21]
    n.c[AGG].static["timezone"] = "Australia/Sydney"
    assert stamps(pro.time_of_use(n, 0, evening)) == [18, 19, 20]
    n.c[AGG].static.loc["west", "timezone"] = "Australia/Perth"
    with pytest.raises(pro.InputError, match=r"Perth.*Sydney.*Pass timezone"):
        pro.time_of_use(n, 0, evening)
    assert stamps(pro.time_of_use(n, 0, evening, timezone="")) == [19, 20, 21]

    pro.add_evs(n, cars=1, at_home=(18, 21))
    pro.add_hot_water(n, homes=1, drawn_at=(18, 21))
    found = n.c[STORE].dynamic
    for attr, kind in (("p_min_pu", "EVs"), ("outflow", "hot water")):
        assert stamps(found[attr][f"east {kind}"]) == [18, 19, 20]
        assert stamps(found[attr][f"west {kind}"]) == [21, 22, 23]


def test_periods_and_holidays_keep_their_own_dates():
    noon = pd.period_range("2030-10-07 12:00", periods=3, freq="h")
    peak = [{"price": 5, "hours": (13, 14), "days": "weekdays"}]
    assert pro.time_of_use(town(noon), 1, peak).tolist() == [1, 5, 1]
    for holidays in (["26/01/2030", "07/10/2030"], "2030-10-07", ["2030-10-07T00:00+11:00"]):
        assert pro.time_of_use(noon, 1, peak, holidays=holidays).tolist() == [1, 1, 1]
    with pytest.raises(pro.InputError, match=r"holidays.*'07/10/2030'.*ambiguous"):
        pro.time_of_use(noon, 1, peak, holidays=["07/10/2030"])


@pytest.mark.parametrize("index", ["snapshots", "timesteps", "UTC"])
def test_a_cop_series_fits_investment_periods_and_scenarios(index):
    day = pd.date_range("2030-01-11", periods=4, freq="6h")
    n = town(day, 6)
    n.meta["network_timezone"] = "UTC+10"
    n.set_investment_periods([2030, 2040])
    n.set_scenarios(["dry", "wet"])
    cop = {
        "snapshots": pd.Series([2, 3, 4, 3] * 2, n.snapshots),
        "timesteps": pd.Series([2, 3, 4, 3], day),
        "UTC": pd.Series([2, 3, 4, 3], day.tz_localize("Australia/Brisbane").tz_convert("UTC")),
    }[index]
    pro.add_hot_water(n, homes=100, cop=cop)
    found = n.get_switchable_as_dense(STORE, "efficiency_store")
    assert found["wet", "west hot water"].tolist() == [2, 3, 4, 3] * 2


@pytest.mark.parametrize("form", [list, dict, pd.Series])
@pytest.mark.filterwarnings("ignore:With 4 metered homes")
def test_each_home_may_have_its_own_bus(form):
    n = town(range(2), names=[])
    n.add("Bus", "farm")
    demand = pd.DataFrame({"a": [1, 3], "b": [4, 1], "c": [1, 2], "d": [3, 2]}) / 1e3
    bus = {"a": "town", "b": "town", "c": "farm", "d": "town"}
    bus = list(bus.values()) if form is list else form(dict(reversed(bus.items())))
    given = {"demand": demand, "pv": demand[[]], "homes": 4000, "fixed_charge": 1.0}
    assert list(pro.add_homes(n, bus, **given)) == ["town a", "town b", "farm c", "town d"]
    names = pro.add_homes(n, bus, groups=3, **given)
    assert n.c[AGG].static.loc[names, ["bus", "fixed_charge"]].T.to_dict("list") == {
        "town group 1": ["town", 1000],
        "town group 2": ["town", 2000],
        "farm group 1": ["farm", 1000],
    }
    with pytest.raises(pro.InputError, match=r"groups is 1.*one for each bus"):
        pro.add_homes(n, bus, groups=1, **given)
    with pytest.raises(pro.InputError, match=r"bus is 'moon' for home 'a'.*Add it"):
        pro.add_homes(n, "moon", **given)


@pytest.mark.either_stack
def test_many_homes_are_grouped_by_their_kind(monkeypatch):
    monkeypatch.setattr("pypsa_prosumer.households.metered._READINGS_A_TRIAL", 24 * 500)
    rng, count = np.random.default_rng(0), 1200
    kind = rng.integers(0, 5, count)
    surplus = rng.random((24, 5)) < 0.4
    demand = pd.DataFrame(rng.uniform(1e-3, 2e-3, (24, count)))
    pv = pd.DataFrame(surplus[:, kind] * 4e-3)
    n = town(range(24), names=[])
    separate = np.maximum(demand - pv, 0).to_numpy().sum()
    with pytest.warns(UserWarning, match=f"separate meters show {separate:.6g} MWh"):
        names = pro.add_homes(n, "town", demand=demand, pv=pv, homes=count, groups=5)
    found = n.c[AGG].static.loc[names]
    assert sorted(found["homes"]) == sorted(np.bincount(kind))
    assert found["grouping_error"].tolist() == pytest.approx([0] * 5, abs=1e-12)


def test_identical_homes_still_fill_every_group():
    group = group_homes(np.ones((3, 600)), np.arange(600) % 2, 450)
    assert len(set(group)) == 450
    assert not set(group[::2]) & set(group[1::2])


def test_a_job_that_cannot_fit_is_refused_with_its_size(two_days, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100))
    table = pd.DataFrame(1e-3, two_days.snapshots, ["a"])
    with pytest.raises(pro.InputError, match=r"1 metered homes over 48 snapshots needs .* GB"):
        pro.add_homes(two_days, "town", demand=table, pv=table, homes=1)
    with pytest.raises(pro.InputError, match=r"2 stores over 48 snapshots needs .* GB"):
        pro.add_evs(two_days, cars=1)
