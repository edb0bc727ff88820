"""Numbers as people write them: with either decimal mark, thousands marks and units."""

import math
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pypsa_prosumer.io.packed import Array, Column
from pypsa_prosumer.io.units import unit_of

MISSING = frozenset(("", "-", "–", "—", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"))

_LOOKALIKES = {ord("−"): "-", **{0xFEE0 + code: chr(code) for code in range(33, 127)}}  # wide
_NUMBER = re.compile(r"([+-]?)[$€£]?\s?([\d.,](?:[\d.,'’\s]*[\d.,])?)(e[+-]?\d+)?\s*(\D*)")
# One mark before three digits may be decimal or may group thousands.
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_DIGITS = {
    decimal: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{group}'’\s])\d{{3}}(?:\2\d{{3}})*)(?:[{decimal}](\d*))?"
    )
    for decimal, group in (".,", ",.")
}
_SHOWS_DECIMAL = {
    decimal: re.compile(
        rf"\0(?:[+-]|−)?(?![1-9]\d{{0,2}}[{decimal}]\d{{3}}\b)"
        rf"(?:\d*|\d{{1,3}}(?:[{group}' ]\d{{3}})+)[{decimal}]\d+ ?%?\0".encode()
    )
    for decimal, group in (".,", ",.")
}


def decimal_marks(data: bytes, start: int, end: int) -> str:
    """Return the marks that are surely decimal in some of the cells between two zero bytes."""
    return "".join(
        mark
        for mark, shown in _SHOWS_DECIMAL.items()
        if data.find(mark.encode(), start, end) >= 0 and shown.search(data, start, end)
    )


def plain_numbers(cells: Column, decimal: str) -> Array | None:
    """Return a column's numbers all at once, if none has a unit or a mark of thousands."""
    longest = int((cells.ends - cells.starts).max(initial=0))
    if 0 < longest < 16:  # The digits then fit a float, and one division rounds as float() does.
        text = np.ascontiguousarray(cells.bytes[:, :longest].T)
        digits, marks, minus = text - np.uint8(48), text == ord(decimal), text[0] == ord("-")
        is_digit = digits < 10
        fits = is_digit | marks | (text == 0)
        fits[0] |= minus
        if fits.all() and marks.sum(axis=0, dtype=np.uint8).max() < 2:
            whole, places, past = np.zeros(len(cells)), np.zeros(len(cells), np.uint8), marks[0]
            for digit, counts, mark in zip(digits * is_digit, is_digit, marks, strict=True):
                whole *= counts * np.uint8(9) + np.uint8(1)
                whole += digit
                past = past | mark
                places += past & counts
            whole /= (10.0 ** np.arange(16)).take(places)
            whole[minus] *= -1
            if not ((none := ~is_digit.any(axis=0)) & past).any():
                whole[none] = np.nan
                return whole
    if decimal == "." and not (cells.bytes == ord("_")).any():
        with suppress(ValueError):
            return np.where(cells.ends > cells.starts, cells.strings, b"nan").astype(float)
    return None


def parse_number(text: str, decimal: Callable[[str], str | None]) -> tuple[float, str | None]:
    """Return a cell's number, NaN if it is missing, and the unit that follows it.

    `decimal` is asked for the file's decimal mark if the cell can be read in two ways. A
    ValueError ends the sentence that starts with the cell's text.

    Examples
    --------
    >>> parse_number("1.234,5 kW", lambda mark: None)
    (1234.5, 'kw')
    """
    text = text.translate(_LOOKALIKES).lower().lstrip("'=").strip('"')
    if text in MISSING:
        return math.nan, None
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text), None
    match = _NUMBER.fullmatch(text) if len(text) < 100 else None
    if match and (not match[4] or unit_of(match[4])):
        sign, digits, exponent, unit = match.groups("")
        marks = ".,"
        if not exponent and (either := _EITHER.fullmatch(digits)):
            marks = decimal(either[1]) or ""
            if not marks:
                raise ValueError(
                    f"may be {digits.replace(',', '.')} or {digits.replace(either[1], '')}. Set "
                    "the read option decimal to the file's decimal mark, '.' or ','."
                )
        for mark in marks:
            if (parts := _DIGITS[mark].fullmatch(digits)) and any(parts.groups()):
                whole = re.sub(r"\D", "", parts[1])
                return float(f"{sign}{whole}.{parts[3] or ''}{exponent}"), unit or None
    raise ValueError("is not a number. Correct the cell.")
