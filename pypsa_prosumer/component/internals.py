"""Everything that reaches into PyPSA's internals.

PyPSA has no public way to add a component, so `register` enters it in the tables that PyPSA
keeps and wraps a few methods. Each wrapper does nothing to a network without aggregators.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib import import_module
from inspect import signature
from typing import Any, Protocol

import linopy
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer.component.aggregators import (
    DESCRIPTION,
    LIST_NAME,
    NAME,
    ProsumerAggregators,
    read_attributes,
)

Hook = Callable[[pypsa.Network, pd.Index], Any]

_ACCESSOR = "optimization.optimize:OptimizationAccessor"
POINTS = (
    "components.types:add_component_type",
    "components.types:component_types_df",
    "components.legacy:_CLASS_MAPPING",
    "components.legacy:Component",
    "components.array:_from_xarray",
    "common:as_index",
    "deprecations:COMPONENT_ALIAS_DICT",
    "networks:Network.components",
    "networks:Network.all_components",
    "networks:Network.controllable_one_port_components",
    f"{_ACCESSOR}.__call__",
    f"{_ACCESSOR}.solve_model",
    f"{_ACCESSOR}.assign_solution",
    f"{_ACCESSOR}.post_processing",
)


def locate(point: str) -> Any:
    """Return the PyPSA object at `module:attribute`, or say that this version has moved it."""
    module, path = point.split(":")
    try:
        found = import_module(f"pypsa.{module}")
        for part in path.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"pypsa-prosumer needs pypsa.{module}.{path}, which PyPSA {pypsa.__version__} does "
            "not have. Upgrade pypsa-prosumer, or install 'pypsa>=1.2.4,<1.5'."
        ) from error
    return found


def register() -> None:
    """Make `ProsumerAggregator` a component of every network, existing ones included."""
    for point in POINTS:
        locate(point)
    types = locate("components.types:component_types_df")
    if NAME in types.index:
        return
    category = "controllable_one_port"
    locate("components.types:add_component_type")(
        NAME, LIST_NAME, DESCRIPTION, category, read_attributes()
    )
    types.loc[NAME] = {"list_name": LIST_NAME, "description": DESCRIPTION, "category": category}
    locate("components.legacy:_CLASS_MAPPING")[NAME] = ProsumerAggregators
    locate("deprecations:COMPONENT_ALIAS_DICT")[NAME] = LIST_NAME
    _extend_set("all_components")
    _extend_set("controllable_one_port_components")
    _add_tables()
    _add_to_older_networks()


def _extend_set(name: str) -> None:
    native = getattr(pypsa.Network, name)
    setattr(pypsa.Network, name, property(lambda n: native.fget(n) | {NAME}, doc=native.__doc__))


def _add_tables() -> None:
    def get_static(n: pypsa.Network) -> Any:
        c = n.components[LIST_NAME]
        return c if pypsa.options.api.new_components_api else c.static

    def set_static(n: pypsa.Network, value: pd.DataFrame) -> None:
        if pypsa.options.api.new_components_api:
            raise AttributeError(f"Assign to n.{LIST_NAME}.static, not to n.{LIST_NAME}.")
        n.components[LIST_NAME].static = value

    def get_dynamic(n: pypsa.Network) -> Any:
        return n.components[LIST_NAME].dynamic

    def set_dynamic(n: pypsa.Network, value: Any) -> None:
        n.components[LIST_NAME].dynamic = value

    static = property(get_static, set_static, doc="Static data of the prosumer aggregators.")
    dynamic = property(get_dynamic, set_dynamic, doc="Series of the prosumer aggregators.")
    setattr(pypsa.Network, LIST_NAME, static)
    setattr(pypsa.Network, f"{LIST_NAME}_t", dynamic)


def _add_to_older_networks() -> None:
    """Give the component, on first use, to networks made or pickled before the import."""
    native = locate("networks:Network.components")

    def components(n: pypsa.Network) -> Any:
        store = native.fget(n)
        if not dict.__contains__(store, LIST_NAME):
            c = locate("components.legacy:Component")(name=NAME, n=n)
            names = store["loads"].static.index[:0]
            c.static.index = names
            for attr in c.dynamic:
                c.dynamic[attr] = pd.DataFrame(index=n.snapshots, columns=names, dtype=float)
            store[LIST_NAME] = c
        return store

    pypsa.Network.components = property(components, doc=native.__doc__)  # type: ignore


class Steps(Protocol):
    """What to do around a solve. `wrap_optimize` says when."""

    def before_build(self, n: pypsa.Network, snapshots: Any, hook: Hook | None) -> None:
        """Run in `n.optimize`, before anything is changed."""

    def before_solve(self, n: pypsa.Network) -> None:
        """Run after the user's hook."""

    def around_solution(self, n: pypsa.Network, assign: Callable[[], None]) -> None:
        """Run instead of `assign_solution`, which is `assign`."""

    def after_results(self, n: pypsa.Network) -> None:
        """Run after `post_processing`."""


def wrap_optimize(steps: Steps) -> None:
    """Run `steps` around every solve and around PyPSA's write-back of results."""
    accessor = locate(_ACCESSOR)
    if hasattr(accessor.post_processing, "prosumer_steps"):
        return

    def guarded(native: Callable[..., Any], builds: bool) -> Callable[..., Any]:
        @wraps(native)
        def solve(self: Any, *args: Any, **kwargs: Any) -> Any:
            call = signature(native).bind(self, *args, **kwargs)
            hook = call.arguments.get("extra_functionality")
            if builds:
                steps.before_build(self._n, call.arguments.get("snapshots"), hook)

            def checked(n: pypsa.Network, snapshots: pd.Index) -> None:
                if hook:
                    hook(n, snapshots)
                steps.before_solve(n)

            call.arguments["extra_functionality"] = checked
            return native(*call.args, **call.kwargs)

        return solve

    native_assign, native_post = accessor.assign_solution, accessor.post_processing

    @wraps(native_assign)
    def assign_solution(self: Any, *args: Any, **kwargs: Any) -> None:
        steps.around_solution(self._n, lambda: native_assign(self, *args, **kwargs))

    @wraps(native_post)
    def post_processing(self: Any, *args: Any, **kwargs: Any) -> None:
        native_post(self, *args, **kwargs)
        steps.after_results(self._n)

    post_processing.prosumer_steps = steps  # type: ignore[attr-defined]
    accessor.__call__ = guarded(accessor.__call__, builds=True)
    accessor.solve_model = guarded(accessor.solve_model, builds=False)
    accessor.assign_solution = assign_solution
    accessor.post_processing = post_processing


def has_model(n: pypsa.Network) -> bool:
    """Tell whether a model has been built, without the warning that `n.model` logs."""
    return n._model is not None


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
        n._optimize_window = window.subset(window.model_index[skipped:])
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
    """Tell whether the model was built with `linearized_unit_commitment=True`."""
    return bool(n._linearized_uc)


def has_period_weightings(n: pypsa.Network) -> bool:
    """Tell whether the model was built with `multi_investment_periods=True`."""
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
