"""Rooftop PV that the operator switches off. Households do not plan for it."""

import numpy as np
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term, objective_weights
from pypsa_prosumer._pypsa.budget import add_system_cost
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.arrays import Arrays
from pypsa_prosumer.component.fleet import Fleet

BACKSTOP_ROWS = ("pv_backstop_limit", "backstop_import_lower", "backstop_import_upper")


def define_backstop(n: pypsa.Network, axes: Axes, f: Fleet, x: Arrays) -> list[Term]:
    """Let the operator cut the PV output of the plan `x`. Return what that adds to the exchange.

    `backstop_import` is the part of the cut that raises import, for reserve and losses to count.
    """
    priced = np.isfinite(f.backstop_price)
    if not priced.any():
        return []
    sized = f.choices["pv_p_nom"].open & (f.pv_pu > 0)
    most = np.where(sized, np.inf, f.pv)
    cut = axes.add_variables(f"{NAME}-pv_backstop", 0.0, most, priced)
    drawn = axes.add_variables(f"{NAME}-backstop_import", 0.0, most, priced)
    output: list[Term] = [(1.0, cut), (1.0, x["pv_curtailment"])]
    if "pv_p_nom" in x:
        output.append((-f.pv_pu, x["pv_p_nom"]))
    rows: list[tuple[list[Term], np.ndarray | float]] = [
        (output, f.pv),
        ([(1.0, cut), (-1.0, drawn), (-1.0, x["p_export"])], 0.0),
        ([(1.0, drawn), (-1.0, cut)], 0.0),
    ]
    for name, (terms, rhs) in zip(BACKSTOP_ROWS, rows, strict=True):
        axes.add_constraints(f"{NAME}-{name}", terms, "<=", rhs, priced & (most > 0))
    cost = np.where(priced, f.backstop_price, 0.0) * objective_weights(n, axes)
    add_system_cost(n.model, axes.expression([(cost, cut)]).sum())
    return [(1.0, cut)]
