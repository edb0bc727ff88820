"""The voltage stability margin that a dispatch has kept, as stored in the network."""

import warnings

import pandas as pd
import pypsa

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError

# PyPSA has series only for components, and keeps `n.meta` in every file format.
KEY = "kept_margin"
COLUMNS = {
    **dict.fromkeys(("target_mw", "margin_mw", "shortfall_mw"), float),
    "held": bool,
    "price": float,
    **dict.fromkeys(("contingency", "stop_reason", "grow"), str),
}
# Versions before 0.3 grew the net load, and did not record that.
_UNRECORDED_RULE = "net"


def kept_margin(n: pypsa.Network) -> pd.DataFrame:
    """Return the voltage stability margin of a dispatch that was asked to keep one.

    Parameters
    ----------
    n : pypsa.Network
        Solved by `optimize_with_rolling_horizon` with `min_margin_mw`, or read from its file.

    Returns
    -------
    pandas.DataFrame
        A row for each snapshot so solved. `margin_mw`, the `contingency` that binds and
        `stop_reason` are those of `assess_stability`. `held` tells whether there is an AC solution
        with `target_mw` of margin, and `shortfall_mw` how much is missing. `price` is what one more
        MW of margin for an hour would cost with the same units running. `grow` is the rule by which
        the margin was measured, which is ``"net"`` for results of versions before 0.3.

    Warns
    -----
    UserWarning
        If the snapshots' margins were measured by different rules.

    Examples
    --------
    After the loss of a circuit, the other can carry 500 MW.

    >>> from pypsa_prosumer import optimize_with_rolling_horizon
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", ["plant", "town"], v_nom=100)
    >>> _ = n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=10, s_nom=500)
    >>> _ = n.add("Generator", "coal", bus="plant", p_nom=2000, marginal_cost=20, control="PV")
    >>> _ = n.add("Generator", "gas", bus="town", p_nom=200, marginal_cost=80)
    >>> _ = n.add("Load", "homes", bus="town", p_set=[200, 400])
    >>> _ = optimize_with_rolling_horizon(n, min_margin_mw=200, progress=False)
    >>> kept_margin(n)[["margin_mw", "held", "contingency"]].round(-1).values.tolist()
    [[300.0, True, 'north'], [200.0, True, 'north']]
    >>> round(n.c.generators.dynamic.p.at[1, "gas"])
    67
    """
    table = _stored(n)
    if table.empty:
        raise InputError(
            "The network has no results of keeping a margin. Solve it with "
            "optimize_with_rolling_horizon(n, min_margin_mw=...), or use assess_stability."
        )
    _warn_of_mixed_rules(table)
    return table


def _warn_of_mixed_rules(table: pd.DataFrame) -> None:
    if table["grow"].nunique() > 1:
        by_net = table.index[table["grow"] == "net"]
        warnings.warn(
            f"The network's kept margins cannot be compared: {len(by_net)} of {len(table)} "
            f"snapshots, first {by_net[0]}, were measured with grow='net', the rule of versions "
            "before 0.3, and the others with grow='demand'. The column 'grow' of kept_margin "
            "tells them apart. Solve all snapshots by one rule: stability={'grow': 'net'} "
            "continues a run of an earlier version.",
            stacklevel=3,
        )


def snapshot_labels(snapshots: pd.Index) -> list[str]:
    """Return each snapshot as text, with its period where it has one."""
    return [" ".join(map(str, s)) if isinstance(s, tuple) else str(s) for s in snapshots]


def _stored(n: pypsa.Network) -> pd.DataFrame:
    table = pd.DataFrame(n.meta.get(KEY, {}), columns=["snapshot", *COLUMNS])
    table["grow"] = table["grow"].astype(object).where(table["grow"].notna(), _UNRECORDED_RULE)
    found = pd.Index(table.pop("snapshot"), object).get_indexer(snapshot_labels(n.snapshots))
    return table.iloc[found[found >= 0]].set_axis(n.snapshots[found >= 0]).astype(COLUMNS)


def _put(n: pypsa.Network, table: pd.DataFrame) -> None:
    meta = {key: value for key, value in n.meta.items() if key != KEY}  # copies may share it
    if len(table):
        lists = {c: [None if pd.isna(v) else v for v in table[c].tolist()] for c in COLUMNS}
        meta[KEY] = {"snapshot": snapshot_labels(table.index)} | lists
    n.meta = meta


def store(n: pypsa.Network, table: pd.DataFrame) -> None:
    """Keep rows of `kept_margin` in the network, beside those of its other snapshots.

    Rows without a `grow` are taken to come from a version before 0.3.
    """
    old = _stored(n)
    old = old[~old.index.isin(table.index)]
    table = table.reindex(columns=list(COLUMNS)).astype({"contingency": object, "grow": object})
    for column, missing in (("contingency", ""), ("grow", _UNRECORDED_RULE)):
        table[column] = table[column].where(table[column].notna(), missing)
    table = pd.concat([old, table]) if len(old) else table
    _warn_of_mixed_rules(table)
    _put(n, table)


def forget(n: pypsa.Network, positions: Array) -> None:
    """Drop the rows of snapshots that have been solved again."""
    if KEY in n.meta:
        _put(n, _stored(n).drop(n.snapshots[positions], errors="ignore"))
