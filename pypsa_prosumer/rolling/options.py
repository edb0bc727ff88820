"""The options of a rolling horizon, sorted into those for the model and those for the solver."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import linopy
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.rolling.solvers import is_plain_milp

# The default gaps of totals. Rounding has a gap of its own, of some 1e-3.
_TOTALS_GAP = {"integer": 1e-5, "relaxed": 1e-5, "rounded": 1e-4}


@dataclass(frozen=True)
class SolveSettings:
    """How to solve each window. `options` are HiGHS's if `direct`, and linopy's if not."""

    commitment: str
    direct: bool
    options: dict[str, Any]
    accelerate: bool
    totals_gap: float


class RunOptions:
    """The options of the rolling horizon, and in `kwargs` those that `n.optimize` would take."""

    def __init__(
        self,
        commitment: str,
        kwargs: dict[str, Any],
        accelerate: bool = True,
        totals_gap: float | None = None,
    ) -> None:
        self.commitment, self.accelerate, kwargs = commitment, accelerate, dict(kwargs)
        self.totals_gap = _TOTALS_GAP[commitment] if totals_gap is None else totals_gap
        defaults = pypsa.options.params.optimize
        of_model = signature(pypsa.optimization.OptimizationAccessor.create_model).parameters
        self.build = {"include_objective_constant": False}
        self.build |= kwargs.pop("model_kwargs", None) or defaults.model_kwargs
        self.build |= {key: kwargs.pop(key) for key in list(kwargs) if key in of_model}
        if self.build.get("linearized_unit_commitment") and commitment != "relaxed":
            raise InputError(
                f"linearized_unit_commitment=True contradicts commitment={commitment!r}. Leave it "
                "out, or pass commitment='relaxed'."
            )
        self.assign_all_duals = kwargs.pop("assign_all_duals", False)
        self.compute_infeasibilities = kwargs.pop("compute_infeasibilities", False)
        self.solver_name = kwargs.pop("solver_name", None) or defaults.solver_name
        self.solver = (kwargs.pop("solver_options", None) or defaults.solver_options) | kwargs
        of_linopy = set(signature(linopy.Model.solve).parameters) & set(self.solver)
        through_linopy = of_linopy or self.compute_infeasibilities
        self.direct = self.solver_name == "highs" and not through_linopy

    def for_model(self, m: linopy.Model, commitment: str | None = None) -> SolveSettings:
        """Return how to solve the windows of a model, perhaps with another kind of commitment."""
        commitment = commitment or self.commitment
        if self.direct and is_plain_milp(m):
            shown = bool(self.solver.get("log_to_console") or self.solver.get("log_file"))
            options = {"output_flag": shown} | self.solver
            return SolveSettings(commitment, True, options, self.accelerate, self.totals_gap)
        quiet = {"log_to_console": False} if self.solver_name == "highs" else {}
        options = {"solver_name": self.solver_name, "progress": False} | quiet | self.solver
        return SolveSettings(commitment, False, options, self.accelerate, self.totals_gap)
