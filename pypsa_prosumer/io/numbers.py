"""Convert text to numbers, with either decimal mark, thousands separators and units."""

import math
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from pypsa_prosumer.io.cells import Array, Texts
from pypsa_prosumer.io.units import unit_of

MISSING = frozenset(("", "-", "–", "—", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"))

_LOOKALIKES = {ord("−"): "-", **{0xFEE0 + code: chr(code) for code in range(33, 127)}}  # wide
_NUMBER = re.compile(r"([+-]?)[$€£]?\s?([\d.,](?:[\d.,'’\s]*[\d.,])?)(e[+-]?\d+)?\s*(\D*)")
# One mark before three digits may be decimal or may group thousands.
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_DIGITS = {
    decimal: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{group}'’\s])\d{{3}}(?:\2\d{{3}})*)(?:[{decimal}](\d*))?"
    )
    for decimal, group in (".,", ",.")
}
_SHOWS_DECIMAL = {
    decimal: re.compile(
        rf"\0(?:[+-]|−)?(?![1-9]\d{{0,2}}[{decimal}]\d{{3}}\b)"
        rf"(?:\d*|\d{{1,3}}(?:[{group}' ]\d{{3}})+)[{decimal}]\d+ ?%?\0"
    )
    for decimal, group in (".,", ",.")
}


def decimal_marks(cells: Texts) -> str:
    """Return the marks that some cell uses as a decimal mark, and that cannot group thousands."""
    text = "\0".join(["", *cells.ravel().tolist(), ""])
    return "".join(
        mark for mark, shown in _SHOWS_DECIMAL.items() if mark in text and shown.search(text)
    )


def plain_numbers(cells: Texts, decimal: str | None, *, grouped: bool = False) -> Array:
    """Return the numbers of the cells that hold nothing else, and NaN for all other cells.

    If the `decimal` mark is not known, only whole numbers are plain. If thousands may be `grouped`,
    the other of point and comma does that.
    """
    given = "\0".join(cells.tolist())
    text = given.replace("_", "?")  # Python would read 1_0 as ten.
    if decimal and grouped and (group := ".,".replace(decimal, "")) in text:
        whole = rf"\0-?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?![\d{group}])"
        text = re.sub(whole, lambda match: match[0].replace(group, ""), f"\0{text}")[1:]
    if decimal != ".":
        text = text.replace(".", "?").replace(",", "." if decimal else "?")
    if text != given:
        cells = np.array(text.split("\0"), object)
    with suppress(ValueError):
        return cells.astype(float)
    # pandas finds the numbers, but does not always round their last digit correctly.
    return np.where(np.isnan(pd.to_numeric(cells, errors="coerce")), "nan", cells).astype(float)


def whole_number_text(text: str) -> str:
    """Return a cell without the decimals that a spreadsheet adds to a whole number.

    Examples
    --------
    >>> whole_number_text("300.0"), whole_number_text("0.50")
    ('300', '0.50')
    """
    return match[1] if (match := re.fullmatch(r"'?([0-9]+)(?:[.,]0+)?", text)) else text


def parse_number(text: str, decimal: Callable[[str], str | None]) -> tuple[float, str | None]:
    """Return a cell's number, NaN if it is missing, and the unit that follows it.

    `decimal` is asked for the file's decimal mark if the cell can be read in two ways. A
    ValueError says what is wrong with the cell.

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
        if not exponent and (either := _AMBIGUOUS.fullmatch(digits)):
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
