"""How far plant, storage and Links can raise their output, as terms of the model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import Problem, refuse


class Offer(NamedTuple):
    """The MW that assets can add at a bus each: `terms` plus `constant`."""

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


def _of_converters(n: pypsa.Network, c: Any, axes: Axes, mask: Array) -> list[Offer]:
    """Let each change its flow within its limits. What one port gains, another has to supply."""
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
