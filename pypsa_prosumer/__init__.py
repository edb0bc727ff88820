"""Rooftop PV and home batteries in PyPSA. Importing registers the three components."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pypsa_prosumer._pypsa import registration as _registration
from pypsa_prosumer.bilevel.metrics import self_consumption
from pypsa_prosumer.component.native import to_native
from pypsa_prosumer.component.split import split_loads
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.households.appliances import add_evs, add_hot_water
from pypsa_prosumer.households.bills import bills
from pypsa_prosumer.households.heating import add_space_heating
from pypsa_prosumer.households.metered import add_homes
from pypsa_prosumer.households.tariffs import time_of_use
from pypsa_prosumer.market.angles import add_angle_limit
from pypsa_prosumer.market.hook import SolveSteps as _Steps
from pypsa_prosumer.market.hook import extra_functionality
from pypsa_prosumer.market.losses import add_losses
from pypsa_prosumer.market.reserve import add_spinning_reserve, spinning_reserve
from pypsa_prosumer.market.stored_margin import kept_margin
from pypsa_prosumer.market.transfer import add_transfer_limit
from pypsa_prosumer.rolling.energy.plan import plan_energy
from pypsa_prosumer.rolling.horizon import optimize_with_rolling_horizon

if TYPE_CHECKING:
    from pypsa_prosumer import networks, plot, study
    from pypsa_prosumer.ac import export_snapshot, to_pandapower
    from pypsa_prosumer.economics.equilibrium import optimize_equilibrium
    from pypsa_prosumer.economics.recovery import CostRecovery, recover_cost
    from pypsa_prosumer.economics.regret import regret
    from pypsa_prosumer.economics.welfare import VppValue, planner_benchmark, vpp_value, whole_cost
    from pypsa_prosumer.households.optimize import optimize_households
    from pypsa_prosumer.io import add_prosumers, read_series
    from pypsa_prosumer.io.plans import PlanSummary, add_plan
    from pypsa_prosumer.preflight import check
    from pypsa_prosumer.stability import assess_stability, loadability, modal_analysis, qv_curve

__version__ = "0.3.0"
__all__ = [
    "CostRecovery",
    "InputError",
    "PlanSummary",
    "SolveError",
    "VppValue",
    "add_angle_limit",
    "add_evs",
    "add_homes",
    "add_hot_water",
    "add_losses",
    "add_plan",
    "add_prosumers",
    "add_space_heating",
    "add_spinning_reserve",
    "add_transfer_limit",
    "assess_stability",
    "bills",
    "check",
    "export_snapshot",
    "extra_functionality",
    "kept_margin",
    "loadability",
    "modal_analysis",
    "networks",
    "optimize_equilibrium",
    "optimize_households",
    "optimize_with_rolling_horizon",
    "plan_energy",
    "planner_benchmark",
    "plot",
    "qv_curve",
    "read_series",
    "recover_cost",
    "regret",
    "self_consumption",
    "spinning_reserve",
    "split_loads",
    "study",
    "time_of_use",
    "to_native",
    "to_pandapower",
    "vpp_value",
    "whole_cost",
]

_registration.register(_Steps())

# These pull in numba, pandapower or Dask, so they load on first use.
_LAZY_MODULES = ("networks", "plot", "study")
_LAZY_NAMES = {
    "add_plan": "io.plans",
    "PlanSummary": "io.plans",
    "optimize_households": "households.optimize",
    "CostRecovery": "economics.recovery",
    "VppValue": "economics.welfare",
    "planner_benchmark": "economics.welfare",
    "regret": "economics.regret",
    "vpp_value": "economics.welfare",
    "whole_cost": "economics.welfare",
    "optimize_equilibrium": "economics.equilibrium",
    "recover_cost": "economics.recovery",
    "add_prosumers": "io",
    "check": "preflight",
    "to_pandapower": "ac",
    "assess_stability": "stability",
    "loadability": "stability",
    "modal_analysis": "stability",
    "qv_curve": "stability",
    "read_series": "io",
    "export_snapshot": "ac",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(f"{__name__}.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
