"""A limit on the voltage angle across branches."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer.market.scope import snapshot_mask
from pypsa_prosumer.validators import Range, require_number


def add_angle_limit(n: pypsa.Network, snapshots: pd.Index, degrees: float = 30.0) -> None:
    """Limit the angle across the reactance of each AC line and transformer. Use inside a hook.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model has been built.
    snapshots : pandas.Index
        The snapshots at which the limit holds.
    degrees : float
        The largest angle in either direction. A transformer's phase shift does not count.
    """
    meant = snapshot_mask(n, snapshots)
    require_number(degrees, "The angle limit in degrees", Range.parse("(0, 180]"))
    buses = n.c.buses.static
    direct = buses.index[buses["carrier"] == "DC"].unique("name")
    for c in n.components[["Line", "Transformer"]]:
        if c.active_assets.empty:
            continue
        axes = Axes(n, c.active_assets)
        assets = axes.assets(c.name)
        flow, x = axes.labels(f"{c.name}-s"), np.abs(assets["x_pu_eff"])
        mask = meant & (flow >= 0) & (x > 0) & ~assets.static["bus0"].isin(direct).to_numpy()
        # Stated in MW, since a reactance per unit of 1 MVA is too small a coefficient.
        limit = np.radians(degrees) / np.where(x > 0, x, 1.0)
        axes.add_constraints(f"{c.name}-angle_limit_lower", [(1, flow)], ">=", -limit, mask)
        axes.add_constraints(f"{c.name}-angle_limit_upper", [(1, flow)], "<=", limit, mask)
