"""Hand the homes of a fleet to the compiled solver, which is loaded when it is first needed."""

from typing import NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.lower_level import SCHEDULE
from pypsa_prosumer.bilevel.solvers.layout import HOME, HomeTables, PeakLimits, ResultTables
from pypsa_prosumer.component.arrays import Array, Arrays, by_cell
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.parts import needs_programme

SOLVERS = ("auto", "compiled", "highs")
# HiGHS solves this many snapshots of single homes in the time that loading numba takes.
_WORTH_LOADING = 10_000
# A cyclic store that takes so many snapshots to fill has long lists and needs many passes.
_SEASONAL_SNAPSHOTS = 500
# The weight of an objective that only breaks ties, relative to the one that comes first.
TIE_WEIGHT = 1e-8


class OperatorPrices(NamedTuple):
    """The operator's cost of 1 MW of each flow, as tables of snapshots by aggregators."""

    p_import: Array
    p_export: Array  # what the operator gains
    pv_curtailment: Array


def use_compiled(solver: str, cells: int) -> bool:
    """Return whether to use the compiled solver for so many snapshots times homes."""
    if solver not in SOLVERS:
        raise InputError(f"solver is {solver!r}, but must be 'auto', 'compiled' or 'highs'.")
    return solver == "compiled" or (solver == "auto" and cells >= _WORTH_LOADING)


def ever(condition: Array) -> Array:
    """Return for each column of a table whether a condition holds at some snapshot."""
    return np.array(condition.any(axis=0) if condition.strides[0] else condition[0])


def only_store(f: Fleet) -> Array:
    """Return the column of each aggregator's one store, or -1 if it has several."""
    s, count = f.storage, len(f.names)
    has_battery = ever(by_cell(lambda e: e > 0, s.e_nom[:, f.batteries]))
    has_battery |= f.choices["battery_e_nom"].open
    store = np.arange(count)
    store[s.owner[count:]] = np.arange(count, len(s.owner))
    return np.where(np.bincount(s.owner[count:], minlength=count) + has_battery > 1, -1, store)


def covers(f: Fleet) -> Array:
    """Return for each aggregator whether the compiled solver takes its devices."""
    store, s = only_store(f), f.storage
    covered = (store >= 0) & (f.grid_charging[0] | f.curtailable[0])
    covered &= ~ever(by_cell(lambda kept: kept < 1e-6, s.kept))[store]
    if len(f.snapshots) > _SEASONAL_SNAPSHOTS:
        moved = by_cell(np.multiply, s.hours, s.p_nom).max(axis=0)
        covered &= ~(s.cyclic[0] & (s.e_nom[0] > _SEASONAL_SNAPSHOTS * moved) & (moved > 0))[store]
    return covered & ~needs_programme(f)


def covers_sizing(f: Fleet) -> Array:
    """Return for each aggregator whether the compiled solver can choose its sizes."""
    is_set = ever(by_cell(lambda p: ~np.isnan(p), f.storage.p_set))[only_store(f)]
    return covers(f) & ~is_set & (f.names.nlevels == 1) & (len(f.periods()) == 1)


def covers_multipliers(f: Fleet) -> Array:
    """Return for each covered aggregator whether the compiled solver gives its multipliers too."""
    return f.grid_charging[0] | ~f.has_charges


class CompiledHomes:
    """The homes of one investment period, as the compiled solver takes them.

    Between solves, callers may change the sizes and weights in `homes`, and `peaks.limit`.
    """

    def __init__(self, f: Fleet) -> None:
        self.fleet, s, store = f, f.storage, only_store(f)
        self.homes = homes = np.zeros(len(f.names), HOME)
        homes["column"], homes["store"], homes["own_weight"] = np.arange(len(homes)), store, 1.0
        for name in ("pv_p_nom", "max_hours", "curtailable"):
            homes[name] = getattr(f, name)[0]
        for name in ("e_nom", "p_nom", "e_before", "cyclic"):
            homes[name] = getattr(s, name)[0, store]
        homes["e_needed"], homes["e_allowed"] = s.e_needed[-1, store], s.e_allowed[-1, store]
        homes["wear"] = s.marginal_cost[0, store]
        homes["grid_charging"] = f.grid_charging[0] | (store >= len(homes))

        free = np.broadcast_to(0.0, f.hours.shape)
        tables = {"import_tariff": f.import_price}
        tables |= dict.fromkeys(("import_price", "export_price", "curtailment_price"), free)
        for name in HomeTables._fields:
            if name not in tables:
                tables[name] = getattr(f if hasattr(f, name) else s, name)
        self.tables = HomeTables(**{name: _by_column(table) for name, table in tables.items()})

        c = f.charges
        peaked = np.flatnonzero(c.is_peak)
        self.peak_charges = peaked = peaked[np.argsort(c.owner[peaked], kind="stable")]
        edges = np.searchsorted(c.owner[peaked], np.arange(len(homes) + 1))
        homes["first_peak"], homes["last_peak"] = edges[:-1], edges[1:]
        self.peaks = PeakLimits(
            np.where(c.window[:, peaked] > 0, c.items.of[:, peaked], -1).astype(np.int64),
            np.where(c.of_import[peaked] > 0, 1.0, -1.0),
            np.array(c.allowance, float),
            # Raising the limit is cheaper than this penalty, so the best limit is never exceeded.
            2.0 * c.price[c.items.charge],
        )
        self.reached = np.zeros(len(c.allowance), bool)

    def set_reached(self, reached: Array) -> None:
        """Add the price of each energy charge to the tariffs, in the billed items that reach it."""
        f, c = self.fleet, self.fleet.charges
        added = reached[c.items.of] * c.window * c.price
        tariffs = {}
        for name, tariff, sign in (
            ("import_tariff", f.import_price, c.of_import),
            ("export_tariff", f.export_tariff, -c.of_export),
        ):
            total = np.array(tariff, order="F")
            np.add.at(total.T, c.owner, (sign * added).T)
            tariffs[name] = _by_column(total)
        self.reached, self.tables = reached, self.tables._replace(**tariffs)

    def new_results(self, *, values: bool = False) -> ResultTables:
        """Return tables for `solve` to fill, with room for multipliers if `values` is set."""
        count, shape = len(self.fleet.snapshots), self.fleet.hours.shape
        schedule = (np.zeros(shape, order="F") for _ in SCHEDULE)
        more = (np.zeros(shape if values else (count, 0), order="F") for _ in range(2))
        return ResultTables(*schedule, *more)

    def solve(
        self,
        results: ResultTables,
        which: Array | slice = slice(None),
        *,
        prices: OperatorPrices | None = None,
        segment: Array | None = None,
        cuts: Array | None = None,
    ) -> None:
        """Solve some homes into `results`, and set their status and costs in `homes`."""
        from pypsa_prosumer.bilevel.solvers.kernel.homes import solve_homes

        tables, homes = self.tables, self.homes[which]
        if prices is not None:
            names = "import_price", "export_price", "curtailment_price"
            given = (_by_column(np.broadcast_to(table, tables.hours.shape)) for table in prices)
            tables = tables._replace(**dict(zip(names, given, strict=True)))
        if segment is None or cuts is None:
            segment, cuts = np.empty(0, np.int64), np.empty((0, 0, 0))
        solve_homes(tables, self.peaks, homes, results, segment, cuts)
        self.homes[which] = homes

    def schedule(self, results: ResultTables) -> Arrays:
        """Return results as the arrays of `SCHEDULE`, in which each store has its own column."""
        x = {v: getattr(results, v) for v in SCHEDULE}
        return x | {v: self._by_store(x[v]) for v in OF_STORES}

    def _by_store(self, by_home: Array) -> Array:
        if not len(self.fleet.store_names):
            return by_home
        table = np.zeros(self.fleet.storage.hours.shape, order="F")
        table[:, self.homes["store"]] = by_home
        return table

    def balance_values(self, results: ResultTables) -> tuple[Array, Array]:
        """Return the cost of 1 MW more demand by home, and the value of 1 MWh by store."""
        f, power = self.fleet, results.power_value
        if not f.grid_charging[0].all():  # There the solver has a limit on import of its own.
            unlimited = ~self.homes["grid_charging"] & (f.import_max > f.demand)
            power = np.where(unlimited, np.minimum(power, f.billed_hours * f.import_price), power)
        return power, self._by_store(results.energy_value)

    def multipliers(self, results: ResultTables) -> Arrays:
        """Return the tables of `MULTIPLIERS` for a solve of the homes' own objective."""
        f, s = self.fleet, self.fleet.storage.take(columns=self.fleet.batteries)
        power, energy = self.balance_values(results)
        later = np.roll(s.kept * energy[:, f.batteries], -1, axis=0) * f.hours / f.billed_hours
        later[-1] *= s.cyclic[0]
        power, energy = power / f.billed_hours, energy[:, f.batteries] * f.hours / f.billed_hours
        reduced = {
            "p_import": f.import_price - power,
            "p_export": power - f.export_tariff,
            "pv_curtailment": power,
            "p_store": power - s.efficiency_store * energy,
            "p_dispatch": s.marginal_cost + energy / s.efficiency_dispatch - power,
            "state_of_charge": energy - later,
        }
        found = {"lambda_power": -power, "lambda_energy": energy}
        for v, cost in reduced.items():
            cost = np.where(abs(cost) > 1e-9 * self.homes["tariff_scale"], cost, 0.0)
            found[f"mu_{v}_lower"], found[f"mu_{v}_upper"] = (
                np.maximum(cost, 0),
                np.maximum(-cost, 0),
            )
        return {name: np.where(f.active, table, np.nan) for name, table in found.items()}

    def mean_tariff(self) -> Array:
        """Return each home's typical cost of 1 MW for one snapshot, which is above 0."""
        t = self.tables
        tariff = np.maximum(abs(t.import_tariff), abs(t.export_tariff)) + self.homes["wear"]
        mean = (t.billed_hours * tariff).mean(axis=0)
        return np.where(mean > 0, mean, 1.0)


def _by_column(table: Array) -> Array:
    """Return a table of floats in which each home's snapshots are next to each other."""
    if table.dtype != float or table.strides[0] > table.itemsize:
        table = np.asfortranarray(table, float)
    table = table.view()
    table.flags.writeable = False
    return table
