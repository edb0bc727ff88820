"""Assemble the report, a single HTML file that needs no other file and no network."""

from __future__ import annotations

import base64
import gzip
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from pypsa_prosumer.study.report import tables
from pypsa_prosumer.study.report.bills import bill_charts, bill_tables, why_no_bills
from pypsa_prosumer.study.report.caveats import caveats
from pypsa_prosumer.study.report.charts import Arrays, Chart, Timeline
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.dispatch_charts import dispatch_charts
from pypsa_prosumer.study.report.findings import findings
from pypsa_prosumer.study.report.formatting import moment
from pypsa_prosumer.study.report.overview import overview
from pypsa_prosumer.study.report.stability_charts import stability_charts
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import figure_days

# Of all series over time together. Each takes about 3 bytes, so the page stays under 15 MB.
_MOST_VALUES = 3_000_000
_STABILITY_SERIES = 9


class _Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


class _Section(NamedTuple):
    title: str
    tables: Sequence[tables.ReportTable]
    charts: Sequence[Chart] = ()
    pictures: Sequence[_Picture] = ()
    note: str = ""


def render(out: Path, manifest: Mapping[str, Any]) -> str:
    """Return the report on a study's folder, as HTML."""
    contents, settings = FolderContents(out, manifest), manifest["settings"]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"base64": _base64, "with_code": _with_code}
    name = settings.get("name", "").removeprefix("Unnamed Network")  # PyPSA's default
    record = {"settings": settings, "versions": manifest["versions"]}
    script = _resource("page.js")
    nothing: dict[str, Any] = {"sections": [], "packed": {}}
    return environment.from_string(_resource("page.html.jinja")).render(
        title=f"Prosumers in {name or 'a network'}" if contents.own else "Prosumers in the NEM",
        own=contents.own,
        overview=overview(contents),
        synthetic=settings["synthetic"],
        findings=findings(contents),
        caveats=caveats(out, manifest, contents.summary),
        record=json.dumps(record, indent=2, ensure_ascii=False),
        script=script,
        script_hashes=f"{_script_hash(script)} {_library()[1]}",
        **(_body(contents) if contents.runs else nothing),
    )


def _body(contents: FolderContents) -> dict[str, Any]:
    balances = list(contents.tables(folder.BALANCE).values())
    snapshots = balances[0].index
    values = sum(table.size + _STABILITY_SERIES * len(table) for table in balances)
    time = Timeline(snapshots, math.ceil(values / _MOST_VALUES))
    sections = [
        _Section("Dispatch", [*tables.of_dispatch(contents)], [*dispatch_charts(contents, time)]),
        _Section(
            "Bills", [*bill_tables(contents)], [*bill_charts(contents)], note=why_no_bills(contents)
        ),
        _Section(
            "Voltage stability",
            [*tables.of_stability(contents)],
            [*stability_charts(contents, time)],
            [*_pv_curves(contents)],
        ),
        _Section("Capacity and energy", [*tables.of_plant(contents)]),
    ]
    periods, arrays = _periods(contents), Arrays()
    data = {
        "charts": [
            vars(chart) | {"views": list(chart.views.values())}
            for section in sections
            for chart in section.charts
        ],
        "axis": time.axis,
        "periods": [rows and time.range(rows) for rows in periods.values()],
    }
    charts = json.dumps(data, default=arrays.refer)
    stored = json.dumps(arrays.stored, separators=(",", ":"))
    stride = f"Each point stands for {time.stride} snapshots, to keep this file small."
    return {
        "sections": [section for section in sections if any(section[1:])],
        "periods": list(periods),
        "several": len(contents.runs) > 1,
        "first_run": [contents.reference, *contents.with_prosumers][-1],
        "stride_note": stride * (time.stride > 1),
        "packed": {"plotly": _library()[0], "arrays": _gzip(stored), "charts": _gzip(charts)},
    }


def _periods(contents: FolderContents) -> dict[str, slice | None]:
    """Return the periods that a reader can choose. The page opens with the first."""
    snapshots = contents.snapshots
    days = figure_days(snapshots)
    length = days.stop - days.start
    if len(snapshots) <= 2 * length:
        return {"all": None}

    def around(file: str, column: str, sign: int) -> slice | None:
        series = [
            sign * t[column] for t in contents.tables(file).values() if t[column].notna().any()
        ]
        if not series:
            return None
        first = max(max(series, key=lambda s: s.max()).argmax() - length // 2, 0)
        return slice(int(first), int(first) + length)

    events = {
        "peak demand": around(folder.BALANCE, "grid_demand", 1),
        "minimum demand": around(folder.BALANCE, "grid_demand", -1),
        "least margin": around(folder.STABILITY, "margin_mw", -1),
    }
    found = {f"around the {name}": rows for name, rows in events.items() if rows}
    return {f"from {moment(snapshots[days.start])}": days, "all": None, **found}


def _pv_curves(contents: FolderContents) -> Iterator[_Picture]:
    """Yield a picture of PV curves, for a study of a release that did not store their points."""
    if contents.tables(folder.CURVE_POINTS):
        return
    # Not the least margin, which is next to nothing in any long run.
    low_margin = {
        name: table.query("margin_mw > 0")["margin_mw"].quantile(0.05)
        for name, table in contents.tables(folder.STABILITY).items()
        if (contents.out / name / folder.CURVES).exists()
    }
    if low_margin:
        path = contents.out / min(low_margin, key=low_margin.__getitem__) / folder.CURVES
        caption = "Voltage (V) against added power (P) in one of the weakest snapshots."
        yield _Picture("PV curves", caption, path.read_bytes())


def _resource(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


@cache
def _library() -> tuple[bytes, str]:
    source = get_plotlyjs()
    return _gzip(source), _script_hash(source)


def _gzip(text: str) -> bytes:
    return gzip.compress(text.encode(), compresslevel=4, mtime=0)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _script_hash(source: str) -> str:
    """Return the hash by which the page allows its own script, and so no other, to run."""
    return f"'sha256-{_base64(hashlib.sha256(source.encode()).digest())}'"


def _with_code(text: str) -> Markup:
    """Return a message as HTML, with the parts between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
