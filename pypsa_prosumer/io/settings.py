"""Read TOML files of settings, and check single settings."""

import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import suggestion


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file, or raise an `InputError` of one line."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def check_keys(where: str, values: Iterable[str], known: Collection[str]) -> None:
    """Raise `InputError` for a setting that is not known."""
    for key in values:
        if key not in known:
            raise InputError(f"Unknown setting {key!r} in {where}. {suggestion(key, known)}")


def as_list(value: Any) -> list[Any]:
    """Return one value, or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return a value that is one of the choices."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")
    return value


def check_type(name: str, value: Any, kind: type, wanted: str) -> None:
    """Raise `InputError` for a value of another type."""
    if not isinstance(value, kind):
        raise InputError(f"{name} is {value!r}. Give {wanted}.")
