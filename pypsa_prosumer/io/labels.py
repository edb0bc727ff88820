"""Match names whatever their case and spacing, and suggest the closest one."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import lru_cache

from pypsa_prosumer.io.units import split_unit

_AEMO_REGION = re.compile(r"(nsw|qld|vic|sa|tas)1")
_AS_FLOAT = re.compile(r"(\d+)[.,]0")  # a number as a name, after a spreadsheet has saved it


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """Return what is left of a name without case, padding, word breaks and AEMO's final 1.

    Examples
    --------
    >>> key(" PV p-nom "), key("NSW1"), key("1-1")
    ('pvpnom', 'nsw', '1_1')
    """
    text = unicodedata.normalize("NFKC", name).casefold().strip()
    if match := _AEMO_REGION.fullmatch(text) or _AS_FLOAT.fullmatch(text):
        return match[1]
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[\s_-]+", "_", text))


def has_columns(header: Iterable[str], *columns: Collection[str]) -> bool:
    """Return whether a header has all these columns, each under one of the keys given for it."""
    keys = set(map(key, header))
    return not any(map(keys.isdisjoint, columns))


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
                if "|" in name:  # ENTSO-E's BZN|FR
                    self._places[3, key(name.partition("|")[2])].append(place)
                elif " - " in name:  # its "Solar - Actual Aggregated"
                    self._places[3, key(name.partition(" - ")[0])].append(place)

    def find(self, name: str) -> list[int]:
        """Return the positions of the closest kind of match."""
        tries = ((0, name), (1, key(name)), (2, key(name)), (3, key(name)))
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
