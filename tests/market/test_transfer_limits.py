import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_prosumer as pro

NEEDED = np.array([300.0, 300, 40, 300])


def border():
    """Cheap plant in A and dear plant in B, joined by branches of each kind and direction."""
    n = pypsa.Network(snapshots=pd.date_range("2030", periods=4, freq="h"))
    n.add("Bus", ["a1", "a2", "b1", "b2"], region=["A", "A", "B-1", "B-1"], v_nom=100)
    n.add("Line", ["in a", "in b"], bus0=["a1", "b1"], bus1=["a2", "b2"], x=10, s_nom=900)
    n.add("Line", "tie", bus0="b1", bus1="a1", x=10, s_nom=900)
    n.add("Transformer", "step", bus0="a2", bus1="b2", x=0.9, s_nom=900)
    n.add("Link", ["out", "back"], bus0=["a1", "b2"], bus1=["b1", "a2"], p_nom=50, p_min_pu=-1)
    n.add("Generator", ["a", "b"], bus=["a1", "b2"], p_nom=900, marginal_cost=[10, 50])
    n.add("Load", "b", bus="b1", p_set=NEEDED)
    return n


def limited(*regions, **limits):
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        pro.add_transfer_limit(n, snapshots, *regions or ("A", "B-1"), **limits)

    return hook


def sent(n):
    return n.generators_t.p["a"].to_numpy()


@pytest.mark.parametrize("way", ["at once", "windows", "one model", "rounded"])
def test_the_limit_holds_for_the_sum_of_all_branches(way):
    n = border()
    limit = pd.Series([120, np.inf, 100, -30], n.snapshots)
    n.add("Load", "a", bus="a2", p_set=30)
    hook = limited("B-1", "A", reverse=limit[::-1], forward=500)
    if way == "at once":
        n.optimize(extra_functionality=hook, assign_all_duals=True)
    else:
        options = {"reuse_model": way != "windows", "progress": False}
        options |= {"commitment": "rounded"} if way == "rounded" else {}
        pro.optimize_with_rolling_horizon(n, 2, 1, extra_functionality=hook, **options)
    assert sent(n) - 30 == pytest.approx(np.minimum(limit, NEEDED))
    assert n.buses_t.marginal_price["b1"].tolist()[:3] == pytest.approx([50, 10, 10])


def test_limits_for_some_snapshots_each_and_for_groups_of_regions():
    n = border()
    n.buses["zone"] = [1, 2, 3, 3]

    def hook(n, snapshots):
        pro.add_transfer_limit(n, snapshots[:1], [1, 2], 3, forward=70, by="zone")
        pro.add_transfer_limit(n, snapshots[1:], [1, 2], 3, forward=[0, 80, 90, 20], by="zone")

    n.optimize(extra_functionality=hook)
    assert sent(n) == pytest.approx([70, 80, 40, 20])


def test_a_link_counts_at_bus0_and_other_carriers_do_not_count():
    n = border()
    n.remove("Line", "tie")
    n.transformers["active"] = False
    n.links.loc["back", "active"] = False
    n.links.loc["out", ["p_nom", "efficiency"]] = 500, 0.8
    n.add("Bus", ["gas a", "gas b"], region=["A", "B-1"], carrier="gas")
    n.add("Link", "pipe", bus0="gas a", bus1="gas b", p_nom=900)
    n.add("Generator", "well", bus="gas a", p_nom=900)
    n.add("Load", "stoves", bus="gas b", p_set=400)
    n.optimize(extra_functionality=limited(forward=100))
    assert sent(n) == pytest.approx([100, 100, 50, 100])


def test_a_link_with_outputs_on_both_sides_counts_with_what_it_delivers():
    n = border()
    n.add("Link", "fork", bus0="a1", bus1="a2", bus2="b1", p_nom=80, p_min_pu=1)
    n.links.loc["fork", ["efficiency", "efficiency2"]] = 0.75, 0.25
    n.add("Process", "tap", bus0="b1", bus1="a1", rate0=-2, rate1=2, p_nom=5, p_min_pu=1)
    n.optimize(extra_functionality=limited(forward=100))
    assert sent(n) == pytest.approx([100, 100, 40, 100])


def test_scenarios_and_investment_periods():
    n = border()
    n.set_scenarios(["calm", "storm"])
    limit = pd.DataFrame({"storm": 10.0, "calm": 200.0}, n.snapshots)
    n.optimize(extra_functionality=limited(forward=limit))
    assert n.generators_t.p.xs("a", axis=1, level="name").max().tolist() == pytest.approx([200, 10])

    n = border()
    limit = pd.Series([10, 20, 30, 50], n.snapshots)
    n.set_investment_periods([2030, 2040])
    n.links["build_year"] = 2040
    n.optimize(extra_functionality=limited(forward=limit), multi_investment_periods=True)
    assert sent(n) == pytest.approx([10, 20, 30, 50] * 2)


def with_hub(n):
    n.add("Bus", "hub", carrier="DC")
    n.add("Link", ["to hub", "from hub"], bus0=["a1", "hub"], bus1=["hub", "b1"], p_nom=10)


@pytest.mark.either_stack
def test_bad_limits_are_refused_and_leave_the_model_as_it_was():
    n = border()
    n.add("Bus", "island", region="C")
    m = n.optimize.create_model()
    before = set(m.constraints)
    for regions, limits, message in [
        (("A", "VIC"), {"forward": 1}, "region 'VIC'.*Choose from"),
        (("A", "A"), {"forward": 1}, "both sides"),
        (("A", "C"), {"forward": 1}, "no branch joins"),
        ((), {"forward": 1, "by": "zone"}, "no column 'zone'"),
        ((), {}, "neither forward nor reverse"),
        ((), {"forward": 1, "reverse": "many"}, "reverse has no number"),
        ((), {"forward": pd.Series(1, n.snapshots[:3])}, "no number at snapshot 2030-01-01 03"),
        ((), {"forward": [1, 2]}, "2 values"),
        ((), {"forward": 100, "reverse": -1350}, "add up to less than 0"),
    ]:
        with pytest.raises(pro.InputError, match=message):
            limited(*regions, **limits)(n, n.snapshots)
    assert set(m.constraints) == before

    n = border()
    with_hub(n)
    with pytest.raises(pro.InputError, match="Bus 'hub': region is empty"):
        n.optimize(extra_functionality=limited(forward=1))


@pytest.mark.either_stack
def test_limits_that_are_stored_in_the_network():
    n = border()
    n.meta["transfer_limits"] = [{"source": "B-1", "target": "A", "forward": 5, "reverse": 90}]
    n.optimize(extra_functionality=pro.extra_functionality)
    assert sent(n) == pytest.approx([90, 90, 40, 90])
    with pytest.warns(UserWarning, match="transfer_limits.*without a hook"):
        n.optimize()
    n.meta["transfer_limits"][0]["backward"] = 1
    with pytest.raises(pro.InputError, match="transfer_limits.*backward"):
        n.optimize(extra_functionality=pro.extra_functionality)
