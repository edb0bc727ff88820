"""Limits on the power that flows from one region to another."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.component.carriers import electric_buses
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.market.scope import snapshot_mask
from pypsa_prosumer.validators import as_numbers

Region = str | Collection[str]
_KEYS = {"source", "target", "forward", "reverse", "by"}


def add_transfer_limit(
    n: pypsa.Network,
    snapshots: pd.Index,
    region0: Region,
    region1: Region,
    *,
    forward: Any = None,
    reverse: Any = None,
    by: str = "region",
) -> None:
    """Limit the net flow of electricity between two regions. Call this inside a hook.

    The flow is the sum over all lines, transformers, Links and Processes that join the regions
    directly, whichever way each is drawn. A Link counts with its power at `bus0`, as for its
    rating. The constraints are named like `transfer_limit_VIC_to_NSW`.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model has been built.
    snapshots : pandas.Index
        The snapshots at which the limits hold.
    region0, region1 : str or list of str
        Values of `n.buses["region"]`. A list stands for its regions together.
    forward, reverse : float or pandas.Series, optional
        The most MW from `region0` to `region1`, and the most in the other direction. Leave one
        out, or give `inf`, for no limit. A negative limit forces a flow the other way. A series
        is indexed by snapshot, and a DataFrame has a column for each scenario.
    by : str
        The column of `n.buses` that holds the regions, such as `"country"`.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", ["melbourne", "sydney"], region=["VIC", "NSW"])
    >>> _ = n.add("Line", "tie", bus0="sydney", bus1="melbourne", x=1, s_nom=6000)
    >>> _ = n.add("Generator", ["brown", "black"], bus=n.c.buses.names.tolist(), p_nom=5000,
    ...           marginal_cost=[10, 40])
    >>> _ = n.add("Load", "city", bus="sydney", p_set=[1000, 3000])
    >>> def limits(n, snapshots):
    ...     add_transfer_limit(n, snapshots, "VIC", "NSW", forward=1600, reverse=1350)
    >>> n.optimize(extra_functionality=limits, log_to_console=False)
    ('ok', 'optimal')
    >>> n.c.generators.dynamic.p["brown"].tolist()
    [1000.0, 1600.0]
    """
    meant = snapshot_mask(n, snapshots)
    ends = [[str(k) for k in np.atleast_1d(_listed(region))] for region in (region0, region1)]
    first, second = ("+".join(end) for end in ends)
    place = f"The transfer limit from {first!r} to {second!r}"
    if forward is None and reverse is None:
        raise InputError(f"{place} has neither forward nor reverse. Give at least one, in MW.")
    side = _side_of_buses(n, ends, by)
    most, least = (
        way * _read_limit(n, given, meant, f"{place}: {argument}")
        for way, given, argument in ((1, forward, "forward"), (-1, reverse, "reverse"))
    )

    axes = Axes(n, pd.Index([f"{first} to {second}"]), dim="interface")
    flow = list(_flow_terms(n, axes, side))
    if not flow:
        raise InputError(
            f"{place} limits nothing, because no branch joins buses of electricity in those "
            f"regions. Name neighbouring regions, or correct n.buses[{by!r}]."
        )
    joined = np.any([(labels >= 0) & (coeffs != 0) for coeffs, labels in flow], axis=0)
    for bad, cause in (
        (least > most, "forward and reverse add up to less than 0"),
        (
            ~joined & ((most < 0) | (least > 0)),
            "a negative limit forces a flow on no active branch",
        ),
    ):
        if bad.any():
            when = internals.model_snapshots(n)[bad.any(axis=1).argmax()]
            raise InputError(f"{place} cannot be met at snapshot {when}: {cause}. Raise the limit.")
    for way, limit, name in (
        (1, most, f"{first}_to_{second}"),
        (-1, least, f"{second}_to_{first}"),
    ):
        terms = [(way * coeffs, labels) for coeffs, labels in flow]
        axes.add_constraints(
            _free_name(n, name), terms, "<=", way * limit, joined & np.isfinite(limit)
        )


def add_stored_transfer_limits(n: pypsa.Network, snapshots: pd.Index) -> None:
    """Add the limits that the network holds in `n.meta["transfer_limits"]`."""
    stored = n.meta.get("transfer_limits", [])
    for entry in stored if isinstance(stored, list | tuple) else [None]:
        if not (isinstance(entry, Mapping) and {"source", "target"} <= entry.keys() <= _KEYS):
            raise InputError(
                f"n.meta['transfer_limits'] holds {entry or stored!r}. Give a list of entries like "
                "{'source': 'VIC', 'target': 'NSW', 'forward': 1600, 'reverse': 1350}."
            )
        options = dict(entry)
        add_transfer_limit(n, snapshots, options.pop("source"), options.pop("target"), **options)


def _listed(region: Any) -> Any:
    return list(region) if pd.api.types.is_list_like(region) else region


def _free_name(n: pypsa.Network, direction: str) -> str:
    """Return a new name for a constraint. PyPSA takes a hyphen to follow a component's name."""
    name = stem = f"transfer_limit_{direction}".replace("-", "_")
    count = 1
    while name in n.model.constraints:
        count += 1
        name = f"{stem}_{count}"
    return name


def _side_of_buses(n: pypsa.Network, ends: list[list[str]], by: str) -> pd.Series:
    """Return -1 for buses of electricity in the first region, 1 in the second, and 0 elsewhere."""
    buses = n.c.buses
    if by not in buses.static:
        raise InputError(
            f"A transfer limit is between regions, but the buses have no column {by!r}. Set "
            f"n.buses[{by!r}], or name the column that holds the regions in `by`."
        )
    wired = [c.static[end] for c in (n.c.lines, n.c.transformers) for end in ("bus0", "bus1")]
    electric = buses.names.isin(electric_buses(n)) | buses.names.isin(np.concatenate(wired))
    given = static_column(buses, by, buses.names[electric])
    # A column of whole numbers turns into floats as soon as one bus has none.
    region = given.dropna().convert_dtypes().astype(str).reindex(given.index, fill_value="")
    known = sorted(set(region) - {""})
    for name in (*ends[0], *ends[1]):
        if name not in known:
            raise InputError(f"No bus of electricity has the {by} {name!r}. Choose from {known}.")
    if both := set(ends[0]) & set(ends[1]):
        raise InputError(
            f"The {by} {min(both)!r} is on both sides of a transfer limit. Name two different ones."
        )
    side = region.isin(ends[1]).astype(int) - region.isin(ends[0]).astype(int)
    if (region == "").any():
        refuse(_bypasses(n, side, region.index[region == ""], by))
    return side


def _bypasses(n: pypsa.Network, side: pd.Series, unplaced: pd.Index, by: str) -> Iterator[Problem]:
    """Yield the buses without a region through which power could pass the limit uncounted."""
    graph = nx.Graph()
    for c in n.components[sorted(n.branch_components)]:
        for port in c.ports[1:]:
            graph.add_edges_from(zip(c.static["bus0"], c.static[f"bus{port}"], strict=True))
    for group in nx.connected_components(graph.subgraph(unplaced)):
        if {-1, 1} <= set(side.reindex(list(nx.node_boundary(graph, group)))):
            cause = f"{by} is empty, but the bus lies between the regions of a transfer limit."
            yield Problem("Bus", min(group), by, cause, f"Give it a {by}.")


def _read_limit(n: pypsa.Network, given: Any, meant: Array, place: str) -> Array:
    """Return a limit by the model's snapshots and by scenario, with inf where none holds."""
    positions = internals.model_positions(n)
    wanted = n.snapshots[positions]
    if isinstance(given, pd.DataFrame):
        if not (n.has_scenarios and n.scenarios.isin(given.columns).all()):
            raise InputError(f"{place} is a table. Give a series, or a column for each scenario.")
        given = given[n.scenarios]
    if isinstance(given, pd.Series | pd.DataFrame):
        if not given.index.is_unique:
            raise InputError(f"{place} has a snapshot twice. Give one value for each.")
        by_timestep = wanted.nlevels > given.index.nlevels  # the same in every investment period
        given = given.reindex(wanted.get_level_values(-1) if by_timestep else wanted).to_numpy()
    elif np.ndim(given):
        if np.shape(given) != (len(n.snapshots),):
            raise InputError(
                f"{place} has {np.size(given)} values for the network's {len(n.snapshots)} "
                "snapshots. Give a number, or a series indexed by snapshot."
            )
        given = np.asarray(given)[positions]
    else:
        given = np.full(len(wanted), np.inf if given is None else given)
    limit = np.where(meant, as_numbers(given).reshape(len(wanted), -1), np.inf)
    if (bad := ~(limit > -np.inf)).any():
        raise InputError(
            f"{place} has no number at snapshot {wanted[bad.any(axis=1).argmax()]}. Give MW for "
            "every snapshot, or inf for no limit."
        )
    return limit


def _flow_terms(n: pypsa.Network, axes: Axes, side: pd.Series) -> Iterator[Term]:
    """Yield the terms of the net flow from the buses on side -1 to those on side 1."""
    for c in n.components[sorted(n.branch_components)]:
        if c.static.empty:
            continue
        buses = [static_column(c, f"bus{port}", c.names) for port in c.ports]
        sides = np.array(
            [side.reindex(bus).to_numpy(float) for bus in buses]
        )  # NaN: no electricity
        across = sides == -sides[0]
        if not (crossing := (np.abs(sides[0]) == 1) & across.any(axis=0)).any():
            continue
        sides, across, source = sides[:, crossing], across[:, crossing], Axes(n, c.names[crossing])
        passive = c.name in n.passive_branch_components
        gain = 1.0 if passive else _gain(c, source, across, np.isnan(sides))
        way = np.tile(-sides[0], source.shape[1] // len(source.names))
        term = way * gain, source.labels(f"{c.name}-{'s' if passive else 'p'}")
        yield from axes.collect(source, axes.names.repeat(len(source.names)), [term])


def _gain(c: Any, source: Axes, across: Array, unused: Array) -> Array:
    """Return the MW that cross the border for each MW of `p` of these Links or Processes.

    That is what they draw at `bus0`. If one also has an output of electricity on its own side or
    in a third region, it is what it delivers across the border.
    """
    assets = source.assets(c.name)
    is_link, scenarios = c.name == "Link", source.shape[1] // len(source.names)
    whole = (across | unused)[1:].all(axis=0)
    gain = np.tile(whole, scenarios) * (1.0 if is_link else -assets["rate0"])
    for port, counted in zip(c.ports[1:], across[1:] & ~whole, strict=True):
        attr = f"efficiency{'' if port == '1' else port}" if is_link else f"rate{port}"
        curves = getattr(c, "piecewise", {}).get(attr, ())
        refuse(
            Problem(
                c.name,
                name,
                attr,
                f"{attr} is piecewise, so its flow into the other region is not linear.",
                "Give it one value.",
            )
            for name in source.names[counted]
            if name in curves
        )
        gain = gain + np.where(np.tile(counted, scenarios), assets[attr], 0.0)
    return gain
