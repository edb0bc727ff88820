"""Random cases against a two-stage LP that shares nothing with the package."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog
from small_networks import AGG, solve

pytestmark = pytest.mark.either_stack

T = 5
ORDER = ["p_import", "p_export", "pv_curtailment", "p_store", "p_dispatch", "state_of_charge"]
SYSTEM = [(30.0, 10.0), (25.0, 47.0), (500.0, 130.0)]  # p_nom, marginal cost


def random_aggregator(rng):
    def maybe(value, otherwise):
        return value if rng.random() < 0.5 else otherwise

    size = rng.uniform(5, 25)
    tariff = maybe(rng.uniform(0.5, 2, T), np.ones(T))
    floor = maybe(0.0, 0.15)
    curtailable = rng.random() < 0.8
    return {
        "demand": rng.uniform(2, 12, T),
        "pv_p_nom": rng.uniform(5, 25),
        "pv_p_max_pu": rng.random(T) * (rng.random(T) < 0.6),
        "pv_curtailable": curtailable,
        "battery_p_nom": rng.uniform(4, 12),
        "battery_e_nom": size,
        "battery_p_max_pu": maybe(rng.uniform(0.3, 1, T), np.ones(T)),
        "battery_p_min_pu": -maybe(rng.uniform(0.5, 1, T), np.ones(T)),
        "state_of_charge_min_pu": floor,
        "state_of_charge_initial": rng.uniform(floor, 1) * size,
        "cyclic_state_of_charge": rng.random() < 0.3,
        "efficiency_store": maybe(rng.uniform(0.8, 1), 1.0),
        "efficiency_dispatch": maybe(rng.uniform(0.8, 1), 1.0),
        "standing_loss": maybe(rng.uniform(0, 0.1), 0.0),
        "export_p_nom": maybe(rng.uniform(0, 6), 0.0) if curtailable else 25.0,
        "import_tariff": tariff,
        "export_tariff": tariff * rng.uniform(-0.1, 0.6),
        "import_slack_pu": 0.05 if rng.random() < 0.15 else 0.0,
    }


def own_problem(a, w):
    eye, none = np.eye(T), np.zeros((T, T))
    kept = (1 - a["standing_loss"]) ** w
    back = np.roll(eye, -1, axis=1) if a["cyclic_state_of_charge"] else np.eye(T, k=-1)
    pv = a["pv_p_nom"] * a["pv_p_max_pu"]
    battery = [-w * a["efficiency_store"] * eye, w / a["efficiency_dispatch"] * eye]
    matrix = np.block(
        [
            [eye, -eye, -eye, -eye, eye, none],
            [none, none, none, *battery, eye - kept[:, None] * back],
        ]
    )
    rhs = np.concatenate([a["demand"] - pv, np.zeros(T)])
    if not a["cyclic_state_of_charge"]:
        rhs[T] = kept[0] * a["state_of_charge_initial"]
    cost = np.concatenate([w * a["import_tariff"], -w * a["export_tariff"], np.zeros(4 * T)])
    lower = np.repeat([0] * 5 + [a["state_of_charge_min_pu"] * a["battery_e_nom"]], T)
    highest = [np.inf, a["export_p_nom"], pv * a["pv_curtailable"]]
    highest += [-a["battery_p_nom"] * a["battery_p_min_pu"]]
    highest += [a["battery_p_nom"] * a["battery_p_max_pu"], a["battery_e_nom"]]
    upper = np.concatenate([np.broadcast_to(h, T) for h in highest])
    return cost, matrix, rhs, np.column_stack([lower, upper])


def two_stages(problems, slacks, load, w):
    optima = [linprog(c, A_eq=m, b_eq=b, bounds=box).fun for c, m, b, box in problems]
    costs, matrices, rhs, boxes = zip(*problems, strict=True)
    supply = len(SYSTEM) * T
    draw = np.hstack([-np.eye(T), np.eye(T), np.zeros((T, 4 * T))])
    own = block_diag(*matrices, np.zeros((0, supply)))
    system = np.concatenate([np.zeros(own.shape[1] - supply), *(w * c for _, c in SYSTEM)])
    rows = block_diag(*costs, np.zeros((0, supply)))
    caps = [o + s * abs(o) for o, s in zip(optima, slacks, strict=True)]
    balances = {
        "A_eq": np.vstack([own, np.hstack([draw] * len(problems) + [np.eye(T)] * len(SYSTEM))]),
        "b_eq": np.concatenate([*rhs, load]),
        "bounds": np.vstack([*boxes, *([(0, p)] * T for p, _ in SYSTEM)]),
    }
    cost = linprog(system, rows, caps, **balances).fun

    def import_range(k):
        """The least and the most that an aggregator imports in any optimal solution."""
        drawn = np.zeros(len(system))
        drawn[6 * T * k :][:T] = w
        optimal = np.vstack([rows, system]), [*caps, cost]
        return [sign * linprog(sign * drawn, *optimal, **balances).fun for sign in (1, -1)]

    return cost, optima, [import_range(k) for k in range(len(problems))]


@pytest.mark.parametrize(
    ("seed", "formulation"), [*((k, "kkt") for k in range(10)), *((k, "big_m") for k in range(5))]
)
@pytest.mark.slow
def test_cost_import_and_kkt_conditions(seed, formulation):
    rng = np.random.default_rng(seed)
    w, load = rng.choice([0.5, 1.0, 2.0], T), rng.uniform(50, 70, T) - 30 * (rng.random(T) < 0.5)
    load += 25
    fleet = {f"a{k}": random_aggregator(rng) for k in range(3)}
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=T, freq="h"))
    n.snapshot_weightings = pd.Series(w, n.snapshots)
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=load)
    for k, (p_nom, cost) in enumerate(SYSTEM):
        n.add("Generator", f"g{k}", bus="b", p_nom=p_nom, marginal_cost=cost)
    for name, attrs in fleet.items():
        n.add(AGG, name, bus="b", **attrs)
    solve(n, formulation, mip_rel_gap=0)

    problems = [own_problem(a, w) for a in fleet.values()]
    slacks = [a["import_slack_pu"] for a in fleet.values()]
    cost, optima, imports = two_stages(problems, slacks, load, w)
    assert n.objective == pytest.approx(cost, rel=1e-6)

    found = n.prosumer_aggregators_t
    for k, name in enumerate(fleet):
        c, matrix, rhs, box = problems[k]
        x = np.concatenate([found[v][name] for v in ORDER])
        assert matrix @ x == pytest.approx(rhs, abs=1e-6)
        assert (x >= box[:, 0] - 1e-6).all()
        assert (x <= box[:, 1] + 1e-6).all()
        least, most = imports[k]
        if slacks[k]:  # Spare slack may be spent in ways that cost the system the same.
            assert least - 1e-6 <= w @ x[:T] <= most + 1e-6
            continue
        assert [least, most] == pytest.approx([w @ x[:T]] * 2, abs=1e-6)
        assert c @ x == pytest.approx(optima[k], abs=1e-6)

        hours = np.concatenate([np.tile(w, 5), np.ones(T)])
        lam = np.concatenate([w * found.lambda_power[name], found.lambda_energy[name]])
        low = np.concatenate([found[f"mu_{v}_lower"][name] for v in ORDER])
        high = np.concatenate([np.zeros(T), *(found[f"mu_{v}_upper"][name] for v in ORDER[1:])])
        assert c + matrix.T @ lam + hours * (high - low) == pytest.approx(0, abs=1e-6)
        assert min(low.min(), high.min()) >= -1e-9
        assert low * (x - box[:, 0]) == pytest.approx(0, abs=1e-6)
        assert high[T:] * (box[T:, 1] - x[T:]) == pytest.approx(0, abs=1e-6)
