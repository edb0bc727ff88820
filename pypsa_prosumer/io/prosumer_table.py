"""The table of prosumers: its columns, and the files of series that belong to it."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pypsa_prosumer.io.attributes import AGGREGATORS, OWNED, TableKind
from pypsa_prosumer.io.cells import SUFFIXES, parse_cells, read_bytes, sheet_names
from pypsa_prosumer.io.labels import key, suggestion
from pypsa_prosumer.io.options import options_for, refuse_unused
from pypsa_prosumer.io.sources import find_files, split_reference
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.units import split_unit

_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")


def _labels(kind: TableKind) -> tuple[str, str]:
    """Return the names that the file or sheet of a table may have, such as "stores"."""
    return kind.sheet, f"prosumer{kind.sheet}"


_OWNED_LABELS = tuple(label for kind in OWNED for label in _labels(kind))


@dataclass(frozen=True)
class FileReference:
    """A file of series, and perhaps a sheet and a column in it."""

    path: Path
    column: str | None = None
    sheet: str | None = None


class ProsumerTable:
    """A table with a row for each aggregator, store or charge.

    `columns` gives each known column's position. `owned` holds the tables of stores and charges
    that go with a table of aggregators.
    """

    def __init__(
        self,
        path: Path,
        read_options: Mapping[str, Any],
        kind: TableKind = AGGREGATORS,
        sheet: str | None = None,
    ) -> None:
        self.path, self.read_options, self.kind = path, read_options, kind
        self._attributes = {key(name): name for name in kind.attributes.index}
        options = options_for(path, read_options)
        options = replace(options, sheet=sheet) if sheet else options
        self._in_a_sheet = bool(sheet)
        self._sheets = [] if sheet else sheet_names(path)
        others = [name for name in self._sheets if key(name) in (*self._attributes, *_OWNED_LABELS)]
        cells = parse_cells(str(path), read_bytes(path), options, kind.sheet, others)

        known = [len(set(map(kind.column, row)) - {None}) for row in cells.head[:50]]
        widest = max(range(len(known)), key=lambda row: len(cells.head[row]))
        self.table = TextTable.below(
            cells, known.index(max(known)) if any(known) else widest, options
        )
        self.columns = self._find_columns()
        self.owned: list[ProsumerTable] = []
        if kind is AGGREGATORS:
            self.owned = [table for other in OWNED for table in self._find_owned(other)]
            refuse_unused(read_options, [*self._paths, *self.files])

    def _find_owned(self, kind: TableKind) -> "list[ProsumerTable]":
        """Return the table of stores or charges, in a list that is empty if there is none."""
        stem, labels = self.path.stem, _labels(kind)
        stems = [f"{stem}-{label}" for label in labels]
        stems += [labels[1]] * (stem == "prosumer_aggregators")  # as PyPSA exports them
        places: list[tuple[Path, str | None]] = [
            (path, None)
            for path in sorted(self.path.parent.iterdir())
            if key(path.stem) in map(key, stems) and path.suffix.lower() in SUFFIXES
        ]
        places += [(self.path, name) for name in self._sheets if key(name) in labels]
        # In a workbook that PyPSA wrote, the sheet "stores" holds its own Stores.
        if "buses" in self._sheets:
            places = [(path, sheet) for path, sheet in places if sheet != "stores"]
        if len(places) > 1:
            both = " and ".join(sheet or path.name for path, sheet in places[:2])
            raise self.table.error(f"{both} are two tables of {kind.sheet}. Join them.")
        return [ProsumerTable(path, self.read_options, kind, sheet) for path, sheet in places]

    def _find_columns(self) -> dict[str, int]:
        table = self.table
        columns: dict[str, int] = {}
        has_name = "name" in map(self.kind.column, table.headers)
        for column, header in enumerate(table.headers):
            name = self.kind.column(header)
            if not header and column == 0 and not has_name and any(table.column(0)):
                name = "name"  # as pandas writes an index without a name
            elif header.startswith("#") or key(header) in _NOTES or table.is_filler(column):
                continue
            if name is None:
                hint = suggestion(split_unit(header)[0], self.kind.units)
                raise table.error(
                    f"this is not an input of {self.kind.component}. {hint} To keep a column as a "
                    "note, start its header with #.",
                    column=column,
                )
            if name in columns:
                raise table.error(f"{name} has a column already. Delete one.", column=column)
            columns[name] = column
        if not set(self.kind.needs) & columns.keys():
            instead = ", or a column 'load' with 'share'" * ("load" in self.kind.needs)
            raise table.error(f"there is no column {self.kind.needs[0]!r}. Add it{instead}.")
        return columns

    @cached_property
    def references(self) -> dict[str, dict[int, FileReference]]:
        """The files that cells name, by attribute and row."""
        found: dict[str, dict[int, FileReference]] = {}
        for attr, column in self.columns.items():
            if attr not in self.kind.varying:
                continue
            for row, cell in enumerate(self.table.column(column)):
                if match := split_reference(cell):
                    path = self.path.parent / match[0].replace("\\", "/")
                    if not any(file.is_file() for file in find_files(path)[0]):
                        fault = f"there is no file {path}. Give a path from the table's folder."
                        raise self.table.error(fault, row, column)
                    found.setdefault(attr, {})[row] = FileReference(path, match[1])
        return found

    @cached_property
    def companions(self) -> dict[str, FileReference]:
        """By attribute, the files named as in PyPSA's CSV folders and the sheets named likewise."""
        prefix, varying = self.path.stem.casefold() + "-", self.kind.varying
        named = {r.path for rows in self.references.values() for r in rows.values()}
        candidates = [(name, FileReference(self.path, sheet=name)) for name in self._sheets] + [
            (path.stem[len(prefix) :], FileReference(path))
            for path in sorted(self.path.parent.iterdir())
            if path.stem.casefold().startswith(prefix)
            and path.suffix.lower() in SUFFIXES
            and path not in named
            and not self._in_a_sheet
            and not key(path.stem[len(prefix) :]).startswith(_OWNED_LABELS)
        ]
        found: dict[str, FileReference] = {}
        for label, reference in candidates:
            what = f"the sheet {label!r}" if reference.sheet else str(reference.path)
            attr = self._attributes.get(key(label), "")
            if attr in found:
                raise self.table.error(f"{what} is a second series of {attr}. Remove one.")
            if attr in varying:
                found[attr] = reference
            elif attr in self.kind.inputs.index:
                fault = f"{what} gives {attr}, which cannot vary in time. Make it a column."
                raise self.table.error(fault)
            elif not attr and (close := difflib.get_close_matches(label.lower(), varying, 1, 0.8)):
                raise self.table.error(f"{what} would be left out. Rename it after {close[0]}.")
        return found

    @property
    def files(self) -> list[Path]:
        """The table and every file of series that it uses."""
        return list(dict.fromkeys(file for path in self._paths for file in find_files(path)[0]))

    @property
    def _paths(self) -> list[Path]:
        named = [r for rows in self.references.values() for r in rows.values()]
        paths = (reference.path for reference in (*named, *self.companions.values()))
        return list(
            dict.fromkeys(
                (self.path, *paths, *(path for table in self.owned for path in table._paths))
            )
        )
