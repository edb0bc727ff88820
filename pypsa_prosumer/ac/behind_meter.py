"""Recognise rooftop PV and home storage that are modelled without a ProsumerAggregator."""

import re

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.points import Array

# The column by which a user, `to_native` or `to_pandapower` marks an asset as behind a meter.
COLUMN = "behind_meter"
LOW_VOLTAGE_KV = 1.0

# These match the lower-case words of a carrier, or of a pandapower element's type. SimBench calls
# the PV of a whole low-voltage grid "lv_RES".
_SOLAR = r"^(?!.*thermal).*(?:solar|\bpv\b|photovoltaic|\broof|^lv res$)"
_ON_ROOFS = r"\broof|behind the meter|residential|distributed|^lv res$"
_HOME_STORAGE = r"^(?:home battery|prosumer store)$"
_UNNAMED = r"^(?:|wye|delta)$"  # pandapower's default type is a winding


def _matches(pattern: str, carrier: pd.Series) -> Array:
    names = ["" if pd.isna(name) else str(name) for name in carrier.tolist()]
    words = {name: " ".join(re.findall(r"[^\W\d_]+", name.lower())) for name in set(names)}
    found = {name for name in words if re.search(pattern, words[name])}
    return np.array([name in found for name in names], bool)


def is_solar(carrier: pd.Series) -> Array:
    """Return which carriers are PV, on roofs or not."""
    return _matches(_SOLAR, carrier)


def is_unnamed(carrier: pd.Series) -> Array:
    """Return which carriers or types say nothing about the technology."""
    return _matches(_UNNAMED, carrier)


def is_rooftop_pv(carrier: pd.Series, v_nom: Array) -> Array:
    """Return which generators are PV that is called rooftop PV, or is connected below 1 kV."""
    return is_solar(carrier) & (_matches(_ON_ROOFS, carrier) | (v_nom < LOW_VOLTAGE_KV))


def is_home_storage(carrier: pd.Series) -> Array:
    """Return which carriers are those that `to_native` gives to batteries and stores."""
    return _matches(_HOME_STORAGE, carrier)


def is_marked(table: pd.DataFrame) -> Array:
    """Return which rows have True in the column `behind_meter`."""
    if COLUMN not in table:
        return np.zeros(len(table), bool)
    return table[COLUMN].eq(True).to_numpy(bool, na_value=False)
