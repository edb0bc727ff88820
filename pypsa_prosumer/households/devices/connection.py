"""The connection to the grid, and the balance of power behind the meter."""

import numpy as np

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import Part
from pypsa_prosumer.lp.linear import Builder


class Connection(Part):
    """Import and export, which meet whatever demand the other devices leave."""

    outputs = ("p", "q", "p_import", "p_export")

    def define_variables(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add both flows, and the balance to which all devices add their terms."""
        w, cells = f.hours, (f.active, problem)
        drawn = lp.add_variables("p_import", *cells, 0.0, f.import_max)
        fed = lp.add_variables("p_export", *cells, 0.0, f.export_max)
        # The balance is in MWh, so that its multiplier is a price.
        lp.add_rows("power_balance", *cells, [(w, drawn), (-w, fed)], "=", w * f.demand)

    def results(self, f: Fleet, x: Arrays) -> Arrays:
        """Return the net flow through the meter, which includes PV that the operator has cut."""
        p = x["p_import"] - x["p_export"]
        if "pv_backstop" in x:
            p += x["pv_backstop"]
        drawn = np.maximum(p, 0.0)
        return {"p": p, "q": f.reactive_demand, "p_import": drawn, "p_export": drawn - p}

    def supply(self, f: Fleet, results: Arrays) -> Array:
        """Return import less export."""
        return results["p_import"] - results["p_export"]
