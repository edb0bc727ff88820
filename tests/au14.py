"""The six published load-flow cases of the 14-generator model, as PyPSA networks."""

from functools import cache

import pandas as pd
import pypsa


@cache
def au14(folder, case):
    """Return one case, and its published voltages. Tests share them, so change neither."""

    def read(name):
        labels = dict.fromkeys(("bus", "bus0", "bus1"), str)
        table = pd.read_csv(folder / "au14" / f"{name}.csv", dtype=labels)
        table = table[table["case"] == case]
        if "bus" in table:
            return table.set_index(table["bus"].rename(None))
        return table.set_index(table.bus0 + "-" + table.bus1 + " " + table.circuit.astype(str))

    buses, gens, loads, shunts = map(read, ("buses", "generators", "loads", "shunts"))
    lines, trafos = read("lines"), read("transformers")
    n = pypsa.Network()
    v_set = gens.v_set_pu.reindex(buses.index, fill_value=1.0)
    n.add("Bus", buses.index, v_nom=buses.v_nom_kv, v_mag_pu_set=v_set)
    ohm = lines.bus0.map(buses.v_nom_kv) ** 2 / 100
    z = {"r": lines.r_pu * ohm, "x": lines.x_pu * ohm, "b": lines.b_pu / ohm}
    n.add("Line", lines.index, bus0=lines.bus0, bus1=lines.bus1, **z)
    z = {"r": trafos.r_pu, "x": trafos.x_pu, "tap_ratio": trafos.tap_ratio_bus0}
    n.add("Transformer", trafos.index, bus0=trafos.bus0, bus1=trafos.bus1, s_nom=100, **z)
    b = shunts.b_mvar / buses.v_nom_kv[shunts.index] ** 2
    n.add("ShuntImpedance", shunts.index, bus=shunts.bus, b=b)
    n.add("Load", loads.index, bus=loads.bus, p_set=loads.p_mw, q_set=loads.q_mvar)
    n.add(
        "Generator",
        gens.index,
        bus=gens.bus,
        control=buses.type[gens.index],
        p_set=gens.p_mw,
        p_nom=gens.rating_mva,
        q_min_pu=gens.q_min_mvar / gens.rating_mva,
        q_max_pu=gens.q_max_mvar / gens.rating_mva,
    )
    return n, buses
