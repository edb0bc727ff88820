"""The table of prosumers: its columns, and the files of series that belong to it."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pypsa_prosumer.component.aggregators import read_attributes
from pypsa_prosumer.files.cells import SUFFIXES, read_cells, sheet_names
from pypsa_prosumer.files.labels import key, split_unit, suggestion
from pypsa_prosumer.files.options import options_for, refuse_unused
from pypsa_prosumer.files.table import Table

ATTRIBUTES = read_attributes()
INPUTS = ATTRIBUTES[ATTRIBUTES["status"] != "Output"]
VARYING = tuple(INPUTS.index[INPUTS["type"] == "static or series"])

_COLUMNS = {key(name): name for name in (*INPUTS.index, "load", "share", "pv_generator", "homes")}
_ANY_ATTRIBUTE = {key(name): name for name in ATTRIBUTES.index}
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_REFERENCE = re.compile(rf"(.+?\.(?:{'|'.join(s[1:] for s in SUFFIXES)}))\s*(?:#\s*(.*))?", re.I)


@dataclass(frozen=True)
class Reference:
    """A file of series, and perhaps a sheet and a column in it."""

    path: Path
    column: str | None = None
    sheet: str | None = None


class ProsumerTable:
    """A table with a row for each aggregator. `columns` gives each known column's position."""

    def __init__(self, path: Path, read_options: Mapping[str, Any]) -> None:
        self.path, self.read_options = path, read_options
        options = options_for(path, read_options)
        self._sheets = sheet_names(path)
        series = [name for name in self._sheets if key(name) in _ANY_ATTRIBUTE]
        cells = read_cells(path, options, "prosumers", series)

        known = [len({_known(cell) for cell in row} - {None}) for row in cells.rows[:50]]
        widest = max(range(len(known)), key=lambda row: len(cells.rows[row]))
        self.table = Table(cells, known.index(max(known)) if any(known) else widest, options)
        self.columns = self._find_columns()
        refuse_unused(read_options, self.files)

    def _find_columns(self) -> dict[str, int]:
        table = self.table
        columns: dict[str, int] = {}
        has_name = "name" in map(_known, table.headers)
        for column, header in enumerate(table.headers):
            name = _known(header)
            if not header and column == 0 and not has_name and any(table.column(0)):
                name = "name"  # as pandas writes an index without a name
            elif header.startswith("#") or key(header) in _NOTES or table.is_filler(column):
                continue
            if name is None:
                hint = suggestion(split_unit(header)[0], _COLUMNS.values())
                raise table.error(
                    f"this is no input of an aggregator. {hint} To keep a column as a note, start "
                    "its header with #.",
                    column=column,
                )
            if name in columns:
                raise table.error(f"{name} has a column already. Delete one.", column=column)
            columns[name] = column
        if not {"bus", "load"} & columns.keys():
            raise table.error("there is no column 'bus'. Add it, or a column 'load' with 'share'.")
        return columns

    @cached_property
    def references(self) -> dict[str, dict[int, Reference]]:
        """The files that cells name, by attribute and row."""
        found: dict[str, dict[int, Reference]] = {}
        for attr, column in self.columns.items():
            if attr not in VARYING:
                continue
            for row, cell in enumerate(self.table.column(column)):
                if match := _REFERENCE.fullmatch(cell):
                    path = self.path.parent / match[1].replace("\\", "/")
                    if not path.is_file():
                        fault = f"there is no file {path}. Give a path from the table's folder."
                        raise self.table.error(fault, row, column)
                    found.setdefault(attr, {})[row] = Reference(path, match[2] or None)
        return found

    @cached_property
    def companions(self) -> dict[str, Reference]:
        """By attribute, the files named as in PyPSA's CSV folders and the sheets named likewise."""
        prefix = self.path.stem.casefold() + "-"
        named = {r.path for rows in self.references.values() for r in rows.values()}
        candidates = [(name, Reference(self.path, sheet=name)) for name in self._sheets] + [
            (path.stem[len(prefix) :], Reference(path))
            for path in sorted(self.path.parent.iterdir())
            if path.stem.casefold().startswith(prefix)
            and path.suffix.lower() in SUFFIXES
            and path not in named
        ]
        found: dict[str, Reference] = {}
        for label, reference in candidates:
            what = f"the sheet {label!r}" if reference.sheet else str(reference.path)
            attr = _ANY_ATTRIBUTE.get(key(label), "")
            if attr in found:
                raise self.table.error(f"{what} is a second series of {attr}. Remove one.")
            if attr in VARYING:
                found[attr] = reference
            elif attr in INPUTS.index:
                fault = f"{what} gives {attr}, which cannot vary in time. Make it a column."
                raise self.table.error(fault)
            elif not attr and (close := difflib.get_close_matches(label.lower(), VARYING, 1, 0.8)):
                raise self.table.error(f"{what} would be left out. Rename it after {close[0]}.")
        return found

    @property
    def files(self) -> list[Path]:
        """The table and every file of series that it uses."""
        named = [r for rows in self.references.values() for r in rows.values()]
        paths = (reference.path for reference in (*named, *self.companions.values()))
        return list(dict.fromkeys((self.path, *paths)))


def _known(header: str) -> str | None:
    return _COLUMNS.get(key(header)) or _COLUMNS.get(key(split_unit(header)[0]))
