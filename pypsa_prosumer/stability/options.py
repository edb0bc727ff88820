"""The options that the stability studies share, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_prosumer.ac.island import Island, PowerFlow
from pypsa_prosumer.ac.kernel.continuation import LONGEST_STEP
from pypsa_prosumer.ac.points import Array, OperatingPoints
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.contingencies import Choice, Contingencies
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, Range, require_integer, require_number

VoltVar = bool | Iterable[Iterable[float]] | None

# The "Australia A" setting of AS/NZS 4777.2:2020, on a nominal 230 V.
AUSTRALIA_A = ((207 / 230, 0.44), (220 / 230, 0.0), (240 / 230, 0.0), (258 / 230, -0.6))

_OPTIONAL_NUMBERS = {
    "v_min": Range.parse("(0, 1.5)"),  # per unit
    "v_max": Range.parse("(0.5, 2]"),
    "min_kv": NON_NEGATIVE,
}


@dataclass(frozen=True)
class Options:
    """What is modelled, which outages are tried, and how limits are looked for."""

    q_limits: bool = True
    distributed_slack: bool = True
    v_min: float | None = None
    p_limits: bool = False
    volt_var: VoltVar = False
    contingencies: Choice = "n-1"
    min_kv: float | None = None
    exclude: Any = ()
    method: str = "continuation"
    step: float = 0.01
    n_critical: int = 20
    grow: str = "demand"
    v_max: float | None = None
    s_limits: bool = False
    longest: float = LONGEST_STEP

    def __post_init__(self) -> None:
        if self.method not in ("continuation", "stepping"):
            raise InputError(f"method is {self.method!r}. Choose 'continuation' or 'stepping'.")
        if not isinstance(self.grow, str) or self.grow not in ("demand", "net"):
            raise InputError(
                f"grow is {self.grow!r}. Choose 'demand', to keep PV and batteries behind the "
                "meter as they are, or 'net', to scale them with the demand."
            )
        require_number(self.step, "step", POSITIVE)
        require_integer(self.n_critical, "n_critical", least=1)
        for name, allowed in _OPTIONAL_NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                require_number(value, name, allowed)
        if self.v_min is not None and self.v_max is not None and self.v_max <= self.v_min:
            raise InputError(f"v_max is {self.v_max!r}, but must be above v_min, {self.v_min!r}.")
        for name in ("p_limits", "s_limits"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {value!r}. Give True or False.")
        # Iterators would be used up by the first grid, and cannot be sent to another process.
        exclude = () if self.exclude is None else self.exclude
        object.__setattr__(self, "exclude", list(exclude) if _several(exclude) else [exclude])
        if isinstance(self.contingencies, Iterable) and _several(self.contingencies):
            object.__setattr__(self, "contingencies", list(self.contingencies))
        _ = self.curve

    @cached_property
    def curve(self) -> Array | None:
        """The inverters' volt-var curve, if they follow one."""
        if self.volt_var is None or isinstance(self.volt_var, bool | np.bool_):
            return np.array(AUSTRALIA_A) if self.volt_var else None
        try:
            curve = np.array(self.volt_var, float)
        except (TypeError, ValueError):
            curve = np.empty(0)
        if curve.shape[1:] == (2,) and len(curve) > 1 and (np.abs(curve) <= [2, 1]).all():
            rise, change = np.diff(curve, axis=0).T
            if (rise > 0).all() and (change <= 0).all():
                return curve
        raise InputError(
            f"volt_var is {self.volt_var!r}. Give True, or rows of a rising voltage per unit and "
            "a falling reactive output per unit of the rating, such as [(0.9, 0.44), (0.96, 0)]."
        )

    def power_flow(self, island: Island, points: OperatingPoints, t: int) -> PowerFlow:
        """Return an island's equations in snapshot `t`."""
        return PowerFlow(
            island,
            points,
            t,
            q_limits=self.q_limits,
            distributed_slack=self.distributed_slack,
            v_min=self.v_min,
            v_max=self.v_max,
            p_limits=self.p_limits,
            s_limits=self.s_limits,
            volt_var=self.curve,
        )

    def outages(self, points: OperatingPoints, islands: list[Island]) -> Contingencies:
        """Return the chosen outages of a grid."""
        return Contingencies(
            points, islands, self.contingencies, self.min_kv, self.exclude, self.grow
        )


def _several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
