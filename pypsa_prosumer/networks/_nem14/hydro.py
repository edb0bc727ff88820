"""An energy limit on hydro that needs no constraint, and so holds in any window or period."""

import numpy as np
import pandas as pd
import pypsa

_WEEK = 168


def limit_hydro(n: pypsa.Network, residual: pd.Series, gwh_per_year: float) -> None:
    """Let hydro run only in each week's hours of most `residual` demand, as its water allows."""
    c = n.c.generators
    stations = c.static.index[c.static["carrier"] == "hydro"]
    if stations.empty:
        return
    share = 1e3 * gwh_per_year / 8760 / c.static.loc[stations, "p_nom"].sum()
    weeks = residual.groupby(np.arange(len(residual)) // _WEEK)
    # Whole hours only: below its minimum output, a unit could not run.
    allowed = weeks.rank(method="first", ascending=False) <= share * weeks.transform("size")
    for name in stations:
        c.dynamic["p_max_pu"][name] = allowed.loc[n.snapshots].to_numpy(float)
        c.dynamic["p_min_pu"][name] = c.dynamic["p_max_pu"][name] * c.static.at[name, "p_min_pu"]
