"""Time `read_series` against `pandas.read_csv` on the same file, and see how it scales.

    python benchmarks/files.py

The files hold five-minute data, read onto hours. Times are the least CPU time of several runs.
Memory is the peak that tracemalloc sees, which includes numpy's arrays.
"""

import csv
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from pypsa_prosumer import read_series

REGIONS = ["NSW1", "QLD1", "SA1", "TAS1", "VIC1"]
STAMP = "%Y/%m/%d %H:%M:%S"


def values(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1000, 9000, shape).round(2)


def price_and_demand(starts: pd.DatetimeIndex) -> str:
    columns = {"REGION": "NSW1", "SETTLEMENTDATE": starts.shift(1).strftime(STAMP)}
    columns |= {"TOTALDEMAND": values(len(starts)), "RRP": values(len(starts)) // 8 / 10}
    return pd.DataFrame(columns).assign(PERIODTYPE="TRADE").to_csv(index=False)


def report(starts: pd.DatetimeIndex) -> str:
    ends = np.repeat('"' + starts.shift(1).strftime(STAMP) + '"', 2)
    table = pd.DataFrame({"I": "D", "DISPATCH": "DISPATCH", "REGIONSUM": "REGIONSUM", "8": 8}, ends)
    table = table.assign(SETTLEMENTDATE=ends, REGIONID=REGIONS[:2] * len(starts), INTERVENTION=0)
    table[["TOTALDEMAND", *(f"OTHER{k}" for k in range(9))]] = values(len(ends), 10)
    rows = table.to_csv(index=False, quotechar="'")
    return f'C,NEMP.WORLD,DVD_DISPATCHREGIONSUM,AEMO,PUBLIC\n{rows}C,"END OF REPORT",0\n'


def meter(starts: pd.DatetimeIndex) -> str:
    days = pd.DataFrame(
        values(len(starts) // 288, 288) // 10 / 1000, starts[::288].strftime("%Y%m%d")
    )
    days = (
        days.reset_index().set_axis([300] * len(days)).assign(quality="A", a="", b="", c="", d="")
    )
    return f"100,NEM12,,,\n200,NSW1,E1,1,E1,N1,M1,kWh,5,\n{days.to_csv(header=False)}900\n"


def plain(starts: pd.DatetimeIndex, columns: list[str] = REGIONS, **form: str) -> str:
    table = pd.DataFrame(values(len(starts), len(columns)), starts, columns)
    return table.to_csv(index_label="start", **form)


def thousands(starts: pd.DatetimeIndex) -> str:
    cells = [f"{value:,.2f}" for value in values(len(starts))]
    return pd.DataFrame({"NSW1": cells}, starts).to_csv(index_label="start")


def entsoe(starts: pd.DatetimeIndex) -> str:
    first, last = (times.strftime("%d.%m.%Y %H:%M") for times in (starts, starts.shift(1)))
    load = "Actual Total Load [MW] - BZN|NSW1"
    table = pd.DataFrame({"Time (UTC)": first + " - " + last, load: values(len(starts))})
    return table.to_csv(index=False, quoting=csv.QUOTE_ALL)


LAYOUTS = {  # with the rows that pandas must skip
    "AEMO price and demand": (price_and_demand, {}),
    "MMS, 2 regions, 17 columns": (report, {"skiprows": 1, "low_memory": False}),
    "NEM12, one channel": (meter, {"skiprows": 2, "header": None}),
    "table of 5 series": (plain, {}),
    "table of 1 series": (partial(plain, columns=REGIONS[:1]), {}),
    "day first, decimal commas": (
        partial(plain, columns=REGIONS[:1], sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        {"sep": ";", "decimal": ","},
    ),
    "thousands separators": (thousands, {"thousands": ","}),
    "ENTSO-E load": (entsoe, {}),
}


def cpu_seconds(task: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(task: Callable[[], object]) -> int:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(name: str, days: int, path: Path) -> dict[str, float]:
    write, for_pandas = LAYOUTS[name]
    starts = pd.date_range("2022", periods=288 * days, freq="5min")
    path.write_text(write(starts))
    options = {"network_timezone": "UTC"} if write is entsoe else {}
    ours = partial(read_series, f"{path}#NSW1", starts[::12], read_options=options)
    return {
        "MB": path.stat().st_size / 1e6,
        "ms": 1e3 * cpu_seconds(ours, 3),
        "pandas ms": 1e3 * cpu_seconds(partial(pd.read_csv, path, **for_pandas), 3),
        "peak MB": peak_bytes(ours) / 1e6,
    }


def main() -> None:
    warnings.simplefilter("error", UserWarning)
    rows = {}
    with TemporaryDirectory() as folder:
        for name in LAYOUTS:
            year = rows[name] = measure(name, 365, Path(folder, "file.csv"))
            year["over pandas"] = year["ms"] / year["pandas ms"]
            year["peak over file"] = year["peak MB"] / year["MB"]
            if name in ("AEMO price and demand", "NEM12, one channel"):
                decade = measure(name, 3650, Path(folder, "file.csv"))
                year["10 years: time"] = decade["ms"] / year["ms"]
                year["memory"] = decade["peak MB"] / year["peak MB"]
    print(f"pandas {pd.__version__}, numpy {np.__version__}")
    print(pd.DataFrame(rows).T.round(1).to_string(na_rep="-"))


if __name__ == "__main__":
    main()
