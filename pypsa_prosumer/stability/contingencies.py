"""Single outages: their names, which would split an island, and how each changes the equations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pypsa_prosumer.ac.island import Admittance, Island, PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import GENERATION, Array, Grid, OperatingPoints, islands_of
from pypsa_prosumer.errors import InputError

Choice = str | Iterable[Any] | None
_BRANCHES, _GENERATORS = ("line", "trafo", "trafo3w"), ("gen", "sgen")
_GROUPS = {"n-1": _BRANCHES, "generators": _GENERATORS, "all": _BRANCHES + _GENERATORS}


class Contingencies:
    """The chosen outages. Results are arrays in the order of `names`."""

    def __init__(
        self,
        points: OperatingPoints,
        islands: list[Island],
        choice: Choice,
        min_kv: float | None = None,
        exclude: Iterable[Any] = (),
        grow: str = "demand",
    ) -> None:
        elements, injections = points.grid.elements, points.injections
        columns = ["table", "key", "name"]
        table = pd.concat([elements[columns], injections[columns]], ignore_index=True)
        available = np.concatenate(
            [
                np.isin(np.arange(len(elements)), points.grid.element),
                injections["role"] == GENERATION,
            ]
        )
        # The PV of many roofs does not fail as one unit, unless the user names it.
        table["in_groups"] = np.append(np.ones(len(elements), bool), ~points.behind_meter(grow))
        table = table[available]
        table = table.assign(label=_labels(table))
        rows = _chosen(table, choice)
        rows = rows[~rows.isin(_named(table, exclude, "exclude"))]
        if min_kv is not None:
            low = np.flatnonzero(_levels(points.grid) < min_kv * (1 - 1e-9))
            if len(rows) and rows.isin(low).all():
                raise InputError(
                    f"min_kv is {min_kv!r}, which leaves no outage to try. Give a lower voltage "
                    "in kV, or contingencies=None."
                )
            rows = rows[~rows.isin(low)]
        chosen = table.loc[rows]
        self.element_names = table["label"].reindex(range(len(elements))).tolist()
        self.names = pd.Index(chosen["label"], name="outage")
        source = chosen.index.to_numpy()
        self.islands = [IslandOutages(island, source, len(elements)) for island in islands]
        split = np.concatenate([part.splitting for part in self.islands])
        self.islanding: list[str] = list(self.names[np.sort(split)])


def _levels(grid: Grid) -> Array:
    """Return each element's voltage level: of a transformer, that of its second winding."""
    kv = np.zeros(len(grid.shunt))
    kv[grid.buses["node"]] = grid.buses["v_nom"]
    used = grid.element >= 0
    ends = pd.DataFrame(
        {"element": grid.element[used].repeat(2), "kv": kv[grid.ends[used].ravel()]}
    )
    highest = ends[ends["kv"] > 0].sort_values("kv").groupby("element").tail(2)
    levels = highest.groupby("element")["kv"].min()
    return levels.reindex(range(len(grid.elements))).to_numpy()


def _labels(table: pd.DataFrame) -> pd.Series:
    """Return each element's name if that is unique, and otherwise its table and index."""
    name = table["name"].astype(object).where(table["name"].notna(), "").map(str)
    clear = (name != "") & ~name.duplicated(keep=False)
    return name.where(clear, table["table"].map(str) + " " + table["key"].map(str))


def _chosen(table: pd.DataFrame, choice: Choice) -> pd.Index:
    if choice is None:
        return table.index[:0]
    if isinstance(choice, str) and choice.lower() in _GROUPS:
        return table.index[table["table"].isin(_GROUPS[choice.lower()]) & table["in_groups"]]
    if isinstance(choice, str) or not isinstance(choice, Iterable):
        raise InputError(
            f"contingencies is {choice!r}. Give None, 'n-1', 'generators', 'all' or a list."
        )
    return _named(table, choice, "contingencies")


def _named(table: pd.DataFrame, choice: Iterable[Any], option: str) -> pd.Index:
    names = [tuple(name) if isinstance(name, list) else name for name in choice]
    if not names:
        return table.index[:0]
    rows: dict[Any, int] = dict(zip(table["label"], table.index, strict=True))
    for row, kind, key in zip(table.index, table["table"], table["key"], strict=True):
        rows |= {(kind, key): row, f"{kind} {key}": rows.get(f"{kind} {key}", row)}
    for name in names:
        if name not in rows:
            raise InputError(
                f"{option} names {name!r}, which is not the name of exactly one branch or "
                f"generator in service. Give a name such as {table['label'].iloc[0]!r}, or a pair "
                f"such as {(table['table'].iloc[0], table['key'].tolist()[0])!r}."
            )
    return pd.Index([rows[name] for name in names], dtype=int).unique()


class IslandOutages:
    """The outages on one island.

    `source` numbers what goes out in each: first the grid's `elements`, and then its injections.
    """

    def __init__(self, island: Island, source: Array, elements: int) -> None:
        self.island = island
        grid = island.grid
        outage_of = np.full(elements + 1, -1)
        outage_of[source[source < elements]] = np.flatnonzero(source < elements)
        outage = outage_of[grid.element[island.branches]]
        is_bus = island.has_bus
        circuits = np.append(grid.elements["circuits"], 1.0)[grid.element[island.branches]]
        self.splitting = _splitting(island.ends, np.where(circuits > 1, -1, outage), is_bus)
        outage[np.isin(outage, self.splitting)] = -1
        self.branch_outages = np.unique(outage[outage >= 0])

        # A branch that keeps some of its circuits keeps its rating for each of them.
        element = source[self.branch_outages]
        self._element = np.where(grid.elements["circuits"].to_numpy()[element] > 1, -1, element)

        # A node without a bus keeps its row. It then follows its neighbours and affects nothing.
        branch, corner = np.nonzero((outage >= 0)[:, None] & is_bus[island.ends[:, [0, 0, 1, 1]]])
        entries = len(island.sparsity.row)
        keys, change = np.unique(
            outage[branch] * entries + island.sparsity.entries[branch, corner], return_inverse=True
        )
        self._share = sparse.csr_array(
            (1 / circuits[branch], (change, 4 * branch + corner)),
            shape=(len(keys), 4 * len(outage)),
        )
        owner, self.position = np.divmod(keys, entries)
        self.owner = np.searchsorted(self.branch_outages, owner)
        self._start = np.searchsorted(self.owner, np.arange(len(self.branch_outages) + 1))
        self._rows = island.sparsity.row[self.position]
        self._last: tuple[Admittance, Array, Array] | None = None

        self.generator_outages = np.flatnonzero(np.isin(source - elements, island.injections))
        self.generators = source[self.generator_outages] - elements
        self._place = island.injection_place[np.searchsorted(island.injections, self.generators)]
        self.numbers = np.concatenate([self.branch_outages, self.generator_outages])

    def build(self, flow: PowerFlow, units: Array) -> tuple[a.Outages, Array]:
        """Return the outages for the kernel, and for each the first that is identical to it.

        That is -1 for a generator which is not running, or which is itself the single slack.
        `units` is the injection of each row of the system's units.
        """
        last = self._last
        if last is None or last[0] is not flow.admittance:
            last = self._last = (flow.admittance, *self._branch_changes(flow.admittance))
        _, y, twin = last
        branches, generators = len(self.branch_outages), len(self.generators)
        if len(flow.system.ratings):  # Of two equal lines, each overloads the other.
            twin = np.arange(branches)
        rows = np.zeros((branches + generators, flow.system.bus.shape[1]))
        unit, unit_rows = np.full(len(rows), -1), np.zeros((len(rows), a.UNIT_COLUMNS))
        if generators:
            rows[branches:], counts = self._generator_rows(flow)
            twin = np.concatenate([twin, np.where(counts, branches + np.arange(generators), -1)])
        if generators and len(units):
            unit[branches:] = pd.Index(units).get_indexer(self.generators)
            unit_rows[branches:] = self._unit_rows(flow, unit[branches:], rows[branches:])
        outages = a.Outages(
            start=np.concatenate([self._start, np.full(generators, len(y))]),
            position=self.position,
            owner=self._rows,
            y=y.copy(),
            element=np.concatenate([self._element, np.full(generators, -1)]),
            bus=np.concatenate([np.full(branches, -1), self._place]),
            row=rows,
            unit=unit,
            unit_row=unit_rows,
        )
        return outages, twin

    def _branch_changes(self, admittance: Admittance) -> tuple[Array, Array]:
        y = admittance.y[self.position] - self._share @ admittance.branches.ravel()
        first: dict[bytes, int] = {}
        spans = zip(self._start[:-1], self._start[1:], strict=True)
        keys = [self.position[i:j].tobytes() + y[i:j].tobytes() for i, j in spans]
        return y, np.array([first.setdefault(key, k) for k, key in enumerate(keys)], int)

    def lost_share(self, flow: PowerFlow) -> Array:
        """Return the share of each generator that its outage takes: one running unit."""
        return 1 / np.maximum(flow.points.units[flow.t, self.generators], 1.0)

    def _unit_rows(self, flow: PowerFlow, unit: Array, bus_rows: Array) -> Array:
        rows, kept = flow.system.units[unit], 1 - self.lost_share(flow)
        rows[:, a.ROOM] = np.where(kept > 0, rows[:, a.ROOM], 0.0) * kept
        rows[:, a.GROWTH] *= kept
        rows[:, a.SHARE] *= np.maximum(kept, 1e-15)  # Some unit must be the last.
        rows[:, a.PART] += bus_rows[:, a.WEIGHT] - flow.system.bus[self._place, a.WEIGHT]
        return rows

    def _generator_rows(self, flow: PowerFlow) -> tuple[Array, Array]:
        """Take one running unit of each generator out of its bus's row."""
        g, at, points, t = self.generators, self._place, flow.points, flow.t
        share = self.lost_share(flow)
        rows = flow.system.bus[at]
        for column, values in flow.parts.items():
            rows[:, column] -= share * values[g] / self.island.grid.base_mva
        if flow.distributed_slack:
            left = flow.system.bus[:, a.WEIGHT].sum() - share * points.weight[t, g]
            rows[:, a.WEIGHT] -= np.where(left > 1e-9, share * points.weight[t, g], 0.0)
        for column, limit, sign in ((a.Q_MIN, flow.q_min, -1), (a.Q_MAX, flow.q_max, 1)):
            open_ended = np.isinf(limit)
            finite = np.where(open_ended, 0.0, limit)
            unlimited = self.island.total(open_ended)[at] > (open_ended[g] & (share == 1))
            unlimited |= np.isin(at, flow.unlimited)
            remaining = (self.island.total(finite)[at] - share * finite[g]).round(12)
            rows[:, column] = np.where(unlimited, sign * np.inf, remaining)
        running = (np.abs(points.p[t, g]) > 1e-6) | points.controls[t, g]
        return rows, running & (flow.distributed_slack | (rows[:, a.PINNED] == 0))


def _splitting(ends: Array, outage: Array, is_bus: Array) -> Array:
    """Return the outages after which the buses of an island are no longer all connected."""
    if not (outage >= 0).any():
        return outage[:0]
    simple = is_bus[ends].all(axis=1)
    found = set(outage[(outage >= 0) & simple & _bridges(len(is_bus), ends)])
    for k in np.unique(outage[(outage >= 0) & ~simple]):
        if np.ptp(islands_of(len(is_bus), ends[outage != k])[is_bus]):
            found.add(k)
    return np.array(sorted(found), int)


def _bridges(nodes: int, ends: Array) -> Array:
    """Return which branches of a connected graph are the only way between their ends."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(nodes, nodes))
    order, parent = depth_first_order(graph + graph.T, 0)
    # In a depth-first tree, every branch leads from a node to one of its ancestors.
    upper, lower = order[np.sort(np.argsort(order)[ends], axis=1)].T
    leaving = np.bincount(lower, minlength=nodes) - np.bincount(upper, minlength=nodes)
    for node in order[:0:-1].tolist():
        leaving[parent[node]] += leaving[node]
    return (parent[lower] == upper) & (leaving[lower] == 1)
