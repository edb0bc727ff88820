"""Patterns, archives and their limits."""

import gzip
import tracemalloc
import zipfile

import pandas as pd
import publisher_files as made
import pytest
from publisher_files import DAYS, SAMPLES, zipped

from pypsa_prosumer import InputError, read_series
from pypsa_prosumer.io import cells, sources

pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("error::UserWarning")]
OLD, BEFORE, _ = made.price_and_demand("30min", "2021-09-29")
NEW, AFTER, _ = made.price_and_demand("5min", "2021-10-01")
BOTH = pd.concat([BEFORE, AFTER])


@pytest.fixture
def read(tmp_path):
    def read(source, files, snapshots=BOTH.index, **arguments):
        (folder := tmp_path / "data [1]").mkdir(exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(f"{folder}/{source}", snapshots, **arguments).tolist()

    return read


@pytest.mark.parametrize(
    ("source", "files"),
    [
        ("*.csv", {"b.csv": OLD, "a.csv": NEW}),
        ("*#VIC1", {"a.zip": zipped({"a.CSV": OLD}), "b.csv.gz": gzip.compress(NEW.encode())}),
        ("A#B#1.zip#VIC1", {"A#B#1.zip": zipped({"a.csv": OLD, "d/b.csv": NEW, "x.pdf": "%"})}),
        ("a.zip/v*.csv", {"a.zip": zipped({"v1.csv": OLD, "v2.csv": NEW, "other.csv": OLD})}),
        ("a.zip#v.csv#VIC1", {"a.zip": zipped({"v.csv": OLD + NEW, "other.csv": OLD})}),
        ("a.zip", {"a.zip": zipped({"NEM#1": OLD + NEW, "__MACOSX/._NEM#1": "\0"})}),
    ],
)
def test_files_are_joined(read, source, files):
    assert read(source, files) == pytest.approx(BOTH.tolist())


@pytest.mark.parametrize("name", SAMPLES)
def test_every_layout_zipped(read, name):
    sample = SAMPLES[name]
    files = {"a.zip": zipped({"file.csv": sample.text})}
    found = read(f"a.zip{sample.wanted}", files, sample.expected.index, **sample.arguments)
    assert found == pytest.approx(sample.expected.tolist())


def test_archive_of_archives_with_one_interval_each(read):
    times = made.steps("5min")[:24]
    reports = [made.dispatch(times[at : at + 1]) for at in range(24)]
    inner = {f"{at}.zip": zipped({f"{at}.CSV": text}) for at, (text, *_) in enumerate(reports)}
    price = made.hourly(pd.concat([price for *_, price in reports]))
    found = read("day.zip#NSW1", {"day.zip": zipped(inner)}, DAYS[:2], attribute="import_tariff")
    assert found == pytest.approx(price.tolist())
    revised = zipped({"3.CSV": reports[3][0].replace(",NSW1,0,", ",NSW1,0,1")})
    with pytest.raises(InputError, match=r"again.zip/3.CSV, row \d+: .* is in .*/3.zip/3.CSV, row"):
        read("day.zip#NSW1", {"day.zip": zipped(inner | {"again.zip": revised})}, DAYS[:2])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"a.csv": OLD, "b.csv": made.price_and_demand("30min", "2021-09-30")[0]},
            "b.csv, row 2: 2021-09-30 00:30:00 is in .*a.csv, row 50 too. The files overlap",
        ),
        (
            {"a.csv": OLD, "b.csv": made.price_and_demand("5min", "2021-10-02")[0]},
            "b.csv, row 2: 24 h are missing before this row",
        ),
        ({"a.csv": OLD[:-20], "b.csv": NEW}, "a.csv, row 97: the file ends in the middle"),
        (
            {"a.csv": OLD, "b.csv": SAMPLES["nem12"].text},
            "b.csv, row 1: its layout is 'NEM12', but",
        ),
        ({"a.csv": OLD, "b.csv": NEW.replace("VIC1", "SA1")}, "Choose from 'VIC1', 'SA1'"),
        ({"a.csv": OLD, "b.csv": ""}, "b.csv is empty"),
        ({"a.zip": zipped({"a.csv": OLD})[:-30]}, "a.zip is damaged or cut short"),
        ({"a.gz": gzip.compress(OLD.encode())[:-30]}, "a.gz is damaged or cut short"),
        ({"a.zip": zipped({"a.pdf": "%"})}, "a.zip holds no table"),
        ({"a.zip": zipped({"a.csv": OLD}, zipfile.ZIP_BZIP2)}, "another method than deflate"),
        ({}, "There is no file"),
    ],
)
def test_faulty_sets_are_named(read, files, message):
    with pytest.raises(InputError, match=message):
        read("*", files)


def test_limits_apply_to_what_is_unpacked_and_cost_no_memory(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 2_000_000)
    big, small = "0" * 20_000_000, OLD + "\n" * 900_000
    bombs = {
        "one.zip": zipped({"a.csv": big}),
        "many.zip": zipped({f"{k}.csv": small for k in range(3)}),
        "nested.zip": zipped({"a.zip": zipped({"a.csv": big})}),
        "a.gz": gzip.compress(big.encode()),
    }
    for name, content in bombs.items():
        tracemalloc.start()
        with pytest.raises(
            InputError, match=f"{name}, unpacked, holds more than the limit of 2 MB"
        ):
            read(name, {name: content})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10_000_000


def test_small_file_takes_little_memory(read):
    tracemalloc.start()
    read("a.csv", {"a.csv": OLD + NEW})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_limits_of_depth_and_number(read, monkeypatch):
    content = OLD.encode()
    for _ in range(5):
        content = zipped({"a.zip": content})
    with pytest.raises(InputError, match="within too many others"):
        read("a.zip", {"a.zip": content})
    monkeypatch.setattr(sources, "MAX_FILES", 1)
    with pytest.raises(InputError, match="more than the limit of 1 files"):
        read("a.zip", {"a.zip": zipped({"a.csv": OLD, "b.csv": NEW})})
