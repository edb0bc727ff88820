"""Check the homes' mixed schedules against their inputs, without stating their programmes."""

import numpy as np

from pypsa_prosumer.bilevel.lower_level import SCHEDULE
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.households.parts import needs_programme

_RELATIVE, _ABSOLUTE = 1e-4, 1e-7  # of a home's typical power, and in MW


def audit_schedules(f: Fleet, x: Arrays, optimum: Array) -> None:
    """Raise a `SolveError` unless each home keeps its balances and limits, and has its optimum.

    The fleet covers one investment period. The optimum is checked for homes without charges.
    """
    s, r, tolerance = f.storage, f.storage.recursion, _RELATIVE * f.power_scale + _ABSOLUTE
    plain, e = ~needs_programme(f), x["state_of_charge"]
    stored = x["p_store"] - x["p_dispatch"]
    supply = x["p_import"] - x["p_export"] + f.pv - x["pv_curtailment"] - f.total(stored)
    before = np.vstack([np.where(s.cyclic[0], e[-1], s.e_before[0]), e[:-1]])
    gain = r.per_store * x["p_store"] - r.per_dispatch * x["p_dispatch"]
    errors = {
        "its power balance": np.abs(supply - f.demand) * plain,
        "the energy balance of a store": np.abs(r.after(slice(None), before, gain) - e) * s.active,
        "a limit on the state of charge": s.e_min - e,
    }
    limits = f.import_max, f.export_max, f.pv, s.store_max, s.dispatch_max, s.e_max
    for name, most in zip(SCHEDULE, limits, strict=True):
        errors[f"a limit on {name}"] = np.maximum(-x[name], x[name] - most)
    for what, error in errors.items():
        owner = s.owner[: error.shape[1]]
        if (bad := ~(error <= tolerance[owner] * max(f.hours.max(), 1.0))).any():
            t, k = np.argwhere(bad)[0]
            _fail(f, owner[k], f"misses {what} by {error[t, k]:.6g} at snapshot {f.snapshots[t]}")

    weight = f.billed_hours * f.share
    paid = f.import_price * x["p_import"] - f.export_tariff * x["p_export"]
    bill = (weight * (paid + f.total(s.marginal_cost * x["p_dispatch"]))).sum(axis=0)
    tariff = np.maximum(np.abs(f.import_price), np.abs(f.export_tariff))
    margin = tolerance * np.linalg.norm(weight * tariff, axis=0) + _RELATIVE * np.abs(optimum)
    wrong = (bill < optimum - margin) | (bill > optimum + f.slack[0] * np.abs(optimum) + margin)
    if (wrong := wrong & plain & ~f.has_charges).any():
        k = int(wrong.argmax())
        _fail(f, k, f"has a bill of {bill[k]:.8g}, but its own optimum is {optimum[k]:.8g}")


def _fail(f: Fleet, home: int, what: str) -> None:
    raise SolveError(
        f"{NAME} {f.names[home]!r} {what} in the window from {f.snapshots[0]} on, whose results "
        "were not written. Check its inputs for extreme values, or pass totals=False."
    )
