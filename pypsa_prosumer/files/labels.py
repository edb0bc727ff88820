"""Names and units as people write them."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

# By lower-case spelling: the unit in the component's attribute table, and the factor to it.
UNITS: dict[str, tuple[str, float]] = {
    **{
        prefix + spelling: (unit, factor)
        for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1.0), ("g", 1e3))
        for spelling, unit in (("w", "MW"), ("wh", "MWh"), ("var", "MVar"), ("va", "MVA"))
    },
    **dict.fromkeys(("%", "pct", "percent", "per cent"), ("per unit", 0.01)),
    **dict.fromkeys(("pu", "p.u.", "per unit"), ("per unit", 1.0)),
    **dict.fromkeys(("$/mwh", "aud/mwh", "€/mwh", "eur/mwh"), ("currency/MWh", 1.0)),
    **dict.fromkeys(("$/kwh", "aud/kwh", "€/kwh", "eur/kwh"), ("currency/MWh", 1e3)),
    **dict.fromkeys(("c/kwh", "ct/kwh"), ("currency/MWh", 10.0)),
    "years": ("years", 1.0),
}
# Without brackets these are more likely part of a name, as in "Sydney W".
_BARE = "|".join(re.escape(unit) for unit in UNITS if unit not in ("w", "va", "var", "years"))
_WITH_UNIT = re.compile(
    rf"(.*?)(?:\s*[(\[]\s*([^()\[\]]+?)\s*[)\]]|(?:^|\s+in\s+|[\s_,]+)({_BARE}))", re.I | re.S
)
_AEMO_REGION = re.compile(r"(nsw|qld|vic|sa|tas)1")


def key(name: str) -> str:
    """Return what is left of a name without case, padding, word breaks and AEMO's final 1.

    Examples
    --------
    >>> key(" PV p-nom "), key("NSW1"), key("1-1")
    ('pvpnom', 'nsw', '1_1')
    """
    text = unicodedata.normalize("NFKC", name).casefold().strip()
    if region := _AEMO_REGION.fullmatch(text):
        return region[1]
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[\s_-]+", "_", text))


def split_unit(header: str) -> tuple[str, str | None]:
    """Return a header's name and its unit, if it ends in one of `UNITS`.

    Examples
    --------
    >>> split_unit("load_kW"), split_unit("Efficiency (%)"), split_unit("Sydney (west)")
    (('load', 'kw'), ('Efficiency', '%'), ('Sydney (west)', None))
    """
    match = _WITH_UNIT.fullmatch(header) if len(header) < 200 else None
    if match and (unit := (match[2] or match[3]).lower()) in UNITS:
        return match[1], unit
    return header, None


class Names:
    """Finds a name among others: as it is written, else by its key, else without a unit."""

    def __init__(self, names: Iterable[str], *, units: bool = False) -> None:
        self.names = list(names)
        self._places: dict[tuple[int, str], list[int]] = defaultdict(list)
        for place, name in enumerate(self.names):
            self._places[0, name].append(place)
            self._places[1, key(name)].append(place)
            if units:
                self._places[2, key(split_unit(name)[0])].append(place)

    def find(self, name: str) -> list[int]:
        """Return the positions of the closest kind of match."""
        tries = ((0, name), (1, key(name)), (2, key(name)))
        return next((self._places[t] for t in tries if t in self._places), [])


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the closest of `known`, or else lists them."""
    by_key = {key(k): k for k in known if k}
    if close := difflib.get_close_matches(key(str(name)), by_key, 1, cutoff=0.65):
        return f"Did you mean {quoted(by_key[close[0]])}?"
    listed = ", ".join(quoted(k) for k in list(by_key.values())[:12])
    return f"Choose from {listed or 'nothing'}{' and others' if len(by_key) > 12 else ''}."


def quoted(text: str) -> str:
    """Return a user's text as it may stand in a message of one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
