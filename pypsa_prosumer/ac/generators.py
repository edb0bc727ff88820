"""The output, running capacity and voltage control of a PyPSA network's generators."""

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.behind_meter import is_marked, is_rooftop_pv
from pypsa_prosumer.ac.capability import Capability, reactive_range
from pypsa_prosumer.ac.dispatch import ZERO, NetworkResults, Part
from pypsa_prosumer.ac.points import GENERATION, LOAD, Array
from pypsa_prosumer.component.carriers import is_shedding, is_wind_or_solar
from pypsa_prosumer.errors import Problem


def read_generators(d: NetworkResults, island: Array, capability: Capability) -> Part:
    """Return the generators' injections. The array `slack` marks each island's slack generator."""
    table = d.attached("Generator")
    names, sign = table.index, table["sign"].to_numpy(float)
    d.found.flag(
        "Generator",
        "control",
        table["active"] & ~table["control"].isin(["PQ", "PV", "Slack", ""]),
        "has a control other than 'PQ', 'PV' or 'Slack'",
        "Choose one of them.",
    )
    carrier = table["carrier"].astype(str)
    listed, arrays = d.part(
        "Generator",
        table,
        np.where(is_shedding(carrier) | (sign < 0), LOAD, GENERATION),
        _output(d, table) * sign,
        d.series("Generator", "q_set", names) * sign,
    )
    p, plant = arrays["p"], (listed["role"] == GENERATION).to_numpy()

    expanded = table["p_nom_extendable"].to_numpy() & bool((table["p_nom_opt"] > 0).any())
    p_nom = np.where(expanded, table["p_nom_opt"], table["p_nom"]) * np.abs(sign)
    status = _status(d, table, p_nom, p)
    running = (status > ZERO) & table["active"].to_numpy() & ~(expanded & (p_nom < ZERO))
    p = np.where(running, p, 0.0)  # A solver leaves traces of output on a stopped unit.
    rated = (p_nom > 0) & (p_nom < np.inf)
    capacity = np.where(rated, p_nom, 1.0) * np.where(running, status, 1.0)
    p_max_pu = d.series("Generator", "p_max_pu", names)
    available = np.where(rated | (p_max_pu == 0), np.fmax(capacity * p_max_pu, p), np.inf)

    wants_control = table["control"].isin(["PV", "Slack"]).to_numpy()
    v_nom = d.n.c.buses.static["v_nom"].loc[table["bus"]].to_numpy(float)
    rooftop = plant & (is_marked(table) | is_rooftop_pv(carrier, v_nom))
    slack = _choose_slack(table, island, running & plant, wants_control, np.where(rooftop, -1.0, p))
    controls = (running & wants_control) | slack
    per_unit = reactive_range(d.n, carrier, p / capacity, capability)
    low, high = _reactive_limits(d, names, per_unit, controls, rated)
    units = np.nan_to_num(d.series("Generator", "units", names), nan=1.0)
    listed["wants_control"], listed["carrier"] = wants_control, carrier
    listed["behind_meter"] = rooftop
    return listed, {
        "p": p,
        "pv": p * rooftop,
        "q": np.where(controls | ~running, 0.0, arrays["q"]),
        "controls": controls,
        "q_min": np.where(running, low * capacity, 0.0),
        "q_max": np.where(running, high * capacity, 0.0),
        "p_max": np.where(running, np.where(plant, available, np.inf), 0.0),
        "weight": _weights(np.where(plant & ~rooftop, p, 0.0), carrier, island[table["node"]]),
        "units": np.where(running, np.maximum(units * status, 1.0), 0.0),
        "slack": slack,
    }


def _output(d: NetworkResults, table: pd.DataFrame) -> Array:
    """Return the generators' output.

    An unsolved snapshot of a market model is refused, since its slack would supply all the load.
    """
    p_set = d.series("Generator", "p_set", table.index)
    bids = table["active"] & ((table["marginal_cost"] != 0) | table["committable"])
    missing = ~d.solved & ~np.nan_to_num(p_set).any(axis=1)
    if d.needs_dispatch and missing.any() and bids.sum() > 1:
        cause = f"Snapshot {d.n.snapshots[d.rows[missing.argmax()]]} has no dispatch."
        remedy = "Solve the network for it, choose other snapshots, or give the generators a p_set."
        d.found.append(Problem("Generator", None, "p", cause, remedy))
    p = d.result("Generator", "p", table.index, p_set)
    p = np.where(d.diverged[:, None] & ~np.isnan(p_set), p_set, p)

    # `pf` moves the slack off its set-point, and with a distributed slack all others in step.
    ratio = np.divide(p, p_set, np.ones(p.shape), where=p_set != 0)
    explained = np.zeros(p.shape, bool)
    for k in np.flatnonzero(table["control"] == "Slack"):
        explained |= np.isclose(ratio, ratio[:, [k]], equal_nan=True)
    d.compare_with_set_point("Generator", table, np.where(explained, p_set, p), p_set)
    return p


def _status(d: NetworkResults, table: pd.DataFrame, p_nom: Array, p: Array) -> Array:
    """Return the share of each generator that is running. Files leave out a status of 1."""
    names = table.index
    status = d.result("Generator", "status", names, np.array(np.nan))
    module = table["p_nom_mod"].to_numpy(float) * table["sign"].abs().to_numpy()
    modular = (module > 0) & (p_nom > 0)
    if d.n.is_solved:
        status[np.ix_(d.solved, modular & ~names.isin(d.n.c.generators.dynamic["status"]))] = 1.0
    status = status * np.divide(module, p_nom, np.ones(len(table)), where=modular)
    known = table["committable"].to_numpy() & ~np.isnan(status)
    status = np.where(known & ((status > ZERO) | (np.abs(p) < 1e-3)), status, 1.0)
    if "maintenance" in d.n.c.generators.dynamic:
        out = d.result("Generator", "maintenance", names, np.array(0.0))
        status = status * (1 - out * (table["maintenance_pu"] * table["maintainable"]).to_numpy())
    return status


def _reactive_limits(
    d: NetworkResults, names: pd.Index, curves: tuple[Array, Array], controls: Array, rated: Array
) -> list[Array]:
    """Return the least and the most reactive power, per unit of the running capacity."""
    limits = []
    for attr, curve, sign in zip(("q_min_pu", "q_max_pu"), curves, (-1, 1), strict=True):
        given = d.series("Generator", attr, names)
        bad = controls & ~rated & np.isfinite(given)
        fault = f"has a {attr} but no finite p_nom above 0 to apply it to"
        d.check("Generator", attr, names, bad, fault, "Give its p_nom.")
        limits.append(np.where(rated, np.where(np.isnan(given), curve, given), sign * np.inf))
    crossed, fault = controls & (limits[0] > limits[1]), "has a q_min_pu above its q_max_pu {}"
    d.check("Generator", "q_min_pu", names, crossed, fault, "Correct one of them.")
    return limits


def _weights(p: Array, carrier: pd.Series, island: Array) -> Array:
    """Return the weights by which generators share the losses, which are their outputs.

    Wind and solar have no headroom, so they share the losses only if nothing else runs.
    """
    weight, variable = np.where(p > ZERO, p, 0.0), is_wind_or_solar(carrier)
    firm = weight * ~variable
    for k in np.unique(island):
        here = island == k
        weight[np.ix_(firm[:, here].any(axis=1), here & variable)] = 0.0
    return weight


def _choose_slack(
    table: pd.DataFrame, island: Array, running: Array, wants_control: Array, p: Array
) -> Array:
    """Return a mask of each island's slack: PyPSA's if it runs, or else the largest by output."""
    slack = np.zeros(p.shape, bool)
    rank = np.where(wants_control & (p > ZERO), np.abs(p).max(initial=0.0) + p, p)
    where, marked = island[table["node"]], (table["control"] == "Slack").to_numpy()
    for k in np.unique(where):
        here = np.flatnonzero((where == k) & table["active"].to_numpy())
        if len(here):
            rank[:, here[marked[here].argmax()]] = np.inf
            best = here[np.where(running, rank, -np.inf)[:, here].argmax(axis=1)]
            slack[np.arange(len(p)), best] = True
    return slack & running
