"""A synthetic year of traces, from solar geometry and seeded random weather."""

import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from pypsa_prosumer.networks._nem14.assumptions import data_folder

Array = NDArray[np.float64]

_MERIDIAN = 150  # of NEM time
_KM_PER_DEGREE = 111.2
_ROOF_TILT = np.radians(28)
_WIND_MAX, _FARM_MAX, _ROOF_MAX = 0.95, 0.95, 0.92  # output per unit, after losses
_FARM_OVERSIZE = 1.2  # panels per unit of inverter


def parameter_file() -> Path:
    """Return the file with the generator's parameters."""
    return data_folder() / "synthetic.toml"


def synthetic_year(seed: int) -> dict[str, pd.DataFrame]:
    """Return hourly tables of demand (MW) and of wind, utility_pv and rooftop_pv (per unit).

    Whatever the seed, each region's energy, peak and least demand and each site's capacity
    factor are those of the parameter file.
    """
    given = tomllib.loads(parameter_file().read_text(encoding="utf-8"))
    year, weather = given.pop("year"), given.pop("weather")
    sites = {name: pd.DataFrame.from_dict(table, orient="index") for name, table in given.items()}
    hours = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:00", freq="h", name="snapshot")
    # Unlike Generator, RandomState promises the same stream in every version of NumPy.
    field = partial(_random_field, np.random.RandomState(seed), len(hours))

    farms, roofs = sites["utility_pv"], sites["rooftop_pv"]
    clear = field(pd.concat([farms, roofs]), weather["cloud"])
    values = {
        "demand": _demand(hours, sites["demand"], field(sites["demand"], weather["temperature"])),
        "wind": _wind(hours, sites["wind"], field(sites["wind"], weather["wind"])),
        "utility_pv": _pv(hours, farms, clear[:, : len(farms)], tracking=True),
        "rooftop_pv": _pv(hours, roofs, clear[:, len(farms) :], tracking=False),
    }
    # Rounding hides the last digits, in which machines differ.
    return {
        name: pd.DataFrame(table, hours, sites[name].index).round(1 if name == "demand" else 4)
        for name, table in values.items()
    }


def _random_field(
    random: np.random.RandomState, length: int, sites: pd.DataFrame, reach: Mapping[str, float]
) -> Array:
    """Return standard normal values, hours by sites, that are alike when close in time or place."""
    place = (sites["lon"] * np.cos(np.radians(sites["lat"].mean())) + 1j * sites["lat"]).to_numpy()
    km = np.abs(place[:, None] - place) * _KM_PER_DEGREE
    mixing = np.linalg.cholesky(np.exp(-km / reach["km"]))
    field = random.standard_normal((length, len(sites))) @ mixing.T
    kept = np.exp(-1 / reach["hours"])
    field[1:] *= np.sqrt(1 - kept**2)
    for hour in range(1, length):
        field[hour] += kept * field[hour - 1]
    return field


def _with_mean(curve: Callable[..., Array], means: Array, inputs: Array, *others: Array) -> Array:
    """Return `curve(inputs + shift, *others)`, each column shifted so that it has its mean."""

    def excess(shift: float, k: int) -> float:
        return float(curve(inputs[:, k] + shift, *(x[:, k] for x in others)).mean() - means[k])

    shifts = [brentq(excess, -10, 10, args=(k,), xtol=1e-8) for k in range(len(means))]
    return curve(inputs + shifts, *others)


def _season(hours: pd.DatetimeIndex) -> Array:
    """Return 1 at the height of summer, in late January, and -1 half a year later."""
    return np.cos(2 * np.pi * (hours.dayofyear.to_numpy()[:, None] - 22) / 365)


def _wind(hours: pd.DatetimeIndex, sites: pd.DataFrame, weather: Array) -> Array:
    speed = 1.5 * weather + 0.1 * _season(hours)
    return _with_mean(lambda x: _WIND_MAX * expit(x), sites["capacity_factor"].to_numpy(), speed)


def _pv(hours: pd.DatetimeIndex, sites: pd.DataFrame, clear: Array, *, tracking: bool) -> Array:
    sky = _clear_sky(hours, sites, tracking)
    sky /= sky.max(axis=0)
    sky = _FARM_MAX * (sky * _FARM_OVERSIZE).clip(max=1) if tracking else _ROOF_MAX * sky
    means = sites["capacity_factor"].to_numpy()
    return _with_mean(lambda x, sky: sky * (0.1 + 0.9 * expit(x)), means, 2.2 * clear, sky)


def _clear_sky(hours: pd.DatetimeIndex, sites: pd.DataFrame, tracking: bool) -> Array:
    """Return the irradiance on the panels under a clear sky, in the middle of each hour."""
    day, clock = hours.dayofyear.to_numpy()[:, None], hours.hour.to_numpy()[:, None] + 0.5
    lat = np.radians(sites["lat"].to_numpy())
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + day) / 365)
    hour_angle = np.radians(15 * (clock - 12) + sites["lon"].to_numpy() - _MERIDIAN)
    polar, meridional = np.sin(declination), np.cos(declination) * np.cos(hour_angle)
    up = np.sin(lat) * polar + np.cos(lat) * meridional
    north = np.cos(lat) * polar - np.sin(lat) * meridional
    if tracking:
        facing = np.sqrt(1 - north**2)
    else:
        facing = (up * np.cos(_ROOF_TILT) + north * np.sin(_ROOF_TILT)).clip(0)
    air_mass = 1 / up.clip(1e-3)
    beam = np.where(up > 0, 0.7**air_mass**0.678, 0)
    return beam * (facing + 0.1)  # A tenth more arrives as diffuse light.


def _demand(hours: pd.DatetimeIndex, regions: pd.DataFrame, weather: Array) -> Array:
    clock = hours.hour.to_numpy()[:, None] + (regions["lon"].to_numpy() - _MERIDIAN) / 15 + 0.5

    def around(hour: float, width: float) -> Array:
        return np.exp(-0.5 * (((clock - hour + 12) % 24 - 12) / width) ** 2)

    mean, swing, spread, twh, peak, least = (
        regions[key].to_numpy() for key in ("mean", "swing", "spread", "twh", "peak", "least")
    )
    celsius = mean + swing * _season(hours) + spread * weather
    holidays = np.exp(-((((hours.dayofyear.to_numpy() + 187) % 365 - 182) / 3) ** 2))[:, None]
    working = (hours.dayofweek.to_numpy() < 5)[:, None] * (1 - holidays)
    shape = (
        1
        - 0.11 * holidays  # Factories close around Christmas.
        - 0.2 * around(3.3, 2.2)
        + 0.13 * working * (around(9, 2.5) + around(15, 3.5))
        + 0.06 * around(19, 1.5)
        + 0.055 * (celsius - 21).clip(0) * (0.2 + 0.8 * around(15, 4))  # cooling
        + 0.024 * (17 - celsius).clip(0) * (0.6 + 0.4 * around(8, 1.5) + around(18.7, 2))  # heating
    )
    # A power of the shape meets the energy and leaves the peak and the least where they are.
    level = (shape - shape.min(axis=0)) / np.ptp(shape, axis=0)
    wanted = (twh * 1e6 / len(hours) - least) / (peak - least)
    raised = _with_mean(lambda x, level: level ** np.exp(x), wanted, 0 * level, level)
    return least + (peak - least) * raised
