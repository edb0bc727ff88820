"""PV that grows until a voltage or a current is at its limit, against steps of `runpp`."""

import copy

import numpy as np
import pypsa
import pytest
from grid_networks import case, convert, feeder, random_network, runpp

import pypsa_prosumer as pro


def assess(n, **options):
    return pro.assess_stability(n, progress=False, **options)


def street(pv=0.1, **cable):
    n = pypsa.Network()
    n.add("Bus", ["pole", "street"], v_nom=0.4)
    n.add("Line", "cable", bus0="pole", bus1="street", r=0.05, x=0.02, **cable)
    n.add("Generator", "grid", bus="pole", control="Slack")
    n.add("ProsumerAggregator", "homes", bus="street", demand=0.02, pv_p_nom=pv, export_p_nom=1)
    return n


@pytest.mark.either_stack
def test_a_cable_hosts_pv_up_to_the_voltage_limit_or_its_rating():
    options = {"pattern": {"pv": "street"}, "v_max": 1.1}
    hour = assess(street(), **options).iloc[0]
    assert hour["margin_mw"] == pytest.approx(0.2749, abs=5e-5)
    assert hour[["stop_reason", "collapse_bus"]].tolist() == ["voltage_limit", "street"]
    assert assess(street(0.5), **options)["margin_mw"].item() == 0

    # At its rating the current is 0.2 MVA / 0.4 kV, and in phase with the street's voltage.
    hour = assess(street(s_nom=0.2), s_limits=True, **options).iloc[0]
    kv = 0.5 * 0.05 + np.sqrt(0.4**2 - (0.5 * 0.02) ** 2)
    assert hour["margin_mw"] == pytest.approx(0.5 * kv - 0.08)
    assert hour[["stop_reason", "limiting_branch"]].tolist() == ["thermal_limit", "cable"]
    # The flow first falls to zero and reverses.
    hour = assess(street(0.001, s_nom=0.2), s_limits=True, **options).iloc[0]
    assert hour["margin_mw"] == pytest.approx(0.5 * kv + 0.019)


@pytest.mark.either_stack
def test_options_that_cannot_work_say_why():
    with pytest.raises(pro.InputError, match=r"rooftop PV.*no output.*snapshot with sun"):
        assess(street(0), pattern="pv")
    with pytest.warns(UserWarning, match="s_limits has no effect.*s_nom"):
        assess(street(), s_limits=True)
    for options in ({"v_max": 253}, {"v_max": 0.9, "v_min": 0.95}, {"s_limits": "yes"}):
        with pytest.raises(pro.InputError, match=f"{next(iter(options))} is"):
            assess(street(), **options)
    with pytest.raises(pro.InputError, match="pattern is"):
        assess(street(), pattern={"pv": "street", "load": "street"})
    with pytest.warns(UserWarning, match="load that grows is negative.*demand_is_net"):
        assess(feeder(p=-100))


@pytest.mark.either_stack
def test_a_voltage_that_passes_its_limit_and_falls_again_stops_the_curve():
    n = street()
    n.c.lines.static["x"] = 0.1
    # At unity power factor the highest voltage is |z| / x times the source's.
    peak = np.hypot(0.05, 0.1) / 0.1
    reasons = [
        assess(n, pattern="pv", v_max=peak + by)["stop_reason"].item() for by in (-1e-4, 1e-4)
    ]
    assert reasons == ["voltage_limit", "nose"]


def violation(net, v_max):
    """Run pandapower, and return the limit that its solution passes."""
    runpp(net, tolerance_mva=1e-9)
    if net.res_bus["vm_pu"].max() > v_max:
        return "voltage_limit"
    loadings = [net[f"res_{name}"]["loading_percent"] for name in ("line", "trafo", "trafo3w")]
    return "thermal_limit" if any((each > 100).any() for each in loadings) else None


def assert_first_violation(net, add_pv, result, v_max):
    """Step the PV up to just short of the margin, and then just beyond it."""
    for share in (0.3, 0.6, 0.9, 0.9999, 1.0001):
        grown = copy.deepcopy(net)
        add_pv(grown, share * result.lambda_max)
        assert violation(grown, v_max) == (result.stop_reason if share > 1 else None), share


def transmission():
    n = random_network(5)
    n.c.lines.static["s_nom"] = 170.0 * n.c.lines.static["num_parallel"]
    n.c.transformers.static["s_nom"] *= 1.5
    south = n.c.buses.static.query("region == 'south'").index
    roofs = {"demand": 10, "pv_p_nom": np.linspace(5, 20, len(south)), "export_p_nom": np.inf}
    n.add("ProsumerAggregator", south, suffix=" homes", bus=south, power_factor=0.95, **roofs)
    return n


@pytest.mark.parametrize("contingencies", [None, "n-1"])
def test_a_transmission_model_against_steps_of_runpp(contingencies):
    pytest.importorskip("pandapower")
    n, options = transmission(), {"pattern": {"pv": "south"}, "v_max": 1.1, "s_limits": True}
    options |= {"q_limits": False, "distributed_slack": False, "contingencies": contingencies}
    net = convert(n)
    result, hour = pro.loadability(net, **options), assess(n, **options).iloc[0]
    assert hour["margin_mw"] == pytest.approx(result.margin_mw, 1e-6)
    assert hour["limiting_branch"] == result.limiting_branch != ""
    assert result.margin_mw > 10
    assert result.grows == "pv"
    for table in (net.line, net.trafo):
        table.loc[table["name"] == result.contingency, "parallel"] -= 1
        table["in_service"] = table["parallel"] > 0
        table["parallel"] = table["parallel"].clip(lower=1)

    def add_pv(net, lam):
        net.load["p_mw"] -= lam * net.load["pv_mw"]

    assert_first_violation(net, add_pv, result, 1.1)


@pytest.mark.either_stack
@pytest.mark.parametrize("options", [{"pattern": "pv", "v_max": 1.06}, {"p_limits": True}])
def test_the_ranking_equals_each_outage_on_its_own(options):
    n, options = transmission(), options | {"s_limits": True}
    hour = assess(n, ranking=True, n_critical=3, **options).iloc[0]
    every = assess(n, ranking=True, n_critical=99, **options).iloc[0].filter(like="outage:")
    expected = every.astype(float).nsmallest(3)
    assert hour.filter(like="outage:").dropna().sort_values().tolist() == pytest.approx(expected)
    alone = assess(n, contingencies=[expected.index[0].removeprefix("outage:")], **options)
    assert alone["margin_mw"].item() == pytest.approx(hour["margin_mw"])


@pytest.mark.parametrize("limit", ["voltage_limit", "thermal_limit"])
def test_sensitivities_equal_finite_differences(limit):
    pp = pytest.importorskip("pandapower")
    n, options = transmission(), {"pattern": "pv", "distributed_slack": True}
    n.c.lines.static["r"] *= 10
    highest = assess(n)["v_max_pu"].item()
    options |= {"v_max": highest + 0.005} if limit == "voltage_limit" else {"s_limits": True}
    net = convert(n)
    result = pro.loadability(net, **options)
    assert result.stop_reason == limit
    bus = result.sensitivity["p"].abs().to_numpy().argmax()
    probe = pp.create_storage(net, bus, 0.0, 1.0)
    for attr, column in (("p_mw", "p"), ("q_mvar", "q")):
        net.storage.loc[probe, ["p_mw", "q_mvar"]] = 0.0
        net.storage.loc[probe, attr] = -0.01
        change = (pro.loadability(net, **options).margin_mw - result.margin_mw) / 0.01
        assert result.sensitivity[column].iloc[bus] == pytest.approx(change, rel=0.01, abs=1e-3)


@pytest.mark.either_stack
@pytest.mark.parametrize("pattern", ["pv", "NEM"])
def test_an_outage_that_starts_just_below_v_min_has_no_margin(pattern):
    # With one circuit left the town is at 0.9487 pu, which more PV, or less export, would raise.
    n = feeder(p=0, circuits=2)
    homes = {"pv": {"demand": 310, "pv_p_nom": 10}, "NEM": {"demand": 100, "pv_p_nom": 400}}
    n.add("ProsumerAggregator", "homes", bus="town", export_p_nom=np.inf, **homes[pattern])
    low, high = (assess(n, pattern=pattern, v_min=v)["margin_mw"].item() for v in (0.9486, 0.9488))
    assert low > 500
    assert high == 0


def scale_sgens(net, lam):
    net.sgen["scaling"] *= 1 + lam


@pytest.mark.slow
@pytest.mark.parametrize("winding", ["mv", "lv"])
def test_a_three_winding_transformer_reaches_its_rating(winding):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, *others = (pp.create_bus(net, kv) for kv in (110, 20, 10.5))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, *others, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_sgen(net, others[winding == "lv"], 5.0, -1.0)
    result = pro.loadability(net, pattern="pv", s_limits=True)
    assert result.limiting_branch == "trafo3w 0"
    assert_first_violation(net, scale_sgens, result, np.inf)


@pytest.mark.slow
def test_a_simbench_feeder_with_a_hundred_homes_against_steps_of_runpp():
    net = pytest.importorskip("simbench").get_simbench_net("1-LV-rural2--1-sw")
    assert len(net.load) > 95
    net.load["scaling"] = 0.1  # a sunny noon
    reasons = set()
    for v_max in (1.055, 1.1):
        result = pro.loadability(net, pattern="pv", v_max=v_max, s_limits=True)
        assert result.margin_mw == pytest.approx(result.lambda_max * net.sgen["p_mw"].sum())
        assert_first_violation(net, scale_sgens, result, v_max)
        reasons.add(result.stop_reason)
    assert reasons == {"voltage_limit", "thermal_limit"}

    # Every home has 1 kW behind its meter, and only that grows.
    net.sgen["in_service"] = False
    net.load = net.load.assign(p_mw=0.1 * net.load["p_mw"] - 1e-3, scaling=1.0, pv_mw=1e-3)

    def add_pv(net, lam):
        net.load["p_mw"] -= lam * net.load["pv_mw"]

    homes = net.bus["name"][net.load["bus"]].tolist()
    result = pro.loadability(net, pattern={"pv": homes}, v_max=1.1, s_limits=True)
    assert result.margin_mw == pytest.approx(result.lambda_max * len(homes) * 1e-3)
    assert_first_violation(net, add_pv, result, 1.1)


@pytest.mark.either_stack
def test_an_hour_without_a_solution_says_where_and_at_what_share_it_fails():
    # The line carries 500 MW either way.
    n = feeder(p=0)
    n.set_snapshots(range(5))
    roofs = {"pv_p_nom": 1000, "pv_p_max_pu": [0, 0, 0, 0.3, 0.9], "export_p_nom": np.inf}
    n.add("ProsumerAggregator", "homes", bus="town", demand=[400, 900, 2e4, 1000, 100], **roofs)
    table = assess(n, contingencies=None, v_min=0.95, pattern={"load": "town"})
    assert table["converged"].tolist() == [True, False, False, False, False]
    # With PV only demand is cut, unless it is the export that has no solution.
    expected = [1, 500 / 900, 500 / 2e4, 800 / 1000, 500 / 800]
    assert table["solvable_share"].tolist() == pytest.approx(expected, 1e-5)
    assert table["collapse_bus"].eq("town").all()
    assert assess(n, grow="net")["solvable_share"][3] == pytest.approx(500 / 700, 1e-5)


def test_the_error_for_a_net_without_a_solution_names_the_bus_and_the_share():
    pytest.importorskip("pandapower")
    net = case("case14")
    limit = pro.loadability(net)
    for table in (net.load, net.gen):
        table["scaling"] = (1 + limit.lambda_max) / 0.8
    with pytest.raises(pro.SolveError, match=rf"bus {limit.collapse_bus}, at 80.0% of its load"):
        pro.loadability(net)
