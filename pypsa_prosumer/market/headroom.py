"""How far plant, storage, Links and home batteries can raise their output in a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.bilevel.model import AS_TOTALS, embedded
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse


class Offer(NamedTuple):
    """The reserve that each asset offers at its bus, in MW: `terms` plus `constant`."""

    axes: Axes
    bus: pd.Series
    terms: list[Term]
    constant: Array


def offers(
    n: pypsa.Network, component: str, names: pd.Index, mask: Array, hours: float
) -> list[Offer]:
    """Return the headroom of these assets, which storage must be able to hold for `hours`."""
    c, axes = n.components[component], Axes(n, names)
    assets = axes.assets(component)
    if component in ("Link", "Process"):
        return _of_converters(n, c, axes, mask)
    bus, sign = static_column(c, "bus", names), assets["sign"]
    if component == NAME:
        return [_of_home_batteries(n, names, mask, hours)]
    if component == "Generator":
        # A generator of negative sign consumes, and gives reserve by consuming less.
        limit = np.where(sign > 0, assets["p_max_pu"], assets["p_min_pu"])
        p = axes.labels("Generator-p")
        terms, constant = _running_size(c, axes, sign * limit * (p >= 0))
        return [Offer(axes, bus, [(-sign, p), *terms], constant)]
    held = _define_storage_reserve(c, axes, mask, hours)
    return [Offer(axes, bus, [(sign.clip(min=0), held)], np.zeros(axes.shape))]


def _running_size(c: Any, axes: Axes, share: Array) -> tuple[list[Term], Array]:
    """Return `share` of the capacity that is built, committed and not in maintenance."""
    assets, nominal = axes.assets(c.name), "e_nom" if c.name == "Store" else "p_nom"
    status, size = (axes.labels(f"{c.name}-{attr}") for attr in ("status", nominal))
    module = assets[f"{nominal}_mod"] * (status >= 0)
    unsized = ((status >= 0) & (size >= 0) & (module == 0)).any(axis=0)[: len(axes.names)]
    refuse(
        Problem(
            c.name,
            name,
            "committable",
            "it is committable and extendable, so its headroom is not linear in its status.",
            "Fix its p_nom, give it a p_nom_mod, or leave its carrier out of `carriers`.",
        )
        for name in axes.names[unsized]
    )
    size = np.where(status >= 0, -1, size)
    whole = np.where(module > 0, module, assets[nominal])
    fixed = share * np.where((share == 0) | (size >= 0), 0.0, whole)
    terms: list[Term] = [(fixed, status), (share, size)]
    if f"{c.name}-maintenance" in axes.model.variables:
        out = assets["maintenance_pu"]
        event, of_size, of_status = (
            axes.labels(f"{c.name}-maintenance{kind}") for kind in ("", "_capacity", "_status")
        )
        terms += [(-out * fixed, np.where(status >= 0, of_status, event)), (-out * share, of_size)]
    return [term for term in terms if (term[1] >= 0).any()], np.where(status < 0, fixed, 0.0)


def _at_most(c: Any, axes: Axes, name: str, terms: list[Term], share: Array, mask: Array) -> None:
    """Bound the terms by a share of the running size."""
    sizes, constant = _running_size(c, axes, share)
    lhs = [*terms, *((-coeffs, labels) for coeffs, labels in sizes)]
    axes.add_constraints(
        f"{c.name}-reserve_{name}", lhs, "<=", constant, mask & (constant < np.inf)
    )


def _define_storage_reserve(c: Any, axes: Axes, mask: Array, hours: float) -> Array:
    """Bound reserve by the spare power, and by the charge that is left after the snapshot."""
    assets = axes.assets(c.name)
    level = axes.labels("Store-e" if c.name == "Store" else "StorageUnit-state_of_charge")
    mask = mask & (level >= 0)
    held = axes.add_variables(f"{c.name}-reserve", 0, np.inf, mask)
    if c.name == "Store":
        _at_most(c, axes, "energy", [(hours, held), (-1.0, level)], -assets["e_min_pu"], mask)
        return held
    out, into = (axes.labels(f"StorageUnit-p_{way}") for way in ("dispatch", "store"))
    power: list[Term] = [(1.0, held), (1.0, out), (-1.0, into)]
    _at_most(c, axes, "power", power, assets["p_max_pu"], mask)
    energy: list[Term] = [(hours, held), (-assets["efficiency_dispatch"], level)]
    axes.add_constraints("StorageUnit-reserve_energy", energy, "<=", 0.0, mask)
    return held


def _of_home_batteries(n: pypsa.Network, names: pd.Index, mask: Array, hours: float) -> Offer:
    """Bound the reserve of `central` batteries by their spare power, the meter and their charge."""
    if AS_TOTALS in n.model.parameters:  # the rolling horizon then builds the full model
        raise InputError(
            f"{NAME} {names[0]!r} is to give reserve, but the model holds only the total of the "
            "aggregators at each bus. Solve them one by one, or take its carrier from `carriers`."
        )
    held = embedded(n)
    axes, f, x = held.place.axes, held.fleet, held.labels
    s, assets = f.storage.take(columns=f.batteries), axes.assets(NAME)
    out, into, level = (x[v][:, f.batteries] for v in ("p_dispatch", "p_store", "state_of_charge"))
    free = np.isnan(s.p_set) & np.isnan(assets["p_set"])
    mask = mask & f.names.get_level_values(-1).isin(names) & (f.behaviour == "central")
    mask = mask & free & (level >= 0) & (s.dispatch_max > 0)
    reserve = axes.add_variables(f"{NAME}-reserve", 0, np.inf, mask)

    # These households have chosen their sizes before the market is solved, so all are known.
    lasts = s.efficiency_dispatch / hours
    rows: dict[str, tuple[list[Term], Array]] = {
        "power": ([(1.0, out), (-1.0, into)], s.dispatch_max),
        "energy": ([(-lasts, level)], -lasts * s.e_min),
        "export": ([(1.0, x["p_export"]), (-1.0, x["p_import"])], f.export_max),
    }
    for name, (terms, limit) in rows.items():
        where = mask & (limit < np.inf)
        axes.add_constraints(f"{NAME}-reserve_{name}", [(1.0, reserve), *terms], "<=", limit, where)
    bus = static_column(aggregators(n), "bus", axes.names)
    return Offer(axes, bus, [(1.0, reserve)], np.zeros(axes.shape))


def _of_converters(n: pypsa.Network, c: Any, axes: Axes, mask: Array) -> list[Offer]:
    """Return an offer for each port, from a change of flow within the converter's limits."""
    assets, p = axes.assets(c.name), axes.labels(f"{c.name}-p")
    mask = mask & (p >= 0)
    change = axes.add_variables(f"{c.name}-reserve", -np.inf, np.inf, mask)
    for name, way, attr in (("upper", 1.0, "p_max_pu"), ("lower", -1.0, "p_min_pu")):
        _at_most(c, axes, name, [(way, p), (way, change)], way * assets[attr], mask)
    found = []
    for port in c.ports:
        if c.name == "Process":
            gain = assets[f"rate{port}"]
        elif port == "0":
            gain = np.full(axes.shape, -1.0)
        else:
            gain = assets["efficiency" + ("" if port == "1" else port)]
        bus = static_column(c, f"bus{port}", axes.names)
        found.append(Offer(axes, bus, [(np.nan_to_num(gain), change)], np.zeros(axes.shape)))
    return found
