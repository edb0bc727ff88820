"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pypsa_prosumer.study.summary import summarise


def render(out: Path, manifest: Mapping[str, Any]) -> str:
    """The report on a folder."""
    return summarise(out, manifest).to_html()
