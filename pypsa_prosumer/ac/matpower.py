"""One snapshot as a MATPOWER case of format version 2."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.branches import BASE_MVA, pi_sections
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.injections import SHARES
from pypsa_prosumer.ac.net_tables import injection_table
from pypsa_prosumer.ac.points import GENERATION, Array, OperatingPoints
from pypsa_prosumer.ac.snapshot import Snapshot
from pypsa_prosumer.errors import refuse

# Not every reader of the format takes Inf.
_UNLIMITED = 99999.0
# With less, rounding keeps MATPOWER from reaching its tolerance of 1e-8.
_LEAST_Z = 1e-6
_OPF_COLUMNS = "Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 ramp_q apf"
_HOW_TO_RUN = """
% Pd is net of rooftop PV and home batteries, which do not grow with demand. bus_growth and
% gen_growth are what lambda = 1 adds. runcpf holds the reference bus to its reactive limits, and
% the single slack of pypsa-prosumer has none. To trace the curve of loadability(net):
%   slack = mpc.bus(mpc.gen(:, 1), 2) == 3;
%   mpc.gen(slack, 4) = 99999;
%   mpc.gen(slack, 5) = -99999;
%   target = mpc;
%   target.bus(:, 3:4) = mpc.bus(:, 3:4) + mpc.bus_growth;
%   target.gen(:, 2) = mpc.gen(:, 2) + mpc.gen_growth;
%   result = runcpf(mpc, target, mpoption('cpf.enforce_q_lims', 1));
"""


def as_matpower(source: Snapshot, name: str) -> str:
    """Return the text of the case. What is out of service is left out."""
    dp, dq = _growth(source.points)
    table = injection_table(source.points).assign(dp=dp, dq=dq).query("active")
    found = Findings()
    for component, rows in table.set_index("name").groupby("component"):
        fault = "depends on voltage, which a MATPOWER case cannot state. It is written as at 1 pu"
        bad, remedy = rows[list(SHARES)].any(axis=1), "Export to .json to keep that."
        found.flag(str(component), SHARES["z_p"], bad, fault, remedy, refused=False)
    refuse(found)

    is_plant = table["controls"] | (table["role"] == GENERATION)
    branches, shunt = _branches(source)
    loads, plants = table[~is_plant], _with_slacks(source.points, table[is_plant])
    parts = {
        "bus": _buses(source, table, loads, shunt),
        "gen": _generators(source.points, plants),
        "branch": branches,
    }
    added = -loads.groupby("node")[["dp", "dq"]].sum().reindex(range(len(shunt)), fill_value=0.0)
    growth = {
        "bus_growth": added.set_axis(["Pd", "Qd"], axis=1),
        "gen_growth": plants["dp"].to_frame("Pg"),
    }
    function = re.sub(r"\W", "_", name, flags=re.ASCII)
    lines = [
        f"function mpc = {function if function[0].isalpha() else f'case_{function}'}",
        f"% {_one_line(source.name)}, snapshot {_one_line(source.label)}, from pypsa-prosumer",
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {BASE_MVA:g};",
    ]
    for key, part in (parts | growth).items():
        rows = (map(_number, row) for row in part.to_numpy(float).tolist())
        lines += ["", "%\t" + "\t".join(part.columns), f"mpc.{key} = ["]
        lines += [*("\t" + "\t".join(row) + ";" for row in rows), "];"]
    for key, part in parts.items():
        lines += ["", f"mpc.{key}_name = {{", *_quoted(part.index), "};"]
    return "\n".join(lines) + "\n" + _HOW_TO_RUN


def _growth(points: OperatingPoints) -> tuple[Array, Array]:
    """Return the MW and Mvar that λ = 1 adds to each injection, by the default pattern."""
    from pypsa_prosumer.ac.growth import Growth  # loads numba
    from pypsa_prosumer.ac.island import find_islands

    growth, (dp, dq) = Growth(points, None), np.zeros((2, len(points.injections)))
    for island in find_islands(points):
        rates, here = growth.rates(island, points, 0), island.injections
        dp[here], dq[here] = rates.dp[here], rates.dq[here]
    return dp, dq


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def _one_line(text: Any) -> str:
    return " ".join(str(text).splitlines())


def _quoted(names: Iterable[Any]) -> list[str]:
    return ["\t'" + _one_line(name).replace("'", "''") + "';" for name in names]


def _buses(
    source: Snapshot, injections: pd.DataFrame, loads: pd.DataFrame, shunt: Array
) -> pd.DataFrame:
    buses, points, solved = source.passive.buses, source.points, source.voltages
    kind = np.ones(len(buses))
    kind[injections["node"][injections["controls"]]] = 2
    kind[~np.isnan(points.slack_angle[0])] = 3
    region = pd.factorize(buses["region"])[0]
    columns = {
        "bus_i": 1 + np.arange(len(buses)),
        "type": kind,
        "Pd": np.bincount(loads["node"], -loads["p"], len(buses)),
        "Qd": np.bincount(loads["node"], -loads["q"], len(buses)),
        "Gs": shunt.real * BASE_MVA,
        "Bs": shunt.imag * BASE_MVA,
        "area": 1 + np.where(region < 0, region.max() + 1, region),
        "Vm": points.v_set[0] if solved is None else solved["vm_pu"].to_numpy(),
        "Va": 0.0 if solved is None else solved["va_degree"].to_numpy(),
        "baseKV": buses["v_nom"],
        "zone": 1,
        "Vmax": buses["v_mag_pu_max"].fillna(2.0).clip(upper=2.0),
        "Vmin": buses["v_mag_pu_min"].fillna(0.0).clip(lower=0.0),
    }
    return pd.DataFrame(columns, buses.index)


def _with_slacks(points: OperatingPoints, plants: pd.DataFrame) -> pd.DataFrame:
    """Return the generators by name, with one more at each reference bus that has none."""
    slack = np.flatnonzero(~np.isnan(points.slack_angle[0]))
    bare = slack[~np.isin(slack, plants["node"][plants["controls"]])]
    if len(bare):  # MATPOWER needs a generator at each reference bus.
        names = [f"slack {bus}" for bus in points.grid.buses.index[bare]]
        held = {"controls": True, "p": 0.0, "q": 0.0, "q_min": -np.inf, "q_max": np.inf}
        added = pd.DataFrame({"name": names, "node": bare, "p_max": np.inf, "dp": 0.0, **held})
        plants = pd.concat([plants[added.columns], added]) if len(plants) else added
    # Readers take the first generator of a bus for the one that holds its voltage.
    return plants.sort_values("controls", ascending=False, kind="stable").set_index("name")


def _generators(points: OperatingPoints, plants: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "bus": 1 + plants["node"],
        "Pg": plants["p"],
        "Qg": plants["q"],
        "Qmax": plants["q_max"].where(plants["controls"], plants["q"]).clip(upper=_UNLIMITED),
        "Qmin": plants["q_min"].where(plants["controls"], plants["q"]).clip(lower=-_UNLIMITED),
        "Vg": points.v_set[0, plants["node"]],
        "mBase": BASE_MVA,
        "status": 1,
        "Pmax": plants["p_max"].replace(np.inf, _UNLIMITED),
        "Pmin": plants["p"].clip(upper=0.0),
    }
    return pd.DataFrame(columns | dict.fromkeys(_OPF_COLUMNS.split(), 0.0))


def _branches(source: Snapshot) -> tuple[pd.DataFrame, Array]:
    """Return a row for each circuit, and the shunt at each bus."""
    table, points = pi_sections(source.passive), source.points
    ends, taps = points.grid.ends.copy(), table[["tap0", "tap1"]].to_numpy(float, copy=True)
    is_line = (table["table"] == "line").to_numpy()
    z, y = table["z"].to_numpy(), table["y"].to_numpy()

    # A branch has no conductance, and readers differ on what a transformer's susceptance means.
    charging = np.where(is_line, y.imag, 0.0)
    shunt = points.grid.shunt.copy()
    np.add.at(shunt, ends, (y - 1j * charging)[:, None] / 2 / taps**2)

    # The tap is at the first bus, which readers expect to be the one of higher voltage.
    kv = source.passive.buses["v_nom"].to_numpy()[ends]
    flipped = kv[:, 0] < kv[:, 1]
    ends[flipped], taps[flipped] = ends[flipped, ::-1], taps[flipped, ::-1]
    circuits = table["circuits"].to_numpy(int)
    z = np.where(np.abs(z) < _LEAST_Z, 1j * _LEAST_Z, z) * taps[:, 1] ** 2 * circuits
    rating = table["rating"].where(table["rating"].between(0, np.inf, "neither"), 0.0) / circuits
    columns = {
        "fbus": 1 + ends[:, 0],
        "tbus": 1 + ends[:, 1],
        "r": z.real,
        "x": z.imag,
        "b": charging / circuits,
        **dict.fromkeys(("rateA", "rateB", "rateC"), rating.to_numpy()),
        "ratio": np.where(is_line, 0.0, taps[:, 0] / taps[:, 1]),
        "angle": np.degrees(points.shift[0]) * np.where(flipped, -1, 1),
        "status": 1,
        "angmin": -360,
        "angmax": 360,
    }
    rows = np.repeat(np.arange(len(table)), circuits)
    return pd.DataFrame(columns, table.index).iloc[rows], shunt
