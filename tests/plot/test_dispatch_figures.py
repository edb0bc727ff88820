import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from small_networks import LOSSY, four_hours, solve

from pypsa_prosumer import InputError, plot


@pytest.fixture(scope="module")
def n():
    """With a lossy link to a second bus, and a heat pump that is not part of the grid."""
    n = four_hours(**LOSSY)
    n.add("Bus", ["farm", "tank"], carrier=["AC", "heat"])
    n.add("Generator", "wind", bus="farm", carrier="_wind $2$", p_nom=10)
    n.add("Link", "cable", bus0="farm", bus1="town", p_nom=10, efficiency=0.8)
    n.add("Link", "pump", bus0="town", bus1="tank", carrier="heat pump", p_nom=9, efficiency=3)
    n.add("Load", "warmth", bus="tank", p_set=24)
    n.meta = {"synthetic": True}
    return solve(n)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_power_balance_counts_electricity_and_closes(n):
    table = plot.power_balance(n)
    expected = {
        "demand": [60, 60, 60, 110],
        "grid_demand": [60, 50, 60, 101.9],
        "battery": [0, -10, 0, 8.1],
        "losses": [2] * 4,
        "supply:heat pump": [-8] * 4,
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, atol=1e-6, err_msg=column)
    supply = table.filter(like="supply:").sum(axis=1)
    np.testing.assert_allclose(supply, table["grid_demand"] + table["losses"])


def test_dispatch_stacks_supply_and_shows_names_as_they_are(n):
    _, given = plt.subplots()
    ax = plot.dispatch(n, ax=given)
    assert ax is given
    heights = np.concatenate([area.get_paths()[0].vertices[:, 1] for area in ax.collections])
    assert (heights.min(), heights.max()) == pytest.approx((-18, 120))
    assert r" _wind \$2\$" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert ax.get_title("right") == "synthetic traces"


def test_carriers_get_the_networks_colour_or_the_usual_one_and_never_the_same(n):
    def drawn(ax):
        areas = [area for area in ax.collections if not area.get_label().startswith("_")]
        return {area.get_label(): to_hex(area.get_facecolor()[0]) for area in areas}

    n.add("Carrier", "heat pump", color="red")
    assert drawn(plot.dispatch(n))["heat pump"] == "#ff0000"
    carriers = ["Unserved Energy", "offwind", "onwind", "Black Coal", *"abcdefgh"]
    table = plot.power_balance(n).assign(**{f"supply:{carrier}": 1.0 for carrier in carriers})
    colors = drawn(plot.dispatch(table))
    assert (colors["Black Coal"], colors["Unserved Energy"]) == ("#4d4d4d", "#e6007e")
    assert len(set(colors.values())) == len(colors) > len(carriers)


def test_prosumers_and_compare_draw_the_chosen_snapshots(n):
    assert plot.prosumers(n, [0, 1]).lines[0].get_ydata() == pytest.approx([10, 10, 10])
    ax = plot.compare({"a": n, "b": plot.power_balance(n)}, "battery", slice(2, 3))
    assert [line.get_label() for line in ax.lines] == ["a", "b"]
    assert ax.lines[1].get_ydata() == pytest.approx([0, 8.1, 8.1])


def test_the_map_names_the_largest_values_without_coordinates(n):
    ax = plot.network_map(n, pd.Series({"town": 0.2, "farm": 0.8}), top=1)
    assert [text.get_text() for text in ax.texts] == ["farm"]
    assert len(np.unique(ax.collections[3].get_offsets(), axis=0)) == 3


def test_what_cannot_be_drawn_is_refused(n):
    with pytest.raises(InputError, match="Solve it first"):
        plot.dispatch(four_hours())
    with pytest.raises(InputError, match="not in the network"):
        plot.dispatch(n, [7])
    with pytest.raises(InputError, match="has no 'batery'"):
        plot.compare({"a": n}, "batery")
    with pytest.raises(InputError, match="no bus 'city'"):
        plot.network_map(n, pd.Series({"city": 1.0}))
