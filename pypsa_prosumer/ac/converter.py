"""One snapshot of a PyPSA network as a pandapower net."""

from __future__ import annotations

import copy
from functools import cache
from typing import TYPE_CHECKING, Any

import pypsa

from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.snapshot import Snapshot

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def import_pandapower() -> Any:
    """Return pandapower, or say how to get it."""
    try:
        import pandapower
    except ImportError as error:
        raise ImportError(
            "This needs pandapower: pip install 'pypsa-prosumer[pandapower]'. That requires "
            "pandas 2 and so PyPSA 1.2. assess_stability and export_snapshot work without it, on "
            "any PyPSA."
        ) from error
    return pandapower


def to_pandapower(
    n: pypsa.Network, snapshot: Any, *, capability: Capability = None
) -> pandapowerNet:
    """Convert one snapshot of a network's AC part to pandapower.

    The dispatch is that of `optimize` or `pf` if the snapshot has one, and `p_set` otherwise.
    Elements keep PyPSA's names in ``name``, and the network is not changed.

    Parameters
    ----------
    n : pypsa.Network
        A network with lines or transformers.
    snapshot : label
        One of ``n.snapshots``.
    capability : mapping, optional
        Reactive ranges by carrier, as rows of ``(p, q_min, q_max)`` per unit of the running
        capacity. The generator columns ``q_min_pu`` and ``q_max_pu`` take precedence.

    Returns
    -------
    pandapower.pandapowerNet
        A net on 100 MVA, ready for ``pandapower.runpp(net)``. Each island has an ``ext_grid``
        beside its slack generator, which takes the losses.

    Raises
    ------
    InputError
        If the network has no AC branch, or a component that cannot be represented.
    """
    source, pp = Snapshot(n, snapshot, capability), import_pandapower()
    net = _read(pp, source.as_json(start_values=False))
    # Start values are a last resort, because pandapower cannot use them once a bus is added.
    if _solves(pp, copy.deepcopy(net)):
        return net
    return _read(pp, source.as_json(start_values=True))


def _read(pp: Any, text: str) -> pandapowerNet:
    empty = copy.deepcopy(_empty_net())
    return pp.from_json_string(text, convert=True, empty_dict_like_object=empty)


@cache
def _empty_net() -> pandapowerNet:
    """Making one takes longer than all the rest of a conversion."""
    return import_pandapower().create_empty_network()


def _solves(pp: Any, net: pandapowerNet) -> bool:
    """Return whether pandapower's own start leads to a normal solution."""
    try:
        pp.runpp(net, numba=False, lightsim2grid=False)
    except (pp.LoadflowNotConverged, FloatingPointError):
        return False
    return bool(net.res_bus["vm_pu"].between(0.8, 1.2).all())
