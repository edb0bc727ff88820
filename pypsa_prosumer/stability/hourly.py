"""Voltage stability in every snapshot of a PyPSA network."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.from_pypsa import PointReader, periods_of, snapshot_rows
from pypsa_prosumer.ac.growth import Pattern
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.contingencies import Choice
from pypsa_prosumer.stability.diagnostics import (
    ONLY_WITHOUT_LIMITS,
    warn_implausible,
    warn_of_negative_load,
)
from pypsa_prosumer.stability.options import Options, VoltVar
from pypsa_prosumer.stability.pool import Pool
from pypsa_prosumer.stability.rows import IMPLAUSIBLE_VOLTAGES, NEEDS_LIMITS_OFF, SnapshotAssessor

logger = logging.getLogger(__name__)

# Snapshots are read in blocks of about this many values of each attribute, to bound memory.
_BLOCK_VALUES = 1_000_000


def assess_stability(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    pattern: Pattern = None,
    more_patterns: Iterable[str] | Mapping[str, Pattern] = (),
    contingencies: Choice = "n-1",
    n_critical: int = 20,
    q_limits: bool = True,
    distributed_slack: bool = True,
    method: str = "continuation",
    step: float = 0.01,
    capability: Capability = None,
    participation: bool = False,
    ranking: bool = False,
    workers: int | None = None,
    progress: bool = True,
    v_min: float | None = None,
    p_limits: bool = False,
    volt_var: VoltVar = False,
    min_kv: float | None = None,
    exclude: Iterable[Any] = (),
    grow: str = "demand",
    v_max: float | None = None,
    s_limits: bool = False,
) -> pd.DataFrame:
    """Find the loading margin and the critical mode in each snapshot of a solved network.

    This does what `to_pandapower`, `loadability` and `modal_analysis` would do snapshot by
    snapshot, but needs no pandapower. The network is not changed.

    Parameters
    ----------
    n : pypsa.Network
        A network with lines or transformers, and a dispatch from `optimize`, `pf` or `p_set`.
    snapshots : list-like or slice, optional
        All by default.
    pattern, contingencies, n_critical, q_limits, distributed_slack, method, step
        As in `loadability`, with regions from ``n.buses["region"]``. Here the defaults are to try
        every branch outage, and to let the running units share the losses.
    more_patterns : list of str or dict, optional
        Further patterns, such as ``["SA/VIC"]``, or a dict of them by label. Each adds the
        margin columns with the suffix ``:<label>``.
    capability : mapping, optional
        As in `to_pandapower`.
    participation : bool, default False
        Add a column ``participation:<bus>`` for each bus.
    ranking : bool, default False
        Add a column ``outage:<name>`` for each outage, with its margin in MW where it is among
        the `n_critical` worst. The other columns stay the same, and the run takes longer.
    workers : int, optional
        The most processes to use; by default one for each core. A run of under 15 seconds stays
        in this process.
    progress : bool, default True
        Show a progress bar.
    v_min, v_max, p_limits, s_limits, volt_var, min_kv, exclude, grow
        As in `loadability`. A unit's capacity is ``p_nom * status * p_max_pu``, a branch's rating
        is its ``s_nom``, and the inverters are those of the prosumer aggregators.

    Returns
    -------
    pandas.DataFrame
        A row for each snapshot. The margin columns are ``margin_mw``, ``lambda_max``,
        ``contingency`` (empty if the intact network binds), ``stop_reason``,
        ``intact_margin_mw``, ``collapse_bus``, ``collapse_share`` and, with `s_limits`,
        ``limiting_branch``. With several islands, each has margin columns of its own, such as
        ``island_margin_mw:<bus>``, by the name of its first bus.

        The intact state at λ = 0 gives ``min_eigenvalue`` (per unit on 100 MVA), ``weakest_bus``,
        ``v_min_pu``, ``v_max_pu``, ``load_mw``, ``losses_mw``, ``buses_at_limit`` and
        ``implausible``. ``load_mw`` is the demand before PV and batteries, unless `grow` is "net".

        ``converged`` is False where there is no stable AC solution, and the figures are then NaN.
        ``solvable_share``, which is otherwise 1, is then the largest share of the load that has
        a solution, and ``collapse_bus`` is where it fails.

        ``attrs["islanding"]`` lists the outages that would split an island, which are not ranked,
        and ``attrs["grow"]`` records the rule of growth.

    Examples
    --------
    Through 0.1 pu of reactance, a source of 1 pu can deliver 5 pu. Two circuits carry twice that.

    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", ["plant", "town"], v_nom=100)
    >>> _ = n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=10)
    >>> _ = n.add("Generator", "source", bus="plant", control="Slack")
    >>> _ = n.add("Load", "homes", bus="town", p_set=200)
    >>> hour = assess_stability(n, progress=False).iloc[0]
    >>> round(hour["intact_margin_mw"]), round(hour["margin_mw"]), hour["contingency"]
    (800, 300, 'north')
    """
    rows = snapshot_rows(n, snapshots)
    options = Options(
        q_limits=q_limits,
        distributed_slack=distributed_slack,
        v_min=v_min,
        p_limits=p_limits,
        volt_var=volt_var,
        contingencies=contingencies,
        min_kv=min_kv,
        exclude=exclude,
        method=method,
        step=step,
        n_critical=n_critical,
        grow=grow,
        v_max=v_max,
        s_limits=s_limits,
    )
    patterns = {"": pattern} | {f":{k}": p for k, p in _labelled(more_patterns).items()}
    periods, found = periods_of(n, rows), {}
    islanding: dict[str, None] = {}
    pool = Pool(workers, len(rows))
    try:
        with tqdm(total=len(rows), desc="stability", unit="snapshot", disable=not progress) as bar:
            for period in pd.unique(periods):
                reader, here = PointReader(n, period, capability), rows[periods == period]
                length = max(_BLOCK_VALUES // sum(len(c.static) for c in n.components), 1)
                assessor = None
                for block in np.split(here, range(length, len(here), length)):
                    points = reader.read(block)
                    if assessor is None:
                        assessor = SnapshotAssessor(
                            points, options, patterns, participation, ranking
                        )
                        islanding |= dict.fromkeys(assessor.outages.islanding)
                        nothing_grows = assessor.growth[""].nothing_grows
                    results = pool.map(assessor.row, points)
                    for row, result in zip(block, results, strict=True):
                        found[row] = result
                        bar.update()
    finally:
        pool.close()

    _warn_of_base_states(n, found)
    table = pd.DataFrame([found[row] for row in rows], n.snapshots[rows])
    if table["converged"].any() and table["stop_reason"][table["converged"]].eq("no_growth").all():
        raise InputError(nothing_grows)
    if grow == "demand" and (count := (table["intact_margin_mw"] < 0).sum()):
        warn_of_negative_load(f"In {count} of {len(table)} snapshots the load that grows is")
    table.attrs |= {"islanding": list(islanding), "grow": grow}
    return table


def _warn_of_base_states(n: pypsa.Network, found: dict[int, dict[str, Any]]) -> None:
    """Remove the diagnostic entries from the rows, and give one warning for each kind."""
    odd_voltages = {
        row: each
        for row, result in found.items()
        if (each := result.pop(IMPLAUSIBLE_VOLTAGES, None))
    }
    if odd_voltages:
        row = next(iter(odd_voltages))
        when = f"In {len(odd_voltages)} of {len(found)} snapshots, first in {n.snapshots[row]},"
        warn_implausible(odd_voltages[row], f"{when} the base state is", stacklevel=4)
    if count := sum(result.pop(NEEDS_LIMITS_OFF, False) for result in found.values()):
        message = (
            f"{count} of {len(found)} snapshots solve only without the generators' reactive "
            f"limits. {ONLY_WITHOUT_LIMITS}"
        )
        # A few such hours are a result. If no hour has a solution, the input is probably wrong.
        if any(result["converged"] for result in found.values()):
            logger.warning(message)
        else:
            warnings.warn(message, stacklevel=3)


def _labelled(patterns: Iterable[str] | Mapping[str, Pattern]) -> dict[str, Pattern]:
    if isinstance(patterns, Mapping):
        return dict(patterns)
    names = [patterns] if isinstance(patterns, str) else list(patterns or ())
    if not all(isinstance(name, str) for name in names):
        raise InputError("more_patterns holds a pattern without a name. Give {label: pattern}.")
    return {name: name for name in names}
