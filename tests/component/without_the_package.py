"""Run by test_files.py in a new process: use PyPSA alone, then import the package."""

import logging
import pickle
import sys
from pathlib import Path

import pypsa

folder = Path(sys.argv[1])
seen = {}


def outcome(n):
    n.optimize(log_to_console=False, include_objective_constant=False)
    n.lpf()
    tables = {(c.name, k): v.copy() for c in n.components for k, v in c.dynamic.items()}
    return tables | {"statistics": n.statistics.energy_balance()}


class Record(logging.Handler):
    def emit(self, record):
        seen["warnings"] = seen.get("warnings", "") + record.getMessage()


logging.getLogger("pypsa").addHandler(Record(logging.WARNING))
too_early = pypsa.Network(folder / "n.nc")
plain = pickle.loads((folder / "native.pickle").read_bytes())
early, also_early, old_pickle = plain.copy(), plain.copy(), pickle.dumps(plain)
seen["before"] = outcome(plain)
assert "pypsa_prosumer" not in sys.modules

import pypsa_prosumer as pro  # noqa: E402

seen["equal"] = also_early.equals(early.copy())
seen["after"] = outcome(pickle.loads(old_pickle))
early.add("ProsumerAggregator", "late", bus="NSW", demand=[1, 2, 3, 4, 5, 6])
seen["early"] = early.get_switchable_as_dense("ProsumerAggregator", "demand")
try:
    too_early.optimize(extra_functionality=pro.extra_functionality)
except pro.InputError as error:
    seen["too early"] = str(error)

seen["pickle"] = pickle.loads((folder / "n.pickle").read_bytes())
seen["netcdf"] = pypsa.Network(folder / "n.nc")
seen["csv"] = pypsa.Network(folder / "csv")
seen["excel"] = pypsa.Network()
seen["excel"].import_from_excel(folder / "n.xlsx", engine="openpyxl")
(folder / "seen.pickle").write_bytes(pickle.dumps(seen))
