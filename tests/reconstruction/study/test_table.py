import re
import zipfile

import openpyxl
import pytest

from reconstruction import FluostreamError
from reconstruction.study.table import read_study


def read(folder, *lines):
    (folder / "t.csv").write_text("\n".join(lines), "utf-8")
    return read_study(folder / "t.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "sep=;\r\nStudy 4;;\r\n Name ;CONFIG;Readings file;\r\n;;\r\n0,7;ä.toml;d\\1.npy;",
            "cp1252",
        ),
        ("# a comment\nreadings\tname\tconfig\tblank\nd/1.npy\t0,7\tä.toml\tn/a\n\n", "utf-16"),
        ('name, config, readings\n"0,7", ä.toml, """d/1.npy"""\n# m2,a,b', "utf-8-sig"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*local code page")
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    (row,) = read_study(tmp_path / "t.csv")
    assert (row.name, row.blank, row.problem) == ("0,7", None, "")
    assert (row.config, row.readings) == (tmp_path / "ä.toml", tmp_path / "d/1.npy")


def rewrite(path, pattern, replacement):
    with zipfile.ZipFile(path) as old:
        parts = {name: re.sub(pattern, replacement, old.read(name)) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content)


def test_a_workbook_is_read_as_a_spreadsheet_shows_it(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in (["name", "config", "readings"], ["old", "a.toml", "0.npy"]):
        book.active.append(row)
    book.active.sheet_state = "hidden"
    sheet = book.active = book.create_sheet()
    sheet.append(["Study 4"])
    sheet.append(["name", "config", "readings", "blank", "day"])
    sheet.append([12, "a.toml", "1.npy", "b.npy", 7])
    sheet.append([13, None, "2.npy"])
    sheet.append([14, "c.toml", '=A5&".npy"'])
    for cells in ("A1:E1", "B3:B4", "D3:D4"):
        sheet.merge_cells(cells)
    sheet["XFD20000"].number_format = "0.0"
    book.save(path)
    with pytest.raises(FluostreamError, match="row 5: a formula has no stored result"):
        read_study(path)
    rewrite(path, rb'<c r="C5">(<f>.*</f>)<v ?/?>(</v>)?', rb'<c r="C5" t="str">\1<v>14.npy</v>')
    rewrite(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1:C3"')
    rows = read_study(path)
    assert [(r.name, r.config.name, r.readings.name, r.blank, r.notes["day"]) for r in rows] == [
        ("12", "a.toml", "1.npy", tmp_path / "b.npy", "7"),
        ("13", "a.toml", "2.npy", tmp_path / "b.npy", ""),
        ("14", "c.toml", "14.npy", None, ""),
    ]


def test_headings_may_say_what_kind_of_file_they_name(tmp_path):
    headings = "Name,Config file,Emission stack,Blank scan,Excitation frames,Excitation power"
    (row,) = read(tmp_path, headings, "m,a.toml,e.tif,b.tif,x.tif,20 mW")
    assert [file.name for file in row.scan_files] == ["e.tif", "x.tif", "b.tif"]
    assert row.notes == {"Excitation power": "20 mW"}
    with pytest.warns(UserWarning, match="'Pre-injection' names scans, but is only copied"):
        read(tmp_path, "name,config,readings,Pre-injection", "m,a.toml,e.tif,b.tif")


@pytest.mark.parametrize(
    ("heading", "cell", "ms"),
    [
        ("exposure", "200", 200),
        ("Exposure (s)", "0,25", 250),
        ("exposure_s", "2", 2000),
        ("Exposure time [ms]", "2 s", 2000),
        ("exposure", "1,6E+03", 1600),
        ("exposure", "1\xa0600", 1600),
        ("exposure", "low", None),
    ],
)
def test_an_exposure_is_read_with_its_unit(tmp_path, heading, cell, ms):
    (row,) = read(tmp_path, f"name;config;readings;{heading}", f"m;a;e;{cell}", "Total;;;1")
    assert (row.exposure, row.notes, row.problem) == (ms, {heading: cell}, "")


@pytest.mark.parametrize("cell", ["1.600", "1,600", "about 200", "#DIV/0!"])
def test_an_exposure_is_not_guessed(tmp_path, cell):
    (row,) = read(tmp_path, "name;config;readings;exposure", f"m;a.toml;e.tif;{cell}")
    assert cell in row.problem


@pytest.mark.parametrize(
    ("headings", "complaint"),
    [
        ("name,config,data", "no column 'readings'"),
        ("name,config,readings,exitation", "Did you mean 'excitation'"),
        ("name,config,readings,Name", "two columns for 'name'"),
    ],
)
def test_wrong_headings_are_explained(tmp_path, headings, complaint):
    with pytest.raises(FluostreamError, match=complaint):
        read(tmp_path, headings, "a,b,c")
