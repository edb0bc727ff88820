"""The reactive power that a bus of a pandapower net needs, to hold each voltage."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.newton import correct
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.ac.solution import EXACT, solve, toggle_outage
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.stability.curves import trace_curve
from pypsa_prosumer.stability.diagnostics import implausible, warn_implausible
from pypsa_prosumer.stability.nets import NetModel
from pypsa_prosumer.stability.options import Options, VoltVar

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Per unit. The curve goes on below `_LOWEST` until it is `_BEYOND` its least point.
_STEP, _HIGHEST, _LOWEST, _BEYOND = 0.01, 1.1, 0.5, 0.1


@dataclass(frozen=True, eq=False)
class QVCurve:
    """The result of `qv_curve`.

    Attributes
    ----------
    bus : label
        The bus that was studied.
    margin_mvar : float
        The further reactive load that the bus can take. If the net has no solution as it stands,
        it is negative: the support that is lacking.
    v_critical_pu : float
        The bus's voltage with that load.
    v_pu : float
        Its voltage as the net stands, or NaN if there is no solution.
    stop_reason : str
        ``"nose"``, ``"limit_induced"`` or ``"stalled"``, as in `Loadability`.
    contingency : str or None
        The outage under which the curve holds.
    curve : pandas.Series
        The Mvar to inject at the bus, by its voltage in rising order. The stable side is that
        above `v_critical_pu`.
    """

    bus: Hashable
    margin_mvar: float
    v_critical_pu: float
    v_pu: float
    stop_reason: str
    contingency: str | None
    curve: pd.Series = field(repr=False)


def qv_curve(
    net: pandapowerNet,
    bus: Hashable,
    *,
    q_limits: bool = True,
    distributed_slack: bool = False,
    contingency: Any = None,
    volt_var: VoltVar = False,
) -> QVCurve:
    """Find a bus's Q-V curve and its reactive margin. The net is not changed.

    The curve is what a condenser without limits would give to hold the bus at each voltage. The
    margin is its first minimum below the bus's own voltage, located by continuation.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        It need not have been solved, nor have a solution.
    bus : label
        As in the other results: the bus's name if the net's names are unique, and else its index.
        A number that is no bus's name is taken for an index.
    q_limits, distributed_slack, volt_var
        As in `loadability`. The bus's own generators keep working, within their limits.
    contingency : str or tuple, optional
        An outage, named as in `loadability`.

    Returns
    -------
    QVCurve

    Raises
    ------
    InputError
        If the bus holds its voltage without any limit, and so has no such curve.
    SolveError
        If no reactive power at this bus gives the net a solution.
    """
    chosen = None if contingency is None else [contingency]
    read = NetModel(
        net, Options(q_limits, distributed_slack, volt_var=volt_var, contingencies=chosen)
    )
    label = _label(net, read, bus)
    node = read.points.grid.buses["node"].loc[label]
    flow = next((flow for flow in read.flows if node in flow.island.nodes), None)
    outage = None if flow is None else _take_out(read, flow)
    if flow is None or math.isinf(flow.system.bus[i := flow.island.place[node], a.Q_MAX]):
        raise InputError(
            f"Bus {label!r} holds its voltage without a reactive limit, so it has no Q-V curve. "
            "Choose another bus, or give its generators limits and keep q_limits=True."
        )

    s, base = flow.system, flow.island.grid.base_mva
    solved = flow.solve()
    warn_implausible(implausible([flow]) if solved else {})
    start, support = (flow.state, 0.0) if solved else _supported(flow, i, label)
    s.bus[i, a.Q] += support
    s.bus[i, a.DQ] = -1.0
    end = trace_curve(flow, start, read.options)
    s.bus[i, a.Q] -= support
    s.bus[i, a.DQ] = 0.0

    least, critical = support - end.limit, float(end.end[i, a.MAGNITUDE])
    v = float(start[i, a.MAGNITUDE])
    voltages = _STEP * np.arange(1, round(max(_HIGHEST, v + _BEYOND / 2) / _STEP) + 1)
    voltages = voltages[voltages > min(_LOWEST, critical - _BEYOND) - 1e-9].round(9)
    points = _hold(flow, i, start, voltages[voltages > v]) + _hold(
        flow, i, start, voltages[voltages <= v][::-1]
    )
    points += [(critical, least), (v, support)]
    low, high, v_set = s.bus[i, [a.Q_MIN, a.Q_MAX, a.V_SET]]
    if high > low:  # At their set-point, the bus's own generators make the curve upright.
        held = _hold(flow, i, start, np.array([v_set]))
        points += [
            (at, q + side) for at, q in held for side in (0.0, high - low) if math.isfinite(side)
        ]
    curve = pd.DataFrame(points, columns=["v_pu", "q_mvar"]).round(9).drop_duplicates()
    return QVCurve(
        bus=label,
        margin_mvar=-least * base,
        v_critical_pu=critical,
        v_pu=v if solved else math.nan,
        stop_reason=a.STOP_REASONS[end.reason],
        contingency=outage,
        curve=curve.sort_values(["v_pu", "q_mvar"]).set_index("v_pu")["q_mvar"] * base,
    )


def _label(net: pandapowerNet, read: NetModel, bus: Hashable) -> Hashable:
    names = read.all_buses
    if not isinstance(bus, Hashable) or (bus not in names and bus not in net.bus.index):
        matches = (
            net.bus.index[[name == bus for name in net.bus["name"]]] if isinstance(bus, str) else []
        )
        if len(matches) != 1:
            raise InputError(
                f"The net has no bus {bus!r}. Give one such as {names.tolist()[-1]!r}."
            )
        bus = matches[0]
    label = bus if bus in names else names.tolist()[net.bus.index.get_loc(bus)]
    if label not in read.points.grid.buses.index:
        raise InputError(f"Bus {label!r} is out of service or has no slack. Choose another.")
    return label


def _take_out(read: NetModel, flow: PowerFlow) -> str | None:
    """Apply the chosen outage, if it is on the island of `flow`. Return its name."""
    if read.options.contingencies is None:
        return None
    outages = read.options.outages(read.points, read.islands)
    part, name = outages.islands[read.flows.index(flow)], outages.names[0]
    if outages.islanding:
        raise InputError(f"The outage {name!r} would split an island. Choose another.")
    if len(part.numbers):
        built, twin = part.build(flow, np.empty(0, int))
        if twin[0] >= 0:
            toggle_outage(flow.system, built, 0)
    return str(name)


def _with_condenser(flow: PowerFlow, i: int) -> a.System:
    bus = flow.system.bus.copy()
    bus[i, a.Q_MIN], bus[i, a.Q_MAX] = -np.inf, np.inf
    return flow.system._replace(bus=bus)


def _own_mode(flow: PowerFlow, i: int, v: float) -> tuple[float, float]:
    """Return the mode and the output of the bus's own generators, when it is held at `v`."""
    low, high, v_set = flow.system.bus[i, [a.Q_MIN, a.Q_MAX, a.V_SET]]
    return (a.AT_MIN, low) if v > v_set and high > low else (a.AT_MAX, high)


def _hold(flow: PowerFlow, i: int, start: Array, voltages: Array) -> list[tuple[float, float]]:
    """Return the condenser's output at each voltage in turn, for as long as there is a solution."""
    s, x, points = _with_condenser(flow, i), start.copy(), []
    x[i, a.MODE] = a.HOLDING
    for v in voltages.tolist():
        s.bus[i, a.V_SET], own = v, _own_mode(flow, i, v)[1]
        if math.isinf(own) or not correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.SWITCH, EXACT):
            break
        points.append((v, float(x[i, a.CONTROL_Q] - own)))
    return points


def _supported(flow: PowerFlow, i: int, label: Hashable) -> tuple[Array, float]:
    """Return a stable state with a constant support at the bus, and that support."""
    s, x = _with_condenser(flow, i), flow.state.copy()
    for v in (1.0, 1.1, 1.2):
        s.bus[i, a.V_SET], (mode, own) = v, _own_mode(flow, i, v)
        if math.isfinite(own) and solve(s, x):
            support, index = float(x[i, a.CONTROL_Q] - own), x[-1, a.INDEX]
            x[i, a.MODE], x[i, a.CONTROL_Q] = mode, own
            fixed = flow.system._replace(bus=flow.system.bus.copy())
            fixed.bus[i, a.Q] += support
            settled = correct(fixed, x, a.AT_LAMBDA, a.NO_EVENT, a.KEEP_MODES, EXACT)
            if settled and (x[-1, a.INDEX] - index) % 2 == 0:
                return x, support
    raise SolveError(
        f"The net has no stable AC solution, whatever reactive power bus {label!r} is given up to "
        "1.2 pu. Lower its load, or choose a bus nearer the collapse."
    )
