"""A plan's JSON document, read so that every error can name its field."""

import json
import os
import re
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.validators import FINITE, Range, is_number

MAX_BYTES = 2_000_000  # Published plans have about 10,000.
MAX_ITEMS = 100
MAX_TEXT = 10_000
CORRECT_IT = "Load the plan with json.load, correct that field, and pass the mapping."
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Field:
    """A value in a plan, with its place there. The value of an absent field is None."""

    value: Any
    path: str
    source: str

    def __bool__(self) -> bool:
        return self.value is not None and self.value != "" and self.value != []

    def __getitem__(self, key: str) -> "Field":
        if self and not isinstance(self.value, Mapping):
            raise self.must_be("an object")
        value = self.value.get(key) if self else None
        return Field(value, f"{self.path}.{key}" if self.path else key, self.source)

    def items(self, *, required: bool = False) -> list["Field"]:
        """Return the items of a list. A lone object counts as a list of one."""
        if not self and not required:
            return []
        if isinstance(self.value, Mapping):
            return [self]
        if not (isinstance(self.value, list | tuple) and 0 < len(self.value) <= MAX_ITEMS):
            raise self.must_be(f"a list of 1 to {MAX_ITEMS} items")
        return [Field(item, f"{self.path}[{k}]", self.source) for k, item in enumerate(self.value)]

    def text(self) -> str:
        """Return the text on one line, or an empty text if the field is absent."""
        if self and not (isinstance(self.value, str) and len(self.value) <= MAX_TEXT):
            raise self.must_be(f"a text of at most {MAX_TEXT:,} characters")
        return " ".join(self.value.split()) if self else ""

    def prose(self) -> str:
        """Return what an object's name and description say."""
        return "; ".join(filter(None, (self["displayName"].text(), self["description"].text())))

    def number(self, allowed: Range = FINITE, unit: str = "") -> float:
        """Return a number, which the standard mostly writes as text."""
        if is_number(self.value) or _DECIMAL.fullmatch(str(self.value).strip()):
            number = float(str(self.value))
            if allowed.holds(number):
                return number
        raise self.must_be(f"{allowed} {unit}".strip())

    def word(self, options: Collection[str], default: str | None = None) -> str:
        """Return which of `options` the field holds, in any case of letters."""
        if not self and default is not None:
            return default
        for option in options:
            if isinstance(self.value, str) and self.value.strip().lower() == option.lower():
                return option
        raise self.must_be(f"one of {', '.join(options)}")

    def must_be(self, wanted: str) -> InputError:
        """Return the error for a value that is not what the standard asks for."""
        found = "missing" if self.value is None else reprlib.repr(self.value)
        return self.error(f"is {found}, but must be {wanted}.")

    def error(self, cause: str, remedy: str = CORRECT_IT) -> InputError:
        """Return an error that names the plan, this field, the cause and the remedy."""
        return InputError(f"{self.source}: {self.path} {cause} {remedy}")


def open_plan(source: Any) -> Field:
    """Return the plan in a file, a JSON text or a mapping, with or without the API's envelope."""
    name = "The plan"
    if isinstance(source, bytes):
        source = _parse(source, name)
    elif isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{"):
        source = _parse(source.encode(errors="replace"), name)
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        source = _parse(_read(Path(source)), name)
    if isinstance(source, list) and len(source) == 1:
        source = source[0]
    if isinstance(source, Mapping) and isinstance(source.get("data"), Mapping):
        source = source["data"]
    remedy = "Pass the file or the mapping that 'Get Generic Plan Detail' returns for one planId."
    if not isinstance(source, Mapping):
        raise InputError(f"{name} is {reprlib.repr(source)}, which is not one plan. {remedy}")
    plan = Field(source, "", name)
    if plan["plans"]:
        raise plan["plans"].error("is a list of plans, which has no prices.", remedy)
    if plan["errors"]:
        raise plan["errors"].error(f"says {reprlib.repr(plan['errors'].value)}.", remedy)
    return plan


def _read(path: Path) -> bytes:
    try:
        if not path.expanduser().is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        with path.expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Check the path.") from None


def _parse(data: bytes, name: str) -> Any:
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{name} is larger than the limit of {MAX_BYTES / 1e6:g} MB for a plan. Pass the "
            "detail of one plan."
        )

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if found.setdefault(key, value) != value:
                raise InputError(f"{name} has two values for the field {key!r}. Delete one.")
        return found

    try:
        # Other encodings than Unicode can only spoil a letter in a description.
        text = data.decode(json.detect_encoding(data), errors="replace")
        return json.loads(text, object_pairs_hook=without_repeats, parse_constant=str)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not JSON, or is damaged or cut short ({error}). Download it again, and "
            "unpack it if it is an archive."
        ) from None
