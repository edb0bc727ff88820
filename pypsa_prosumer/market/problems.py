"""Find what a solve would refuse or warn of in PyPSA's components, without a model."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import Problem
from pypsa_prosumer.support_matrix import refused
from pypsa_prosumer.support_matrix.networks import and_more, in_use

_COMMITTABLE = ["Generator", "Link", "Process"]
_RAMPS = [f"ramp_limit_{kind}" for kind in ("up", "down", "start_up", "shut_down")]
_UPGRADE = "install the newest PyPSA"
# Inputs of newer versions of PyPSA, with their defaults. To an older one they are mere columns.
_NEWER = {
    **{(component, "maintainable"): False for component in _COMMITTABLE},
    ("Transformer", "phase_shift_min"): 0,
    ("Transformer", "phase_shift_max"): 0,
}


def is_old_pypsa() -> bool:
    """Return whether this is PyPSA 1.2, the last that installs beside pandapower."""
    return tuple(map(int, pypsa.__version__.split(".")[:2])) < (1, 3)


def network_problems(n: pypsa.Network) -> Iterator[Problem]:
    """Yield the problems of PyPSA's own components."""
    yield from refused(n, "hook")
    yield from unbuildable(n)
    yield from _ignored(n)


def unknown_buses(n: pypsa.Network) -> Iterator[Problem]:
    """Yield the assets at a bus that does not exist, which PyPSA itself refuses in a solve."""
    for c in n.components[sorted((n.one_port_components | n.branch_components) - {NAME})]:
        for port in [] if c.static.empty else c.ports:
            bus = c.static[f"bus{port}"]
            unused = (bus.isna() | (bus == "")) & (port not in ("", "0", "1"))
            if (unknown := ~bus.isin(n.c.buses.names) & ~unused).any():
                names = bus.index[unknown].unique("name")
                cause = f"bus{port} is {bus[unknown].iloc[0]!r}, which is not a bus of the network."
                remedy = "Add the bus or correct the name."
                yield Problem(c.name, names[0], f"bus{port}", cause + and_more(names), remedy)


def inconsistent_inputs(n: pypsa.Network) -> Iterator[Problem]:
    """Yield what else PyPSA's own consistency check refuses in a solve, from version 1.3."""
    for attr, name, given in (
        ("maintainable", "check_maintenance_attributes", (n,)),
        ("phase_shift_min", "check_phase_shift_bounds", ()),
    ):
        check = getattr(pypsa.consistency, name, None)
        for c in n.components if check else ():
            try:
                check(*given, c, strict=True)  # type: ignore[misc]
            except pypsa.consistency.ConsistencyError as error:
                yield Problem(c.name, None, attr, f"{' '.join(str(error).split())}.", "Correct it.")


def unbuildable(n: pypsa.Network) -> Iterator[Problem]:
    """Yield what PyPSA cannot build a model of, and would fail on without saying why."""
    if not (is_old_pypsa() and n.has_scenarios):
        return
    for c in n.components[_COMMITTABLE]:
        for attr in ("committable", *_RAMPS):
            if len(names := in_use(n, c, attr)):
                cause = (
                    f"{attr} is set, which PyPSA {pypsa.__version__} cannot build with scenarios."
                )
                remedy = f"Solve each n.get_scenario(...) by itself, or {_UPGRADE}."
                yield Problem(c.name, names[0], attr, cause + and_more(names), remedy)


def _ignored(n: pypsa.Network) -> Iterator[Problem]:
    def warning(c: Any, names: pd.Index, attr: str, instead: str) -> Problem:
        cause = f"{attr} is set, but PyPSA {pypsa.__version__} ignores it.{and_more(names)}"
        return Problem(c.name, names[0], attr, cause, f"{instead}, or {_UPGRADE}.", False)

    for (component, attr), default in _NEWER.items():
        c = n.components[component]
        if attr not in c.defaults.index and len(names := in_use(n, c, attr, default)):
            yield warning(c, names, attr, "Remove it")
    for c in n.components[["Line", "Transformer"]] if is_old_pypsa() else []:
        binds = (c.static["v_ang_max"] < 90) & c.static["active"]
        if binds.any():
            yield warning(c, binds.index[binds].unique("name"), "v_ang_max", "Use add_angle_limit")


def quadratic_with_integers(n: pypsa.Network, relaxed: bool = False) -> Iterator[Problem]:
    """Yield the quadratic costs of a model with integers, which HiGHS cannot solve.

    Commitment does not count if it is `relaxed`.
    """
    whole = False
    for c in n.components:
        for attr in c.defaults.index.intersection(["maintainable", "committable"][: 2 - relaxed]):
            whole |= len(in_use(n, c, attr)) > 0
        for attr in c.static.filter(regex="^[pse]_nom_mod$"):
            sized = in_use(n, c, attr.replace("mod", "extendable"))
            whole |= len(in_use(n, c, attr).intersection(sized)) > 0
    attr = "marginal_cost_quadratic"
    for c in n.components if whole else []:
        if attr in c.defaults.index and len(names := in_use(n, c, attr)):
            yield Problem(
                c.name,
                names[0],
                attr,
                f"{attr} is set in a model with integer variables, and HiGHS cannot solve the two "
                f"together.{and_more(names)}",
                "Make the cost linear, relax commitment, or pass a solver_name such as 'scip' or "
                "'gurobi'.",
            )
