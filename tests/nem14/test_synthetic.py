import numpy as np
import pandas as pd
import pytest

from pypsa_prosumer.networks._nem14.synthetic import synthetic_year


@pytest.fixture(scope="module")
def year():
    return synthetic_year(2010)


@pytest.fixture(scope="module")
def other():
    return synthetic_year(1)


def test_seed_decides_the_weather(year, other):
    for name, table in synthetic_year(2010).items():
        pd.testing.assert_frame_equal(table, year[name])
        assert not table.equals(other[name])


def test_demand_has_the_totals_and_extremes_of_2010(year, other):
    for demand in (year["demand"], other["demand"]):
        assert list(demand) == ["QLD", "NSW", "VIC", "SA"]
        assert (demand.sum() / 1e6).tolist() == pytest.approx([52.3, 77.2, 51.2, 13.6], rel=1e-5)
        assert demand.max().tolist() == [8887, 13745, 9842, 3103]
        assert demand.min().tolist() == [4063, 5746, 3726, 820]


def test_demand_follows_the_day_the_week_and_the_season(year):
    demand = year["demand"].sum(axis=1)
    by_hour = demand.groupby([demand.index.month, demand.index.hour]).mean()
    assert by_hour[1].idxmax() in (13, 14, 15, 16)
    assert by_hour[7].idxmax() in (17, 18, 19)
    assert by_hour[7].idxmin() in (2, 3, 4)
    weekend = demand.index.dayofweek >= 5
    assert demand[weekend].mean() < 0.95 * demand[~weekend].mean()
    assert demand.idxmax().month in (12, 1, 2, 3)


def test_pv_follows_the_sun(year):
    for pv in (year["rooftop_pv"], year["utility_pv"]):
        assert not pv.between_time("21:00", "3:00").to_numpy().any()
        assert ((pv.loc["2010-12"] > 0).sum() > 1.15 * (pv.loc["2010-07"] > 0).sum()).all()
    roofs = year["rooftop_pv"]
    noon = (roofs.index.hour + 0.5).to_numpy() @ roofs / roofs.sum()
    # Brisbane is 3 degrees east of the time zone's meridian, and Adelaide 11.4 west of it.
    assert noon[["QLD", "SA"]].tolist() == pytest.approx([12 - 3 / 15, 12 + 11.4 / 15], abs=0.06)


def test_wind_persists_and_neighbours_share_it(year):
    wind = year["wind"]
    assert wind["SA_32"].autocorr(1) > 0.9 > 0.5 > wind["SA_32"].autocorr(48)
    assert wind.corr().at["SA_32", "SA_27"] > 0.6 > 0.3 > wind.corr().at["SA_32", "QLD_04"]


@pytest.mark.parametrize("name", ["wind", "utility_pv", "rooftop_pv"])
def test_availability_is_per_unit(year, name):
    assert year[name].shape[0] == 8760
    assert np.all((year[name] >= 0) & (year[name] <= 1))


@pytest.mark.parametrize("name", ["demand", "wind", "utility_pv", "rooftop_pv"])
def test_resembles_the_real_year(year, reference_data, name):
    real = pd.read_csv(reference_data / "nem2010" / f"{name}.csv")[year[name].columns]
    assert year[name].mean().tolist() == pytest.approx(real.mean().tolist(), rel=0.005)
    assert year[name].std().tolist() == pytest.approx(real.std().tolist(), rel=0.15)
