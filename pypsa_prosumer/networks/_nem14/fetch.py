"""Download the public traces of 2010 and turn them into the tables that `nem14` reads."""

import os
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError

_BASE_URL = "https://raw.githubusercontent.com/bje-/NEMO"
_URL_VARIABLE = "PROSUMER_TRACES_URL"


class Original(NamedTuple):
    """A file under data/ in the NEMO repository."""

    name: str
    commit: str
    sha256: str


ORIGINALS = {
    "demand": Original(
        "demand2010.data",
        "a0ab687326089a153f9a55ae6fd649a35119ce67",
        "e1a08b176c451dfeac839bfa65e266408e89009ba2a1bb6b57a73fa3aa50c13f",
    ),
    "wind": Original(
        "wind2010.csv",
        "fee979dd36499976853d916df602be9dc208ca50",
        "b5b7a12eb853731c95ddf0c1b108b00487c2ff9757115c42d86c2009817c7128",
    ),
    "utility_pv": Original(
        "pv2010.csv",
        "fee979dd36499976853d916df602be9dc208ca50",
        "9cba6fe045fa6d61363b4b072078e612b2c5cee2cd4ca82ce3141d7915b2e116",
    ),
    "rooftop_pv": Original(
        "sam-pv.csv",
        "0bcce16bafc20962a67d95ebbd6e4f7a89a9c294",
        "d7a181c010454fc6ebccac548e925cb5d7e37ace6cce44f03635eb7890c89971",
    ),
}
# The areas ("polygons") into which AEMO's 100% renewables study divides each region.
_POLYGONS = {
    "QLD": (*range(1, 12), 14, 15, 16, 17),
    "NSW": (21, 22, 23, 24, 28, 29, 30, 31, 33, 34, 35, 36),
    "VIC": (37, 38, 39),
    "SA": (12, 13, 18, 19, 20, 25, 26, 27, 32),
    "TAS": (40, 41, 42, 43),
}
_CREDIT = """\
Traces of 2010 for pypsa-prosumer: hourly, stamped at the start of each hour, UTC+10.

demand.csv      MW        Measured. (c) Australian Energy Market Operator (AEMO).
wind.csv        per unit  Modelled for AEMO's 100% renewables study. (c) AEMO.
utility_pv.csv  per unit  Modelled for the same study. (c) AEMO.
rooftop_pv.csv  per unit  Modelled for one city of each region by Ben Elliston.

The files in original/ come from https://github.com/bje-/NEMO, which is under GPL-3.0.
AEMO allows use with attribution.
"""


def fetch_traces(
    folder: str | PathLike[str], *, base_url: str | None = None, progress: bool = True
) -> Path:
    """Download the NEM's demand, wind and PV of 2010 (6 MB), and build a folder for `nem14`.

    Each download is checked against its SHA-256. Files that are already in ``folder/original``
    are not downloaded again, and a table that differs from the one to be written is left alone.

    Parameters
    ----------
    folder : path
        Where the tables go. It is made if need be.
    base_url : str, optional
        A mirror that serves ``BASE_URL/<commit>/data/<file>``. Default: the environment variable
        PROSUMER_TRACES_URL, or else the repository bje-/NEMO on GitHub.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    pathlib.Path
        The folder, to pass as `traces`.
    """
    folder = Path(folder).expanduser()
    base = (base_url or os.environ.get(_URL_VARIABLE) or _BASE_URL).rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"The base URL is {base!r}. Give one that starts with https://.")
    try:
        (folder / "original").mkdir(parents=True, exist_ok=True)
        paths = {
            table: _download(original, base, folder / "original", progress)
            for table, original in ORIGINALS.items()
        }
        texts = {folder / f"{table}.csv": text for table, text in _tables(paths).items()}
        for path, text in texts.items():
            if path.exists() and path.read_bytes() != text.encode():
                raise InputError(
                    f"{path} exists, and is not the table of 2010. Move it away, or choose "
                    "another folder."
                )
        for path, text in (texts | {folder / "SOURCES.txt": _CREDIT}).items():
            if not path.exists():
                _write(path, text)
    except OSError as error:
        raise InputError(
            f"Cannot write the traces to {folder}: {error.strerror}. Choose another folder."
        ) from error
    return folder


def _download(original: Original, base: str, folder: Path, progress: bool) -> Path:
    import pooch
    import requests

    path, url = folder / original.name, f"{base}/{original.commit}/data/{original.name}"
    if path.exists():
        if pooch.file_hash(str(path)) != original.sha256:
            raise InputError(f"{path} does not have the original's SHA-256. Delete it and retry.")
        return path
    by_hand = f"Retry, or save the file by other means as {path}."
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        downloader = pooch.HTTPDownloader(progressbar=progress, timeout=30)
        pooch.retrieve(url, f"sha256:{original.sha256}", path.name, folder, downloader=downloader)
    except requests.RequestException as error:
        answer = error.response
        why = type(error).__name__ if answer is None else f"HTTP {answer.status_code}"
        raise InputError(f"Cannot download {url} ({why}). {by_hand}") from error
    except ValueError as error:
        raise InputError(
            f"{url} does not have the SHA-256 {original.sha256}, and was discarded. {by_hand}"
        ) from error
    finally:
        logger.setLevel(level)
    return path


def _tables(paths: dict[str, Path]) -> dict[str, str]:
    """Return each table as CSV text."""
    # Half-hours, stamped at their end. The sixth column is the former Snowy region, and empty.
    halves = np.loadtxt(paths["demand"], usecols=(3, 2, 7, 4, 6))
    demand = pd.DataFrame((halves[::2] + halves[1::2]) / 2, columns=list(_POLYGONS))
    wind = _by_polygon(paths["wind"]).clip(lower=0)  # -0.01 stands for 0.
    cities = np.loadtxt(paths["rooftop_pv"], delimiter=",", usecols=(2, 1, 0, 4, 3))
    tables = {
        "demand": (demand, 1),
        "wind": (wind.loc[:, wind.any()], 3),
        "utility_pv": (_by_polygon(paths["utility_pv"]), 4),
        "rooftop_pv": (pd.DataFrame(cities, columns=["QLD", "NSW", "VIC", "SA", "ACT"]), 4),
    }
    hours = pd.date_range("2010-01-01", periods=len(demand), freq="h", name="snapshot")
    return {
        name: table.set_axis(hours).to_csv(float_format=f"%.{digits}f", lineterminator="\n")
        for name, (table, digits) in tables.items()
    }


def _by_polygon(path: Path) -> pd.DataFrame:
    values = np.loadtxt(path, delimiter=",")
    return pd.DataFrame(
        {
            f"{region}_{number:02}": values[:, number - 1]
            for region, numbers in _POLYGONS.items()
            for number in numbers
        }
    )


def _write(path: Path, text: str) -> None:
    """Write all of the file or none of it."""
    part = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        part.write_bytes(text.encode())
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)
