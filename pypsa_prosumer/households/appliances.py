"""Electric cars and hot-water tanks, from the figures of one household."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.feasibility import feasibility_problems
from pypsa_prosumer.component.aggregators import NAME, STORE, stores
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.split import bare_copy
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.households.clock import Clock, clocks, hours_a_day
from pypsa_prosumer.households.values import (
    add_carrier,
    add_components,
    amounts,
    amounts_over_time,
    chosen_aggregators,
    require_new,
)
from pypsa_prosumer.validators import POSITIVE, SHARE, require_memory

_KWH_A_LITRE_AND_KELVIN = 4.18 / 3600
_BYTES_A_STORE_AND_SNAPSHOT = 400  # the most that making and checking a store was seen to take


def add_evs(
    n: pypsa.Network,
    aggregators: Any = None,
    *,
    cars: Any,
    kwh_per_day: Any = 5.7,
    battery_kwh: Any = 50.0,
    charger_kw: Any = 7.0,
    discharge_kw: Any = 0.0,
    efficiency: Any = 0.9,
    at_home: Any = (18, 7),
    departure_charge_pu: Any = 0.75,
    reserve_pu: Any = 0.2,
    timezone: str | None = None,
    network_timezone: str | None = None,
    suffix: str = " EVs",
    **attrs: Any,
) -> pd.Index:
    """Give each aggregator a `ProsumerStore` of electric cars that are charged at home.

    All cars of one call keep the same hours. For other habits, call it again with another
    `suffix`. The manual gives the source of each default.

    Parameters
    ----------
    n : pypsa.Network
        The network to change. It is left unchanged if an error is raised.
    aggregators : str or list of str, optional
        Whose cars they are. By default all aggregators'.
    cars : float or mapping by aggregator
        The number of cars behind each meter. The figures of one car may be mappings too.
    kwh_per_day : float
        What a car takes from its battery each day, spread evenly over the hours away.
    battery_kwh, charger_kw, efficiency : float
        A car's battery, its charger, and the efficiency of charging and of discharging.
    discharge_kw : float
        Above 0 is vehicle-to-home, and vehicle-to-grid as far as the aggregator may export.
    at_home : (from, to) or list of them
        The hours of the day at which the cars are plugged in.
    departure_charge_pu, reserve_pu : float
        The least charge on leaving, with which the cars also start, and that at any time.
    timezone, network_timezone : str, optional
        The zone of the households' clocks and that of the snapshots. By default each aggregator's
        `timezone`, and `n.meta["network_timezone"]`. Snapshots without dates start at midnight.
    suffix : str
        Added to the aggregator's name to make the store's.
    **attrs
        Attributes of the stores, such as `build_year`. They override what the figures give.

    Returns
    -------
    pandas.Index
        The names of the new stores.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=24, freq="h"))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10)
    >>> list(add_evs(n, "suburb", cars=10_000))
    ['suburb EVs']
    >>> n.c.prosumer_stores.dynamic.outflow.sum().round(6).tolist()
    [57.0]
    """
    owners = store_owners(n, aggregators)
    local, zone = clocks(n, owners, timezone, network_timezone)
    thousands = amounts(cars, owners, "cars") / 1e3
    charger = amounts(charger_kw, owners, "charger_kw")
    discharger = amounts(discharge_kw, owners, "discharge_kw")
    reserve = amounts(reserve_pu, owners, "reserve_pu", SHARE)
    departure = np.maximum(
        amounts(departure_charge_pu, owners, "departure_charge_pu", SHARE), reserve
    )

    plugged_in = np.column_stack([c.mean(c.within(at_home, "at_home")) for c in local])[:, zone]
    leaving = np.column_stack([_leaving(clock, at_home) for clock in local])[:, zone]
    hours_away = 24 - hours_a_day(at_home, "at_home")
    driving = (1 - plugged_in) / hours_away if hours_away else plugged_in / 24
    power = np.maximum(charger, discharger)
    capacity = thousands * amounts(battery_kwh, owners, "battery_kwh")
    given = {
        "carrier": "EV",
        "p_nom": thousands * power,
        "e_nom": capacity,
        "outflow": driving * (thousands * amounts(kwh_per_day, owners, "kwh_per_day")).to_numpy(),
        "p_min_pu": 0.0 - plugged_in * (charger / power).fillna(0.0).to_numpy(),
        "efficiency_store": amounts(efficiency, owners, "efficiency", SHARE),
        "efficiency_dispatch": amounts(efficiency, owners, "efficiency", SHARE),
        "state_of_charge_min_pu": np.where(leaving, departure, reserve),
        "state_of_charge_initial": departure * capacity,
    }
    if discharger.any():
        given["p_max_pu"] = plugged_in * (discharger / power).fillna(0.0).to_numpy()
    return add_stores(n, owners, suffix, given, attrs, "#3aa6a0")


def add_hot_water(
    n: pypsa.Network,
    aggregators: Any = None,
    *,
    homes: Any,
    kwh_per_day: Any = 6.0,
    tank_litres: Any = 315.0,
    temperature_rise: Any = 45.0,
    heater_kw: Any = 3.6,
    cop: Any = 1.0,
    standing_loss: Any = 0.007,
    drawn_at: Any = ((6, 9), (18, 22)),
    reserve_pu: Any = 0.25,
    timezone: str | None = None,
    network_timezone: str | None = None,
    suffix: str = " hot water",
    **attrs: Any,
) -> pd.Index:
    """Give each aggregator a `ProsumerStore` of hot-water tanks, whose charge is heat.

    The aggregator's `demand` must not hold this water heating already. The manual gives the
    source of each default.

    Parameters
    ----------
    n : pypsa.Network
        The network to change. It is left unchanged if an error is raised.
    aggregators : str or list of str, optional
        Whose tanks they are. By default all aggregators'.
    homes : float or mapping by aggregator
        The number of tanks behind each meter. The figures of one tank may be mappings too.
    kwh_per_day : float
        The heat that a home draws each day, spread evenly over the hours `drawn_at`.
    tank_litres, temperature_rise : float
        A tank's volume, and the kelvins between its inlet and its thermostat.
    heater_kw : float
        The heat that the heater gives; a heat pump, at its mean `cop`.
    cop : float, pandas.Series over the snapshots, or pandas.DataFrame by aggregator
        Heat for each unit of electricity: 1 for an element, and 3 to 4 for a heat pump.
    standing_loss : float
        The share of its heat that a tank loses each hour.
    drawn_at : (from, to) or list of them
        The hours of the day at which water is used.
    reserve_pu : float
        The least charge. The tanks start halfway between this and full.
    timezone, network_timezone, suffix, **attrs
        As for `add_evs`.

    Returns
    -------
    pandas.Index
        The names of the new stores.
    """
    owners = store_owners(n, aggregators)
    local, zone = clocks(n, owners, timezone, network_timezone)
    thousands = amounts(homes, owners, "homes") / 1e3
    reserve = amounts(reserve_pu, owners, "reserve_pu", SHARE)
    heat = amounts(tank_litres, owners, "tank_litres") * _KWH_A_LITRE_AND_KELVIN
    capacity = thousands * heat * amounts(temperature_rise, owners, "temperature_rise")
    gain = amounts_over_time(n, cop, owners, "cop", POSITIVE)
    drawn = np.column_stack([c.mean(c.within(drawn_at, "drawn_at")) for c in local])[:, zone]
    drawn /= hours_a_day(drawn_at, "drawn_at")
    given = {
        "carrier": "hot water",
        "p_nom": thousands * amounts(heater_kw, owners, "heater_kw") / gain.mean(axis=0),
        "e_nom": capacity,
        "outflow": drawn * (thousands * amounts(kwh_per_day, owners, "kwh_per_day")).to_numpy(),
        "efficiency_store": gain,
        "standing_loss": amounts(standing_loss, owners, "standing_loss", SHARE),
        "state_of_charge_min_pu": reserve,
        "state_of_charge_initial": (1 + reserve) / 2 * capacity,
    }
    return add_stores(n, owners, suffix, given, attrs, "#d1665a")


def _leaving(clock: Clock, at_home: Any) -> Array:
    """Return the snapshots after which the cars are away for some or all of the next."""
    stays = clock.mean(clock.within(at_home, "at_home", next_snapshot=True)) == 1
    return clock.at_end(clock.within(at_home, "at_home")) & ~stays


def store_owners(n: pypsa.Network, given: Any) -> pd.Index:
    """Return the aggregators that are to get a store, if there is enough memory for the stores."""
    owners = chosen_aggregators(n, given)
    require_memory(
        _BYTES_A_STORE_AND_SNAPSHOT * len(owners) * len(n.snapshots),
        f"Adding {len(owners):,} stores over {len(n.snapshots):,} snapshots",
        "Use fewer aggregators or snapshots.",
    )
    return owners


def add_stores(
    n: pypsa.Network,
    owners: pd.Index,
    suffix: str,
    given: dict[str, Any],
    attrs: dict[str, Any],
    color: str,
) -> pd.Index:
    """Add a store for each owner and return their names, after checking them apart from `n`.

    Each value of `given` is a Series by owner, or an array that broadcasts to snapshots by owners.
    The user's `attrs` override them.
    """
    names = pd.Index([f"{owner}{suffix}" for owner in owners])
    require_new(stores(n), names)
    inputs = stores(n).defaults.index[stores(n).defaults["status"] == "Input (optional)"]
    if unknown := [attr for attr in attrs if attr not in inputs]:
        raise InputError(
            f"{unknown[0]} is neither an argument of this function nor an optional input of "
            f"{STORE}. Correct its spelling."
        )
    for attr, value in given.items():
        if isinstance(value, pd.Series):
            given[attr] = value.set_axis(names)
        elif isinstance(value, np.ndarray):
            values = np.broadcast_to(value, (len(value), len(names)))
            given[attr] = (
                pd.Series(values[0], names)
                if len(values) == 1
                else pd.DataFrame(values, n.snapshots, names, copy=True)
            )
    given = given | attrs | {"aggregator": pd.Series(owners, names)}

    trial = bare_copy(n)
    trial.snapshot_weightings = n.snapshot_weightings
    trial.add(NAME, owners, bus=n.c.buses.names[0])
    add_components(trial, STORE, names, given)
    refuse(feasibility_problems(read_fleet(trial, np.arange(len(n.snapshots)))))
    add_carrier(n, given["carrier"], color)
    add_components(n, STORE, names, given)
    return names
