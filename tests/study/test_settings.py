"""The study's settings, and what the command line says to a mistake."""

import errno
from pathlib import Path

import pandas as pd
import pypsa
import pytest

from pypsa_prosumer import cli, study
from pypsa_prosumer.study.dispatch import lay_out_blocks, window
from pypsa_prosumer.study.settings import DispatchSettings, resolve
from pypsa_prosumer.study.stored.runs import plan_runs
from pypsa_prosumer.study.stored.summary import figure_days


def test_runs_that_could_not_differ_are_made_once():
    runs = plan_runs(["mp", "BAU"], [4, 4.0], ["price-taking", "central"], [0, 0.05])
    assert [run.name for run in runs] == [
        "BAU",
        "MP-0h",
        "MP-4h-central",
        "MP-4h-price_taking",
        "MP-4h-price_taking-slack0.05",
    ]


def test_tariffs_make_runs_only_where_homes_pay_them():
    runs = plan_runs(
        ["ZP", "HP"], 4, ["self_consumption", "price_taking"], 0, ["flat", None, "vpp"]
    )
    assumed = {"prosumers": {"tariff": "time_of_use"}}
    assert {run.name: run.tariff_in(assumed) for run in runs} == {
        "ZP": None,
        "HP-0h": "time_of_use",
        "HP-4h-flat": "flat",
        "HP-4h": "time_of_use",
        "HP-4h-central": "time_of_use",
        "HP-4h-price_taking": None,
    }


def test_arguments_win_over_the_file_whose_paths_count_from_itself(tmp_path):
    (tmp_path / "mine.toml").write_text("[demand]\nscale = 1")
    (tmp_path / "study.toml").write_text(
        'traces = "data"\nassumptions = "mine.toml"\nstability = false\n'
        "[dispatch]\nhorizon = 48\noverlap = 24",
        encoding="utf-8-sig",
    )
    defaults = {"traces": None, "assumptions": {}, "dispatch": {}, "stability": {"step": 1}}
    given = {"traces": None, "dispatch": {"overlap": 12}, "stability": True}
    assert resolve(tmp_path / "study.toml", defaults, given) == {
        "traces": tmp_path / "data",
        "assumptions": {"demand": {"scale": 1}},
        "dispatch": {"horizon": 48, "overlap": 12},
        "stability": {"step": 1},
    }


def test_a_year_is_cut_into_blocks_of_whole_windows():
    n = pypsa.Network(snapshots=range(2 * 8760))
    n.snapshot_weightings *= 0.5
    assert window(n, DispatchSettings()) == (144, 96)
    blocks = lay_out_blocks(n, DispatchSettings())
    assert [len(block.kept) / 48 for block in blocks] == [28] * 12 + [29]
    assert [block.kept.start for block in blocks[1:]] == [block.kept.stop for block in blocks[:-1]]
    assert blocks[1].seen == range(28 * 48 - 1, 58 * 48)


@pytest.mark.parametrize(
    ("start", "days", "first", "hours"),
    [("01-01", 365, "01-12", 96), ("01-12", 3, "01-12", 72), ("01-07", 6, "01-07", 96)],
)
def test_figures_show_the_papers_days_if_they_can(start, days, first, hours):
    snapshots = pd.date_range(f"2010-{start}", periods=24 * days, freq="h")
    shown = snapshots[figure_days(snapshots)]
    assert (shown[0], len(shown)) == (pd.Timestamp(f"2010-{first}"), hours)


@pytest.mark.parametrize(
    ("command", "toml", "message"),
    [
        ("", "", "required: COMMAND"),
        ("study", "", "required: --out"),
        ("study --out out --days many", "", "--days: invalid float value: 'many'"),
        ("study --out out --scenario XP", "", "scenario is 'XP'. Choose from BAU"),
        ("study --out out --tariff peak", "", "tariff is 'peak'. Choose from flat"),
        ("study --out out --storage-hours -1", "", "storage_hours is -1.0"),
        ("study --out out --scenario BAU --start 12/01/2010", "", "year-month-day"),
        ("study --out out --scenario BAU --traces nowhere", "", "nowhere"),
        ("study --out out --horizon 24", "", "overlap (48 h) must be shorter"),
        ("study --out out --read-option dayfirst", "", "dayfirst"),
        ("study --out out --settings none.toml", "", "Cannot read none.toml"),
        ("study --out out --settings my.toml", "days = ", "not valid TOML"),
        ("study --out out --settings my.toml", "senarios = 'MP'", "Did you mean 'scenarios'?"),
        ("study --out out --settings my.toml", "dispatch.reserve_share = 10", "below 1"),
        ("study --out out --settings my.toml", "dispatch.horizn = 1", "'horizn' in dispatch."),
        ("study --out out --settings my.toml", "dispatch.solver_name = 'x'", "installed"),
        ("study --out out --settings my.toml", "stability.pattern = 'SA'", "two regions"),
        ("study --out out --assumptions my.toml", "demand.scal = 1", "Did you mean 'scale'?"),
        ("run none.nc --out out", "", "none.nc does not exist"),
        ("run my.toml --out out", "", "cannot read my.toml"),
        ("run . --out out", "", "has no buses"),
        ("report .", "", "has no study.json"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(
    command, toml, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("my.toml").write_text(toml)
    with pytest.raises(SystemExit, match="2"):
        cli.main(command.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("pypsa-prosumer: error: ")
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["my.toml"]


def test_options_reach_python_and_a_full_disk_gets_one_line(monkeypatch, capsys):
    seen = {}

    def run_study(**options):
        seen.update(options)
        raise OSError(errno.ENOSPC, "No space left on device", "out/study.json")

    monkeypatch.setattr(study, "run_study", run_study)
    command = "study --scenario LP MP --scenario HP --storage-hours 0 2 --overlap 0 --out out"
    with pytest.raises(SystemExit, match="1"):
        cli.main(command.split())
    assert (seen["scenarios"], seen["storage_hours"]) == (["LP", "MP", "HP"], [0, 2])
    assert (seen["dispatch"], seen["stability"]) == ({"overlap": 0}, None)
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left on device: out/study.json. Finished work is saved" in line
