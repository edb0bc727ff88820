"""Build PyPSA's model for later snapshots, continuing exactly from solved ones.

The model is built with a few solved snapshots in front. Those are then cut off, and their
results move to the right-hand sides. Every constraint that looks back (storage, status, up and
down times, ramps, delays) so thus holds from one window to the next, in PyPSA's own formulation.
"""

import warnings
from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import remember
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.rows import excess, place_of, terms_of
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.market.corrections import correct_model
from pypsa_prosumer.market.scope import mark_as_ours
from pypsa_prosumer.market.units import WITH_PAST, define_units

_RESULT_OF = {"Line-s": "p0", "Transformer-s": "p0", "Link-p": "p0"}


def memory(n: pypsa.Network) -> int:
    """Return how many snapshots the network's constraints look back."""
    longest = 1.0
    shortest_step = n.snapshot_weightings["generators"].min()
    for c in n.components[["Generator", "Link", "Process"]]:
        static = c.static
        times = static.loc[static["committable"], ["min_up_time", "min_down_time"]]
        longest = max(longest, times.to_numpy(float).max(initial=0))
        if delay := static.filter(regex=r"^delay\d*$").fillna(0).to_numpy(float).max(initial=0):
            longest = max(longest, delay / shortest_step + 1)
    return int(np.ceil(longest))


def build_after_past(
    n: pypsa.Network,
    span: range,
    past: int,
    options: dict[str, Any],
    restate: Callable[[], None] | None = None,
) -> None:
    """Give `n` a model of the snapshots at `span` that continues from the `past` before them.

    `restate` may change the model while the past is still in it.
    """
    snapshots = n.snapshots[span.start - past : span.stop]
    options = options | {"consistency_check": False}  # done once, for all windows
    with warnings.catch_warnings():
        # Notices to PyPSA 1.2 about linopy's future would bury the warnings meant for the user.
        warnings.filterwarnings("ignore", category=FutureWarning, module=r"pypsa\.")
        n.optimize.create_model(snapshots, **options)
    if past:
        n.model.parameters[WITH_PAST] = True
    correct_model(n)
    define_units(n)
    if restate:
        restate()
    if past:
        internals.replace_model(n, _cut(n, past), past)
        remember(n)
    mark_as_ours(n)


def broken_by_history(m: linopy.Model) -> str:
    """Describe a row that earlier results alone break, if any. Solvers never see such a row."""
    for name, row in m.constraints.items():
        settled = ~terms_of(row)[0].any(axis=-1) & (row.labels.values != -1)
        if settled.any() and (broken := settled & ((off := excess(row, 0.0)).values > 1e-5)).any():
            return (
                f"infeasible: earlier windows leave {name} short by {off.values[broken][0]:.6g} "
                f"for {place_of(off, broken)}, as when a Link's delay is longer than the overlap"
            )
    return ""


def _cut(n: pypsa.Network, past: int) -> linopy.Model:
    """Return the model without its first `past` snapshots, whose results become constants."""
    old, new = n.model, linopy.Model(force_dim_names=True, solver_dir=str(n.model.solver_dir))
    snapshots = internals.model_snapshots(n)[past:]

    # One more place than labels, so that the label -1 stays -1 and has the value 0.
    count = max(v.range[1] for v in old.variables.data.values())
    relabel, value = np.full(count + 1, -1), np.zeros(count + 1)
    for name, variable in old.variables.items():
        part = variable.data.isel(snapshot=slice(past, None))
        added = new.add_variables(
            part["lower"],
            part["upper"],
            name=name,
            mask=part["labels"] != -1,
        )
        added.attrs.update({k: v for k, v in variable.attrs.items() if k != "label_range"})
        relabel[part["labels"].transpose(*added.dims).values] = added.labels.values
        value[variable.labels.isel(snapshot=slice(past)).values] = np.nan
    relabel[-1], value[-1] = -1, 0.0

    for name, constraint in old.constraints.items():
        rows = np.flatnonzero(constraint.labels.indexes["snapshot"].isin(snapshots))
        if not rows.size:
            continue
        data = constraint.data.isel(snapshot=rows)
        labels = data["vars"].where(data["labels"] != -1, -1).transpose(*data["vars"].dims)
        _read_results(n, value, labels.values, past)
        known = (data["coeffs"] * labels.copy(data=value[labels.values])).sum("_term")
        terms = xr.Dataset(
            {"coeffs": data["coeffs"], "vars": labels.copy(data=relabel[labels.values])}
        )
        new.add_constraints(
            linopy.LinearExpression(terms, new),
            data["sign"],
            data["rhs"] - known,
            name=name,
            mask=data["labels"] != -1,
        )

    objective = old.objective.expression
    labels = objective.data["vars"]
    moved = labels.copy(data=relabel[labels.values])
    coeffs = objective.data["coeffs"].where(
        (moved != -1).any([d for d in moved.dims if d != "_term"]), 0
    )
    new.add_objective(type(objective)(objective.data.assign(vars=moved, coeffs=coeffs), new))
    return new


def _read_results(n: pypsa.Network, value: Array, labels: Array, past: int) -> None:
    """Fill in `value` from the network's results, for each variable that `labels` lacks."""
    missing = labels[np.isnan(value[labels])]
    for name, variable in n.model.variables.items():
        start, stop = variable.range
        if not ((missing >= start) & (missing < stop)).any():
            continue
        component, attr = name.split("-", 1)
        c, attr = n.components[component], _RESULT_OF.get(name, attr)
        axes = Axes(n, variable.indexes["name"])
        own = axes.labels(name)[:past]
        solved = attr in c.dynamic and not c.dynamic[attr].empty
        found = axes.values(c.da[attr])[:past] if solved else np.full(own.shape, np.nan)
        if (gaps := np.isnan(found) & (own >= 0)).any():
            t, k = np.argwhere(gaps)[0]
            raise InputError(
                f"{component} {axes.names[k % len(axes.names)]!r} has no result for {attr} at "
                f"snapshot {internals.model_snapshots(n)[t]}, from which this solve continues. "
                "Solve the earlier snapshots first, or leave out `start`."
            )
        value[own[own >= 0]] = found[own >= 0]
