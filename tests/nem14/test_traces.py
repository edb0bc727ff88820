"""Folders of traces."""

import hashlib

import numpy as np
import pandas as pd
import pytest

from pypsa_prosumer import InputError
from pypsa_prosumer.networks import load_assumptions, nem14
from pypsa_prosumer.networks._nem14.traces import load_traces, trace_hashes

ASSUMPTIONS = load_assumptions()
REGIONS = ["NSW", "QLD", "SA", "VIC"]
HOURS = pd.date_range("2012-02-28", periods=72, freq="h")


def sites(kind):
    return sorted({farm["trace"] for farm in ASSUMPTIONS[kind].values()})


@pytest.fixture
def tables(tmp_path):
    random = np.random.default_rng(0)
    columns = {"demand": REGIONS, "rooftop_pv": REGIONS}
    columns |= {"wind": sites("wind"), "utility_pv": sites("solar")}
    tables = {
        name: pd.DataFrame(random.integers(1, 64, (72, len(names))) / 64, HOURS, names)
        for name, names in columns.items()
    }
    tables["demand"] *= 6400
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv")
    return tables


def select(folder, table, names, **options):
    traces = load_traces(folder, ASSUMPTIONS, options)
    return traces.select(table, pd.Series(names, names), traces.hours)


def test_messy_folder_in_a_leap_year_gives_the_same_network(tables, tmp_path):
    messy = tmp_path / "messy"
    messy.mkdir()
    halves = tables["demand"].reindex(pd.date_range(HOURS[0], periods=144, freq="30min")).ffill()
    halves.shift(1, "30min").add_suffix("1").rename_axis("SETTLEMENTDATE").to_csv(
        messy / "Demand.CSV", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", encoding="utf-16"
    )
    tables["wind"].to_excel(messy / "wind.xlsx", startrow=3)
    (tables["utility_pv"] * 100).add_suffix(" (%)").to_csv(messy / "Utility PV.txt", sep="\t")
    tables["rooftop_pv"].tz_localize("Etc/GMT-10").tz_convert("UTC").to_csv(
        messy / "rooftop_pv.csv"
    )
    clean, found = nem14(traces=tmp_path), nem14(traces=messy)
    assert found.snapshots.tolist() == HOURS.tolist()
    for name in ("loads", "generators", "prosumer_aggregators"):
        for attr, table in clean.components[name].dynamic.items():
            pd.testing.assert_frame_equal(found.components[name].dynamic[attr], table)
    assert not found.meta["synthetic"]
    assert "synthetic" not in found.name
    assert found.meta["trace_hashes"] == trace_hashes(messy)


def test_edited_file_is_read_again_and_hashed_anew(tables, tmp_path):
    before = trace_hashes(tmp_path)
    assert select(tmp_path, "demand", ["SA"])["SA"].tolist() == tables["demand"]["SA"].tolist()
    tables["demand"].assign(SA=5).to_csv(tmp_path / "demand.csv")
    assert select(tmp_path, "demand", ["SA"])["SA"].tolist() == [5] * 72
    new = hashlib.sha256((tmp_path / "demand.csv").read_bytes()).hexdigest()
    assert trace_hashes(tmp_path) == before | {"demand.csv": new} != before


def test_synthetic_hash_follows_the_seed():
    assert trace_hashes() == trace_hashes() != trace_hashes(None, {"synthetic": {"seed": 1}})


def test_options_for_one_file(tables, tmp_path):
    tables["wind"].shift(1, "h").rename_axis("start").to_csv(tmp_path / "wind.csv")
    found = select(tmp_path, "wind", ["SA_32"], wind={"stamps": "end"})
    assert found["SA_32"].tolist() == tables["wind"]["SA_32"].tolist()


def test_part_of_an_hour_is_left_out_and_said(tables, tmp_path):
    halves = pd.date_range(HOURS[0], periods=5, freq="30min")
    pd.DataFrame(1, halves, REGIONS).to_csv(tmp_path / "demand.csv")
    with pytest.warns(UserWarning, match="Only the whole hours are used"):
        assert len(select(tmp_path, "demand", ["SA"])) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda wind: wind * 100, r"row 2, column 'SA_32'.*per cent"),
        (lambda wind: wind.drop(HOURS[24:48]), "row 26: 24 h are missing.*2012-02-29"),
        (lambda wind: wind.shift(365, "D"), "the period from 2012-02-28 00:00:00 is needed"),
        (lambda wind: wind[::3], "step is 180 minutes"),
        (lambda wind: wind.rename(columns={"SA_32": "SA_23"}), "no column 'SA_32'"),
    ],
)
def test_faults_in_a_table(tables, tmp_path, change, message):
    change(tables["wind"]).to_csv(tmp_path / "wind.csv")
    with pytest.raises(InputError, match=f"wind.csv.*{message}"):
        select(tmp_path, "wind", ["SA_32"])


def test_faults_in_the_folder(tables, tmp_path):
    with pytest.raises(InputError, match="Cannot open the folder.*fetch-traces"):
        nem14(traces=tmp_path / "demand.csv")
    (tmp_path / "wind.xlsx").touch()
    with pytest.raises(InputError, match="both wind.csv and wind.xlsx"):
        nem14(traces=tmp_path)
    (tmp_path / "demand.csv").unlink()
    with pytest.raises(InputError, match="has no demand.csv"):
        nem14(traces=tmp_path)


def test_real_year_is_read_exactly_and_has_the_papers_share(reference_data):
    folder = reference_data / "nem2010"
    n = nem14("ZP", traces=folder)
    for name, columns in (("demand", REGIONS), ("wind", sites("wind"))):
        expected = pd.read_csv(folder / f"{name}.csv", float_precision="round_trip")[columns]
        assert np.array_equal(select(folder, name, columns), expected)
    farms = n.c.generators.static.query("carrier in ('wind', 'solar')")
    available = n.c.generators.dynamic["p_max_pu"][farms.index].sum() @ farms["p_nom"]
    assert available / n.c.loads.dynamic["p_set"].sum().sum() == pytest.approx(0.4, abs=0.005)
