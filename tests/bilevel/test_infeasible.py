"""A model that the aggregators make infeasible says why."""

import pypsa
import pytest
from small_networks import AGG

import pypsa_prosumer as pro


def town(load=4, **homes):
    n = pypsa.Network(snapshots=["morning", "noon", "night"])
    n.add("Bus", "town")
    n.add("Load", "city", bus="town", p_set=load)
    n.add("Generator", "coal", bus="town", p_nom=20, marginal_cost=30)
    home = {"demand": 1, "pv_p_nom": 10, "pv_p_max_pu": [0.2, 1, 0], "export_p_nom": 10}
    n.add(AGG, "homes", bus="town", **home | {"export_tariff": 0.5} | homes)
    return n


def limit_export(n, snapshots):
    pro.extra_functionality(n, snapshots)
    n.model.add_constraints(n.model[f"{AGG}-p_export"] <= 2, name="feeder")


@pytest.mark.parametrize(
    ("n", "hook", "message"),
    [
        (
            town,
            pro.extra_functionality,
            "5 MW more than the grid.*'town'.*snapshots noon.*'homes'.*backstop_price",
        ),
        (
            lambda: town(15),
            limit_export,
            "'feeder'.*'homes' at snapshot noon.*do not plan under.*export_p_nom",
        ),
        (
            lambda: town(
                15,
                battery_p_nom=9,
                battery_e_nom=9,
                efficiency_store=0.9,
                pv_p_nom=0,
                demand=[1, 1, 5],
                import_tariff=[1, 2, 3],
            ),
            pro.extra_functionality,
            "Bus 'town' at snapshot morning.*import_p_nom",
        ),
    ],
)
def test_the_cause_and_the_remedy_are_named(n, hook, message):
    with pytest.raises(pro.SolveError, match=message):
        n().optimize(extra_functionality=hook)


def test_a_shortage_of_plant_is_left_to_pypsa():
    assert town(50).optimize(extra_functionality=pro.extra_functionality) == (
        "warning",
        "infeasible",
    )
