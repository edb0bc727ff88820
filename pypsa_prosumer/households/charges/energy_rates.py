"""The price of each MWh imported, and the payment for each MWh exported."""

from collections.abc import Iterator

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import BillLines, Part
from pypsa_prosumer.lp.linear import Builder


class EnergyRates(Part):
    """`import_tariff` and `export_tariff`, to which `Fleet.at_prices` adds any spot price."""

    def define_constraints(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Price both flows."""
        billed = f.billed_hours * f.share
        lp.add_costs(lp.variables["p_import"], billed * f.import_price)
        lp.add_costs(lp.variables["p_export"], -billed * f.export_tariff)

    def bill(self, f: Fleet, results: Arrays) -> Iterator[BillLines]:
        """Yield the cost of imports, and the income from exports as a negative cost."""
        drawn, fed = f.billed_hours * results["p_import"], f.billed_hours * results["p_export"]
        yield BillLines("energy", "MWh", drawn, f.import_tariff * drawn)
        yield BillLines("feed_in", "MWh", fed, 0.0 - f.export_tariff * fed)
