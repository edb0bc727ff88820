import pandas as pd
import pypsa
import pytest

from pypsa_prosumer.component import carriers


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("shedding", ["load", "Load", "load_shedding", "LoadShedding", "Unserved Energy", "VoLL"]),
        ("variable", ["onwind", "Wind - offshore", "solar-hsat", "utility_pv", "PV2", "Solar"]),
        ("battery", ["Battery Storage (2hrs)", "BESS"]),
        ("synchronous", ["refurbished coal", "watershed", "baseload", "Solar Thermal", "", None]),
    ],
)
def test_generators_by_carrier(kind, names):
    carrier = pd.Series(names, dtype=object)
    assert set(carriers.is_shedding(carrier)) == {kind == "shedding"}
    assert set(carriers.is_wind_or_solar(carrier)) == {kind == "variable"}
    assert set(carriers.is_synchronous(carrier)) == {kind == "synchronous"}


def test_buses_of_electricity():
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], carrier=["mains", "mains", "heat"])
    assert list(carriers.electric_buses(n)) == ["a", "b", "c"]
    n.add("Bus", "d", carrier="Electricity")
    assert list(carriers.electric_buses(n)) == ["d"]
    n.add("ProsumerAggregator", "homes", bus="b")
    assert list(carriers.electric_buses(n)) == ["a", "b", "d"]
