"""Read and change parts of a linopy model, in the same way on every version of linopy."""

from typing import Any

import linopy
import numpy as np
import xarray as xr

from pypsa_prosumer._pypsa.tables import Array


def is_nodal_balance(name: str) -> bool:
    """Return whether a constraint is one of those over which the nodal balance is split."""
    return name.startswith("Bus") and name.endswith("nodal_balance")


def set_bounds(variable: linopy.Variable, lower: Any, upper: Any) -> None:
    """Set a variable's bounds."""
    if hasattr(variable, "update"):
        variable.update(lower=lower, upper=upper)
    else:  # linopy 0.8
        variable.lower, variable.upper = lower, upper


def solution_by_label(m: linopy.Model) -> Array:
    """Return the solution by the variables' labels. The label -1 has the value 0."""
    variables = list(m.variables.data.values())
    x = np.zeros(max(variable.range[1] for variable in variables) + 1)
    for variable in variables:
        labels = variable.data.variables["labels"]
        x[labels.values] = variable.data.variables["solution"].transpose(*labels.dims).values
    x[-1] = 0.0
    return x


def terms_of(row: Any) -> tuple[Array, Array]:
    """Return coefficients and labels, shaped as the rows with the terms last. Absent ones are 0."""
    data = row.data.variables
    dims = (*data["labels"].dims, "_term")
    sizes = dict(row.data.sizes)
    coeffs, labels = (
        data[k].set_dims({d: sizes[d] for d in dims}).values for k in ("coeffs", "vars")
    )
    return np.where(labels >= 0, np.nan_to_num(coeffs), 0.0), labels


def excess(row: Any, lhs: Array | float) -> xr.DataArray:
    """Return by how much each row is broken if its left-hand side is `lhs`."""
    labels = row.labels
    rhs, sign = (a.variable.set_dims(dict(labels.sizes)).values for a in (row.rhs, row.sign))
    over = lhs - rhs
    broken = np.where(sign == "=", np.abs(over), np.where(sign == "<=", over, -over))
    return labels.copy(data=np.where(labels.values >= 0, broken, 0.0))


def place_of(array: xr.DataArray, where: Array) -> str:
    """Name the first row at which `where` holds, by its coordinates."""
    at = dict(zip(array.dims, np.argwhere(where)[0], strict=True))
    labels = {dim: array.indexes[dim][k] for dim, k in at.items() if dim in array.indexes}
    when = f" at snapshot {labels.pop('snapshot')}" if "snapshot" in labels else ""
    return ", ".join(repr(str(label)) for label in labels.values()) + when
