"""The transmission network of `nem14`: the published case, reinforced and rated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.networks._nem14.assumptions import data_folder


def published(list_name: str) -> pd.DataFrame:
    """Return one table of the published case."""
    labels = dict.fromkeys(("name", "bus", "bus0", "bus1"), str)
    return pd.read_csv(data_folder() / f"{list_name}.csv", dtype=labels).set_index("name")


def load_regions() -> pd.Series:
    """Return the region of each load."""
    return published("loads")["bus"].map(published("buses")["region"])


def transfer_limits(assumptions: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the interconnectors' limits, as `n.meta["transfer_limits"]` holds them."""
    return [
        dict(zip(("source", "target"), name.split("-"), strict=True)) | limits
        for name, limits in assumptions["interconnectors"].items()
    ]


def add_grid(n: pypsa.Network, assumptions: Mapping[str, Any]) -> None:
    """Add buses, lines, transformers and shunts."""
    network = assumptions["network"]
    buses = published("buses")
    shunts = published("shunt_impedances")
    for component, table in (
        ("Bus", buses),
        ("Line", _lines(network, buses["v_nom"])),
        ("Transformer", _transformers(network, assumptions["stations"])),
        ("ShuntImpedance", shunts.assign(b=shunts["b"] * network["charging"])),
    ):
        n.add(component, table.index, **table)


def svc_table(assumptions: Mapping[str, Any]) -> pd.DataFrame:
    """Return the SVCs as generators that give reactive power only."""
    ranges = pd.DataFrame(assumptions["svc"]).T * assumptions["network"]["reinforcement"]
    p_nom = ranges.abs().max(axis=1)
    table = pd.DataFrame(
        {
            "bus": ranges.index,
            "carrier": "SVC",
            "control": "PV",
            "p_nom": p_nom,
            "p_max_pu": 0.0,
            "q_min_pu": ranges["q_min"] / p_nom,
            "q_max_pu": ranges["q_max"] / p_nom,
        }
    )
    return table.rename(index="SVC {}".format)


def _lines(network: Mapping[str, Any], v_nom: pd.Series) -> pd.DataFrame:
    lines = published("lines")
    kv = lines["bus0"].map(v_nom)
    thermal = kv.astype(int).astype(str).map(network["thermal_rating"])
    at_angle = kv**2 / lines["x"].abs() * np.radians(network["rating_angle"])
    factor = network["reinforcement"]
    return lines.assign(
        carrier="AC",
        r=lines["r"] / factor,
        x=lines["x"] / factor,
        b=lines["b"] * network["charging"],
        s_nom=np.minimum(thermal, at_angle) * factor,
        s_max_pu=network["s_max_pu"],
    )


def _transformers(network: Mapping[str, Any], stations: Mapping[str, Any]) -> pd.DataFrame:
    table = published("transformers")
    x_per_mva = table["x"] / table["s_nom"] / network["reinforcement"]
    bus = published("generators")["bus"]
    capacity = {bus[name]: s["units"] * s["unit_size"] for name, s in stations.items()}
    s_nom = np.fmax(network["transformer_x"] / x_per_mva, table["bus0"].map(capacity))
    # PyPSA states a transformer's reactance on its rating, so the two change together.
    return table.assign(s_nom=s_nom, x=x_per_mva * s_nom)
