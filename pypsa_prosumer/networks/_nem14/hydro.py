"""Two ways to limit the energy of `nem14`'s hydro stations."""

import numpy as np
import pandas as pd
import pypsa

_HOURS_A_WEEK, _HOURS_A_YEAR = 168, 8760


def set_hydro_budget(n: pypsa.Network, gwh_per_year: float) -> None:
    """Set the hydro stations' `e_sum_max` to the snapshots' share of a year's energy."""
    capacity = _hydro_capacity(n)
    energy = 1e3 * gwh_per_year * len(n.snapshots) / _HOURS_A_YEAR
    n.c.generators.static.loc[capacity.index, "e_sum_max"] = energy * capacity / capacity.sum()


def limit_hydro_to_peak_hours(n: pypsa.Network, residual: pd.Series, gwh_per_year: float) -> None:
    """Let hydro run only in each week's hours of highest `residual` demand, as its water allows.

    This needs no constraint over time, so it holds however the snapshots are split up.
    """
    c, capacity = n.c.generators, _hydro_capacity(n)
    if capacity.empty:
        return
    share = 1e3 * gwh_per_year / _HOURS_A_YEAR / capacity.sum()
    weeks = residual.groupby(np.arange(len(residual)) // _HOURS_A_WEEK)
    # Whole hours only: below its minimum output, a unit could not run.
    allowed = weeks.rank(method="first", ascending=False) <= share * weeks.transform("size")
    for name in capacity.index:
        c.dynamic["p_max_pu"][name] = allowed.loc[n.snapshots].to_numpy(float)
        c.dynamic["p_min_pu"][name] = c.dynamic["p_max_pu"][name] * c.static.at[name, "p_min_pu"]


def _hydro_capacity(n: pypsa.Network) -> pd.Series:
    generators = n.c.generators.static
    return generators.loc[generators["carrier"] == "hydro", "p_nom"]
