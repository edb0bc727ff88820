import hashlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

NEM_TIME = "Etc/GMT-10"


@dataclass
class Traces:
    tables: dict
    hashes: dict
    synthetic: bool
    read_options: dict

    @property
    def hours(self):
        return self.tables["demand"].index

    def select(self, table, columns, hours):
        return self.tables[table].loc[hours, list(columns)].set_axis(columns.index, axis=1)


def trace_hashes(traces=None, assumptions=None):
    if traces is None:
        return {"synthetic": "0" * 64}
    return {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in Path(traces).glob("*.csv")}


def load_traces(traces, assumptions, read_options):
    if traces is None:
        from pypsa_prosumer.study.synthetic import synthetic_year

        return Traces(synthetic_year(assumptions["synthetic"]["seed"]), trace_hashes(), True, {})
    tables = {
        p.stem: pd.read_csv(p, index_col=0, parse_dates=True) for p in Path(traces).glob("*.csv")
    }
    return Traces(tables, trace_hashes(traces), False, {})
