"""Write the manual's tables of what is supported. Run this module with `python -m`."""

import pandas as pd

from pypsa_prosumer.support_matrix.tables import PARTS, read_matrix

MARK = "<!-- The rest is written by `python -m pypsa_prosumer.support_matrix.manual`. -->"
_LIBRARIES = {"pypsa": "PyPSA", "prosumers": "Prosumers", "pandapower": "pandapower"}
_TITLES = {"hook": "solve", "rolling": "rolling horizon", "ac": "AC conversion"}


def tables() -> str:
    """Return the matrix as Markdown, with one row for attributes that share their verdicts."""
    lines = [MARK]
    for name, title in _LIBRARIES.items():
        matrix = read_matrix(name)
        parts = [part for part in PARTS if part in matrix]
        lines += [
            "",
            f"## {title}",
            "",
            "| component | attributes | handled by | refused by | note |",
        ]
        lines.append("|---|---|---|---|---|")
        read = matrix[(matrix[parts] != "irrelevant").any(axis=1)].reset_index()
        for _, group in read.groupby(["component", *parts, "note"], sort=False):
            row = group.iloc[0]
            attrs = ", ".join("all" if k == "*" else f"`{k}`" for k in group["attribute"])
            verdicts = [_listed(row[parts], verdict) for verdict in ("handled", "refused")]
            lines.append(f"| {' | '.join([row['component'], attrs, *verdicts, row['note']])} |")
    return "\n".join(lines) + "\n"


def _listed(verdicts: pd.Series, wanted: str) -> str:
    if len(verdicts) > 1 and (verdicts == wanted).all():
        return "all"
    return ", ".join(_TITLES.get(part, part) for part in verdicts.index[verdicts == wanted])


if __name__ == "__main__":
    from pathlib import Path

    page = Path("docs/supported.md")
    page.write_text(page.read_text("utf-8").partition(MARK)[0] + tables(), "utf-8")
