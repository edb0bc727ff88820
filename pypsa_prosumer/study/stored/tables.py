"""Write and read CSV tables so that names stay text, in a spreadsheet too."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from typing import Any

import pandas as pd
import pypsa

# A spreadsheet would run these as formulas. Earlier quotes count too, so that reading is exact.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NAMES = re.compile(
    r"run|table|aggregator|carrier|weakest_bus|binding_outage|warning|status"
    r"|bus|behaviour|home_type|title|grow"
    r"|(island_)?(contingency|stop_reason|collapse_bus|limiting_branch)(:.*)?"
)


def to_csv(table: pd.DataFrame) -> bytes:
    """Return a table as CSV, without its index."""
    safe = table.rename(columns=_quote)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[column] = safe[column].map(_quote)
    # With this line ending, a name that holds either of its characters gets quoted.
    return safe.to_csv(index=False, lineterminator="\r\n").encode()


def from_csv(data: bytes) -> pd.DataFrame:
    """Return the table in a CSV file's contents. Names stay text, even ``007`` or ``NA``."""
    text = [name for name in pd.read_csv(io.BytesIO(data), nrows=0) if _NAMES.fullmatch(name)]
    table = pd.read_csv(
        io.BytesIO(data),
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    for column in text:
        table[column] = table[column].fillna("").map(_unquote)
    return table.rename(columns=_unquote)


def _quote(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unquote(value: Any) -> Any:
    quoted = isinstance(value, str) and value.startswith("'") and _FORMULA.match(value)
    return value[1:] if quoted else value


def labelled(table: pd.DataFrame, n: pypsa.Network) -> pd.DataFrame:
    """Return the table with a column that says whether the network's traces are synthetic."""
    return table.assign(synthetic=bool(n.meta.get("synthetic")))


def with_snapshots(table: pd.DataFrame) -> pd.DataFrame:
    """Move an index of snapshots into the columns ``snapshot`` and, if it has them, ``period``."""
    return table.rename_axis(["period", "snapshot"][-table.index.nlevels :]).reset_index()


def by_snapshot(table: pd.DataFrame) -> pd.DataFrame:
    """Undo `with_snapshots` for a table that has been through a file."""
    if not pd.api.types.is_numeric_dtype(table["snapshot"]):
        with suppress(ValueError):  # snapshots may be any labels
            table = table.assign(snapshot=pd.to_datetime(table["snapshot"], format="ISO8601"))
    return table.set_index([level for level in ("period", "snapshot") if level in table])
