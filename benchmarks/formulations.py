"""One 72-hour window of MP: `kkt`, `big_m`, and the same devices as native components.

Times are for build, solve and write-back, with linearised commitment, and are the median of
interleaved repeats.

    python benchmarks/formulations.py --traces DIR
"""

import argparse
import logging
from functools import partial
from time import perf_counter

import pandas as pd
import pypsa

import pypsa_prosumer as pro


def as_native(n: pypsa.Network, *, meters: bool) -> pypsa.Network:
    """Replace the aggregators with loads, generators and storage units that the operator runs.

    With `meters` each group has its own bus, fed by a Link that forbids export as the aggregator
    does. Without, the devices sit at the grid's bus, which is the smallest model possible.
    """
    c = n.c.prosumer_aggregators
    homes = c.static.add_prefix("homes ", axis=0)
    demand, sun = (c.dynamic[attr].to_numpy() for attr in ("demand", "pv_p_max_pu"))
    n.remove(c.name, c.static.index)
    bus = homes.index if meters else homes["bus"]
    if meters:
        n.add("Bus", homes.index)
        n.add("Link", homes.index, bus0=homes["bus"], bus1=bus, p_nom=1e5)
    n.add("Load", homes.index, bus=bus, p_set=demand)
    n.add("Generator", homes.index, bus=bus, p_nom=homes["pv_p_nom"], p_max_pu=sun)
    n.add(
        "StorageUnit",
        homes.index,
        bus=bus,
        p_nom=homes["battery_p_nom"],
        max_hours=homes["battery_e_nom"] / homes["battery_p_nom"],
        **homes[["efficiency_store", "efficiency_dispatch", "standing_loss"]],
    )
    return n


def run(n: pypsa.Network, **options: object) -> dict[str, object]:
    began = perf_counter()
    try:
        _, status = n.optimize(
            linearized_unit_commitment=True,
            include_objective_constant=False,
            log_to_console=False,
            progress=False,
            **options,
        )
    except pro.SolveError:
        status = "no feasible point"
    seconds = perf_counter() - began
    binaries = sum(int((n.model[name].labels != -1).sum()) for name in n.model.binaries)
    cost = n.model.objective.value
    return {"seconds": seconds, "status": status, "cost": cost, "binaries": binaries}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", help="folder of real traces (default: the synthetic year)")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for big_m")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    window = partial(pro.networks.nem14, "MP", traces=args.traces, start="2010-01-12", days=3)

    def big_m(n: pypsa.Network, snapshots: pd.Index) -> None:
        pro.extra_functionality(n, snapshots, formulation="big_m")

    cases = {
        "native, behind meters": lambda: run(as_native(window(), meters=True)),
        "native, no meters": lambda: run(as_native(window(), meters=False)),
        "kkt": lambda: run(window(), extra_functionality=pro.extra_functionality),
    }
    rows = [{"model": k} | case() for _ in range(args.repeats) for k, case in cases.items()]
    capped = run(window(), extra_functionality=big_m, time_limit=args.time_limit)
    runs = pd.DataFrame([*rows, {"model": "big_m"} | capped]).groupby("model", sort=False)
    table = runs.last().assign(seconds=runs["seconds"].median())
    table["ratio"] = table["seconds"] / table["seconds"].iloc[0]
    print(f"PyPSA {pypsa.__version__}, {'real' if args.traces else 'synthetic'} traces")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
