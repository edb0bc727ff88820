"""The assumptions behind `nem14`: its data folder, the defaults and a user's overrides."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_prosumer.component.aggregators import BEHAVIOURS
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import suggestion
from pypsa_prosumer.io.settings import check_choice, read_toml
from pypsa_prosumer.validators import FINITE, NON_NEGATIVE, POSITIVE, SHARE, Range, is_number

Overrides = Mapping[str, Any] | str | PathLike[str] | None

PRESETS = ("nem", "homes", "paper")
REGIONS = ("NSW", "QLD", "SA", "VIC")
NO_TARIFF = "none"

_FACTOR, _COUNT = Range.parse("(0, 1]"), Range.parse("[0, inf)")

# A number's range is that of the innermost key of its path that has one, or else NON_NEGATIVE.
_RANGES: dict[str, Range] = {
    **dict.fromkeys(("scale", "shedding_price", "hours_to_fill", "reinforcement"), POSITIVE),
    **dict.fromkeys(("thermal_rating", "unit_size", "q_max", "pv_kw"), POSITIVE),
    **dict.fromkeys(("daytime", "evening"), POSITIVE),
    **dict.fromkeys(("prosumer_share", "p_min_pu"), SHARE),
    **dict.fromkeys(("efficiency_store", "efficiency_dispatch", "s_max_pu"), _FACTOR),
    **dict.fromkeys(("ramp_limit_up", "ramp_limit_down", "transformer_x"), _FACTOR),
    **dict.fromkeys(("units", "min_up_time", "min_down_time", "seed"), _COUNT),
    **dict.fromkeys(("marginal_cost", "import_tariff", "export_tariff", "voltage"), FINITE),
    **dict.fromkeys(("price", "feed_in"), FINITE),
    "standing_loss": Range.parse("[0, 1)"),
    "rating_angle": Range.parse("(0, 90]"),
    "q_min": Range.parse("(-inf, 0]"),
}
# Tables to which users may add entries, and the keys that a new entry needs.
_NEW_ENTRIES: dict[str, dict[str, Any]] = {
    "wind": {"weight": 0, "trace": ""},
    "solar": {"weight": 0, "trace": ""},
    "interconnectors": {"forward": 0, "reverse": 0},
    "homes": dict.fromkeys(("share", "pv_kw", "export_kw", "demand", "daytime", "evening"), 0),
    "tariffs": {
        **dict.fromkeys(("price", "feed_in", "supply_charge", "spot_factor"), 0),
        "periods": [],
        "feed_in_periods": [],
    },
}


def data_folder() -> Path:
    """Return the folder of nem14's data: inside an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "_networks"
    return (installed if installed.is_dir() else package.parent / "networks") / "nem14"


def load_assumptions(overrides: Overrides = None, *, preset: str | None = None) -> dict[str, Any]:
    """Return the assumptions of `nem14`, with any overrides laid over the defaults.

    Parameters
    ----------
    overrides : mapping or path, optional
        Nested like the result, and holding only what differs. A path names a TOML file.
    preset : {"nem", "homes", "paper"}, optional
        A set of overrides that comes with the package. Your own win over it.

    Examples
    --------
    >>> load_assumptions({"network": {"reinforcement": 2}})["network"]["reinforcement"]
    2
    """
    defaults = read_toml(data_folder() / "assumptions.toml")
    if preset is not None:
        file = f"preset_{check_choice('preset', preset, PRESETS)}.toml"
        defaults = _overlay(defaults, read_toml(data_folder() / file), ())
    if isinstance(overrides, str | PathLike):
        overrides = read_toml(Path(overrides))
    resolved = _overlay(defaults, {} if overrides is None else overrides, ())
    _check_names(resolved)
    _check_prosumers(resolved)
    return resolved


def _check_names(assumptions: Mapping[str, Any]) -> None:
    check_choice("hydro.limit", assumptions["hydro"]["limit"], ("peak_hours", "budget"))
    for name, station in assumptions["stations"].items():
        check_choice(f"stations.{name}.carrier", station["carrier"], tuple(assumptions["carriers"]))
    for name in assumptions["interconnectors"]:
        regions = name.split("-")
        if len(regions) != 2 or len(set(regions).intersection(REGIONS)) != 2:
            raise InputError(
                f"The assumption interconnectors.{name} does not name two regions. Join two of "
                f"{', '.join(REGIONS)} with a hyphen, such as VIC-NSW."
            )
        if (opposite := "-".join(reversed(regions))) in assumptions["interconnectors"]:
            raise InputError(
                f"The assumptions have both interconnectors.{name} and interconnectors.{opposite}. "
                f"Give only {name}, whose `reverse` limits the other direction."
            )


def _check_prosumers(assumptions: Mapping[str, Any]) -> None:
    """Refuse assumptions about prosumers that another assumption would silently override."""
    prosumers, types = assumptions["prosumers"], assumptions["homes"].values()
    check_choice("prosumers.behaviour", prosumers["behaviour"], BEHAVIOURS)
    tariff = check_choice("tariff", prosumers["tariff"], (*assumptions["tariffs"], NO_TARIFF))
    if tariff != NO_TARIFF and (prosumers["import_tariff"], prosumers["export_tariff"]) != (1, 0):
        raise InputError(
            "The assumptions prosumers.import_tariff and export_tariff have no effect with the "
            f"tariff {tariff!r}. Change tariffs.{tariff}, or set prosumers.tariff to 'none'."
        )
    if types and prosumers["export_pu"]:
        raise InputError(
            "The assumption prosumers.export_pu has no effect with types of home. Set each "
            "type's export_kw instead."
        )
    if types and not any(home["share"] * home["demand"] for home in types):
        raise InputError(
            "No type of home has both a share and a demand above 0. Give one that has."
        )


def _overlay(default: Any, given: Any, path: tuple[str, ...]) -> Any:
    """Return `given`, checked against the type of `default` and completed from it."""
    if isinstance(given, np.generic | np.ndarray):
        given = given.tolist()
    if isinstance(default, dict):
        return _overlay_table(default, given, path)
    if isinstance(default, list):
        _require(isinstance(given, list | tuple), given, path, "a list")
        if not default or isinstance(default[0], dict):  # `time_of_use` checks a tariff's periods
            return list(given)
        return [_overlay(default[0], item, path) for item in given]
    if isinstance(default, bool | str):
        wanted = "true or false" if isinstance(default, bool) else "text"
        _require(isinstance(given, type(default)), given, path, wanted)
        return given
    allowed = next((_RANGES[key] for key in reversed(path) if key in _RANGES), NON_NEGATIVE)
    wanted = f"{allowed}{' (per unit, not per cent)' * (allowed.high == 1)}"
    _require(is_number(given) and allowed.holds(given), given, path, wanted)
    if allowed is _COUNT:
        _require(given == int(given), given, path, "a whole number")
        return int(given)
    return given


def _overlay_table(default: dict[str, Any], given: Any, path: tuple[str, ...]) -> dict[str, Any]:
    _require(isinstance(given, Mapping), given, path, f"a table with keys among {list(default)}")
    merged = dict(default)
    for label, value in given.items():
        key = str(label)  # Buses are numbers to people and text to TOML.
        if key in default:
            merged[key] = _overlay(default[key], value, (*path, key))
        elif len(path) == 1 and path[0] in _NEW_ENTRIES:
            model = _NEW_ENTRIES[path[0]]
            merged[key] = _overlay(model, value, (*path, key))
            _require(len(value) == len(model), value, (*path, key), f"all of {list(model)}")
        else:
            remedy = suggestion(key, default)
            raise InputError(f"Unknown assumption {'.'.join((*path, key))!r}. {remedy}")
    return merged


def _require(holds: bool, value: Any, path: tuple[str, ...], wanted: str) -> None:
    if not holds:
        name = f"The assumption {'.'.join(path)}" if path else "`assumptions`"
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
