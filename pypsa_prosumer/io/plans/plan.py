"""A plan as it is understood, for one home and in the plan's own units."""

from dataclasses import dataclass, field

import pandas as pd

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.io.plans.windows import RateWindow


@dataclass(frozen=True)
class Rate:
    """The price of energy within a window, in dollars per kWh without GST.

    `prices[k + 1]` applies beyond `thresholds[k]` kWh in each `period`.
    """

    label: str
    window: RateWindow
    prices: list[float]
    thresholds: list[float]
    period: str


@dataclass(frozen=True)
class DemandCharge:
    """Dollars without GST for each kW of a period's peak, for each day if `per_day`."""

    label: str
    window: RateWindow
    amount: float
    period: str
    per_day: bool
    threshold: float = 0.0


@dataclass
class PlanSummary:
    """What `add_plan` made of a plan. Print it to read it.

    Attributes
    ----------
    name : str
        The retailer, the plan's name and its id.
    applied : list of str
        The rates and charges that the aggregators now pay, for one home.
    left_out : list of str
        What the plan also has, and how to apply it where that is possible.
    assumed : list of str
        Readings that the plan leaves open, which are worth checking against its fact sheet.
    charges : pandas.Index
        The names of the new `ProsumerCharge`s.
    """

    name: str
    applied: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    charges: pd.Index = field(default_factory=lambda: pd.Index([], dtype=object))

    def __repr__(self) -> str:
        lines = [self.name]
        parts = {"Applied": self.applied, "Left out": self.left_out, "Assumed": self.assumed}
        for heading, items in parts.items():
            lines += [f"{heading}:"] * bool(items) + [f"- {item}" for item in dict.fromkeys(items)]
        return "\n".join(lines)


@dataclass
class RetailPlan:
    """The parts of a plan that are to be applied.

    Attributes
    ----------
    supply : numpy.ndarray
        The daily supply charge without GST, on each day of a leap year.
    daily_fees : float
        Dollars a day, to which neither GST nor a discount applies.
    discounts : dict
        The share that is taken off "usage", "supply" and "demand".
    """

    usage: list[Rate]
    feed_in: list[Rate]
    demand: list[DemandCharge]
    supply: Array
    daily_fees: float
    discounts: dict[str, float]
    summary: PlanSummary

    @property
    def windows(self) -> list[RateWindow]:
        """When each rate and each demand charge applies."""
        rates = [rate.window for rate in (*self.usage, *self.feed_in)]
        return rates + [charge.window for charge in self.demand]
