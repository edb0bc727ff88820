"""Make the results of delayed Links and Processes agree with the model's balance."""

from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.balance import shift_angles
from pypsa_prosumer._pypsa.tables import Array


def write_deliveries(n: pypsa.Network, positions: Array, past: int = 0) -> None:
    """Correct the results at `positions`, of which the first `past` were solved before.

    PyPSA reports only what was sent within the model, and at the efficiency of its departure,
    where the balance has that of its arrival.
    """
    for c, coefficient in ((n.c.links, "efficiency"), (n.c.processes, "rate")):
        for column in c.static.filter(regex=r"^delay\d*$"):
            suffix = column.removeprefix("delay")
            port, seen = suffix or "1", n.snapshots[positions]
            delayed = c.static[(c.static[column] > 0) & (c.static[f"bus{port}"] != "")]
            curves = getattr(c, "piecewise", {}).get(coefficient + suffix, ())
            for name, row in delayed[delayed["active"]].iterrows():
                if name in curves:
                    continue
                source, valid = _sources(
                    n, c, seen, int(row[column]), bool(row[f"cyclic_{column}"])
                )
                rate = n.get_switchable_as_dense(c.name, coefficient + suffix, seen)[name]
                arrives = (rate * c.dynamic["p"].loc[seen, name].to_numpy()[source] * valid).iloc[
                    past:
                ]
                more = arrives + c.dynamic[f"p{port}"].loc[arrives.index, name]
                bus = (name[0], row[f"bus{port}"]) if n.has_scenarios else row[f"bus{port}"]
                c.dynamic[f"p{port}"].loc[arrives.index, name] = -arrives
                n.c.buses.dynamic["p"].loc[arrives.index, bus] += more
                shift_angles(n, more.reindex(n.snapshots, fill_value=0.0).to_frame(bus))


def _sources(
    n: pypsa.Network, c: Any, seen: pd.Index, delay: int, cyclic: bool
) -> tuple[Array, Array]:
    """Return where each arrival set off, and whether it did."""
    given = [seen, n.snapshot_weightings["generators"].loc[seen], delay, cyclic]
    if n.has_periods and len(signature(c.get_delay_source_indexer).parameters) > len(given):
        given.append(np.asarray(seen.get_level_values(0)))  # newer versions keep periods apart
    return c.get_delay_source_indexer(*given)
