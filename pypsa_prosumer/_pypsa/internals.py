"""Read and set the private state of a network and its model.

PyPSA has no public way to add a component, so `registration` enters it in the tables that PyPSA
keeps and wraps the functions that go by a fixed list of components. No wrapper changes a result
of a network without aggregators. `points` lists each such place.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import linopy
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa.points import locate

Hook = Callable[[pypsa.Network, pd.Index], Any]


class Steps(Protocol):
    """What the package does around each solve."""

    def before_build(self, n: pypsa.Network, snapshots: Any, hook: Hook | None) -> None:
        """Run in `n.optimize`, before anything is changed."""

    def around_windows(
        self, n: pypsa.Network, whole: range, kept: range
    ) -> AbstractContextManager[None]:
        """Return a context for PyPSA's rolling horizon, whose first window keeps `kept`."""

    def around_build(self, n: pypsa.Network, build: Callable[[], None]) -> None:
        """Run instead of `create_model`, which is `build`."""

    def before_solve(self, n: pypsa.Network) -> None:
        """Run after the user's hook."""

    def after_failure(self, n: pypsa.Network) -> None:
        """Run when `n.optimize` or `solve_model` has found the model infeasible."""

    def around_solution(self, n: pypsa.Network, assign: Callable[[], None]) -> None:
        """Run instead of `assign_solution`, which is `assign`."""

    def after_results(self, n: pypsa.Network) -> None:
        """Run after `post_processing`."""


def has_model(n: pypsa.Network) -> bool:
    """Return whether a model has been built, without the warning that `n.model` logs."""
    return n._model is not None


def copy_without_model(n: pypsa.Network) -> pypsa.Network:
    """Copy a network, which `n.copy` refuses while a solver is attached to its model."""
    model, n._model = n._model, None
    try:
        copy = n.copy()
    finally:
        n._model = model
    drop_model(copy, None)
    return restore_snapshot_name(copy)


def restore_snapshot_name(n: pypsa.Network) -> pypsa.Network:
    """Restore the name of snapshots with periods, which PyPSA 1.2 loses in a copy or a pickle."""
    for table in (n.snapshot_weightings, *(t for c in n.c.values() for t in c.dynamic.values())):
        table.index.name = "snapshot"
    return n


def relabel_snapshots(n: pypsa.Network, labels: pd.Index) -> None:
    """Give the snapshots other labels, and keep all data. `n.set_snapshots` would drop them."""
    for table in (n._snapshots_data, *(t for c in n.c.values() for t in c.dynamic.values())):
        table.index = labels
    restore_snapshot_name(n)


def snapshot_coords(n: pypsa.Network) -> xr.Coordinates:
    """Return the model's snapshots with their periods, in whichever form this PyPSA uses."""
    variable = next(v for v in n.model.variables.data.values() if "snapshot" in v.dims)
    return variable.labels.coords["snapshot"].coords


def model_snapshots(n: pypsa.Network) -> pd.Index:
    """Return the labels of the model's snapshot dimension."""
    return snapshot_coords(n).indexes["snapshot"]


def model_positions(n: pypsa.Network) -> Any:
    """Return the position in `n.snapshots` of each of the model's snapshots."""
    return n.snapshots.get_indexer(model_snapshots(n))


def positions_of(n: pypsa.Network, snapshots: Any) -> Any:
    """Return the positions of `snapshots`, given in any form that `n.optimize` takes."""
    return n.snapshots.get_indexer(locate("common:as_index")(n, snapshots, "snapshots"))


def replace_model(n: pypsa.Network, m: linopy.Model, skipped: int) -> None:
    """Attach `m`, which is the network's model without its first `skipped` snapshots."""
    window = getattr(n, "_optimize_window", None)  # from PyPSA 1.3
    if window is not None:
        n._optimize_window = window.subset(window.model_index[skipped:])  # type: ignore
    m.parameters = m.parameters.assign(snapshots=model_snapshots(n)[skipped:])
    n._model = m


def drop_model(n: pypsa.Network, objective: float | None) -> None:
    """Detach the model, and set what `n.objective` returns unless that is None."""
    n._model = None
    if hasattr(n, "_optimize_window"):
        n._optimize_window = None
    if objective is not None:
        n._objective = objective


def is_linearized(n: pypsa.Network) -> bool:
    """Return whether the model was built with `linearized_unit_commitment=True`."""
    return bool(n._linearized_uc)


def has_period_weightings(n: pypsa.Network) -> bool:
    """Return whether the model was built with `multi_investment_periods=True`."""
    return bool(n._multi_invest)


def to_frame(array: xr.DataArray, c: Any) -> pd.DataFrame:
    """Turn a model array into a table shaped like the series of component `c`."""
    return locate("components.array:_from_xarray")(array, c)


@contextmanager
def solver_set_aside(m: linopy.Model) -> Iterator[None]:
    """Keep `m.solver`, which holds the gap and the log, through a further solve."""
    solver, m._solver = m._solver, None
    try:
        yield
    finally:
        m.solver = solver
