"""A pandapower net, read into the equations that the stability studies solve."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from pypsa_prosumer.ac.from_pandapower import bus_names, read_net
from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.stability.diagnostics import warn_of_unused_options
from pypsa_prosumer.stability.options import Options

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class NetModel:
    """A net's operating point, the voltages of its last power flow, and its islands' equations."""

    def __init__(self, net: pandapowerNet, options: Options) -> None:
        self.points, self.stored = read_net(net, q_limits=options.q_limits)
        if net.user_pf_options.get("distributed_slack"):  # as `runpp` does
            options = replace(options, distributed_slack=True)
        warn_of_unused_options(self.points, options)
        self.options = options
        self.all_buses: pd.Index = bus_names(net.bus)  # also those that nothing supplies
        self.islands = find_islands(self.points)
        self.flows = [options.power_flow(island, self.points, 0) for island in self.islands]
