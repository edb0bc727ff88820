"""Loadability of a pandapower net."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.growth import Growth, Pattern
from pypsa_prosumer.ac.island import PowerFlow, by_bus
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.contingencies import Choice
from pypsa_prosumer.stability.curves import Curve
from pypsa_prosumer.stability.diagnostics import (
    implausible,
    no_solution,
    warn_implausible,
    warn_of_earlier_export,
    warn_of_negative_load,
)
from pypsa_prosumer.stability.load_reduction import CurveEnd, LoadReduction, Start
from pypsa_prosumer.stability.margins import GridMargin, Limit
from pypsa_prosumer.stability.nets import NetModel
from pypsa_prosumer.stability.options import Options, VoltVar
from pypsa_prosumer.stability.sensitivity import limit_sensitivities

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PLOTTING_STEP = 0.04
_RANKING = ["lambda_max", "margin_mw", "stop_reason", "collapse_bus", "collapse_share", "island"]


@dataclass(frozen=True, eq=False)
class Loadability:
    """The result of `loadability`.

    Attributes
    ----------
    lambda_max : float
        The least λ at which stability is lost, over the intact net and its outages.
    margin_mw : float
        The load added at `lambda_max`, or the added PV output if the pattern grows PV.
    contingency : str or None
        The outage that binds, or None if the intact net does.
    stop_reason : str
        Why the binding curve ends: ``"nose"``, ``"limit_induced"``, ``"voltage_limit"``,
        ``"thermal_limit"``, ``"capacity_limit"``, ``"outage_unsolvable"``, ``"diverged"``
        (stepping) or ``"stalled"`` (the margin is then a lower bound).
    intact_margin_mw : float
        The margin without any outage.
    load_mw : float
        The demand or PV output that grows, at λ = 0.
    curve, intact_curve : pandas.DataFrame
        Voltages per unit, λ by bus, with and without the binding outage, on its island.
    ranking : pandas.DataFrame
        The worst outages, the worst first: ``lambda_max``, ``margin_mw``, ``stop_reason``,
        ``collapse_bus``, ``collapse_share`` and ``island``.
    islanding : list of str
        The outages that would split an island. They are not ranked.
    sensitivity : pandas.DataFrame
        A row for each bus of the net. ``p`` and ``q`` are the MW of margin for each MW or Mvar of
        further constant injection there. Where the margin is 0 because the binding case fails at
        λ = 0, they are those of the lower load at which it fails.
    collapse_bus : label
        The bus whose voltage gives way most at the end of the binding curve. It is empty at a
        ``"capacity_limit"``.
    collapse_share : float
        The share of the island's load at buses whose voltage falls there at least a fifth as fast.
        It is near 0 for a local collapse.
    islands : pandas.DataFrame
        Each island's own margin, by the name of its first bus, with the load that grows on it.
    implausible : list
        The buses whose voltage at λ = 0 is below 0.5 or above 1.3 pu. A warning names the worst.
    limiting_branch : str
        At a ``"thermal_limit"``, the branch that reaches its rating. With `s_limits`, `ranking`
        and `islands` have this column too.
    grows : {"load", "pv"}
        What the pattern grows, and so what `margin_mw` and `load_mw` measure.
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
    sensitivity: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    collapse_bus: Hashable = ""
    collapse_share: float = math.nan
    islands: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    implausible: list[Hashable] = field(default_factory=list, repr=False)
    limiting_branch: str = ""
    grows: str = field(default="load", repr=False)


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
    v_min: float | None = None,
    p_limits: bool = False,
    volt_var: VoltVar = False,
    min_kv: float | None = None,
    exclude: Iterable[Any] = (),
    grow: str = "demand",
    v_max: float | None = None,
    s_limits: bool = False,
) -> Loadability:
    """Find how far load can grow before the voltage collapses. The net is not changed.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        It need not have been solved.
    q_limits : bool, default True
        Enforce the gens' reactive limits. A limit is released when the voltage recovers.
    contingencies : str or list, optional
        Single outages to try. ``"n-1"`` is one circuit of every line and transformer,
        ``"generators"`` one unit of every gen and sgen, and ``"all"`` both. A list holds names, or
        pairs such as ``("line", 3)``.
    n_critical : int, default 20
        How many of the worst outages to keep in ``ranking``. The margin does not depend on it.
    pattern : str or dict, optional
        By default, and for ``"NEM"``, all demand (P and Q) grows by 1 + λ, and all gens and sgens
        grow in proportion to meet it. With
        ``{"load": places, "generation": places}`` that load grows, and that generation meets it
        in proportion to its output; without ``"generation"`` the slack does. Places are regions
        (``net.bus.zone``) or bus names: one, a list, or a mapping to factors on λ. ``"SA/VIC"``
        is short for generation in SA and load in VIC, and so for any two regions. With
        ``{"pv": places}``, or ``"pv"`` for all places, the output of rooftop PV grows by 1 + λ
        and the slack takes it. The margin is then the hosting capacity.
    distributed_slack : bool, default False
        Share the losses by ``slack_weight``, and enforce the slack's own reactive limits.
        Otherwise the slack takes them all and has no limits.
    method : {"continuation", "stepping"}, default "continuation"
        ``"stepping"`` raises λ by `step` until the power flow diverges. It is there for
        comparison: it overshoots a limit-induced collapse.
    step : float, default 0.01
        For ``method="stepping"``.
    v_min : float, optional
        Stop where a bus first falls to this voltage, per unit.
    v_max : float, optional
        Stop where a bus first rises to this voltage, per unit.
    s_limits : bool, default False
        Stop where a line or transformer first reaches a ``loading_percent`` of 100.
    p_limits : bool, default False
        Hold each unit to its ``max_p_mw``, its share of the losses included. The others take over,
        and the curve stops when none is left.
    volt_var : bool or list, default False
        Let the inverters rated in the column ``inverter_mva`` of loads and sgens respond to their
        bus's voltage. True is the "Australia A" setting of AS/NZS 4777.2; or give rows of voltage
        per unit and reactive output per unit of the rating.
    min_kv : float, optional
        Leave out the outages of branches below this voltage level. A transformer counts by its
        second winding.
    exclude : list, optional
        Outages to leave out, named as in `contingencies`.
    grow : {"demand", "net"}, default "demand"
        With ``"demand"``, rooftop PV, batteries and stores behind the meter keep their output
        while demand grows. With ``"net"`` they grow with it, as they did before version 0.3.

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
    options = Options(
        q_limits=q_limits,
        distributed_slack=distributed_slack,
        v_min=v_min,
        p_limits=p_limits,
        volt_var=volt_var,
        contingencies=contingencies,
        min_kv=min_kv,
        exclude=exclude,
        method=method,
        step=step,
        n_critical=n_critical,
        grow=grow,
        v_max=v_max,
        s_limits=s_limits,
        longest=PLOTTING_STEP,
    )
    read = NetModel(net, options)
    points, flows, options = read.points, read.flows, read.options
    growth, outages = Growth(points, pattern, grow), options.outages(points, read.islands)
    if not all(flow.solve() for flow in flows):
        raise no_solution(flows, options)
    margin = GridMargin(flows, growth, outages.islands, options, n_critical, {})
    if math.isinf(margin.intact.lam):
        raise InputError(growth.nothing_grows)
    odd_voltages = implausible(flows)
    warn_implausible(odd_voltages)

    limit, added = margin.limit, margin.added_mw
    if grow == "demand":
        warn_of_earlier_export(net.load)
    if grow == "demand" and added < 0:
        warn_of_negative_load("The load that grows is")
    island, curve = limit.island, limit.island.curve(limit.k)
    end: CurveEnd | None = CurveEnd(Start(island, 0.0, 0), limit.k, curve)
    if not curve.end[-1, a.LAMBDA] > 0:
        end = LoadReduction(points, 0, island.part, growth, options).end(limit.k, first_attempt=1)

    def name(limit: Limit) -> str | None:
        return None if limit.outage is None else outages.names[limit.outage]

    def row(limit: Limit, added_mw: float) -> dict[str, Any]:
        branch = {"limiting_branch": limit.branch(outages.element_names)} if s_limits else {}
        return _row(limit, added_mw) | branch

    ranking = [
        row(each, added) | {"island": each.island.flow.island.name} for each in margin.ranked
    ]
    islands = [
        row(worst, own := worst.island.rates.added_mw)
        | {"contingency": name(worst) or "", "intact_margin_mw": intact.mw(own), "load_mw": own}
        for intact, worst in margin.islands
    ]
    return Loadability(
        **row(limit, added),
        contingency=name(limit),
        intact_margin_mw=margin.intact.mw(added),
        load_mw=added,
        curve=_voltages(island.flow, curve),
        intact_curve=_voltages(island.flow, island.intact),
        ranking=pd.DataFrame(
            ranking,
            outages.names[[each.outage for each in margin.ranked]],
            _RANKING + ["limiting_branch"] * bool(s_limits),
        ).astype(dict.fromkeys(("lambda_max", "margin_mw", "collapse_share"), float)),
        islanding=outages.islanding,
        sensitivity=(_sensitivity(read, end) * added).round(12) + 0.0,
        islands=pd.DataFrame(islands, pd.Index([i.name for i in read.islands], name="island")),
        implausible=list(odd_voltages),
        grows="load" if growth.pv is None else "pv",
    )


def _row(limit: Limit, added_mw: float) -> dict[str, Any]:
    return {
        "lambda_max": limit.lam,
        "margin_mw": limit.mw(added_mw),
        "stop_reason": a.STOP_REASONS[limit.reason],
        "collapse_bus": limit.bus,
        "collapse_share": limit.share,
    }


def _voltages(flow: PowerFlow, curve: Curve) -> pd.DataFrame:
    buses = flow.island.grid.buses
    values = by_bus([flow], [curve.path[:, :-1, a.MAGNITUDE]])
    lam = pd.Index(curve.path[:, -1, a.LAMBDA], name="lambda")
    return pd.DataFrame(values, lam, buses.index).loc[:, buses["node"].isin(flow.island.nodes)]


def _sensitivity(read: NetModel, end: CurveEnd | None) -> pd.DataFrame:
    """Return the change of λ for a MW or Mvar at each bus."""
    if end is None:
        return pd.DataFrame(np.nan, read.all_buses, ["p", "q"])
    flow, grid = end.start.margin.flow, read.points.grid
    with end.start.margin.outage(end.k):
        found = limit_sensitivities(flow, end.curve)
    values = by_bus([flow], [np.array([found.p, found.q])], 0.0).T / grid.base_mva
    return pd.DataFrame(values, grid.buses.index, ["p", "q"]).reindex(
        read.all_buses, fill_value=0.0
    )
