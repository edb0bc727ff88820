"""The share of a solve that its audit takes, in CPU time.

python benchmarks/audit.py [--traces DIR]
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable
from time import process_time
from typing import Any

import pandas as pd
import pypsa

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa import as_built
from pypsa_prosumer.bilevel import audit as of_aggregators
from pypsa_prosumer.market import audit as of_network

SPENT = [0.0]


def time_calls(function: Callable[..., Any]) -> None:
    """Count a function's time, in every module of the package that holds it."""

    def timed(*args: Any, **kwargs: Any) -> Any:
        before, began = SPENT[0], process_time()
        try:
            return function(*args, **kwargs)
        finally:
            SPENT[0] = before + process_time() - began  # a nested call counts once

    for name, module in list(sys.modules.items()):
        for attr, value in vars(module).items() if name.startswith(pro.__name__) else ():
            if value is function:
                setattr(module, attr, timed)


def one_bus() -> pypsa.Network:
    n = pypsa.Network(snapshots=range(4))
    n.add("Bus", "town")
    n.add("Generator", "coal", bus="town", p_nom=100, marginal_cost=30)
    n.add("StorageUnit", "dam", bus="town", p_nom=10)
    homes = {"pv_p_nom": 20, "pv_p_max_pu": [0, 1, 0, 0], "battery_p_nom": 5, "battery_e_nom": 10}
    n.add("ProsumerAggregator", "homes", bus="town", demand=10, **homes)
    return n


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", help="folder of real traces (default: the synthetic year)")
    traces = parser.parse_args().traces
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    # The record of the model as it was built is kept for the audit, so it counts too.
    for function in (
        of_aggregators.audit,
        of_network.audit,
        as_built.remember,
        as_built._checksums,
    ):
        time_calls(function)

    def whole(n: pypsa.Network, **options: Any) -> None:
        n.optimize(extra_functionality=pro.extra_functionality, log_to_console=False, **options)

    def rolled(n: pypsa.Network) -> None:
        pro.optimize_with_rolling_horizon(n, commitment="rounded", progress=False)

    def nem14(days: int) -> pypsa.Network:
        return pro.networks.nem14("MP", start="2010-01-12", days=days, traces=traces)

    whole(one_bus())
    rows = {}
    for name, n, solve in (
        ("one bus, four hours", one_bus(), whole),
        ("nem14, a day", nem14(1), lambda n: whole(n, linearized_unit_commitment=True)),
        ("nem14, five days in windows", nem14(5), rolled),
    ):
        SPENT[0], began = 0.0, process_time()
        solve(n)
        rows[name] = {"solve s": process_time() - began, "audit s": SPENT[0]}
    table = pd.DataFrame(rows).T
    print(table.assign(percent=100 * table["audit s"] / table["solve s"]).round(3).to_string())


if __name__ == "__main__":
    main()
