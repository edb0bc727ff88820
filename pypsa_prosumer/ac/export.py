"""Write one snapshot to a file for pandapower or MATPOWER."""

from os import PathLike
from pathlib import Path
from typing import Any

import pypsa

from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.matpower import as_matpower
from pypsa_prosumer.ac.snapshot import Snapshot
from pypsa_prosumer.errors import InputError


def export_snapshot(
    n: pypsa.Network, snapshot: Any, path: str | PathLike[str], *, capability: Capability = None
) -> None:
    """Write one snapshot of a network's AC part for pandapower or MATPOWER. Neither is needed.

    The file holds what `to_pandapower` converts, and the solved voltages as start values.

    Parameters
    ----------
    n : pypsa.Network
        A network with lines or transformers. It is not changed.
    snapshot : label
        One of ``n.snapshots``.
    path : str or path-like
        Ends in ``.json`` for ``pandapower.from_json``, or in ``.m`` for a MATPOWER case.
    capability : mapping, optional
        As in `to_pandapower`.

    Raises
    ------
    InputError
        If the path has another ending or no folder, or the network allows no AC study.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".json", ".m") or path.is_dir():
        raise InputError(
            f"path is {str(path)!r}. Give a file that ends in .json for pandapower, or in .m for "
            "MATPOWER."
        )
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    source = Snapshot(n, snapshot, capability)
    if path.suffix.lower() == ".m":
        text = as_matpower(source, path.stem)
    else:
        text = source.as_json(start_values=True)
    path.write_text(text, encoding="utf-8")
