"""Helpers for the functions that add the market's rules to a model."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.sync_model import follow_inputs
from pypsa_prosumer._pypsa.tables import Array, drawn_by_loads
from pypsa_prosumer.bilevel.model import in_model
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.market.corrections import correct_model
from pypsa_prosumer.market.problems import network_problems
from pypsa_prosumer.validators import SHARE, is_number

_MARK = "pypsa_prosumer"


def snapshot_mask(n: pypsa.Network, snapshots: Any, whole: str = "") -> Array:
    """Return a column that is True at those of the model's snapshots that are in `snapshots`.

    The first call for a model also checks the network and brings the model up to date. A function
    that needs all the model's snapshots passes its name as `whole`.
    """
    if not internals.has_model(n):
        raise InputError(
            "The network has no model yet. Call this inside a hook given to n.optimize, or "
            "after n.optimize.create_model()."
        )
    labels = internals.model_snapshots(n)
    mask = labels.isin(labels if snapshots is None else snapshots)
    if not mask.any() or (whole and not mask.all()):
        raise InputError(
            f"{whole or 'This function'} was not given the model's snapshots: "
            f"{labels[~mask][0]} is missing. Pass on the snapshots that your hook receives."
        )
    if not is_ours(n):
        refuse(network_problems(n))
        follow_inputs(n)
        correct_model(n)
        mark_as_ours(n)
    return mask[:, None]


def mark_as_ours(n: pypsa.Network) -> None:
    """Mark the model, so that its solve gets prices with integers and its results are checked."""
    n.model.parameters[_MARK] = True


def is_ours(n: pypsa.Network) -> bool:
    """Return whether any function of this package has added to the network's model."""
    return _MARK in n.model.parameters


def check_share(value: Any, name: str) -> None:
    """Refuse a share that is not a number from 0 to 1."""
    if not (is_number(value) and SHARE.holds(value)):
        raise InputError(f"{name} is {value!r}, but must be from 0 to 1 (per unit, not per cent).")


def demand_by(
    n: pypsa.Network, axes: Axes, group_of_bus: pd.Series, least: float = -np.inf
) -> tuple[list[Term], Array]:
    """Return the aggregators' import, and the loads of at `least` this, by groups of buses."""
    loads, terms = n.c.loads, []
    fixed = np.zeros(axes.shape)
    if not loads.active_assets.empty:
        source = Axes(n, loads.active_assets)
        drawn = drawn_by_loads(source.assets("Load"))
        groups = group_of_bus.reindex(static_column(loads, "bus", source.names))
        fixed = axes.total(source, groups, np.maximum(drawn, least))
    c = aggregators(n)
    if not c.active_assets.empty:
        if not in_model(n):
            raise InputError(
                f"The import of {NAME} {c.active_assets[0]!r} counts as demand, but is not in the "
                "model yet. Call pypsa_prosumer.extra_functionality(n, snapshots) first."
            )
        source = Axes(n, c.active_assets)
        groups = group_of_bus.reindex(static_column(c, "bus", source.names))
        imports = [source.labels(f"{NAME}-{v}") for v in ("p_import", "backstop_import")]
        terms = axes.collect(source, groups, [(1.0, x) for x in imports if (x >= 0).any()])
    return terms, fixed


def clear_series(n: pypsa.Network, c: Any, attr: str) -> None:
    """Remove, at the model's snapshots, a result that an earlier solve left."""
    if attr in c.dynamic:
        values = c.dynamic[attr].copy()
        values.iloc[internals.model_positions(n)] = np.nan
        c.dynamic[attr] = values
        if values.isna().all(axis=None):
            del c.dynamic[attr]
