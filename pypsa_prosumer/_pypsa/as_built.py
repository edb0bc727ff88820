"""Remember a model as PyPSA built it, to tell later what the user has done to it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer._pypsa.tables import Assets, load_by_bus

Digests = dict[tuple[str, str], float]  # by kind of part and name
# A model has slots, but its collection of variables takes an attribute. That travels in a pickle
# and, unlike `model.parameters`, stays out of the user's files.
_KEY = "_as_built"


@dataclass
class AsBuilt:
    """The inputs that prosumers take over, and a number for each part of the model."""

    loads: pd.DataFrame
    generator_limits: dict[str, pd.DataFrame]
    digests: Digests


def remember(n: pypsa.Network) -> None:
    """Take the network's model as PyPSA's own."""
    m = n.model
    if any("snapshot" in variable.dims for variable in m.variables.data.values()):
        loads = load_by_bus(n, internals.model_positions(n))
        vars(m.variables)[_KEY] = AsBuilt(loads, generator_limits(n), _digests(m))


def recall(m: linopy.Model) -> AsBuilt | None:
    """Return the record, unless the model was copied, or built before the package's import."""
    return vars(m.variables).get(_KEY)


def generator_limits(n: pypsa.Network) -> dict[str, pd.DataFrame]:
    """Return the `lower` and `upper` limit of each generator at the model's snapshots."""
    assets = Assets(n, "Generator", internals.model_positions(n))
    limits = {}
    for side, attr in (("lower", "p_min_pu"), ("upper", "p_max_pu")):
        share = np.where(assets.active(), assets[attr], 0.0)
        limit = share * np.where(share == 0, 0.0, assets["p_nom"])
        limits[side] = pd.DataFrame(limit, columns=assets.columns)
    return limits


def is_balance(name: str) -> bool:
    """Tell whether a constraint is the balance of buses or of PyPSA's storage."""
    return is_nodal_balance(name) or name in ("StorageUnit-energy_balance", "Store-energy_balance")


def has_own_balances(m: linopy.Model) -> bool:
    """Tell whether the balances of buses and storage are known to be untouched by the user."""
    record = recall(m)
    return record is not None and not _changed(record, _digests(m, is_balance), is_balance)


@contextmanager
def own_change(m: linopy.Model, among: Callable[[str], bool] = bool) -> Iterator[None]:
    """Keep what the package does to the parts `among` from counting as the user's."""
    if (record := recall(m)) is None:
        yield
        return
    before = _digests(m, among)
    users = _changed(record, before, among)
    yield
    after = _digests(m, among)
    for key in (before.keys() | after.keys()) - users:
        record.digests.pop(key, None)
        record.digests |= {key: after[key]} if key in after else {}


def restate(m: linopy.Model, name: str, rhs: Any = None, keep: Any = True) -> None:
    """Replace a constraint, frozen or not, by one with another right-hand side or fewer rows."""
    row = m.constraints[name]
    lhs, sign, mask = row.lhs, row.sign, (row.labels != -1) & keep
    rhs = row.rhs if rhs is None else rhs
    with own_change(m, name.__eq__):
        m.remove_constraints(name)
        m.add_constraints(lhs, sign, rhs, name=name, mask=mask)


def beyond_pypsa(n: pypsa.Network) -> list[str] | None:
    """Return the parts in which the model differs from a new one with the hook; None if unknown."""
    if (record := recall(n.model)) is None:
        return None
    changed = sorted(_changed(record, _digests(n.model), bool))
    return [kind if kind == name else f"{kind} {name!r}" for kind, name in changed]


def _changed(record: AsBuilt, now: Digests, among: Callable[[str], bool]) -> set[tuple[str, str]]:
    then = {key: digest for key, digest in record.digests.items() if among(key[1])}
    same = {k for k in then.keys() & now.keys() if abs(now[k] - then[k]) <= 1e-12 * abs(then[k])}
    return (then.keys() | now.keys()) - same


def _digests(m: linopy.Model, among: Callable[[str], bool] = bool) -> Digests:
    found = {("parameter", str(k)): 0.0 for k, v in m.parameters.variables.items() if v.ndim > 1}
    found = {key: value for key, value in found.items() if among(key[1])}
    for name, variable in m.variables.data.items():
        if among(name):
            data = variable.data.variables
            found["variable", name] = _total(data["lower"].values) + 3 * _total(
                data["upper"].values
            )
    for name, row in m.constraints.data.items():
        if among(name):
            data = row.data.variables
            found["constraint", name] = _of_terms(data) + _total(data["rhs"].values)
    if among("objective"):
        found["objective", "objective"] = _of_terms(m.objective.expression.data.variables)
    return found


def _of_terms(data: Any) -> float:
    coeffs, labels = data["coeffs"], data["vars"]
    if coeffs.dims != labels.dims:  # a quadratic cost, or coefficients that are broadcast
        return _total((coeffs * (labels + 1)).values)
    return _total(coeffs.values * (labels.values + 1))


def _total(values: np.ndarray) -> float:
    """Sum the finite values, so that neither opposite ones cancel nor a change of sign hides."""
    finite = values[np.isfinite(values)]
    return float(np.abs(finite).sum() + 0.5 * finite.sum())
