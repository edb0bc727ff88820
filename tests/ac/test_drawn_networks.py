"""Properties of the AC model on random networks. PROSUMER_SEEDS=first:last:islands draws more."""

import os
from importlib.util import find_spec

import numpy as np
import pypsa
import pytest
from drawn_networks import Draw
from grid_networks import last_point, own_voltages, runpp

import pypsa_prosumer as pro
from pypsa_prosumer.support_matrix.tables import read_matrix

FIRST, LAST, ISLANDS = map(int, os.environ.get("PROSUMER_SEEDS", "0:2:3").split(":"))


def margins(n):
    row = pro.assess_stability(n, n.snapshots[-1:], progress=False, workers=1).iloc[0]
    return row[["margin_mw", "intact_margin_mw", "v_min_pu", "losses_mw"]].to_numpy(float)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST, LAST))
def test_the_converter_equals_pypsa_under_any_names_and_order(seed):
    draw = Draw(seed, ISLANDS)
    n, twin = draw.network(), draw.twin()
    twin.pf()
    results = twin.c.buses.dynamic
    expected = results["v_mag_pu"].iloc[0] * np.exp(1j * results["v_ang"].iloc[0])
    ours = own_voltages(last_point(n))
    assert np.abs((ours - expected[ours.index]).to_numpy()).max() < 1e-6

    other, names = draw.disguised()
    renamed = ours.rename(names)
    assert np.abs((own_voltages(last_point(other)) - renamed).to_numpy()).max() < 1e-7
    found = margins(n)
    assert margins(other) == pytest.approx(found, rel=1e-4, abs=1e-4, nan_ok=True)
    if find_spec("pandapower"):
        net = pro.to_pandapower(other, other.snapshots[-1])
        assert np.abs((runpp(net) - renamed).to_numpy()).max() < 1e-6
        if not np.isnan(found[0]):
            margin = pro.loadability(net, contingencies="n-1", distributed_slack=True).margin_mw
            assert margin == pytest.approx(found[0], rel=1e-4, abs=1e-4)


def test_the_draw_sets_every_attribute_that_the_ledger_calls_handled():
    drawn = {(c, a) for seed in range(40) for c, _, attrs in Draw(seed, 2).given for a in attrs}
    n, ledger = pypsa.Network(), read_matrix("pypsa")
    handled = {
        (c, a)
        for c, a in ledger.index[ledger["ac"] == "handled"]
        if a != "name" and a in n.c[c].defaults.index
    }
    assert handled - drawn == {("Bus", "v_mag_pu")}  # only tells of a power flow that diverged
