"""Loadability and modal analysis of a pandapower net."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.grid.from_pandapower import read_net
from pypsa_prosumer.grid.island import PowerFlow, by_bus, find_islands
from pypsa_prosumer.grid.kernel import arrays as a
from pypsa_prosumer.grid.kernel.power_flow import solve_plainly
from pypsa_prosumer.grid.points import Array, OperatingPoints
from pypsa_prosumer.stability.contingencies import Choice, Contingencies
from pypsa_prosumer.stability.growth import NO_GROWTH, Growth, Pattern
from pypsa_prosumer.stability.margins import Curve, Margin, Search
from pypsa_prosumer.stability.modes import find_modes

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PLOTTING_STEP = 0.04
_NO_SOLUTION = (
    "The net has no stable AC solution as it stands, so it is beyond its limit already. "
    "Lower its load, or add reactive power."
)


@dataclass(frozen=True, eq=False)
class Loadability:
    """The result of `loadability`.

    Attributes
    ----------
    lambda_max : float
        The least λ at which stability is lost, over the intact net and its outages.
    margin_mw : float
        The load added at `lambda_max`.
    contingency : str or None
        The outage that binds, or None if the intact net does.
    stop_reason : str
        Why the binding curve ends: ``"nose"``, ``"limit_induced"``, ``"outage_unsolvable"``,
        ``"diverged"`` (stepping) or ``"stalled"`` (the margin is then a lower bound).
    intact_margin_mw : float
        The margin without any outage.
    load_mw : float
        The load that grows, at λ = 0.
    curve, intact_curve : pandas.DataFrame
        Voltages per unit, λ by bus, with and without the binding outage, on its island.
    ranking : pandas.DataFrame
        ``lambda_max``, ``margin_mw`` and ``stop_reason`` of the worst outages, the worst first.
    islanding : list of str
        The outages that would split an island. They are not ranked.
    """

    lambda_max: float
    margin_mw: float
    contingency: str | None
    stop_reason: str
    intact_margin_mw: float
    load_mw: float
    curve: pd.DataFrame = field(repr=False)
    intact_curve: pd.DataFrame = field(repr=False)
    ranking: pd.DataFrame = field(repr=False)
    islanding: list[str] = field(repr=False)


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
    """

    min_eigenvalue: float
    stable: bool
    eigenvalues: pd.Series = field(repr=False)
    participation: pd.Series = field(repr=False)
    modes: pd.DataFrame = field(repr=False)
    capacitor_eigenvalues: list[float] = field(repr=False)
    at_limit: list[object] = field(repr=False)
    v_mag_pu: pd.Series = field(repr=False)


def loadability(
    net: pandapowerNet,
    *,
    q_limits: bool = True,
    contingencies: Choice = None,
    n_critical: int = 20,
    pattern: Pattern = None,
    distributed_slack: bool = False,
    method: str = "continuation",
    step: float = 0.01,
) -> Loadability:
    """Find how far load can grow before the voltage collapses. The net is not changed.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        Any net of constant-power loads. It need not have been solved.
    q_limits : bool, default True
        Enforce the gens' reactive limits. A limit is released when the voltage recovers.
    contingencies : {None, "n-1", "generators", "all"} or list, default None
        Single outages to try. ``"n-1"`` is one circuit of every line and transformer,
        ``"generators"`` one unit of every gen and sgen. A list holds names, or pairs such as
        ``("line", 3)``.
    n_critical : int, default 20
        How many of the worst outages to keep in ``ranking``. The margin does not depend on it.
    pattern : str or dict, optional
        By default, and for ``"NEM"``, all loads (P, Q), gens and sgens (P) grow by 1 + λ. With
        ``{"load": places, "generation": places}`` that load grows, and that generation meets it
        in proportion to its output; without ``"generation"`` the slack does. Places are regions
        (``net.bus.zone``) or bus names: one, a list, or a mapping to factors on λ. ``"SA/VIC"``
        is short for generation in SA and load in VIC, and so for any two regions.
    distributed_slack : bool, default False
        Share the losses by ``slack_weight``, and enforce the slack's own reactive limits.
        Otherwise the slack takes them all and has no limits.
    method : {"continuation", "stepping"}, default "continuation"
        ``"stepping"`` raises λ by `step` until the power flow diverges. It is there for
        comparison: it overshoots a limit-induced collapse.
    step : float, default 0.01
        For ``method="stepping"``.

    Returns
    -------
    Loadability

    Raises
    ------
    InputError
        If the net has an element that is not modelled, or the growth loads no branch.
    SolveError
        If the intact net has no stable solution at λ = 0.
    """
    search = Search(method, step, n_critical, PLOTTING_STEP)
    points, _ = read_net(net)
    flows = _power_flows(points, q_limits, distributed_slack)
    growth = Growth(points, pattern)
    outages = Contingencies(points, [flow.island for flow in flows], contingencies)
    if not all(flow.solve() for flow in flows):
        raise SolveError(_NO_SOLUTION)
    margin = Margin(flows, growth, outages, search, {})
    if math.isinf(margin.intact_limit):
        raise InputError(NO_GROWTH)

    def voltages(curve: Curve) -> pd.DataFrame:
        flow, buses = flows[margin.island], points.grid.buses
        values = by_bus([flow], [curve.path[:, :-1, a.MAGNITUDE]])
        lam = pd.Index(curve.path[:, -1, a.LAMBDA], name="lambda")
        table = pd.DataFrame(values, lam, buses.index)
        return table.loc[:, buses["node"].isin(flow.island.nodes)]

    limits = margin.limits[margin.ranked]
    ranking = {
        "lambda_max": limits,
        "margin_mw": limits * margin.added_mw,
        "stop_reason": np.array(a.STOP_REASONS, object)[margin.reasons[margin.ranked]],
    }
    return Loadability(
        lambda_max=margin.limit,
        margin_mw=margin.limit * margin.added_mw,
        contingency=None if margin.outage is None else outages.names[margin.outage],
        stop_reason=a.STOP_REASONS[margin.reason],
        intact_margin_mw=margin.intact_limit * margin.added_mw,
        load_mw=margin.added_mw,
        curve=voltages(margin.binding_curve()),
        intact_curve=voltages(margin.intact[margin.island]),
        ranking=pd.DataFrame(ranking, outages.names[margin.ranked]),
        islanding=outages.islanding,
    )


def modal_analysis(
    net: pandapowerNet, *, q_limits: bool = True, distributed_slack: bool = False, n_modes: int = 10
) -> ModalAnalysis:
    """Find the weakest modes of the reduced V-Q Jacobian, and the buses that take part in them.

    If the net holds results that solve it, they are the point analysed, stable or not. Otherwise
    it is solved first. The net is not changed.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        Any net of constant-power loads.
    q_limits, distributed_slack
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
    if not isinstance(n_modes, Integral) or n_modes < 1:
        raise InputError(f"n_modes is {n_modes!r}. Give a whole number above 0.")
    points, stored = read_net(net)
    flows = _power_flows(points, q_limits, distributed_slack)
    normal = [_solve_for_modes(flow, stored) for flow in flows]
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
    )


def _power_flows(points: OperatingPoints, q_limits: bool, shared: bool) -> list[PowerFlow]:
    return [
        PowerFlow(island, points, 0, q_limits=q_limits, distributed_slack=shared)
        for island in find_islands(points)
    ]


def _solve_for_modes(flow: PowerFlow, stored: Array | None) -> bool:
    """Put the point to analyse into the flow's state. Tell whether it is the stable solution."""
    solved, stable = flow.solve(), flow.state.copy()
    if stored is not None and _adopt(flow, stored[flow.island.nodes]):
        other = np.abs(flow.state - stable)[:-1, a.MAGNITUDE].max() > 1e-4
        # A limit that pandapower did not release is no reason to pass over the stable solution.
        if not solved or (other and not _beyond_limits(flow)):
            return False
    flow.state[:] = stable
    # Just beyond a limit-induced collapse, other programs still find a solution.
    if not solved and not solve_plainly(flow.system, flow.state, True):
        raise SolveError(_NO_SOLUTION)
    return solved


def _adopt(flow: PowerFlow, voltage: Array) -> bool:
    """Take `voltage` as the state. Tell whether it solves the island, within reactive limits."""
    bus, x = flow.system.bus, flow.state[:-1]
    if np.isnan(voltage).any():
        return False
    x[:, a.MAGNITUDE], x[:, a.ANGLE] = np.abs(voltage), np.angle(voltage)
    surplus = flow.flows()[1] - bus[:, a.P] - 1j * bus[:, a.Q]
    tolerance = 1e-7 * flow.admittance.scale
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
    """Tell whether a bus is at its upper limit with a high voltage, or the other way round."""
    x = flow.state[:-1]
    excess = x[:, a.MODE] * (x[:, a.MAGNITUDE] - flow.system.bus[:, a.V_SET])
    return bool((excess[flow.at_limit()] > 1e-6).any())
