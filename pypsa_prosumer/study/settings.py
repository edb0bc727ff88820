"""How a study is run: the settings, their checks and their TOML file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import linopy

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.settings import as_list, check_choice, check_keys, check_type, read_toml
from pypsa_prosumer.rolling.commitment import MODES
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, Range, require_number

LOSSES = ("demand", "flow", "pypsa", "none")

_BELOW_ONE = Range.parse("[0, 1)")
_RANGES = {
    **dict.fromkeys(("horizon", "overlap"), NON_NEGATIVE),
    **dict.fromkeys(("mip_rel_gap", "reserve_share", "loss_share"), _BELOW_ONE),
    **dict.fromkeys(("reserve_shortfall_price", "price_floor", "block_days"), POSITIVE),
    "angle_limit": Range.parse("[0, 90)"),
}
_T = TypeVar("_T", "DispatchSettings", "StabilitySettings")


@dataclass(frozen=True)
class DispatchSettings:
    """The market's rules. The defaults are the paper's, where it gives one."""

    horizon: float = 72
    overlap: float = 48
    commitment: str = "rounded"
    mip_rel_gap: float = 0.01
    reserve_share: float = 0.1
    reserve_shortfall_price: float = 1000
    reserve_carriers: list[str] | None = None
    angle_limit: float = 30
    losses: str = "demand"
    loss_share: float = 0.03
    price_floor: float = 1
    block_days: float = 28
    solver_name: str = "highs"
    solver_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, allowed in _RANGES.items():
            value = require_number(getattr(self, name), f"dispatch.{name}", allowed)
            object.__setattr__(self, name, value)
        if self.horizon and self.overlap >= self.horizon:
            raise InputError(
                f"The overlap ({self.overlap:g} h) must be shorter than the horizon "
                f"({self.horizon:g} h). Lower the overlap."
            )
        check_choice("dispatch.commitment", self.commitment, MODES)
        check_choice("dispatch.losses", self.losses, LOSSES)
        if self.solver_name != "highs" and self.solver_name not in linopy.available_solvers:
            raise InputError(
                f"dispatch.solver_name is {self.solver_name!r}. Choose one that is installed: "
                f"{', '.join(linopy.available_solvers)}."
            )
        check_type("dispatch.solver_options", self.solver_options, Mapping, "a table")
        if self.reserve_carriers is not None:
            object.__setattr__(self, "reserve_carriers", as_list(self.reserve_carriers))


@dataclass(frozen=True)
class StabilitySettings:
    """How each hour's voltage stability is assessed: the options of `assess_stability`."""

    pattern: str = "NEM"
    more_patterns: list[str] = field(default_factory=lambda: ["SA/VIC"])
    contingencies: str = "n-1"
    q_limits: bool = True
    distributed_slack: bool = True
    method: str = "continuation"
    step: float = 0.01
    ranking: bool = False
    n_critical: int = 20
    v_min: float | None = None
    p_limits: bool = False
    volt_var: bool | list[list[float]] = False
    min_kv: float | None = None
    exclude: list[str] = field(default_factory=list)
    grow: str = "demand"
    v_max: float | None = None
    s_limits: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "more_patterns", as_list(self.more_patterns))
        for pattern in (self.pattern, *self.more_patterns):
            if not isinstance(pattern, str) or (
                pattern not in ("NEM", "pv") and "/" not in pattern
            ):
                raise InputError(
                    f"A stability pattern is {pattern!r}. Give 'NEM', 'pv', or two regions such "
                    "as 'SA/VIC'."
                )
        check_choice(
            "stability.contingencies", self.contingencies, ("n-1", "generators", "all", "none")
        )
        for name in ("q_limits", "distributed_slack", "ranking"):
            check_type(f"stability.{name}", getattr(self, name), bool, "true or false")
        object.__setattr__(self, "exclude", [str(name) for name in as_list(self.exclude)])
        from pypsa_prosumer.stability.options import Options  # loads numba

        try:
            Options(**{k: v for k, v in self.of_one_pattern.items() if k != "pattern"})
        except InputError as error:
            raise InputError(f"stability.{error}") from None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `assess_stability`."""
        outages = None if self.contingencies == "none" else self.contingencies
        return asdict(self) | {"contingencies": outages}

    @property
    def of_one_pattern(self) -> dict[str, Any]:
        """The options that define the first pattern's margin, as `loadability` takes them."""
        return {k: v for k, v in self.options.items() if k not in ("more_patterns", "ranking")}


def earlier_settings() -> dict[str, Any]:
    """Return the value that each setting implicitly had in the releases that did not record it."""
    defaults = {
        kind: {
            f.name: f.default_factory() if callable(f.default_factory) else f.default
            for f in fields(kind)
        }
        for kind in (DispatchSettings, StabilitySettings)
    }
    stability = defaults[StabilitySettings] | {"grow": "net"}
    return {
        "dispatch": defaults[DispatchSettings],
        "stability": stability,
        "margin": {"stability": stability},
    }


def resolve(
    file: str | PathLike[str] | None, defaults: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the defaults, overridden by the TOML file and then by the arguments that are set."""
    stored = {} if file is None else read_toml(Path(file))
    check_keys(str(file), stored, defaults)
    if file is not None:  # Paths in the file count from the file.
        if "traces" in stored:
            check_type("traces", stored["traces"], str, "a folder's path")
            stored["traces"] = Path(file).parent / Path(stored["traces"]).expanduser()
        if isinstance(stored.get("assumptions"), str):
            stored["assumptions"] = read_toml(Path(file).parent / stored["assumptions"])
    arguments = {key: value for key, value in given.items() if value is not None}
    if "stability" in arguments and stored.get("stability") is False:
        del stored["stability"]
    return _overlay(_overlay(defaults, stored), arguments)


def section(kind: type[_T], values: Any) -> _T:
    """Return one table of settings as its class, after checking it."""
    name = kind.__name__.removesuffix("Settings").lower()
    check_type(name, values, Mapping, "a table of settings")
    check_keys(name, values, [f.name for f in fields(kind)])
    return kind(**values)


def differences(old: Any, new: Any, path: str = "") -> list[str]:
    """Return a description of each place where two nested mappings differ."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return [
            found
            for key in {**old, **new}
            for found in differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
        ]
    return [] if old == new else [f"{path} was {_brief(old)} and is now {_brief(new)}"]


def _brief(value: Any) -> str:
    text = "unset" if value is None else repr(value)
    return text if len(text) <= 24 else text[:21] + "..."


def _overlay(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        below = merged.get(key)
        if isinstance(below, Mapping) and isinstance(value, Mapping):
            merged[key] = _overlay(below, value)
        elif not (isinstance(below, Mapping) and value is True):  # True: on, as set below
            merged[key] = value
    return merged
