"""Encodings, delimiters, workbooks, numbers and limits, seen through a table of prosumers."""

import zipfile

import openpyxl
import pypsa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_prosumer import InputError
from pypsa_prosumer.io import add_prosumers, cells, check_read_options, parse_read_options
from pypsa_prosumer.io.numbers import parse_number
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_values import read_static

pytestmark = pytest.mark.either_stack

CLEAN = "name,bus,demand,efficiency_store\nCafé,a,1250.5,0.95\nfarm,b,3.125,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["name", "bus", "demand", "efficiency_store"], ["Café", "a", 1250.5, 0.95]]
ROWS += [["farm", "b", 3.125, 1]]


@pytest.fixture(scope="module")
def n():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    return n


@pytest.fixture
def read(n, tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := tmp_path / "table.xlsx")
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        given = ProsumerTable(path, check_read_options(options))
        table = read_static(n, given)[list(given.columns)]
        return [list(table), *table.to_numpy().tolist()]

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r").replace("é", "e\u0301"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands spaces": EUROPEAN.replace("1250", "1\xa0250"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "headers": CLEAN.replace("name,", " NAME ,").replace("efficiency_store", "Efficiency Store"),
    "title": "Prosumers, by bus\nName:,plan 3\n\n" + CLEAN,
    "title with commas": "Prosumers, by bus, 2030\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", ",,\n,,,\n \n"),
    "joined files": CLEAN.replace("farm", CLEAN.split()[0] + "\n# second file\nfarm"),
    "units in cells": CLEAN.replace("0.95", "95 %").replace("3.125", "3125 kW"),
    "units in headers": "name,bus,demand [kW],efficiency_store (%)\nCafé,a,1250500,95\n"
    "farm,b,3125,100",
    "row of units": "name,bus,demand,efficiency_store\n,-,kW,%\nCafé,a,1250500,95\nfarm,b,3125,100",
    "notes with line breaks": 'name,bus,"#a\nb",demand,efficiency_store\n'
    'Café,a,"c\nd",1250.5,0.95\nfarm,b,"e\nf",3.125,1\n',
    "notes": CLEAN.replace("\n", ",x\n").replace("store,x", "store,#postcode"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(read, form):
    assert read(FORMS[form]) == ROWS


def test_windows_code_page_is_read_and_said(read):
    with pytest.warns(UserWarning, match="Windows-1252, which gives 'Café'"):
        assert read(EUROPEAN.encode("cp1252")) == ROWS


def test_one_windows_letter_in_utf8(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        rows = read(CLEAN.encode().replace(b"farm", b"f\xe4rm"))
    assert [rows[1][0], rows[2][0]] == ["Café", "färm"]


def test_other_code_page_needs_the_option(read):
    content = CLEAN.replace("Café", "Омск").encode("cp1251")
    with pytest.raises(InputError, match=r"row 2, column 'name'.*read option encoding"):
        read(content)
    assert read(content, encoding="cp1251")[1][0] == "Омск"


def test_workbook_with_title_offset_and_notes(read):
    data = [["Prosumers"], [], *([None, *row] for row in ROWS)]
    assert read(workbook(about=[["Made in 2030"]], data=data)) == ROWS


def test_cell_formatted_as_per_cent_is_not_divided_twice(read):
    book = workbook(data=[["bus", "efficiency_store (%)"], ["a", 0.95], ["b", 90]])
    book["data"]["B2"].number_format = "0%"
    assert read(book)[1:] == [["a", 0.95], ["b", 0.9]]


def test_two_tables_in_a_workbook_need_the_option(read):
    book = workbook(low=ROWS[:2], high=ROWS)
    with pytest.raises(InputError, match="sheets 'low', 'high'. Set the read option sheet"):
        read(book)
    assert read(book, sheet="High") == ROWS


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.250", 1.25, 1250), ("1,250", 1250, 1.25)])
def test_number_with_two_readings(read, cell, point, comma):
    text = f"bus;demand\na;{cell}\n"
    with pytest.raises(InputError, match=r"row 2, column 'demand'.*1\.250 or 1250.*option decimal"):
        read(text)
    assert read(text, decimal=".")[1][1] == read(text + "b;0.5")[1][1] == point
    assert read(text, decimal=",")[1][1] == read(text + "b;0,5")[1][1] == comma


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(-(10**12), 10**12), st.integers(0, 5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_locale(digits, places, marks):
    text = f"{digits / 10**places:,.{places}f}"
    local = text.translate(str.maketrans(",.", marks))
    assert parse_number(local, lambda _: marks[1]) == (float(text.replace(",", "")), None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        pytest.param(CLEAN + "x" * 200_000, "row 4: a cell is far too long", id="long cell"),
        ("name,bus\n", "header and no rows"),
        (CLEAN.replace("1250.5", "1250,5"), "row 2: it has 5 cells, but the header in row 1 has 4"),
        (CLEAN.replace("Café", '"Café'), "row 2: a quotation mark is never closed"),
        ('bus,name\na,"two\nlines"\nb,"open\nb,c\n', "row 4: a quotation mark is never closed"),
        ('bus,name,demand\na,"\n\nx",1\nb,y,z\n', "row 5, column 'demand': 'z' is not a number"),
        (CLEAN.replace("3.125", "#DIV/0!"), "row 3, column 'demand': '#DIV/0!' is not a number"),
        (CLEAN.replace("3.125", "1.2.3"), "row 3, column 'demand': '1.2.3' is not a number"),
        (CLEAN.replace("3.125", "1_0"), "row 3, column 'demand': '1_0' is not a number"),
        (CLEAN.replace("3.125", "NaN"), "row 3, column 'demand': 'NaN' is not a value"),
        (CLEAN.replace("demand", "demand (kWh)"), "converts to MWh, but MW is needed"),
        (b"\xd0\xcf\x11\xe0 old", r"is an \.xls workbook"),
        (b"PK\x03\x04 cut short", "is damaged"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\x08\x08\x01", "neither text nor"),
        (b"\xff\xfen\x00a", "is not text in utf-16"),
    ],
)
def test_faults_are_named_in_one_line(read, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_rows_of_very_different_lengths():
    for width in range(10, 200, 7):  # Given in one block, pandas fails on several of these.
        rows = [["a"] * width, *[["b"]] * 9, ["c"] * width]
        text = "\n".join(map(",".join, rows))
        assert cells.parse_cells("", text.encode(), ReadOptions(), "").head == rows


def test_delimiter_in_quoted_cells_does_not_count():
    text = '"a|b","c"\n"d|e","f","g"\n"h|i","j"\n'
    assert cells.parse_cells("", text.encode(), ReadOptions(), "").delimiter == ","


def test_paths_that_are_no_file(n, tmp_path):
    for path in (tmp_path / "none" / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            add_prosumers(n, path)


def test_file_over_the_limit_is_refused(n, tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(InputError, match="big.csv holds more than the limit of 250 MB"):
        add_prosumers(n, tmp_path / "big.csv")


def test_too_many_rows_or_cells_are_refused(read):
    for text in ("bus\n" + "a\n" * cells.MAX_ROWS, "bus" + ",x" * 10_000 + "\na" * 10_000):
        with pytest.raises(InputError, match="more than the limit of 5,000,000 rows"):
            read(text)


def test_limit_counts_a_workbook_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 20_000)
    with pytest.raises(InputError, match="more than the limit"):
        cells.parse_cells("big.xlsx", (tmp_path / "big.xlsx").read_bytes(), ReadOptions(), "")


def test_options_from_a_command_line():
    texts = ["dayfirst=False", "decimal=,", "wind.csv:fill_gaps=1.5", "wind.csv: stamps = end"]
    assert parse_read_options(texts) == {
        "dayfirst": False,
        "decimal": ",",
        "wind.csv": {"fill_gaps": 1.5, "stamps": "end"},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dayfirst", "not KEY=VALUE"),
        ("day_frist=true", "Did you mean 'dayfirst'"),
        ("dayfirst=maybe", "true or false"),
        ("timezone=Sydney", "Australia/Sydney"),
        ("encoding=zip", "an encoding"),
        ("fill_gaps=-1", "in hours"),
    ],
)
def test_bad_options(text, message):
    with pytest.raises(InputError, match=message):
        parse_read_options([text])


def test_options_for_a_file_that_is_not_read(read):
    with pytest.raises(InputError, match="Did you mean 'table.csv'"):
        read(CLEAN, **{"tabel.csv": {"decimal": ","}})
