"""Classify generators and buses by the names of their carriers, which PyPSA does not do."""

import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.static import static_column

# Matched against the words of a name, so that "refurbished coal" is not load shedding.
_SHEDDING = re.compile(r"\b(load)?shed|\bunserved|\blost ?load\b|^voll$|^load$")
_CONVERTER = re.compile(r"wind|solar(?! ?thermal)|\bpv\b|photovoltaic")
_BATTERY = re.compile(r"batter|\bbess\b")
_ELECTRICITY = re.compile(r"^(ac|dc|electricity|low voltage|)$")


def _matches(pattern: re.Pattern[str], carrier: pd.Series) -> Array:
    names = carrier.astype(object).where(carrier.notna(), "").map(str)
    words = {name: " ".join(re.findall(r"[^\W\d_]+", name.lower())) for name in set(names)}
    return np.array([bool(pattern.search(words[name])) for name in names], bool)


def is_shedding(carrier: pd.Series) -> Array:
    """Return which carriers stand for load that is not served. PyPSA itself calls it "load"."""
    return _matches(_SHEDDING, carrier)


def is_wind_or_solar(carrier: pd.Series) -> Array:
    """Return which carriers are wind or PV. Solar thermal plant has a synchronous generator."""
    return _matches(_CONVERTER, carrier)


def is_synchronous(carrier: pd.Series) -> Array:
    """Return which carriers are neither wind, PV, a battery nor load shedding."""
    return ~(is_wind_or_solar(carrier) | _matches(_BATTERY, carrier) | is_shedding(carrier))


def electric_buses(n: pypsa.Network) -> pd.Index:
    """Return the buses that carry electricity, not heat or fuel: all, if none is known to."""
    carrier = static_column(n.c.buses, "carrier", n.c.buses.names)
    at_prosumers = carrier[carrier.index.isin(aggregators(n).static["bus"])]
    known = carrier.index[_matches(_ELECTRICITY, carrier) | carrier.isin(at_prosumers)]
    return known if len(known) else carrier.index
