"""The daily supply charge, which no schedule can change."""

from collections.abc import Iterator

from pypsa_prosumer.component.arrays import Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import BillLines, Part


class FixedCharge(Part):
    """`fixed_charge`, prorated for snapshots that cover part of a day."""

    def bill(self, f: Fleet, results: Arrays) -> Iterator[BillLines]:
        """Yield the charge for the days that the snapshots stand for."""
        if f.fixed_charge.any():
            days = f.billed_hours * f.active / 24
            yield BillLines("fixed_charge", "days", days, f.fixed_charge * days)
