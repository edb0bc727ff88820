"""Find the inputs of a PyPSA network that the support matrix refuses or does not know."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import Problem
from pypsa_prosumer.support_matrix.tables import PARTS, read_matrix

_WHY = {"rolling": "refers to the whole horizon, and cannot be applied to each window."}


@cache
def _entries() -> dict[tuple[str, str], dict[str, str]]:
    tables = pd.concat([read_matrix("pypsa"), read_matrix("prosumers")])
    return tables.to_dict("index")  # type: ignore[return-value]


def entry(component: str, attr: str) -> dict[str, str] | None:
    """Return an attribute's row. Further ports of a Link or Process share that of the first."""
    candidates = [attr]
    if component in ("Link", "Process"):
        candidates += [re.sub(r"\d+$", port, attr) for port in ("1", "")]
    return next(filter(None, (_entries().get((component, k)) for k in candidates)), None)


def refused(n: pypsa.Network, part: str) -> Iterator[Problem]:
    """Yield each input in use that `part` refuses, or that the support matrix does not know.

    Columns that PyPSA does not define are the user's own, and are left alone.
    """
    assert part in PARTS
    for c in n.components:
        if c.name not in n.all_components or c.static.empty:
            continue
        for attr, status in c.defaults["status"].items():
            found = entry(c.name, attr)
            if (found and found[part] != "refused") or str(status).startswith("Output"):
                continue
            names = in_use(n, c, attr)
            if names.empty:
                continue
            if found:
                cause = f"{attr} {_WHY.get(part, 'is not supported here.')}"
                remedy = found["note"]
            else:
                cause = f"{attr} is set, but pypsa-prosumer does not know what it does."
                remedy = "Leave it at its default, or upgrade pypsa-prosumer."
            yield Problem(c.name, names[0], attr, cause + and_more(names), remedy)


def and_more(names: pd.Index) -> str:
    """Return the sentence that counts the assets after the first."""
    return f" The same holds for {len(names) - 1} more." if len(names) > 1 else ""


def in_use(n: pypsa.Network, c: Any, attr: str, default: Any = None) -> pd.Index:
    """Return the active assets on which an attribute takes effect, mostly by not being default."""
    static = c.static
    if attr.startswith("cyclic_delay") and attr in static:
        used = static[attr].astype(bool) & (static[attr.removeprefix("cyclic_")] > 0)
    elif attr.endswith("_per_period") and not n.has_periods:
        used = pd.Series(False, static.index)
    elif (c.name, attr) == ("GlobalConstraint", "constant"):  # the others limit investment
        used = static["type"].isin(["primary_energy", "operational_limit"])
    else:
        default = c.defaults.at[attr, "default"] if default is None else default
        used = pd.Series(False, static.index)
        if attr in static:
            used = static[attr].notna() & (static[attr] != default)
        if attr in c.dynamic and not (series := c.dynamic[attr]).empty:
            varied = (series.notna() & (series != default)).any()
            used = used | varied.reindex(static.index, fill_value=False)
    return static.index[(used & static.get("active", True)).to_numpy(bool)].unique("name")
