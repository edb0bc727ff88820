"""Choose among a file's series: by the names that are given, then by meaning."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import Names, key, quoted, suggestion
from pypsa_prosumer.io.metadata import Metadata, Parsed
from pypsa_prosumer.io.units import split_unit, unit_of

# The meanings that can stand for an attribute, the closest first.
WANTED = {
    **dict.fromkeys(("demand", "p_set"), ("demand",)),
    **dict.fromkeys(("pv_p_max_pu", "rooftop_pv", "utility_pv"), ("pv",)),
    "import_tariff": ("import price", "price"),
    "export_tariff": ("export price", "price"),
}
_REGION = re.compile(r"(?<![a-z])(nsw|qld|vic|sa|tas)(?![a-z])")


@dataclass(frozen=True)
class FileSeries:
    """One series, which may be in parts: in several files, or with several lengths of period."""

    parts: tuple[Metadata, ...]
    frames: tuple[pd.DataFrame, ...] = field(compare=False, repr=False)
    default_unit: str | None = None
    only_a_name: bool = False  # What looks like a unit in its header is none.

    @property
    def labels(self) -> tuple[str, ...]:
        """Its keys, and then its column's name."""
        return (*self.parts[0].keys, self.parts[0].name)

    @property
    def headers(self) -> list[str]:
        """Its columns' headers as the files spell them, which may say more than its name."""
        return [meta.table.headers[meta.column] for meta in self.parts if meta.width == 1]

    @property
    def meaning(self) -> str | None:
        """What it holds, if that is known."""
        return self.parts[0].meaning

    def unit(self, meta: Metadata | None = None) -> str | None:
        """Return the unit of a part, by default of the first."""
        meta = meta or self.parts[0]
        stated, option = None if self.only_a_name else meta.unit, meta.table.options.unit
        return stated if stated and unit_of(stated) else option or stated or self.default_unit


class Catalogue:
    """The series of a file, or of a set of files, which a message calls `name`."""

    def __init__(self, name: str, parsed: Parsed) -> None:
        parts: dict[tuple, Parsed] = defaultdict(list)
        namesakes: dict[tuple, list[int]] = defaultdict(list)
        for data, meta in parsed:
            # One file's "load (kW)" continues in another's "load [MW]".
            name_alone, stated = split_unit(meta.name)
            unit = unit_of(stated or "")
            labels = tuple(
                map(key, (*meta.keys, *((name_alone, unit.kind) if unit else (meta.name, ""))))
            )
            columns = namesakes[meta.table, labels]
            columns += [meta.column] * (meta.column not in columns)
            parts[labels, columns.index(meta.column)].append((data, meta))
        self.name = name
        self.series = [
            FileSeries(tuple(meta for _, meta in pairs), tuple(data for data, _ in pairs))
            for pairs in parts.values()
        ]
        self._owners: dict[str, list[int]] = defaultdict(list)
        for place, series in enumerate(self.series):
            for label in (*series.labels, *series.headers):
                self._owners[label].append(place)
        self._names = Names(self._owners, units=True)

    def error(self, fault: str) -> InputError:
        """Return an error about the whole file or set."""
        return InputError(f"{self.name}: {fault}")

    def _named(self, name: str) -> set[int]:
        labels = (self._names.names[place] for place in self._names.find(name))
        return {place for label in labels for place in self._owners[label]}

    def choose(
        self, wanted: str | None, attribute: str, own: Sequence[str] = ()
    ) -> list[FileSeries]:
        """Return the series that add up to what stands after a file's #, such as NMI1#E1+E2.

        What that leaves open is decided by the names in `own`, and then by the attribute.
        """
        if not wanted or self._named(wanted):
            return [self._one([wanted] if wanted else [], attribute, own)]
        *shared, last = (name.strip() for name in wanted.split("#"))
        terms = [last] if self._named(last) else [term.strip() for term in last.split("+")]
        return [self._one([*shared, term], attribute, own) for term in terms]

    def find_own(self, name: str, attribute: str) -> FileSeries | None:
        """Return the series that is named after a component, if there is one."""
        return self._one([], attribute, [name]) if self._named(name) else None

    def _one(self, names: list[str], attribute: str, own: Sequence[str]) -> FileSeries:
        places: set[int] | None = None
        for name in names:
            found = self._named(name) if places is None else places & self._named(name)
            if not found:
                raise self._absent(name, places)
            places = found
        mine = None
        if places is None or len(places) > 1:
            for name in own:
                if found := self._named(name) if places is None else places & self._named(name):
                    places, mine = found, name
                    break
        candidates = self.series if places is None else [self.series[p] for p in sorted(places)]
        asked = [name for name in (*names, mine) if name]
        series = self._by_meaning(candidates, attribute, asked)
        if mine is None and not any(self._is(name, series.labels[0]) for name in names):
            self._check_region(series, own)
        if mine and key(mine) == key(series.labels[-1]) and not series.parts[0].layout.published:
            return replace(series, only_a_name=True)
        return series

    def _is(self, name: str, *labels: str) -> bool:
        return any(self._names.names[place] in labels for place in self._names.find(name))

    def _absent(self, name: str, places: set[int] | None) -> InputError:
        candidates = self.series if places is None else [self.series[p] for p in sorted(places)]
        # Regions and meters come before the columns.
        labels = [s.labels[0] for s in candidates] + [
            label for s in candidates for label in s.labels
        ]
        kind = "region or column" if candidates[0].parts[0].keys else "column"
        remedy = suggestion(name, dict.fromkeys(labels))
        return self.error(f"there is no {kind} {quoted(name)}. Add or rename one. {remedy}")

    def _by_meaning(
        self, candidates: list[FileSeries], attribute: str, asked: list[str]
    ) -> FileSeries:
        wanted = WANTED.get(attribute, ())
        named = [
            s for s in candidates if any(self._is(name, s.labels[-1], *s.headers) for name in asked)
        ]
        if len({s.labels[:-1] for s in named}) == 1 and len(named) > 1:
            both = " and ".join(quoted(s.labels[-1]) for s in named[:2])
            raise self.error(f"{both} both stand for {asked[-1]!r}. Delete or rename one.")
        found = named or next(
            filter(None, ([s for s in candidates if s.meaning == meaning] for meaning in wanted)),
            [],
        )
        if not named:
            found = [s for s in candidates if key(s.labels[-1]) == key(attribute)] or found
        if len({s.labels[:-1][:1] for s in found}) == 1:
            best = min(s.parts[0].rank for s in found)
            found = [s for s in found if s.parts[0].rank == best]
        if len(found) == 1:
            return found[0]
        left = found or [s for s in candidates if _holds_numbers(s)] or candidates
        first = left[0].parts[0]
        if len(left) == 1 and not (wanted and first.meaning and first.layout.published):
            if wanted and first.meaning and first.meaning.split()[-1] != wanted[-1]:
                first.table.warn(f"its only series, {quoted(first.name)}, is read as {attribute}.")
            return left[0]
        differ = [len({s.labels[at:][:1] for s in left}) > 1 for at in range(len(left[0].labels))]
        labels = [
            "#".join(label for label, tells in zip(s.labels, differ, strict=False) if tells)
            or s.labels[-1]
            for s in left[:12]
        ]
        listed = ", ".join(map(quoted, labels)) + " and others" * (len(left) > 12)
        fault = "several series could be" if found else "no series is labelled as"
        example = "#".join([self.name.replace("\\", "/").rpartition("/")[2], *asked, labels[0]])
        raise self.error(f"{fault} {attribute}. Choose from {listed}, as in {example}.")

    def _check_region(self, series: FileSeries, own: Sequence[str]) -> None:
        region = _REGION.fullmatch(key(series.labels[0]))
        others = [match[1] for name in own[::-1] if (match := _REGION.search(name.lower()))]
        if region and others and region[1] != others[0]:
            raise self.error(
                f"it holds {quoted(series.labels[0])}, but the aggregator is in "
                f"{others[0].upper()}. Give that region's file, or confirm this one by ending its "
                f"name with #{series.labels[0]}."
            )


def _holds_numbers(series: FileSeries) -> bool:
    cells = series.frames[0][series.parts[0].column].to_numpy()
    sample = cells[:: len(cells) // 20 + 1]
    return any(re.match(r"['=\"$€£+−\s-]*[.,]?\d|inf$", text.lower()) for text in sample)
