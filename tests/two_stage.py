"""The bi-level problem as two plain scipy programmes. It shares nothing with the package.

A home is a dict of an aggregator's attributes, with a list of such dicts under "stores" and
another under "charges". Unlike the package, this has inequality rows throughout, and a binary for
the meter's direction. Snapshots that cross the end of January make two days and two months.
"""

import numpy as np
import pandas as pd
import pypsa
from scipy.optimize import Bounds, LinearConstraint, milp

SYSTEM = [(30.0, 10.0), (25.0, 47.0), (5000.0, 130.0)]  # p_nom, marginal cost
LEAST = "state_of_charge_min_pu"
DUMP = 400.0  # the cost of each MWh that the system cannot use


class Programme:
    def __init__(self):
        self.bounds, self.rows, self.whole = [], [], []

    def variable(self, lower=0.0, upper=np.inf, whole=False):
        self.bounds.append((lower, upper))
        self.whole.append(whole)
        return len(self.bounds) - 1

    def row(self, terms, lower=-np.inf, upper=np.inf):
        self.rows.append((terms, lower, upper))

    def dense(self, terms):
        row = np.zeros(len(self.bounds))
        for coefficient, variable in terms:
            row[variable] += coefficient
        return row

    def least(self, cost):
        """The least cost, or None if there is none."""
        terms, lower, upper = zip(*self.rows, strict=True)
        found = milp(
            self.dense(cost),
            constraints=LinearConstraint([self.dense(t) for t in terms], lower, upper),
            bounds=Bounds(*np.transpose(self.bounds)),
            integrality=self.whole,
            options={"mip_rel_gap": 0},
        )
        return found.fun if found.status == 0 else None


def at(asset, attr, t, default):
    value = asset.get(attr, default)
    return value[t] if np.ndim(value) else value


def add_store(lp, s, w, power, energy, floor):
    """`power` is a factor and a variable, and `energy` a variable. Return the net charging."""
    e = [lp.variable() for _ in w]
    drawn = []
    for t, hours in enumerate(w):
        charge, discharge = lp.variable(), lp.variable()
        lp.row([(1, charge), (at(s, "p_min_pu", t, -1) * power[0], power[1])], upper=0)
        lp.row([(1, discharge), (-at(s, "p_max_pu", t, 0) * power[0], power[1])], upper=0)
        lp.row([(1, e[t]), (-at(s, "state_of_charge_max_pu", t, 1), energy)], upper=0)
        into, out = -at(s, "p_min_pu", t, -1), at(s, "p_max_pu", t, 0)
        if into and out:
            lp.row([(1 / into, charge), (1 / out, discharge), (-power[0], power[1])], upper=0)
        if not np.isnan(fixed := at(s, "battery_p_set", t, np.nan)):
            lp.row([(1, discharge)], max(fixed, 0), max(fixed, 0))
            lp.row([(1, charge)], max(-fixed, 0), max(-fixed, 0))
        lp.row([(1, e[t]), (-at(s, "state_of_charge_min_pu", t, 0), energy)], lower=0)
        kept = (1 - s.get("standing_loss", 0)) ** hours
        terms = [(1, e[t]), (-hours * at(s, "efficiency_store", t, 1), charge)]
        terms += [(hours / s.get("efficiency_dispatch", 1), discharge)]
        known = -hours * at(s, "outflow", t, 0)
        if t or s.get("cyclic_state_of_charge"):
            terms.append((-kept, e[t - 1]))
        elif s.get("state_of_charge_initial", 0):
            known += kept * s["state_of_charge_initial"]
        else:
            terms.append((-kept * floor, energy))
        lp.row(terms, known, known)
        drawn.append([(1, charge), (-1, discharge)])
    return drawn


def add_home(lp, a, w, months, billed):
    """Return the terms of the home's objective, of its exchange and of its PV output."""
    cost, sizes = [], {}
    for size, price in (("pv_p_nom", "pv"), ("battery_e_nom", "battery")):
        if a.get(f"{size}_extendable"):
            sizes[size] = lp.variable(a.get(f"{size}_min", 0), a.get(f"{size}_max", np.inf))
            cost.append((a[f"{price}_capital_cost"], sizes[size]))
        else:
            sizes[size] = lp.variable(a.get(size, 0), a.get(size, 0))
    billed = billed if cost or a.get("weighs_as_market") else w

    def fixed(value):
        return lp.variable(value, value)

    power = (1, fixed(a.get("battery_p_nom", 0)))
    if a.get("battery_e_nom_extendable"):
        power = (1 / a.get("battery_max_hours", 2), sizes["battery_e_nom"])
    battery = a | {
        "p_min_pu": a.get("battery_p_min_pu", -1),
        "p_max_pu": a.get("battery_p_max_pu", 1),
    }
    drawn = [add_store(lp, battery, w, power, sizes["battery_e_nom"], at(a, LEAST, 0, 0))]
    drawn += [
        add_store(lp, s, w, (1, fixed(s["p_nom"])), fixed(s["e_nom"]), np.min(s.get(LEAST, 0)))
        for s in a.get("stores", [])
    ]

    peaks = {month: lp.variable() for month in set(months)}
    cost += [(a.get("demand_charge", 0), peak) for peak in peaks.values()]
    exchange, output = [], []
    for t in range(len(w)):
        bought = lp.variable(0, at(a, "import_p_nom", t, np.inf))
        sold, pv = lp.variable(0, at(a, "export_p_nom", t, 0)), lp.variable()
        sun = [(1, pv), (-at(a, "pv_p_max_pu", t, 1), sizes["pv_p_nom"])]
        lp.row(sun, -np.inf if a.get("pv_curtailable", True) else 0, 0)
        if "export_p_max_pu" in a:
            lp.row([(1, sold), (-at(a, "export_p_max_pu", t, 0), sizes["pv_p_nom"])], upper=0)
        (_, charge), (_, discharge) = drawn[0][t]
        if not a.get("battery_grid_charging", True):
            lp.row([(1, charge), (-1, pv)], upper=0)
        cost.append((billed[t] * a.get("battery_marginal_cost", 0), discharge))
        stores = [(-c, v) for store in drawn for c, v in store[t]]
        demand = at(a, "demand", t, 0)
        lp.row([(1, bought), (-1, sold), (1, pv), *stores], demand, demand)
        lp.row([(1, bought), (-1, peaks[months[t]])], upper=0)
        tariffs = at(a, "import_tariff", t, 1), at(a, "export_tariff", t, 0)
        if tariffs[1] > tariffs[0]:  # a meter runs one way at a time
            exports = lp.variable(0, 1, whole=True)
            lp.row([(1, bought), (200, exports)], upper=200)
            lp.row([(1, sold), (-200, exports)], upper=0)
        cost += [(billed[t] * tariffs[0], bought), (-billed[t] * tariffs[1], sold)]
        exchange.append([(1, bought), (-1, sold)])
        output.append(pv)
    for charge in a.get("charges", []):
        cost += add_charge(lp, charge, exchange, months, billed)
    return cost, exchange, output


def add_charge(lp, c, exchange, months, billed):
    """Return the terms of a charge's cost."""
    cost, picked = [], {"import": (1, 0), "export": (0, 1), "net": (1, -1)}[c["flow"]]
    for month in set(months):
        excess = lp.variable()
        cost.append((c["price"], excess))
        own = [t for t in range(len(months)) if months[t] == month]
        flows = {t: [(k, v) for k, (_, v) in zip(picked, exchange[t], strict=True)] for t in own}
        if c["measure"] == "peak":
            for t in own:
                if at(c, "window", t, 1):
                    lp.row([*flows[t], (-1, excess)], upper=c["threshold"])
        else:
            length = 24 if c["period"] == "day" else {1: 744, 2: 672}[month]
            terms = [(k * billed[t] * at(c, "window", t, 1), v) for t in own for k, v in flows[t]]
            lp.row([*terms, (-1, excess)], upper=c["threshold"] * sum(billed[own]) / length)
    return cost


def own_optimum(a, w, months, billed=None):
    lp = Programme()
    return lp.least(add_home(lp, a, w, months, w if billed is None else billed)[0])


def system_cost(homes, load, w, months, billed):
    """The least cost of the system when each home keeps to its optimum, or near it."""
    lp, cost, balance = Programme(), [], [[] for _ in w]
    for a in homes:
        own, exchange, output = add_home(lp, a, w, months, billed)
        if a.get("behaviour") != "central":
            best = own_optimum(a, w, months, billed)
            lp.row(own, upper=best + a.get("import_slack_pu", 0) * abs(best) + 1e-10)
        for t in range(len(w)):
            balance[t] += [(-c, v) for c, v in exchange[t]]
            if "backstop_price" in a:
                cut = lp.variable()
                lp.row([(1, cut), (-1, output[t])], upper=0)
                balance[t].append((-1, cut))
                cost.append((billed[t] * a["backstop_price"], cut))
    for t in range(len(w)):
        plant = [(1, lp.variable(0, p_nom), price) for p_nom, price in SYSTEM]
        plant.append((-1, lp.variable(), DUMP))
        lp.row(balance[t] + [(sign, v) for sign, v, _ in plant], load[t], load[t])
        cost += [(billed[t] * price, v) for _, v, price in plant]
    return lp.least(cost)


def network(homes, load, w, snapshots, billed=None):
    """The same case for the package."""
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.snapshot_weightings = pd.Series(w, n.snapshots)
    n.snapshot_weightings["objective"] = w if billed is None else billed
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=load)
    p_nom, cost = map(list, zip(*SYSTEM, (5000.0, DUMP), strict=True))
    n.add("Generator", list("abcd"), bus="b", p_nom=p_nom, marginal_cost=cost)
    n.c.generators.static.loc["d", "sign"] = -1.0
    for k, a in enumerate(homes):
        n.add(
            "ProsumerAggregator",
            f"a{k}",
            bus="b",
            **{x: a[x] for x in a if x not in ("stores", "charges")},
        )
        for j, c in enumerate(a.get("charges", [])):
            n.add("ProsumerCharge", f"a{k} c{j}", aggregator=f"a{k}", **c)
        for j, s in enumerate(a.get("stores", [])):
            n.add("ProsumerStore", f"a{k} s{j}", aggregator=f"a{k}", **s)
    return n


def random_home(rng, steps, cyclic=0.3):
    """A home that may have any part, and may be infeasible."""

    def maybe(chance, **attrs):
        return attrs if rng.random() < chance else {}

    def storage(size):
        return (
            {"state_of_charge_initial": rng.uniform(0.3, 1) * size}
            | maybe(cyclic, cyclic_state_of_charge=True)
            | maybe(0.7, efficiency_dispatch=rng.uniform(0.8, 1))
            | maybe(0.4, standing_loss=rng.uniform(0, 0.05))
        )

    def store():
        size, away = rng.uniform(10, 25), rng.random(steps) < 0.4
        s = {"p_nom": rng.uniform(3, 8), "e_nom": size} | storage(size)
        s |= maybe(0.4, state_of_charge_min_pu=rng.uniform(0, 0.4, steps) * ~away)
        if rng.random() < 0.4:  # a heat pump
            return s | {
                "outflow": rng.uniform(0, 8, steps),
                "efficiency_store": rng.uniform(2, 4, steps),
            }
        s |= {"outflow": rng.uniform(1, 5, steps) * away, "p_min_pu": away - 1.0}
        return s | maybe(0.5, p_max_pu=0.8 * ~away) | maybe(0.7, efficiency_store=0.9)

    size, tariff = rng.uniform(5, 20), rng.uniform(0.5, 2, steps) ** (rng.random() < 0.7)
    a = {
        "demand": rng.uniform(2, 12, steps),
        "pv_p_nom": rng.uniform(5, 40),
        "pv_p_max_pu": rng.random(steps) * (rng.random(steps) < 0.6),
        "battery_p_nom": rng.uniform(4, 12),
        "battery_e_nom": size,
        "efficiency_store": rng.uniform(0.8, 1),
        "import_tariff": tariff,
        "export_tariff": tariff * rng.uniform(-0.1, 0.6),
        "stores": [store() for _ in range(rng.integers(3))],
    }
    a |= storage(5.0) | maybe(0.3, state_of_charge_min_pu=0.15)
    a |= maybe(0.4, battery_p_max_pu=rng.uniform(0.3, 1, steps))
    a |= maybe(0.7, export_p_nom=rng.uniform(0, 20, steps))
    a |= maybe(0.1, pv_curtailable=False, export_p_nom=np.full(steps, 25.0))
    a |= maybe(0.4, import_p_nom=rng.uniform(6, 16, steps))
    a |= maybe(0.4, demand_charge=rng.uniform(0.5, 5))
    a |= maybe(0.4, backstop_price=rng.uniform(5, 300))
    pv = {"pv_capital_cost": rng.uniform(0.05, 0.3) * steps, "pv_p_nom_min": rng.choice([0, 3])}
    a |= maybe(0.35, pv_p_nom_extendable=True, pv_p_nom_max=rng.choice([20, np.inf]), **pv)
    terms = {"battery_capital_cost": rng.uniform(0.01, 0.15) * steps, "battery_e_nom_min": 5}
    a |= maybe(0.35, battery_e_nom_extendable=True, battery_max_hours=rng.uniform(1, 3), **terms)
    sized = any(attr.endswith("extendable") for attr in a)
    return a | maybe(0.2, import_slack_pu=0.05) | maybe(0.15 * (not sized), behaviour="central")


def random_rules(rng, steps):
    """Charges, and rules that households plan under."""

    def maybe(chance, **attrs):
        return attrs if rng.random() < chance else {}

    def charge():
        measure, period = rng.choice(["energy", "peak"]), rng.choice(["day", "month"])
        size = 6 if measure == "peak" else {"day": 100, "month": 3000}[period]
        window = (rng.random(steps) < 0.6) * (
            rng.uniform(0.5, 1, steps) if rng.random() < 0.3 else 1.0
        )
        return {
            "flow": str(rng.choice(["import", "export", "net"])),
            "measure": str(measure),
            "period": str(period),
            "threshold": size * rng.random() * (rng.random() < 0.8),
            "price": rng.uniform(0.1, 2),
        } | maybe(0.5, window=window)

    rules = {"charges": [charge() for _ in range(rng.integers(4))]}
    rules |= maybe(0.3, export_p_max_pu=rng.uniform(0.1, 0.8))
    rules |= maybe(0.3, battery_grid_charging=False)
    rules |= maybe(0.3, battery_marginal_cost=rng.uniform(0, 0.4))
    rules |= maybe(0.3, state_of_charge_max_pu=rng.uniform(0.5, 1, steps))
    rules |= maybe(0.2, state_of_charge_min_pu=rng.uniform(0, 0.4, steps))
    rules |= maybe(0.2, state_of_charge_initial=0.0)
    fixed = np.where(rng.random(steps) < 0.3, rng.uniform(-3, 3, steps), np.nan)
    return rules | maybe(0.2, battery_p_set=fixed)


def feasible_homes(rng, count, w, months, rules=False, **options):
    homes = []
    while len(homes) < count:
        a = random_home(rng, len(w), **options) | (random_rules(rng, len(w)) if rules else {})
        homes += [a] if own_optimum(a, w, months) is not None else []
    return homes
