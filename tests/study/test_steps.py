"""The make-like steps, the workers and the folder, with tasks that solve nothing."""

import io
import json
import os
from functools import partial

import pandas as pd
import pytest
import two_towns
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_prosumer import InputError, SolveError
from pypsa_prosumer.study import open_study
from pypsa_prosumer.study.assess import sample_hours
from pypsa_prosumer.study.output_folder import OutputFolder
from pypsa_prosumer.study.steps import Step, run_steps
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.checksums import write_atomically
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.tables import from_csv, to_csv
from pypsa_prosumer.study.workers import Workers, start_workers

SETTINGS = {"synthetic": False, "days": 1, "stability": None}


def files_in(home):
    return {k: v for k, v in two_towns.files_in(home).items() if not k.endswith("checksums.json")}


def chain(home, started, fails=None):
    """Two checkpoints and a last step. The one called `fails` does."""

    def prepare(name):
        started.append(f"{home.name}/{name}")
        if name == fails:
            raise SolveError("No\nsolution.")
        return partial(dict, {name: b"done"})

    steps = []
    for name in ("blocks/1.npz", "blocks/2.npz"):
        steps.append(Step(home, name, name, partial(prepare, name), steps[-1:]))
    return [*steps, Step(home, "end", "end", partial(prepare, "end"), steps, replaces=steps)]


def test_a_failure_ends_its_own_run_and_is_tried_again(tmp_path):
    def run(fails):
        started = []
        steps = chain(tmp_path / "a", started, fails) + chain(tmp_path / "b", started)
        return list(run_steps(steps, Workers(), False, lambda: None)), started

    assert run("blocks/2.npz")[0] == [tmp_path / "a"]
    assert files_in(tmp_path) == {
        "a/blocks/1.npz": b"done",
        "a/error.txt": b"No solution.\n",
        "b/end": b"done",
    }
    assert run(None) == ([], ["a/blocks/2.npz", "a/end"])
    assert files_in(tmp_path) == {"a/end": b"done", "b/end": b"done"}
    assert run(None) == ([], [])


def test_an_interrupted_write_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    folder.write(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        folder.write(tmp_path / "file", b"new")
    assert files_in(tmp_path) == {"file": b"old"}


def output(out, inputs=(), redo=False, runs=("BAU",), **changes):
    return OutputFolder(out, SETTINGS | changes, [Run(s) for s in runs], list(inputs), redo)


def write_dispatch(home):
    for name in folder.OF_DISPATCH:
        folder.write(home / name, b"")


def test_settings_bind_only_once_there_are_results(tmp_path):
    with output(tmp_path).lock():
        write_atomically(tmp_path / "BAU/error.txt", b"a first attempt")
    with output(tmp_path, days=2).lock():
        write_dispatch(tmp_path / "BAU")
    with pytest.raises(InputError, match="days was 2 and is now 1"):
        output(tmp_path).check()


def test_redoing_stability_never_mixes_settings(tmp_path):
    both = ("BAU", "ZP")
    with output(tmp_path, runs=both, stability={"step": 1}).lock():
        for run in both:
            write_dispatch(tmp_path / run)
        for name in ("BAU/stability.csv", "BAU/participation.csv", "ZP/blocks/stability-0.csv"):
            folder.write(tmp_path / name, b"")
    with pytest.raises(InputError, match="stability.step was 1 and is now 2.*all its runs"):
        output(tmp_path, redo=True, stability={"step": 2}).check()
    assert output(tmp_path).check()["settings"]["stability"] == {"step": 1}
    with output(tmp_path, runs=both, redo=True, stability={"step": 2}).lock():
        kept = {f"{run}/{name}" for run in both for name in folder.OF_DISPATCH}
        assert set(files_in(tmp_path)) == {".lock", "study.json", *kept}


def test_a_folder_has_one_writer_at_a_time(tmp_path):
    with (
        output(tmp_path).lock(),
        pytest.raises(InputError, match="Another process"),
        output(tmp_path).lock(),
    ):
        pass


def test_other_peoples_files_and_the_inputs_are_safe(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="summary.csv exists and is not this study's"):
        output(tmp_path).check()
    with pytest.raises(InputError, match="is a file"):
        output(tmp_path / "summary.csv").check()
    for source in ("out", "out/BAU/network.nc", "out/../out/summary.csv"):
        with pytest.raises(InputError, match="overwrite or mix with the input"):
            output(tmp_path / "out", [tmp_path / source]).check()
    output(tmp_path / "out", [tmp_path / "out/network.nc"]).check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2, "runs": "in another shape"}, "has format 2.*Upgrade"),
        ({"format": "one"}, "damaged"),
        ({"settings": {}}, "damaged"),
        ({"runs": [{"scenario": "../elsewhere"}]}, "damaged"),
    ],
)
def test_a_manifest_that_cannot_be_read_is_refused(tmp_path, change, message):
    (tmp_path / "study.json").write_text(json.dumps(output(tmp_path).check() | change))
    for use in (partial(open_study, tmp_path), output(tmp_path).check):
        with pytest.raises(InputError, match=message):
            use()


NAMES = st.sampled_from(["007", "NA", "1e3", "True"]) | st.text("=+-@' \t\r\n\",aé1", min_size=1)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(NAMES)
def test_names_stay_text_in_csv(name):
    data = to_csv(pd.DataFrame({"carrier": [name], "capacity": [-0.1], f"=supply:{name}": [1]}))
    table = from_csv(data)
    assert table.iloc[0].to_dict() == {"carrier": name, "capacity": -0.1, f"=supply:{name}": 1}
    raw = pd.read_csv(io.BytesIO(data), dtype=str, keep_default_na=False, header=None)
    assert not raw[[0, 2]].map(lambda cell: cell.lstrip()[:1] in tuple("=+-@")).any(axis=None)


@pytest.mark.parametrize(("count", "address"), [(0, None), (1.5, None), (2, "127.0.0.1:1")])
def test_workers_that_make_no_sense_are_refused(count, address):
    with pytest.raises(InputError, match="workers"), start_workers(count, address):
        pass


@pytest.mark.parametrize(
    ("margins", "expected"),
    [
        ([900, 0, 2, 1000, 300, 1100], ([0, 2, 4, 5], 4)),  # 2 MW is checked, but not drawn
        ([900, 0, 200, 1000, 300, 1100], ([0, 2, 5], 2)),
        ([0, 0, 0, 0, 0, 0], ([0, 5], None)),
    ],
)
def test_pv_curves_are_of_a_weak_hour_that_has_curves_to_show(margins, expected):
    assert sample_hours(pd.DataFrame({"margin_mw": margins, "load_mw": range(6)})) == expected
