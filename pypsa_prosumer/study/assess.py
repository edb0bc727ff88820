"""The stability stage: the tasks that assess solved hours, and check some with pandapower."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import plot
from pypsa_prosumer._pypsa.internals import restore_snapshot_name
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.logs import collected
from pypsa_prosumer.plot.axes import literal, mark_synthetic
from pypsa_prosumer.plot.stability import curve_points
from pypsa_prosumer.study.pictures import new_axes, to_png
from pypsa_prosumer.study.settings import StabilitySettings
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import PARTICIPATION
from pypsa_prosumer.study.stored.tables import from_csv, labelled, to_csv, with_snapshots
from pypsa_prosumer.study.workers import Files

_BRANCHES = ("line", "trafo", "impedance")


def compile_kernel() -> Files:
    """Assess two buses, which leaves the compiled kernel in numba's cache for all local workers."""
    from pypsa_prosumer.stability import assess_stability

    n = pypsa.Network()
    n.add("Bus", ["plant", "town"], v_nom=100)
    n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=[10, 20])
    n.add("Generator", "source", bus="plant", control="Slack")
    n.add("Load", "homes", bus="town", p_set=100)
    assess_stability(n, workers=1, progress=False)
    return {}


def assess_block(n: pypsa.Network, settings: StabilitySettings, name: str) -> Files:
    """Return the file `name`, with the stability of every snapshot of a solved network."""
    from pypsa_prosumer.stability import assess_stability  # loads numba

    options = settings.options
    with collected() as messages:
        table = assess_stability(
            restore_snapshot_name(n), **options, participation=True, workers=1, progress=False
        )
    table["warning"] = [" ".join(messages), *[""] * (len(table) - 1)]
    return {name: to_csv(labelled(with_snapshots(table), n))}


def merge(blocks: Sequence[bytes]) -> Files:
    """Return the blocks' tables joined, with the participation factors in a separate file."""
    table = pd.concat([from_csv(data) for data in blocks], ignore_index=True)
    factors = table.loc[:, table.columns.str.startswith(PARTICIPATION)]
    return {
        folder.PARTICIPATION: to_csv(
            table.filter(["period", "snapshot", "synthetic"]).join(factors.round(6))
        ),
        folder.STABILITY: to_csv(table.drop(columns=factors.columns)),
    }


def sample_hours(table: pd.DataFrame) -> tuple[list[int], int | None]:
    """Return the rows of the first, last, heaviest, lightest and weakest hour, and one to draw."""
    table = table.reset_index(drop=True)
    chosen = {0, len(table) - 1}
    if table["load_mw"].notna().any():
        chosen |= {table["load_mw"].idxmax(), table["load_mw"].idxmin()}
    margins = table.loc[table["margin_mw"] > 0, "margin_mw"]
    if margins.empty:
        return sorted(chosen), None
    # A long run has an hour with next to no margin, whose curves would be little more than points.
    drawn = int(margins[margins >= margins.median() / 10].idxmin())
    return sorted({*chosen, margins.idxmin(), drawn}), drawn


@collected()  # Its warnings repeat those of the assessment.
def cross_check(
    n: pypsa.Network, snapshots: pd.Index, drawn: Any, settings: StabilitySettings
) -> Files:
    """Return pandapower's power flow of the snapshots, and the PV curves of the one `drawn`."""
    import pandapower

    from pypsa_prosumer.ac import to_pandapower
    from pypsa_prosumer.stability import loadability, modal_analysis

    rows, files = [], {}
    for snapshot in snapshots:
        net = to_pandapower(restore_snapshot_name(n), snapshot)
        if snapshot == drawn:
            result = loadability(net, **settings.of_one_pattern)
            when = ", ".join(map(str, snapshot if n.has_periods else [snapshot]))
            files[folder.CURVE_POINTS] = to_csv(
                labelled(curve_points(result).assign(title=when), n)
            )
            ax = plot.pv_curves(result, ax=new_axes())
            ax.figure.suptitle(literal(f"{n.name}, {when}"), fontsize="medium")
            if n.meta.get("synthetic"):
                mark_synthetic(ax)
            files[folder.CURVES] = to_png(ax.figure)
        row = dict.fromkeys(("v_min_pu", "v_max_pu", "losses_mw", "deviation_pu"), np.nan)
        try:
            # For a few hours, compiling pandapower's kernels would take longer than it saves.
            pandapower.runpp(net, numba=False)
            theirs = net.res_bus["vm_pu"].set_axis(net.bus["name"])
            row |= {"v_min_pu": theirs.min(), "v_max_pu": theirs.max()}
            row["losses_mw"] = sum(net[f"res_{k}"]["pl_mw"].sum() for k in _BRANCHES)
            row["deviation_pu"] = (
                (theirs - modal_analysis(net, q_limits=False).v_mag_pu).abs().max()
            )
        except (pandapower.LoadflowNotConverged, SolveError):
            pass  # The column `converged` records it.
        rows.append({"converged": bool(net.converged)} | row)
    table = labelled(with_snapshots(pd.DataFrame(rows, snapshots)), n)
    return files | {folder.CROSS_CHECK: to_csv(table)}
