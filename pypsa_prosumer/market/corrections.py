"""Correct what PyPSA 1.2 builds wrongly. Each fault is detected in the model itself."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.as_built import restate
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.rows import terms_of

_KVL = "Kirchhoff-Voltage-Law"


def build_despite_inactive_assets(n: pypsa.Network, build: Callable[[], None]) -> None:
    """Build a model, and if PyPSA fails on inactive assets, build it again without them."""
    try:
        build()
    except (KeyError, ValueError, IndexError):
        plant = n.components[["Generator", "StorageUnit", "Store", *sorted(n.branch_components)]]
        if not (mixed := [c for c in plant if len(c.active_assets) < len(c.names)]):
            raise
        with ExitStack() as stack:
            for c in mixed:
                stack.enter_context(_only_active(c))
            build()


@contextmanager
def _only_active(c: Any) -> Iterator[None]:
    static, dynamic, names = c.static, dict(c.dynamic), c.active_assets
    c.static = static[static.index.isin(names, level="name")].copy()
    for attr, table in dynamic.items():
        c.dynamic[attr] = table.loc[:, table.columns.isin(c.static.index)]
    try:
        yield
    finally:
        aside = static.drop(c.static.index)
        c.static = pd.concat([c.static, aside]).reindex(static.index)  # with what PyPSA derived
        c.dynamic.update(dynamic)


def correct_model(n: pypsa.Network) -> None:
    """Change the model to what later versions of PyPSA build. A second call changes nothing."""
    add_phase_shifts(n)
    for c in n.components[["Generator", "Link", "Process"]]:
        drop_wrong_module_limits(n, c.name)


def add_phase_shifts(n: pypsa.Network) -> None:
    """Let a transformer's phase shift drive flow around the loops that it is in."""
    m, c = n.model, n.c.transformers
    if _KVL not in m.constraints or c.active_assets.empty:
        return
    row = m.constraints[_KVL]
    shifted = c.static["phase_shift"].any() or not c.dynamic.get("phase_shift", c.static[[]]).empty
    if not shifted or "Transformer-phase_shift" in m.variables or row.rhs.fillna(0).any():
        return
    axes = Axes(n, c.active_assets)
    assets = axes.assets(c.name)
    flow, x = axes.labels("Transformer-s"), assets["x_pu_eff"]
    # The rows weigh each flow by its reactance, so an angle counts as the flow that would cause it.
    coeffs, labels = terms_of(row)
    as_flow = np.zeros(max(labels.max(initial=0), flow.max(initial=0)) + 2)
    as_flow[flow] = np.radians(assets["phase_shift"]) / np.where(x == 0, np.inf, x)
    around = coeffs * as_flow[labels]
    total = around.sum(axis=-1)
    total[np.abs(total) < 1e-12 * np.abs(around).sum(axis=-1)] = 0.0  # equal shifts in parallel
    if total.any():
        restate(m, _KVL, row.labels.copy(data=-total))


def drop_wrong_module_limits(n: pypsa.Network, component: str) -> None:
    """Drop the limits in which PyPSA 1.2 treats each running module as the whole plant."""
    m, modular = n.model, n.components[component].modulars
    for side in ("lower", "upper"):
        name = f"{component}-com-p-{side}"
        if len(modular) and name in m.constraints:
            labels = m.constraints[name].labels
            wrong = labels.coords["name"].isin(list(modular))
            if (wrong & (labels != -1)).any():
                restate(m, name, keep=~wrong)
