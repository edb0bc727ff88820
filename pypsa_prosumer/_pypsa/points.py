"""The places in PyPSA that the package reads or wraps."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from inspect import signature
from typing import Any

import pypsa

OPTIMIZE = "optimization.optimize:OptimizationAccessor"
STATISTICS = "statistics.expressions:StatisticsAccessor"
TEMPORAL = "clustering.temporal:TemporalClusteringMixin"
TEMPORAL_METHODS = ("resample", "downsample", "segment", "from_snapshot_map")
SUB_NETWORK = "network.power_flow:SubNetworkPowerFlowMixin"

# These build or solve models by themselves, and hand `extra_functionality` on.
WORKFLOWS = (
    "optimize_mga",
    "optimize_mga_in_direction",
    "optimize_mga_in_multiple_directions",
    "optimize_security_constrained",
    "optimize_transmission_expansion_iteratively",
    "optimize_with_rolling_horizon",
)
METRICS = (
    *("installed_capacity", "optimal_capacity", "curtailment", "capacity_factor"),
    *("energy_balance", "revenue", "market_value", "opex"),
)
POINTS = (
    "clustering.spatial:SpatialClusteringMixin.get_clustering_from_busmap",
    "clustering.spatial:aggregateoneport",
    *(f"{TEMPORAL}.get_{name}_result" for name in TEMPORAL_METHODS),
    "collection:_get_method_patterns",
    "common:as_index",
    "components.array:_from_xarray",
    "components.components:Components._infer_committable_big_m_scale",
    "components.components:Components._operational_attrs",
    "components.legacy:_CLASS_MAPPING",
    "components.legacy:Component",
    "components.types:add_component_type",
    "components.types:component_types_df",
    "components.types:get",
    "consistency:ConsistencyError",
    "consistency:check_static_power_attributes",
    "deprecations:COMPONENT_ALIAS_DICT",
    "network.io:_ImporterExcel.__init__",
    "network.io:_coerce_string_dtypes",
    "network.io:_get_safe_excel_sheet_name",
    "networks:Network.__getstate__",
    "networks:Network._export_to_exporter",
    "networks:Network._import_components_from_df",
    "networks:Network._import_from_importer",
    "networks:Network._import_series_from_df",
    "networks:Network.all_components",
    "networks:Network.components",
    "networks:Network.consistency_check",
    "networks:Network.controllable_one_port_components",
    "networks:Network.copy",
    "networks:Network.equals",
    "networks:Network.lpf",
    "networks:Network.merge",
    "networks:Network.pf",
    "networks:Network.slice_network",
    "optimization.expressions:StatisticExpressionsAccessor._get_operational_variable",
    "optimization.optimize:define_nodal_balance_constraints",
    f"{OPTIMIZE}.__call__",
    f"{OPTIMIZE}._add_near_opt_constraint",
    f"{OPTIMIZE}.assign_solution",
    f"{OPTIMIZE}.create_model",
    f"{OPTIMIZE}.fix_optimal_capacities",
    f"{OPTIMIZE}.post_processing",
    f"{OPTIMIZE}.solve_model",
    *(f"{OPTIMIZE}.{name}" for name in WORKFLOWS),
    f"{STATISTICS}._aggregate_components",
    f"{STATISTICS}._aggregate_timeseries",
    *(f"{STATISTICS}.{name}.func" for name in METRICS),
    f"{SUB_NETWORK}.lpf",
    f"{SUB_NETWORK}.pf",
)


def _resolve(point: str) -> tuple[Any, str, Any]:
    """Return the owner, the name and the value of `module:attribute`."""
    module, path = point.split(":")
    try:
        found = import_module(f"pypsa.{module}")
        for name in path.split("."):
            owner, found = found, getattr(found, name)
            if isinstance(owner, type) and not any(name in vars(k) for k in owner.__mro__):
                raise AttributeError(name)  # found on the metaclass, as `__call__` always is
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"pypsa-prosumer needs pypsa.{module}.{path}, which PyPSA {pypsa.__version__} does "
            "not have. Upgrade pypsa-prosumer, or install 'pypsa>=1.2.4,<1.5'."
        ) from error
    return owner, name, found


def locate(point: str) -> Any:
    """Return the PyPSA object at `module:attribute`, or say that this version has moved it."""
    return _resolve(point)[2]


def wrap(point: str, around: Callable[..., Any]) -> None:
    """Replace the function at `point` by `around`, which gets it as its first argument."""
    owner, name, native = _resolve(point)
    setattr(owner, name, wrapped(native, around))


def wrapped(native: Callable[..., Any], around: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that looks like `native` and calls `around(native, ...)`."""

    @wraps(native)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return around(native, *args, **kwargs)

    return wrapper


def by_keyword(native: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a call to a method by name. `args` are those after `self`."""
    names = [p.name for p in signature(native).parameters.values()][1:]
    return dict(zip(names, args, strict=False)) | kwargs
