"""Checks of numbers, for attributes, arguments and settings alike."""

import math
import re
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_prosumer.errors import InputError


class Range(NamedTuple):
    """The numbers that a value may take. NaN is never among them.

    Examples
    --------
    >>> efficiency = Range.parse("(0, 1]")
    >>> str(efficiency), efficiency.holds(np.array([0, 0.9])).tolist()
    ('a number above 0 and at most 1', [False, True])
    """

    low: float
    high: float
    includes_low: bool
    includes_high: bool

    @classmethod
    def parse(cls, interval: str) -> Self:
        """Return the range of an interval such as "[0, inf)". A square bracket includes its end."""
        match = re.fullmatch(r"([\[(])(.+),(.+)([\])])", interval)
        if not match:
            raise ValueError(f"{interval!r} is not an interval such as '[0, inf)'.")
        return cls(float(match[2]), float(match[3]), match[1] == "[", match[4] == "]")

    def holds(self, x: Any) -> Any:
        """Return whether each number is in the range."""
        above = x >= self.low if self.includes_low else x > self.low
        return above & (x <= self.high if self.includes_high else x < self.high)

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.low:g}"
        low = f"{'of at least' if self.includes_low else 'above'} {self.low:g}"
        high = f"{'at most' if self.includes_high else 'below'} {self.high:g}"
        if math.isinf(self.low):
            limit = f" of {high}" if self.includes_high else f" {high}"
            return "a finite number" + limit * math.isfinite(self.high)
        if math.isinf(self.high):
            return f"a number {low}, or inf" if self.includes_high else f"a finite number {low}"
        if self.includes_low and self.includes_high:
            return f"a number from {self.low:g} to {self.high:g}"
        return f"a number {low} and {high}"


FINITE = Range.parse("(-inf, inf)")
NON_NEGATIVE = Range.parse("[0, inf)")
POSITIVE = Range.parse("(0, inf)")
LIMIT = Range.parse("[0, inf]")
SHARE = Range.parse("[0, 1]")


def is_number(value: Any) -> bool:
    """Return whether a value is one real number. True, False and text are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def as_numbers(given: Any) -> NDArray[np.float64]:
    """Return an array of floats, with NaN for whatever is not a number."""
    given = np.asarray(given)
    try:
        return given.astype(float, copy=False)
    except (TypeError, ValueError):
        numbers = pd.to_numeric(pd.Series(given.ravel()), errors="coerce")
        return numbers.to_numpy(float, na_value=np.nan).reshape(given.shape)


def require_number(value: Any, name: str, allowed: Range = FINITE) -> float:
    """Return `value` as a float, or raise an `InputError` that says what `name` must be."""
    if not (is_number(value) and allowed.holds(value)):
        raise InputError(f"{name} is {value!r}, but must be {allowed}.")
    return float(value)


def require_integer(value: Any, name: str, least: int = 0) -> int:
    """Return `value` as an int, or raise an `InputError` that says what `name` must be."""
    if not (is_number(value) and isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise an `InputError` if a job needs more bytes than the machine has free."""
    import psutil

    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, but only {free / 1e9:,.1f} GB "
            f"are free. {remedy}"
        )
