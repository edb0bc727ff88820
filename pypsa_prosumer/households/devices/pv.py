"""Rooftop PV, of a given size or of one that the households choose."""

import numpy as np

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import Part, define_size
from pypsa_prosumer.lp.linear import Builder


class RooftopPV(Part):
    """PV that gives its available power, less what the households curtail."""

    outputs = ("pv_p", "pv_curtailment", "pv_backstop")

    def define_variables(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add curtailment and any open size."""
        most = np.where(f.choices["pv_p_nom"].open & (f.pv_pu > 0), np.inf, f.pv)
        lp.add_variables(
            "pv_curtailment", f.active, problem, 0.0, np.where(f.curtailable, most, 0.0)
        )
        define_size(lp, f, problem, "pv_p_nom")

    def define_constraints(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add the output to the balance. With an open size, rows take the place of bounds."""
        balance, curtailed = lp.rows["power_balance"], lp.variables["pv_curtailment"]
        lp.add_terms(balance, [(f.hours * factor, v) for factor, v in output_terms(lp, f)])
        lp.add_constant(balance, f.hours * f.pv)
        if (size := lp.variables.get("pv_p_nom")) is None:
            return
        where = (size >= 0) & f.curtailable & (f.pv_pu > 0)
        terms = [(1.0, curtailed), (-f.pv_pu, size)]
        lp.add_rows("pv_curtailment_limit", where, problem, terms, "<=")
        if (capped := (size >= 0) & f.active & np.isfinite(f.export_pu)).any():
            terms = [(1.0, lp.variables["p_export"]), (-np.where(capped, f.export_pu, 0.0), size)]
            lp.add_rows("p_export_limit", capped, problem, terms, "<=")

    def results(self, f: Fleet, x: Arrays) -> Arrays:
        """Return the output that is left after curtailment and the backstop."""
        output, cut = f.pv - x["pv_curtailment"], x.get("pv_backstop")
        return {
            "pv_p": output if cut is None else output - cut,
            "pv_curtailment": x["pv_curtailment"],
            "pv_backstop": np.broadcast_to(0.0, output.shape) if cut is None else cut,
        }

    def supply(self, f: Fleet, results: Arrays) -> Array:
        """Return the output."""
        return results["pv_p"]


def output_terms(lp: Builder, f: Fleet) -> list[tuple[Array | float, Array]]:
    """Return the terms that, added to `f.pv`, make the PV's output."""
    terms: list[tuple[Array | float, Array]] = [(-1.0, lp.variables["pv_curtailment"])]
    if "pv_p_nom" in lp.variables:
        terms.append((f.pv_pu, lp.variables["pv_p_nom"]))
    return terms
