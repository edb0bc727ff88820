"""Australian retail electricity plans, as the Consumer Data Right publishes them."""

from pypsa_prosumer.io.plans.add import add_plan
from pypsa_prosumer.io.plans.plan import PlanSummary

__all__ = ["PlanSummary", "add_plan"]
