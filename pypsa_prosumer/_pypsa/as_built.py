"""A record of a model as PyPSA built it: a checksum of each part, and the inputs it holds.

A built model is solved as it is. The record only answers whether a part is still exactly what
PyPSA and this package made it. It never tells what an edit meant.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha1
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.rows import is_nodal_balance, terms_of
from pypsa_prosumer._pypsa.tables import Assets, load_by_bus

Checksums = dict[tuple[str, str], bytes]  # by kind of part and name
# A model has slots, but its collection of variables takes an attribute. That travels in a pickle
# and, unlike `model.parameters`, stays out of the user's files.
_KEY = "_as_built"
_NEGLIGIBLE = 1e-10  # linopy removes smaller coefficients from a model when it solves it


@dataclass
class AsBuilt:
    """The inputs that prosumers take over, and a checksum for each part of the model."""

    loads: pd.DataFrame
    generator_limits: dict[str, pd.DataFrame]
    checksums: Checksums | None = None  # None if the package did not see the model being built


def remember(n: pypsa.Network) -> None:
    """Record the network's model as PyPSA's own."""
    vars(n.model.variables).pop(_KEY, None)
    remember_inputs(n)
    if record := recall(n.model):
        record.checksums = _checksums(n.model)


def remember_inputs(n: pypsa.Network) -> None:
    """Record the loads and the generators' limits, if the network has a model without a record."""
    if not internals.has_model(n) or recall(n.model):
        return
    if any("snapshot" in variable.dims for variable in n.model.variables.data.values()):
        loads = load_by_bus(n, internals.model_positions(n))
        vars(n.model.variables)[_KEY] = AsBuilt(loads, generator_limits(n))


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
    """Return whether a constraint is the balance of buses or of PyPSA's storage."""
    return is_nodal_balance(name) or name in ("StorageUnit-energy_balance", "Store-energy_balance")


def is_untouched(m: linopy.Model, among: Callable[[str], bool] = bool) -> bool:
    """Return whether the parts `among` are known to be exactly as PyPSA and the hook made them."""
    record = recall(m)
    if record is None or record.checksums is None:
        return False
    return not _changed(record.checksums, _checksums(m, among), among)


def edits(m: linopy.Model, missing_from: linopy.Model | None = None) -> list[str] | None:
    """Return the parts that the user has added or changed, or None if that is unknown.

    With `missing_from`, return only those that are not exactly the same in that other model.
    """
    if (record := recall(m)) is None or record.checksums is None:
        return None
    now = _checksums(m)
    changed = _changed(record.checksums, now, bool)
    if missing_from is not None:
        changed &= _changed(now, _checksums(missing_from), bool)
    return [kind if kind == name else f"{kind} {name!r}" for kind, name in sorted(changed)]


@contextmanager
def own_change(m: linopy.Model, among: Callable[[str], bool] = bool) -> Iterator[None]:
    """Keep what the package does to the parts `among` from counting as the user's edit."""
    if (record := recall(m)) is None or record.checksums is None:
        yield
        return
    before = _checksums(m, among)
    edited = _changed(record.checksums, before, among)
    yield
    after = _checksums(m, among)
    for key in (before.keys() | after.keys()) - edited:
        record.checksums.pop(key, None)
        record.checksums |= {key: after[key]} if key in after else {}


def restate(m: linopy.Model, name: str, rhs: Any = None, keep: Any = True) -> None:
    """Replace a constraint, frozen or not, by one with another right-hand side or fewer rows."""
    row = m.constraints[name]
    lhs, sign, mask = row.lhs, row.sign, (row.labels != -1) & keep
    rhs = row.rhs if rhs is None else rhs
    with own_change(m, name.__eq__):
        m.remove_constraints(name)
        m.add_constraints(lhs, sign, rhs, name=name, mask=mask)


def _changed(then: Checksums, now: Checksums, among: Callable[[str], bool]) -> set[tuple[str, str]]:
    return {k for k in then.keys() | now.keys() if among(k[1]) and then.get(k) != now.get(k)}


def _checksums(m: linopy.Model, among: Callable[[str], bool] = bool) -> Checksums:
    parts: dict[tuple[str, str], list[Any]] = {}
    for key, values in m.parameters.variables.items():
        if values.ndim > 1 and among(str(key)):  # what `add_losses` leaves is found only here
            parts["parameter", str(key)] = []
    for name, variable in m.variables.data.items():
        if among(name):
            data = variable.data.variables
            labels = data["labels"]
            bounds = [data[k].set_dims(dict(labels.sizes)).values for k in ("lower", "upper")]
            kind = sorted(
                (k, str(v)) for k, v in variable.attrs.items() if v and k != "label_range"
            )
            live = labels.values >= 0
            parts["variable", name] = [str(kind), live, *(b[live].astype(float) for b in bounds)]
    for name, row in m.constraints.data.items():
        if among(name):
            parts["constraint", name] = _rows_that_bind(row)
    if among("objective"):
        data = m.objective.expression.data.variables
        parts["objective", "objective"] = [m.sense, data["coeffs"].values, data["vars"].values]
    return {key: _checksum(arrays) for key, arrays in parts.items()}


def _rows_that_bind(row: Any) -> list[Any]:
    """Return a constraint's numbers, without the terms and rows that a solve would remove."""
    coeffs, labels = terms_of(row)
    data = row.data.variables
    rhs, sign = (data[k].set_dims(dict(data["labels"].sizes)).values for k in ("rhs", "sign"))
    present = np.abs(coeffs) > _NEGLIGIBLE
    slack = rhs == np.where(sign == "<=", np.inf, np.where(sign == ">=", -np.inf, np.nan))
    live = (data["labels"].values >= 0) & present.any(axis=-1) & ~slack
    present &= live[..., None]
    senses = (sign == "<=")[live], (sign == ">=")[live]
    return [present, coeffs[present], labels[present].astype(int), rhs[live].astype(float), *senses]


def _checksum(arrays: list[Any]) -> bytes:
    found = sha1(usedforsecurity=False)
    for values in arrays:
        found.update(np.ascontiguousarray(values).tobytes())
    return found.digest()
