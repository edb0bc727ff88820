"""Space heating by heat pumps, with the thermal mass of the buildings as a store."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import starts_period
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.appliances import add_stores, store_owners
from pypsa_prosumer.households.clock import clocks
from pypsa_prosumer.households.values import amounts, amounts_over_time
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, Range

_OUTDOORS = Range.parse("[-70, 60]")  # in °C, so that kelvins are refused
_INDOORS = Range.parse("[0, 40]")
_SUPPLY = Range.parse("[20, 90]")


def add_space_heating(
    n: pypsa.Network,
    aggregators: Any = None,
    *,
    homes: Any,
    temperature: Any,
    comfort: tuple[Any, Any] = (18.0, 20.0),
    heat_loss_kw_per_k: Any = 0.286,
    thermal_mass_kwh_per_k: Any = 7.8,
    gains_kw: Any = 0.4,
    heater_kw: Any = None,
    cop: Any = None,
    supply_temperature: Any = 45.0,
    heated_at: Any = (0, 24),
    setback: Any = None,
    timezone: str | None = None,
    network_timezone: str | None = None,
    suffix: str = " space heating",
    **attrs: Any,
) -> pd.Index:
    """Give each aggregator a `ProsumerStore` of buildings that are heated by heat pumps.

    The store's charge is the heat that the buildings hold above the lowest indoor temperature
    allowed, so households can heat ahead of dear hours. Nothing is cooled: where the weather alone
    could take a building above the comfort band, its heat pump is off. The aggregator's `demand`
    must not hold this heating already. The manual gives the source of each default.

    Parameters
    ----------
    n : pypsa.Network
        The network to change. It is left unchanged if an error is raised.
    aggregators : str or list of str, optional
        Whose buildings they are. By default all aggregators'.
    homes : float or mapping by aggregator
        The number of heated homes behind each meter. The figures of one home may be mappings too.
    temperature : float, pandas.Series over the snapshots, or pandas.DataFrame by aggregator
        The outdoor temperature in °C.
    comfort : (lowest, highest)
        The band of indoor temperatures in °C. The homes start at the lowest.
    heat_loss_kw_per_k : float
        The heat that a home loses for each kelvin by which it is warmer than outdoors.
    thermal_mass_kwh_per_k : float
        The heat that warms a home by one kelvin.
    gains_kw : float, pandas.Series or pandas.DataFrame
        The heat that a home gets from people, appliances and sunshine.
    heater_kw : float, optional
        The most heat that a heat pump gives. By default it holds the highest comfortable
        temperature without gains at 0 °C outdoors, or at the coldest snapshot if that is colder.
    cop : float, pandas.Series or pandas.DataFrame, optional
        Heat for each unit of electricity. By default that of an air-source heat pump, which
        follows from `temperature` and `supply_temperature`.
    supply_temperature : float
        The temperature in °C of the water or air that the heat pump delivers.
    heated_at : (from, to) or list of them
        The hours of the day at which the homes must be comfortable.
    setback : float, optional
        The lowest indoor temperature at other hours. By default 3 K below the comfort band.
    timezone, network_timezone, suffix, **attrs
        As for `add_evs`.

    Returns
    -------
    pandas.Index
        The names of the new stores.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=pd.date_range("2030-07-01", periods=24, freq="h"))
    >>> _ = n.add("Bus", "canberra")
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="canberra", demand=10)
    >>> list(add_space_heating(n, "suburb", homes=1000, temperature=5))
    ['suburb space heating']
    >>> n.c.prosumer_stores.static.e_nom.tolist()  # 2 K of 7.8 kWh in each home
    [15.6]
    """
    owners = store_owners(n, aggregators)
    local, zone = clocks(n, owners, timezone, network_timezone)

    def each(value: Any, name: str, allowed: Range = NON_NEGATIVE) -> Array:
        return amounts(value, owners, name, allowed).to_numpy()

    if not (isinstance(comfort, tuple | list) and len(comfort) == 2):
        raise InputError(f"comfort is {comfort!r}, but must be two temperatures, such as (18, 20).")
    low, high = (each(value, "comfort", _INDOORS) for value in comfort)
    away = low - 3 if setback is None else each(setback, "setback", _INDOORS)
    if not ((away <= low) & (low < high)).all():
        raise InputError(
            "comfort must go from a lower to a higher temperature, and setback must not be above "
            "it. Correct them."
        )
    thousands = each(homes, "homes") / 1e3
    loss = each(heat_loss_kw_per_k, "heat_loss_kw_per_k", POSITIVE)
    mass = each(thermal_mass_kwh_per_k, "thermal_mass_kwh_per_k", POSITIVE)
    outdoors = amounts_over_time(n, temperature, owners, "temperature", _OUTDOORS)
    unheated = outdoors + amounts_over_time(n, gains_kw, owners, "gains_kw", NON_NEGATIVE) / loss
    if cop is None:
        gain = _air_source_cop(each(supply_temperature, "supply_temperature", _SUPPLY) - outdoors)
    else:
        gain = amounts_over_time(n, cop, owners, "cop", POSITIVE)
    if heater_kw is None:
        heater = loss * (high - np.minimum(outdoors.min(axis=0), 0))
    else:
        heater = each(heater_kw, "heater_kw")

    # A state of charge is that at a snapshot's end, which is also the next one's start.
    heated = np.column_stack([c.mean(c.within(heated_at, "heated_at")) > 0 for c in local])
    following = [c.mean(c.within(heated_at, "heated_at", next_snapshot=True)) > 0 for c in local]
    heated = (heated | np.column_stack(following))[:, zone]
    lowest = low if heated.all() else away

    # With this factor on the heat flows, PyPSA's step equals the exact exponential decay.
    decay = n.snapshot_weightings[["stores"]].to_numpy(float) * loss / mass
    exact = -np.expm1(-decay) / decay
    warmest = _warmest(n, np.broadcast_to(unheated, decay.shape), np.exp(-decay), high)
    too_warm = warmest > high
    # The extra kelvin keeps a limit that only the weather can reach from binding.
    span = np.where(too_warm.any(axis=0), warmest.max(axis=0) + 1, high) - lowest
    given = {
        "carrier": "space heating",
        "p_nom": (thousands * heater / gain.min(axis=0))[None],
        "p_min_pu": np.where(too_warm, 0.0, -gain.min(axis=0) / gain),
        "e_nom": (thousands * mass * span)[None],
        "outflow": exact * thousands * loss * (lowest - unheated),
        "efficiency_store": exact * gain,
        "standing_loss": -np.expm1(-loss / mass)[None],
        "state_of_charge_initial": (thousands * mass * (low - lowest))[None],
    }
    if not heated.all():
        given["state_of_charge_min_pu"] = heated * (low - lowest) / span
    if too_warm.any():
        given["state_of_charge_max_pu"] = np.where(too_warm, 1.0, (high - lowest) / span)
    return add_stores(n, owners, suffix, given, attrs, "#e8a33d")


def _air_source_cop(lift: Array) -> Array:
    """Return the COP of Staffell et al. (2012), whose fit covers lifts of 15 to 60 K.

    Smaller lifts count as 15 K. Greater ones follow the curve down to its lowest point, a COP of 1.
    """
    lift = np.clip(lift, 15.0, 96.0)
    return 6.81 - 0.121 * lift + 0.000630 * lift**2


def _warmest(n: pypsa.Network, unheated: Array, kept: Array, high: Array) -> Array:
    """Return how warm a building can get at each snapshot, if it is never heated above `high`."""
    warmest = np.empty(kept.shape)
    for t, first in enumerate(starts_period(n.snapshots)):
        before = high if first else warmest[t - 1]
        warmest[t] = np.maximum(unheated[t] + (before - unheated[t]) * kept[t], high)
    return warmest
