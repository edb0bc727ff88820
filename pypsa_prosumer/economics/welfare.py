"""What the system and the households spend together, and what the operator's control is worth."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.metrics import read_billed
from pypsa_prosumer.component.aggregators import NAME, charges
from pypsa_prosumer.component.aggregators import aggregators as aggregators_of
from pypsa_prosumer.component.reading import market_weights
from pypsa_prosumer.economics.equilibrium import optimize_equilibrium
from pypsa_prosumer.economics.trials import TARIFFS, keep_chosen_sizes, restore_inputs, set_input
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.parts import bill_lines, capital_cost, total_cost
from pypsa_prosumer.households.values import chosen_aggregators
from pypsa_prosumer.validators import LIMIT, require_number


def whole_cost(n: pypsa.Network) -> pd.Series:
    """Return the system's cost, what the households spend on their own devices, and the sum.

    Bills are left out, since they only pass money from the households to others. All parts weigh
    snapshots, investment periods and scenarios as the market's objective does.

    Parameters
    ----------
    n : pypsa.Network
        A network that has been solved with its market.

    Returns
    -------
    pandas.Series
        `system` is `n.objective`. `household_capital` is the cost of the PV and batteries that
        households chose, `household_wear` that of using the batteries, and `total` is the sum.

    Examples
    --------
    >>> import pypsa_prosumer as pro
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Generator", "coal", bus="sydney", p_nom=50, marginal_cost=30)
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, import_tariff=300,
    ...           pv_p_max_pu=[1, 0], pv_p_nom_extendable=True, pv_capital_cost=100)
    >>> _ = n.optimize(extra_functionality=pro.extra_functionality, log_to_console=False)
    >>> whole_cost(n).tolist()
    [300.0, 1000.0, 0.0, 1300.0]
    >>> float(whole_cost(planner_benchmark(n, log_to_console=False))["total"])
    600.0
    """
    if not n.is_solved:
        raise InputError(
            "The network has no system cost. Solve it with its market first, with n.optimize("
            "extra_functionality=pypsa_prosumer.extra_functionality)."
        )
    spent = _household_costs(n).sum()
    parts = {
        "system": n.objective,
        "household_capital": spent["capital"],
        "household_wear": spent["wear"],
    }
    return pd.Series(parts | {"total": sum(parts.values())}, name="cost")


def _household_costs(n: pypsa.Network) -> pd.DataFrame:
    """Return each aggregator's bill, wear and capital, weighted as in the market's objective."""
    if aggregators_of(n).active_assets.empty:
        return pd.DataFrame(columns=["bill", "wear", "capital"], dtype=float)
    f, x = read_billed(n, "objective")
    weights = market_weights(n, f.snapshots, f.names)
    table = pd.DataFrame({"bill": 0.0, "wear": 0.0, "capital": capital_cost(f, weights)}, f.names)
    for lines in bill_lines(f, x):
        table["bill" if lines.retail else "wear"] += total_cost(f, lines, weights)
    return table.groupby(level=-1, sort=False).sum()


def planner_benchmark(n: pypsa.Network, **options: Any) -> pypsa.Network:
    """Return a copy of the network in which sizes and schedules make the `whole_cost` least.

    A planner ignores tariffs and behaviours, but keeps every physical limit of the homes. What a
    tariff's distortion costs is the `whole_cost` under that tariff less the benchmark's. The copy
    has the inputs of `n`, so `bills` shows what the planner's choices would cost the households.

    Parameters
    ----------
    n : pypsa.Network
        The network, which is not changed.
    **options
        Those of `optimize_equilibrium`.

    Returns
    -------
    pypsa.Network
        The solved copy.
    """
    # Households that pay the spot price and nothing else choose what a planner would.
    plan, names = internals.copy_without_model(n), aggregators_of(n).static.index
    inputs: dict[str, Any] = dict(zip(TARIFFS, (0.0, 0.0, 1.0, 1.0), strict=True))
    inputs |= {"demand_charge": 0.0, "import_slack_pu": 0.0, "behaviour": "self_consumption"}
    for attr, value in inputs.items():
        set_input(plan, attr, names, value)
    charges(plan).static["active"] = False
    optimize_equilibrium(plan, **options)
    restore_inputs(plan, n, inputs)
    charges(plan).static["active"] = charges(n).static["active"].copy()
    return plan


class VppValue(NamedTuple):
    """The result of `vpp_value`. Both tables have a row for each degree of control.

    Attributes
    ----------
    summary : pandas.DataFrame
        The `system_cost`, its `saving` against the homes' own control, the `payment` that leaves
        no member worse off, and the `surplus` that remains of the saving.
    payments : pandas.DataFrame
        Each member's part of the payment: the rise in its bill and wear, or 0 if those fall.
    """

    summary: pd.DataFrame
    payments: pd.DataFrame


def vpp_value(
    n: pypsa.Network,
    *,
    slack: Iterable[float] = (0.01, 0.05, 0.2, np.inf),
    aggregators: Any = None,
    **options: Any,
) -> VppValue:
    """Return what a virtual power plant saves the system, and what it must pay the homes.

    The members first run their own devices, and buy whatever sizes suit that. With those sizes
    kept, the operator then gets more and more control of them. `n` is not changed.

    Parameters
    ----------
    n : pypsa.Network
        A network with aggregators and a market.
    slack : list of float
        The degrees of control, each as the `import_slack_pu` by which the operator may raise a
        member's bill. Infinity is full control, `behaviour="central"`, under which the batteries
        can also offer reserve. The row 0, for the homes' own control, is always there.
    aggregators : str or list of str, optional
        The members. By default all aggregators are.
    **options
        Those of `optimize_equilibrium`, such as your `extra_functionality` or a `horizon`.

    Returns
    -------
    VppValue
        The tables `summary` and `payments`, weighted as the market's objective is.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Load", "city", bus="sydney", p_set=[20, 60])
    >>> _ = n.add("Generator", ["coal", "gas"], bus="sydney", p_nom=50, marginal_cost=[30, 500])
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=4, import_tariff=300,
    ...           battery_p_nom=5, battery_e_nom=5, efficiency_store=0.8)
    >>> value = vpp_value(n, slack=[float("inf")], log_to_console=False)
    >>> value.summary[["saving", "payment", "surplus"]].round().values.tolist()
    [[0.0, 0.0, 0.0], [1850.0, 300.0, 1550.0]]
    """
    given = slack if pd.api.types.is_list_like(slack) else [slack]
    degrees = sorted({0.0, *(require_number(value, "slack", LIMIT) for value in given)})
    static, names = aggregators_of(n).static, chosen_aggregators(n, aggregators)
    members = static.index[static.index.get_level_values(-1).isin(names) & static["active"]]
    if members.empty:
        raise InputError(f"No active {NAME} is a member. Pass the names of some as aggregators.")

    costs, spent, own = {}, {}, n
    for degree in degrees:
        trial = internals.copy_without_model(n)
        if degree:
            keep_chosen_sizes(trial, own)
            _hand_over(trial, members, degree)
        else:
            set_input(trial, "import_slack_pu", members, 0.0)
            central = members[static.loc[members, "behaviour"] == "central"]
            set_input(own := trial, "behaviour", central, "self_consumption")
        optimize_equilibrium(trial, **options)
        costs[degree] = trial.objective
        spent[degree] = (
            _household_costs(trial).loc[members.unique(-1), ["bill", "wear"]].sum(axis=1)
        )

    payments = (pd.DataFrame(spent).T - spent[0.0]).clip(lower=0.0).rename_axis("slack")
    summary = pd.Series(costs).rename_axis("slack").to_frame("system_cost")
    summary["saving"] = costs[0.0] - summary["system_cost"]
    summary["payment"] = payments.sum(axis=1)
    return VppValue(summary.assign(surplus=summary["saving"] - summary["payment"]), payments)


def _hand_over(n: pypsa.Network, members: pd.Index, slack: float) -> None:
    whole = np.isinf(slack)
    set_input(n, "behaviour", members, "central" if whole else "self_consumption")
    set_input(n, "import_slack_pu", members, 0.0 if whole else slack)
