"""Modal analysis of a pandapower net."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.island import PowerFlow, by_bus
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.ac.solution import solve_without_checks
from pypsa_prosumer.stability.diagnostics import implausible, no_solution, warn_implausible
from pypsa_prosumer.stability.modes import find_modes
from pypsa_prosumer.stability.nets import NetModel
from pypsa_prosumer.stability.options import Options, VoltVar
from pypsa_prosumer.validators import require_integer

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class ModalAnalysis:
    """The result of `modal_analysis`. Eigenvalues are per unit of ``net.sn_mva``.

    Attributes
    ----------
    min_eigenvalue : float
        That of the critical mode. It is negative if the mode has crossed zero, and NaN if every
        bus holds its voltage.
    stable : bool
        Whether every mode is positive and no generator is held on the wrong side of a limit.
    eigenvalues : pandas.Series
        The real parts of the lowest modes, in rising order.
    participation : pandas.Series
        The critical mode's participation factors by bus. They add up to 1, and are 0 at a bus
        that holds its voltage.
    modes : pandas.DataFrame
        The participation factors of all of `eigenvalues`, bus by mode.
    capacitor_eigenvalues : list of float
        Modes that are negative because of a negative reactance. They are no sign of instability.
    at_limit : list
        The buses whose generators are at a reactive limit, and so count as load buses.
    v_mag_pu : pandas.Series
        The voltages of the solution that was analysed.
    implausible : list
        The buses whose voltage is below 0.5 or above 1.3 pu. A warning names the worst.
    """

    min_eigenvalue: float
    stable: bool
    eigenvalues: pd.Series = field(repr=False)
    participation: pd.Series = field(repr=False)
    modes: pd.DataFrame = field(repr=False)
    capacitor_eigenvalues: list[float] = field(repr=False)
    at_limit: list[object] = field(repr=False)
    v_mag_pu: pd.Series = field(repr=False)
    implausible: list[object] = field(default_factory=list, repr=False)


def modal_analysis(
    net: pandapowerNet,
    *,
    q_limits: bool = True,
    distributed_slack: bool = False,
    n_modes: int = 10,
    volt_var: VoltVar = False,
) -> ModalAnalysis:
    """Find the weakest modes of the reduced V-Q Jacobian, and the buses that take part in them.

    If the net holds results that solve it, they are the point analysed, stable or not. Otherwise
    it is solved first. The net is not changed.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        It need not have been solved.
    q_limits, distributed_slack, volt_var
        As in `loadability`. A bus whose generators are at a limit counts as a load bus.
    n_modes : int, default 10
        How many of the lowest modes to return.

    Returns
    -------
    ModalAnalysis

    Raises
    ------
    SolveError
        If no solution is found, stable or not.
    """
    require_integer(n_modes, "n_modes", least=1)
    read = NetModel(net, Options(q_limits, distributed_slack, volt_var=volt_var))
    points, flows = read.points, read.flows
    normal = [_solve_for_modes(flow, read) for flow in flows]
    odd_voltages = implausible(flows)
    warn_implausible(odd_voltages)
    found = [
        find_modes(flow, n_modes, expect_negative=not usual)
        for flow, usual in zip(flows, normal, strict=True)
    ]
    values = np.concatenate([modes.eigenvalues for modes in found])
    lowest = np.argsort(values, kind="stable")[:n_modes]
    factors = np.vstack(
        [by_bus([f], [m.participation], 0.0) for f, m in zip(flows, found, strict=True)]
    )

    buses = points.grid.buses
    # Buses that are joined by a switch share their node's factor.
    sharing = buses.groupby("node")["node"].transform("size").to_numpy()
    eigenvalues = pd.Series(values[lowest], name="eigenvalue").rename_axis("mode")
    modes = pd.DataFrame((factors[lowest] / sharing).T, buses.index, eigenvalues.index)
    voltage = by_bus(flows, [flow.state[:-1, a.MAGNITUDE] for flow in flows])
    voltage = np.where(np.isnan(voltage), points.v_set[0, buses["node"]], voltage)
    return ModalAnalysis(
        min_eigenvalue=float(eigenvalues.min()),
        stable=bool((values > 0).all() and not any(map(_beyond_limits, flows))),
        eigenvalues=eigenvalues,
        participation=modes.get(0, pd.Series(0.0, buses.index)).rename("participation"),
        modes=modes,
        capacitor_eigenvalues=sorted(float(v) for m in found for v in m.capacitor_eigenvalues),
        at_limit=buses.index[by_bus(flows, [f.at_limit() for f in flows], 0.0) > 0].tolist(),
        v_mag_pu=pd.Series(voltage, buses.index, name="v_mag_pu"),
        implausible=list(odd_voltages),
    )


def _solve_for_modes(flow: PowerFlow, read: NetModel) -> bool:
    """Put the point to analyse into the flow's state. Return whether it is the stable solution."""
    solved, stable, stored = flow.solve(), flow.state.copy(), read.stored
    if stored is not None and _adopt(flow, stored[flow.island.nodes]):
        other = np.abs(flow.state - stable)[:-1, a.MAGNITUDE].max() > 1e-4
        # A limit that pandapower did not release is no reason to pass over the stable solution.
        if not solved or (other and not _beyond_limits(flow)):
            return False
    flow.state[:] = stable
    # Just beyond a limit-induced collapse, other programs still find a solution.
    if not solved and not solve_without_checks(flow.system, flow.state, True):
        raise no_solution(read.flows, read.options)
    return solved


def _adopt(flow: PowerFlow, voltage: Array) -> bool:
    """Take `voltage` as the state. Return whether it solves the island, within reactive limits."""
    bus, x = flow.system.bus, flow.state[:-1]
    if np.isnan(voltage).any():
        return False
    x[:, a.MAGNITUDE], x[:, a.ANGLE] = np.abs(voltage), np.angle(voltage)
    flow.state[-1], wanted = 0.0, flow.system.wanted
    surplus = flow.flows()[1] - wanted[:, a.P] - 1j * wanted[:, a.Q]
    tolerance = max(1e-7 * flow.admittance.scale, 1e-14 * np.abs(flow.admittance.y).max())
    low, high = bus[:, a.Q_MIN], bus[:, a.Q_MAX]
    holding = (high > low) & np.isclose(x[:, a.MAGNITUDE], bus[:, a.V_SET], 0, 1e-9)
    x[:, a.MODE] = np.where(holding, a.HOLDING, np.where(surplus.imag > high - tolerance, 1, -1))
    q = np.where(holding, surplus.imag.clip(low, high), np.where(x[:, a.MODE] > 0, high, low))
    p = np.where(bus[:, a.PINNED], surplus.real, 0.0)
    if flow.distributed_slack:
        p = surplus.real.sum() * bus[:, a.WEIGHT] / bus[:, a.WEIGHT].sum()
    balanced = max(np.abs(surplus.real - p).max(), np.abs(surplus.imag - q).max()) < tolerance
    return bool(balanced)


def _beyond_limits(flow: PowerFlow) -> bool:
    """Return whether a bus is at its upper limit with a high voltage, or the other way round."""
    x = flow.state[:-1]
    excess = x[:, a.MODE] * (x[:, a.MAGNITUDE] - flow.system.bus[:, a.V_SET])
    return bool((excess[flow.at_limit()] > 1e-6).any())
