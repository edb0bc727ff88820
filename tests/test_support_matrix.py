from pathlib import Path

import pandas as pd
import pypsa
import pytest
from random_markets import OLD, Market
from small_networks import assert_same_inputs, four_hours, inputs_of

import pypsa_prosumer as pro
from pypsa_prosumer.cli import main
from pypsa_prosumer.support_matrix import manual
from pypsa_prosumer.support_matrix.tables import PARTS, VERDICTS, read_matrix

MATRIX = pd.concat([read_matrix("pypsa"), read_matrix("prosumers")])


def installed():
    n = pypsa.Network()
    return {(k, attr) for k in n.all_components for attr in n.components[k].defaults.index}


def test_the_support_matrix_knows_every_attribute_of_pypsa():
    assert installed() - set(MATRIX.index) == set()
    if not OLD:  # the newest has dropped none, so the support matrix holds nothing else
        assert set(MATRIX.index) - installed() == set()


def test_each_entry_has_verdicts_and_each_refusal_a_remedy():
    assert MATRIX.index.is_unique
    assert MATRIX[list(PARTS)].isin(VERDICTS).all(axis=None)
    assert MATRIX.loc[(MATRIX == "refused").any(axis=1), "note"].str.endswith(".").all()


def test_the_manual_has_the_current_support_matrix():
    page = (Path(__file__).parents[1] / "docs" / "supported.md").read_text("utf-8")
    assert page.endswith(manual.tables()), "Run python -m pypsa_prosumer.support_matrix.manual"


@pytest.mark.skipif(OLD, reason="the newest PyPSA has all the attributes")
def test_random_markets_draw_on_every_input_that_a_solve_handles():
    markets = (Market(seed, 1 + 3 * (seed % 2)) for seed in range(1500))
    drawn = {(k, attr) for m in markets for k, _, attrs in m.rows for attr in ("name", *attrs)}
    n, components = pypsa.Network(), {k for k, _ in drawn}
    handled = read_matrix("pypsa").query("hook == 'handled'").index
    inputs = {
        (k, a) for k, a in handled if k in components and "Input" in n.c[k].defaults.status[a]
    }
    assert sorted(inputs - drawn) == []


@pytest.fixture
def with_a_new_attribute():
    """A network of a PyPSA whose generators have gained an attribute."""
    n = four_hours(efficiency_store=0.9)
    defaults = n.c.generators.defaults
    defaults.loc["forced_outage_rate"] = defaults.loc["marginal_cost"]
    n.c.generators.static["forced_outage_rate"] = 0.0
    yield n
    defaults.drop("forced_outage_rate", inplace=True)


@pytest.mark.parametrize("varying", [False, True])
def test_an_unknown_attribute_is_refused_once_it_is_set(with_a_new_attribute, varying):
    n = with_a_new_attribute
    n.c.generators.static["owner"] = "Snowy Hydro"
    n.c.generators.dynamic["forced_outage_rate"] = pd.DataFrame(index=n.snapshots)
    assert "solve" not in pro.check(n)["affects"].tolist()
    if varying:
        n.c.generators.dynamic["forced_outage_rate"]["dear"] = [0, 0, 0.1, 0]
    else:
        n.c.generators.static.loc["dear", "forced_outage_rate"] = 0.1
    with pytest.raises(pro.InputError, match="'dear': forced_outage_rate is set.*upgrade"):
        n.optimize(extra_functionality=pro.extra_functionality)
    (affects,) = pro.check(n).query("attribute == 'forced_outage_rate'")["affects"]
    assert affects == "solve, rolling horizon, AC study"


def tied_three_ways():
    n = four_hours(efficiency_store=0.9)
    n.add("Bus", "mine")
    n.add("StorageUnit", ["dam", "weir"], bus="town", p_nom_extendable=True)
    n.c.prosumer_aggregators.static["cyclic_state_of_charge"] = True
    n.add("Line", "new", bus0="town", bus1="mine", x=0.1, s_nom_extendable=True)
    return n


def test_a_rolling_horizon_lists_all_its_problems_at_once():
    n = tied_three_ways()
    n.c.prosumer_aggregators.static["pv_p_nom"] = -1.0
    before = inputs_of(n)
    with pytest.raises(pro.InputError, match="There are 4 problems") as error:
        pro.optimize_with_rolling_horizon(n, 2, 0)
    for part in (
        "StorageUnit 'dam': p_nom_extendable",
        "The same holds for 1 more",
        "'homes': cyclic_state_of_charge",
        "Set it to False",
        "Line 'new': s_nom_extendable",
        "fix_optimal_capacities",
        "'homes': pv_p_nom",
    ):
        assert part in str(error.value)
    listed = pro.check(n).query("severity == 'error' and affects != 'AC study'")
    assert set(listed["attribute"]) == {problem.attribute for problem in error.value.problems}
    assert listed["remedy"].str.len().min() > 10
    assert_same_inputs(n, before)


@pytest.mark.skipif(not OLD, reason="later versions heed these")
def test_inputs_that_this_pypsa_ignores_are_warned_of():
    n = tied_three_ways()
    n.c.generators.static["maintainable"] = [True, False]
    n.c.lines.static["v_ang_max"] = 20.0
    warned = pro.check(n).query("severity == 'warning' and affects == 'solve'")
    assert warned["attribute"].tolist() == ["maintainable", "v_ang_max"]


@pytest.mark.skipif(OLD, reason="later versions check these")
def test_check_lists_what_pypsas_own_consistency_check_refuses():
    n = four_hours(efficiency_store=0.9)
    n.add("Bus", "mine")
    n.add("Generator", "old", bus="town", maintainable=True, maintenance_duration=0)
    shift = {"phase_shift_min": 5, "phase_shift_max": -5}
    n.add("Transformer", "shifter", bus0="town", bus1="mine", x=0.1, s_nom=9, **shift)
    found = pro.check(n).query("severity == 'error' and affects == 'solve'")
    assert found["attribute"].tolist() == ["maintainable", "phase_shift_min"]
    assert found["problem"].str.contains("'old'|'shifter'").all()


def test_the_command_prints_problems_and_fails_only_if_a_solve_would(tmp_path, capsys):
    n = tied_three_ways()
    n.export_to_netcdf(tmp_path / "n.nc")
    main(["check", str(tmp_path / "n.nc")])
    assert "error (rolling horizon): StorageUnit 'dam', p_nom_extendable" in capsys.readouterr().out
    n.add("Load", "lost", bus="nowhere")
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.raises(SystemExit, match="2"):
        main(["check", str(tmp_path / "n.nc")])
    assert "'nowhere', which is not a bus" in capsys.readouterr().out
