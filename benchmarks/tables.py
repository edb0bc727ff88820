"""How `split_loads` and PyPSA's own methods grow with the number of aggregators.

python benchmarks/tables.py [--counts 912 3648]

Times are CPU seconds for 48 hourly snapshots. All data are synthetic.
"""

import argparse
import logging
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
import pypsa

import pypsa_prosumer as pro

AGG = "ProsumerAggregator"
RESULTS = ("p", "p_import", "p_export", "pv_p", "pv_curtailment", "p_store", "p_dispatch")


def measure(count: int, folder: Path) -> dict[str, float]:
    rng, seconds = np.random.default_rng(0), {}

    def timed(name: str, work: Callable[[], object]) -> None:
        began = process_time()
        work()
        seconds[name] = process_time() - began

    def series(names: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(rng.random((48, count)), n.snapshots, names)

    n = pypsa.Network(snapshots=pd.date_range("2030", periods=48, freq="h"))
    names = pd.Index([f"home {k}" for k in range(count)])
    n.add("Bus", names)
    n.add("Load", names, bus=names, p_set=series(names))
    n.add("Generator", names, bus=names, p_nom=1, p_max_pu=series(names))
    n.add(AGG, "first", bus=names[0], demand=rng.random(48), pv_p_max_pu=rng.random(48))
    other, pv = n.copy(), {"pv_p_nom": 1, "pv_p_max_pu": series(names), "demand_is_net": True}
    timed("split_loads", lambda: pro.split_loads(n, share=0.3, **pv))
    timed("with pv_generator", lambda: pro.split_loads(other, share=0.3, pv_generator=names))
    timed("n.add", lambda: other.add(AGG, names, bus=names, demand=series(names)))

    c = n.c[AGG]
    c.dynamic.update({attr: pd.DataFrame(1.0, n.snapshots, c.names) for attr in RESULTS})
    timed("n.statistics", n.statistics)
    timed("resample", lambda: n.cluster.temporal.resample("3h"))
    for kind, path, write in (
        ("netCDF", folder / "n.nc", n.export_to_netcdf),
        ("CSV", folder / "csv", n.export_to_csv_folder),
    ):
        timed(f"write {kind}", lambda write=write, path=path: write(path))
        timed(f"read {kind}", lambda path=path: pypsa.Network(path))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[912, 3648])
    counts = parser.parse_args().counts
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        measure(2, Path(folder))  # imports and caches
        print(pd.DataFrame({count: measure(count, Path(folder)) for count in counts}).round(2))


if __name__ == "__main__":
    main()
