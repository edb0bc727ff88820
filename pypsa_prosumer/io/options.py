"""Read options, with which a user decides what is ambiguous in a file."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from numbers import Integral
from pathlib import Path
from typing import Any

from pypsa_prosumer.dates import parse_timezone
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import suggestion
from pypsa_prosumer.io.units import unit_of
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, is_number


@dataclass(frozen=True)
class ReadOptions:
    """The options for one file. None leaves the matter to the file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    dayfirst: bool | None = None
    stamps: str | None = None
    timezone: str | None = None
    fill_gaps: float = 0
    network_stamps: str | None = None
    network_timezone: str | None = None
    unit: str | None = None
    year: int | None = None
    rated_irradiance: float | None = None
    cumulative: bool | None = None


def _is_encoding(value: Any) -> bool:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_zone(value: Any) -> bool:
    try:
        return bool(isinstance(value, str | tzinfo) and parse_timezone(value))
    except InputError:
        return False


_Rule = tuple[Callable[[Any], bool], str]
_STAMPS: _Rule = (lambda x: x in ("start", "end"), "start or end")
_ZONE: _Rule = (_is_zone, "a time zone such as Australia/Sydney or UTC")
_BOOLEAN: _Rule = (lambda x: isinstance(x, bool), "true or false")
_RULES: dict[str, _Rule] = {
    "encoding": (_is_encoding, "an encoding such as utf-8 or cp1250"),
    "decimal": (lambda x: x in (".", ","), "'.' or ','"),
    "sheet": (lambda x: isinstance(x, str), "the name of a sheet"),
    "dayfirst": _BOOLEAN,
    "cumulative": _BOOLEAN,
    "stamps": _STAMPS,
    "timezone": _ZONE,
    "fill_gaps": (
        lambda x: is_number(x) and NON_NEGATIVE.holds(x),
        "the longest gap to fill, in hours",
    ),
    "network_stamps": _STAMPS,
    "network_timezone": _ZONE,
    "unit": (lambda x: isinstance(x, str) and bool(unit_of(x)), "a unit such as kW or c/kWh"),
    "year": (lambda x: isinstance(x, Integral) and 1800 < int(x) < 2200, "a year of the file"),
    "rated_irradiance": (lambda x: is_number(x) and POSITIVE.holds(x), "W/m2, such as 1000"),
}
_NUMBERS = {"fill_gaps": float, "year": int, "rated_irradiance": float}


def check_read_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return checked options. A file's name may map to options for that file alone."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"read_options is {given!r}. Give a mapping such as {{'dayfirst': True}}.")
    return {
        str(key): {k: _checked(k, v) for k, v in value.items()}
        if isinstance(value, Mapping)
        else _checked(key, value)
        for key, value in given.items()
    }


def _checked(key: str, value: Any) -> Any:
    if key not in _RULES:
        raise InputError(f"There is no read option {key!r}. {suggestion(key, _RULES)}")
    allowed, wanted = _RULES[key]
    if not allowed(value):
        raise InputError(f"The read option {key} is {value!r}. Give {wanted}.")
    if _RULES[key] is _ZONE:
        return parse_timezone(value)
    return _NUMBERS[key](value) if key in _NUMBERS else value


def parse_read_options(texts: Iterable[str]) -> dict[str, Any]:
    """Return checked options from texts of the form KEY=VALUE or FILE:KEY=VALUE.

    Examples
    --------
    >>> parse_read_options(["dayfirst=true", "demand.csv:stamps=end"])
    {'dayfirst': True, 'demand.csv': {'stamps': 'end'}}
    """
    options: dict[str, Any] = {}
    for text in texts:
        left, equals, right = text.partition("=")
        file, _, key = (part.strip() for part in left.rpartition(":"))
        if not equals or file in _RULES:
            raise InputError(f"The read option {text!r} is not KEY=VALUE or FILE:KEY=VALUE.")
        value: Any = right.strip()
        if _RULES.get(key) is _BOOLEAN:
            value = {"true": True, "false": False}.get(value.lower(), value)
        elif key in _NUMBERS and value.replace(".", "", 1).isdecimal():
            value = float(value) if "." in value else int(value)
        checked = _checked(key, value)
        (options.setdefault(file, {}) if file else options)[key] = checked
    return options


def options_for(path: Path, options: Mapping[str, Any]) -> ReadOptions:
    """Return the general options, overlaid with those for `path`."""
    merged = {key: value for key, value in options.items() if not isinstance(value, Mapping)}
    for name, own in options.items():
        if isinstance(own, Mapping) and _names(name, path):
            merged |= own
    return ReadOptions(**merged)


def refuse_unused(options: Mapping[str, Any], paths: Iterable[Path]) -> None:
    """Raise `InputError` for options of a file that is not read, as its name must be misspelt."""
    paths = list(paths)
    for name, own in options.items():
        if isinstance(own, Mapping) and not any(_names(name, path) for path in paths):
            remedy = suggestion(name, [path.name for path in paths])
            raise InputError(f"There are read options for {name!r}, which is not read. {remedy}")


def _names(name: str, path: Path) -> bool:
    files = [path, *(parent for parent in path.parents if parent.suffix.lower() == ".zip")]
    return any(Path(name).name.casefold() in (f.name.casefold(), f.stem.casefold()) for f in files)
