"""Every layout after a spreadsheet has saved it again, and after random damage."""

import csv
import io
import random
import re
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from publisher_files import SAMPLES, zipped

from pypsa_prosumer import InputError, read_series
from pypsa_prosumer.io.cells import parse_cells
from pypsa_prosumer.io.numbers import plain_numbers
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.units import split_unit, unit_of

pytestmark = pytest.mark.either_stack
NUMBER = re.compile(r"-?\d+(\.\d+)?")
STAMP = re.compile(r"\d{4}[-/]\d\d[-/]\d\d( \d\d:\d\d(:\d\d)?)?")


def as_text(rows, delimiter=",", encoding="utf-8"):
    width, text = max(map(len, rows)), io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode(encoding)


def changed(rows, pattern, change):
    return [[change(cell) if pattern.fullmatch(cell) else cell for cell in row] for row in rows]


def european(rows):
    rows = changed(rows, NUMBER, lambda cell: cell.replace(".", ","))
    return as_text(
        changed(rows, STAMP, lambda c: f"{pd.Timestamp(c):%d.%m.%Y %H:%M}"), ";", "cp1252"
    )


def american(rows):
    rows = changed(rows, STAMP, lambda cell: f"{pd.Timestamp(cell):%m/%d/%y %I:%M %p}")
    return as_text([[cell.upper() for cell in row] for row in rows], "\t", "utf-16")


def titled(rows):
    spaced = [row for filled in rows for row in (filled, [])]
    return as_text([["Data for the 2030 study"], [], *([c.lower() for c in row] for row in spaced)])


def workbook(rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        typed = (
            float(c) if NUMBER.fullmatch(c) else pd.Timestamp(c) if STAMP.fullmatch(c) else c
            for c in row
        )
        book.active.append(list(typed))
    book.save(data)
    return data.getvalue()


def read(folder, name, content):
    sample = SAMPLES[name]
    (folder / "file.csv").write_bytes(content)
    return read_series(
        f"{folder}/file.csv{sample.wanted}", sample.expected.index, **sample.arguments
    )


@pytest.mark.parametrize(
    "save", [european, american, titled, pytest.param(workbook, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", SAMPLES)
def test_saved_again(tmp_path, name, save):
    rows = list(csv.reader(io.StringIO(SAMPLES[name].text)))
    np.testing.assert_allclose(read(tmp_path, name, save(rows)), SAMPLES[name].expected, rtol=1e-12)


JUNK = [
    *("", "0", "-1", "1e999", "nan", "9" * 30, "9" * 300, "é", "²", "٣", '"', "#", ",", ";", "\t"),
    *("\n", "\r", "\0", " - ", "/", ":", "24:00", "1900-01-01", "2260-12-31 00:00:01", "20240230"),
    *("100", "200", "300", "400", "900", "C", "I", "D", "V", "N", "(kWh)", "(UTC+99)", "(CEST)"),
    *("time", "month", "day", "hour", "period", "region", "unit", "type", "{", "Total", "+99:99"),
]


def damaged(text, rng):
    rows = [line.split(",") for line in text.splitlines()]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(rows), rng.choice([3, 9, 30, 999])))
        row, kind = rows[at], rng.randrange(8)
        cell = rng.randrange(min(len(row), rng.choice([3, 9, 999])))
        if kind < 2:
            row[cell] = rng.choice(JUNK)
        elif kind == 2:
            cut = rng.randint(0, len(row[cell]))
            row[cell] = row[cell][:cut] + rng.choice(JUNK) + row[cell][cut + rng.randrange(2) :]
        elif kind == 3:
            rows[at] = row[:cell] + row[cell + rng.choice([1, 999]) :] or [""]
        elif kind == 4:
            rows.insert(rng.randrange(len(rows)), list(row))
        elif kind == 5:
            rows = rows[:at] + rows[at + rng.choice([1, 1, 5]) :] or rows
        elif kind == 6:
            rows = rows[: at + 1]
        else:
            rows = [other[:cell] + other[cell + 1 :] or [""] for other in rows]
    content = "\n".join(map(",".join, rows)).encode()
    if rng.random() < 0.1:
        content = bytearray(zipped({"a.csv": content}) if rng.random() < 0.7 else content or b" ")
        content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content)


@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 150), marks=pytest.mark.slow)], ids=len
)
@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_a_series_or_an_input_error(tmp_path, name, seeds):
    warnings.simplefilter("ignore", UserWarning)
    for seed in seeds:
        content = damaged(SAMPLES[name].text, random.Random(f"{name} {seed}"))
        with suppress(InputError):
            assert np.isfinite(read(tmp_path, name, content)).all(), seed


def test_rows_agree_with_the_csv_module():
    rng, compared = random.Random(0), 0
    for _ in range(300):
        pieces = rng.choices(
            [*"ab,,\n \té", '"a,b"', '""', '"a\nb"', "," * 40], k=rng.randrange(30)
        )
        text = "sep=,\n" + "".join(pieces)
        with suppress(InputError):
            cells = parse_cells("", text.encode(), ReadOptions(), "")
            rows = csv.reader(io.StringIO(text), skipinitialspace=True)
            expected = [[cell.strip() for cell in row] for row in rows]
            found = [[c for c in row if c] for row in cells.head]
            assert found == [[c for c in row if c] for row in expected if any(row)], text
            compared += 1
    assert compared > 250


def test_numbers_agree_with_float_to_the_last_digit():
    rng = random.Random(0)
    texts = [repr(rng.uniform(-1, 1) * 10 ** rng.randrange(7)) for _ in range(3000)]
    texts += [".005", "-.5", "7.", "007", "999999999999999"]
    others = [".", "1.2.3", "1-2", "--1", "1_0", ""]
    for mark in ".,":
        cells = np.array([text.replace(".", mark) for text in texts + others], object)
        np.testing.assert_array_equal(
            plain_numbers(cells, mark), [*map(float, texts), *[np.nan] * len(others)]
        )


def test_any_header_has_a_unit_or_none():
    rng = random.Random(0)
    words = [*"kMWhpc$/()[]_-%0 ", "30", " per ", "min", "watt", "in "]
    for _ in range(3000):
        _, stated = split_unit("".join(rng.choices(words, k=rng.randrange(8))))
        unit = unit_of(stated or "")
        assert unit is None or 0 < unit.factor < np.inf
