"""Seeded random homes, and a plain scipy programme for each that shares no code with ours."""

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.optimize import linprog

from pypsa_prosumer.component.reading import read_fleet

AGG, INF = "ProsumerAggregator", np.inf
SERIES = """demand pv_p_max_pu import_tariff export_tariff import_p_nom export_p_nom export_p_max_pu
    battery_p_max_pu battery_p_min_pu battery_p_set state_of_charge_min_pu state_of_charge_max_pu
    """.split()  # noqa: SIM905
POWERS = """demand pv_p_nom battery_p_nom battery_e_nom import_p_nom export_p_nom battery_p_set
    state_of_charge_initial pv_p_nom_max battery_e_nom_max battery_e_nom_min""".split()  # noqa: SIM905
PRICES = """import_tariff export_tariff battery_marginal_cost pv_capital_cost battery_capital_cost
    """.split()  # noqa: SIM905


def random_home(rng, hours, *, sizing=False, charges=()):
    """Return one home's attributes. Round numbers make ties, and some homes are infeasible."""
    count = len(hours)

    def one(*options):
        return options[rng.integers(len(options))]

    def series(*options):
        return rng.choice(options, count).astype(float)

    def amounts(top):
        return one(rng.uniform(0, top, count), series(0, top / 2, top))

    tariff = one(
        np.full(count, 30.0), series(10, 30, 50), series(0, 0, 30), series(-20, -5, 0, 30, 50),
        rng.normal(25, 25, count),
    )  # fmt: skip
    size = one(0, 0.3, 2, 4, 4, 10, 1e3)
    home = {
        "demand": amounts(2),
        "pv_p_nom": one(0, 2, 4, 6),
        "pv_p_max_pu": amounts(1) * series(0, 1, 1),
        "pv_curtailable": one(True, True, True, False),
        "import_tariff": tariff,
        "export_tariff": np.minimum(tariff, one(0, 5, INF, series(-10, 0, 10, 30))),
        "import_p_nom": one(INF, INF, INF, 2.5, series(1.5, 3, INF)),
        "export_p_nom": one(0, 1, INF, INF, series(0, 2, INF)),
        "export_p_max_pu": one(INF, INF, INF, 0.3),
        "battery_e_nom": size,
        "battery_p_nom": one(0, 0.5, 1, 2, 2, 50),
        "battery_p_max_pu": one(1, 1, 1, series(0, 0.5, 1)),
        "battery_p_min_pu": -one(1, 1, 0.5, series(0, 0.5, 1)),
        "battery_p_set": one(*[np.nan] * 7, series(*[np.nan] * 9, 0)),
        "battery_grid_charging": one(True, True, True, False),
        "battery_marginal_cost": one(0, 0, 2, 15),
        "efficiency_store": one(1, 1, 0.95, 0.8),
        "efficiency_dispatch": one(1, 1, 0.95, 0.5),
        "standing_loss": one(0, 0, 0, 1e-4, 0.02, 0.3),
        "state_of_charge_min_pu": one(0, 0, 0, 0.2, series(0, 0, 0, 0.1)),
        "state_of_charge_max_pu": one(1, 1, 0.9, series(0.6, 1, 1)),
        "state_of_charge_initial": size * one(0, 0.25, 0.5),
        "cyclic_state_of_charge": one(True, False),
        "pv_p_nom_extendable": sizing and one(True, True, False),
        "battery_e_nom_extendable": sizing and one(True, True, False),
        "pv_capital_cost": hours.sum() * one(0, 1, 3, 6, 50),
        "battery_capital_cost": hours.sum() * one(0, 0.3, 1, 2.5, 50),
        "pv_p_nom_max": one(3, 20),
        "battery_e_nom_max": one(2e3, INF),
        "battery_e_nom_min": one(0, 0, 1),
        "battery_max_hours": one(1, 2, 4),
    }
    home["charges"] = [
        {
            "measure": measure,
            "flow": one("import", "import", "export", "net"),
            "window": one(np.ones(count), series(0, 1)),
            "threshold": one(0, 1, 1.5) * (1 if measure == "peak" else one(3, 10)),
            "price": one(5, 20, rng.uniform(0, 300 if measure == "peak" else 30)),
        }
        for measure in charges
        for _ in range(one(1, 1, 2))
    ]
    power, price = one(1, 1, 1e-6, 1e-3, 1e5), one(1, 1, 1e-4, 1e4)
    for charge in home["charges"]:
        charge["threshold"], charge["price"] = charge["threshold"] * power, charge["price"] * price
    home |= {k: home[k] * power for k in POWERS} | {k: home[k] * price for k in PRICES}
    return home | {k: np.broadcast_to(home[k], count).astype(float) for k in SERIES}


def feasible_homes(seed, count, hours, **kinds):
    """Return some random homes that have an optimum, and that optimum of each."""
    rng = np.random.default_rng(seed)
    drawn = (random_home(rng, hours, **kinds) for _ in range(count))
    solved = [(home, PlainProgramme(home, hours).solve()) for home in drawn]
    homes, optima = zip(*(pair for pair in solved if pair[1] is not None), strict=True)
    return list(homes), np.array(optima)


def fleet_of(homes, hours):
    return read_fleet(network_of(homes, hours), np.arange(len(hours)))


def cost_scale(f):
    """Return the bill for each home's typical power at all snapshots, to make errors relative."""
    tariff = np.maximum(abs(f.import_tariff), abs(f.export_tariff)) + abs(f.import_price).max(
        axis=0
    )
    return (f.hours * tariff).sum(axis=0) * f.power_scale


def network_of(homes, hours):
    """Return a network without generators. Its snapshots are undated, and charges are daily."""
    n = pypsa.Network(snapshots=range(len(hours)))
    n.snapshot_weightings = pd.Series(hours, n.snapshots)
    n.add("Bus", "town")
    names = pd.Index([f"home {k}" for k in range(len(homes))])
    given = {k: [home[k] for home in homes] for k in homes[0].keys() - {"charges"}}
    given |= {k: pd.DataFrame(np.array(given[k]).T, n.snapshots, names) for k in SERIES}
    n.add(AGG, names, bus="town", **given)
    charges = [
        c | {"aggregator": name} for name, h in zip(names, homes, strict=True) for c in h["charges"]
    ]
    if charges:
        names = pd.Index([f"charge {k}" for k in range(len(charges))])
        given = {k: [charge[k] for charge in charges] for k in charges[0]}
        given["window"] = pd.DataFrame(np.array(given["window"]).T, n.snapshots, names)
        n.add("ProsumerCharge", names, period="day", **given)
    return n


class PlainProgramme:
    """One home's problem, in units of its own power. `solve` returns None if it has no optimum."""

    NAMES = "p_import", "p_export", "pv_curtailment", "p_store", "p_dispatch", "state_of_charge"

    def __init__(self, home, hours):
        self.unit = home["pv_p_nom_max"] / 3
        h = home | {k: home[k] / self.unit for k in POWERS}
        count, w = len(hours), hours
        self.at = {v: k * count + np.arange(count) for k, v in enumerate(self.NAMES)}
        drawn, fed, spilt, store, dispatch, e = self.at.values()
        pv, size = (np.full(count, 6 * count + k) for k in range(2))
        self.cost = [*w * h["import_tariff"], *-w * h["export_tariff"], *np.zeros(2 * count)]
        self.cost += [*w * h["battery_marginal_cost"], *np.zeros(count)]
        self.upper = [*h["import_p_nom"], *h["export_p_nom"], *np.full(4 * count, INF)]
        self.lower = [0.0] * 6 * count
        self.rows = {"=": ([], []), "<=": ([], [])}

        cyclic, sized = h["cyclic_state_of_charge"], h["battery_e_nom_extendable"]
        initial = 0 if cyclic else h["state_of_charge_initial"]
        if h["pv_p_nom_extendable"]:
            self.variable(h["pv_capital_cost"], 0, h["pv_p_nom_max"])
        else:
            self.variable(0, h["pv_p_nom"], h["pv_p_nom"])
        if sized:
            least = max(h["battery_e_nom_min"], initial)
            self.variable(h["battery_capital_cost"], least, h["battery_e_nom_max"])
        else:
            self.variable(0, h["battery_e_nom"], h["battery_e_nom"])
        power = (
            1 / h["battery_max_hours"]
            if sized
            else h["battery_p_nom"] / (h["battery_e_nom"] or INF)
        )
        sun, first = h["pv_p_max_pu"], (np.arange(count) == 0) & (not cyclic)
        kept, floor = (1 - h["standing_loss"]) ** w, h["state_of_charge_min_pu"]

        meter = [(1, drawn), (-1, fed), (-1, spilt), (-1, store), (1, dispatch), (sun, pv)]
        self.add(meter, "=", h["demand"])
        energy = [
            (1, e),
            (-kept * ~first, np.roll(e, 1)),
            (-kept * first * floor * (initial == 0), size),
        ]
        energy += [(-w * h["efficiency_store"], store), (w / h["efficiency_dispatch"], dispatch)]
        self.add(energy, "=", kept * first * initial)
        self.add([(1, spilt), (-sun * h["pv_curtailable"], pv)])
        self.add([(1, e), (-h["state_of_charge_max_pu"], size)])
        self.add([(-1, e), (floor, size)])
        up, down = -h["battery_p_min_pu"] * power, h["battery_p_max_pu"] * power
        self.add([(1, store), (-up, size)])
        self.add([(1, dispatch), (-down, size)])
        self.add([(down, store), (up, dispatch), (-up * down, size)])
        capped, fixed = np.isfinite(h["export_p_max_pu"]), ~np.isnan(h["battery_p_set"])
        self.add([(capped, fed), (-np.where(capped, h["export_p_max_pu"], 0), pv)])
        self.add([(fixed, store), (fixed, dispatch)])  # the only set point drawn is 0
        if not h["battery_grid_charging"]:
            self.add([(1, store), (1, spilt), (-sun, pv)])

        day = (np.cumsum(w) - w + 1e-9) // 24
        for charge in h["charges"]:
            signs = {"import": (1, 0), "export": (0, 1), "net": (1, -1)}[charge["flow"]]
            for d in np.unique(day):
                inside, threshold = charge["window"] * (day == d), charge["threshold"] / self.unit
                excess = np.full(count, self.variable(charge["price"], 0, INF))
                if charge["measure"] == "peak":
                    flow = [(signs[0] * inside, drawn), (signs[1] * inside, fed)]
                    self.add([*flow, (-inside, excess)], "<=", threshold)
                else:
                    flow = [(signs[0] * inside * w, drawn), (signs[1] * inside * w, fed)]
                    allowed = threshold * w[day == d].sum() / 24
                    self.add([*flow, (-1 / count, excess)], "<=", allowed, summed=True)

    def variable(self, cost, lower, upper):
        self.cost.append(cost), self.lower.append(lower), self.upper.append(upper)
        return len(self.cost) - 1

    def add(self, terms, sense="<=", rhs=0.0, summed=False):
        entries, limits = self.rows[sense]
        count = len(terms[0][1])
        rows = len(limits) + np.arange(count) * (not summed)
        entries += [(np.broadcast_to(value, count), rows, column) for value, column in terms]
        limits += [rhs] if summed else list(np.broadcast_to(rhs, count))

    def costs(self, **by_name):
        cost = np.zeros(len(self.cost))
        for name, values in by_name.items():
            cost[self.at[name]] = values
        return cost

    def solve(self, cost=None, cap=None):
        """Return the least own cost, or the least `cost` with the own cost at most `cap`."""
        own = np.array(self.cost)
        cost = own if cost is None else cost
        system = {}
        for key, (entries, limits) in zip(("eq", "ub"), self.rows.values(), strict=True):
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            matrix = sparse.csr_array(
                (values.astype(float), (rows, columns)), (len(limits), len(own))
            )
            system |= {f"A_{key}": matrix, f"b_{key}": limits}
        if cap is not None and np.isfinite(cap):
            scale = abs(own).max() or 1
            system["A_ub"] = sparse.vstack([system["A_ub"], sparse.csr_array(own[None] / scale)])
            system["b_ub"] = [*system["b_ub"], cap / self.unit / scale]
        scale = abs(cost).max() or 1
        tight = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
        bounds = np.column_stack([self.lower, self.upper])
        found = linprog(cost / scale, **system, bounds=bounds, options=tight)
        self.x = found.x * self.unit if found.status == 0 else None
        return found.fun * scale * self.unit if found.status == 0 else None

    def violation(self, x, sizes):
        """Return by how much a schedule breaks the rows and bounds, charges apart."""
        point = np.r_[*(x[v] for v in self.NAMES), sizes] / self.unit
        point = np.r_[point, np.full(len(self.cost) - len(point), 1e9)]
        worst = [np.max(self.lower - point), np.max(point - self.upper)]
        for sense, (entries, limits) in self.rows.items():
            left = sum(np.bincount(r, v * point[c], len(limits)) for v, r, c in entries) - limits
            worst.append(np.max(abs(left) if sense == "=" else left))
        return max(worst)
