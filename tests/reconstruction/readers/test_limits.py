"""Input past a limit is refused by what it declares, so these files take no room."""

import struct
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from openpyxl import Workbook
from scipy.io import savemat
from scipy.sparse import csc_array

from reconstruction import FluostreamError, load_config, read_scan
from reconstruction.core import limits
from reconstruction.readers import workbook
from reconstruction.readers.optodes import read_optodes
from reconstruction.readers.stacks import read_dark
from tests.cases import DISC


@pytest.mark.parametrize(
    "line",
    ["a = " + "[" * 5000 + "]" * 5000, "a = " + "{b = " * 5000, "a." * 5000 + "b = 1"],
    ids=["arrays", "tables", "keys"],
)
def test_deep_nesting_in_a_configuration_is_refused(tmp_path, line):
    (tmp_path / "a.toml").write_text(line)
    with pytest.raises(FluostreamError, match="nested deeper than the limit of 32"):
        load_config(tmp_path / "a.toml")


def test_brackets_and_dots_in_text_are_no_nesting(tmp_path):
    text = "[" * 50 + "." * 90
    (tmp_path / "a.toml").write_text(f"# {text}\nscan.label = '''\n{text}'''\n{DISC}")
    assert load_config(tmp_path / "a.toml").scan.label == text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('file = "C:\\data\\mouse.msh"', "Windows paths"),
        ("file = “mouse.msh”", "straight quotes"),
        ("radius = 12,5", "decimal point"),
        ("radius = .5", "both sides"),
        ("radius = " + "1" * 5000, "not valid TOML"),
    ],
    ids=range(5),
)
def test_slips_of_typing_are_named(tmp_path, line, words):
    (tmp_path / "a.toml").write_text(f"[mesh]\n{line}\n")
    with pytest.raises(FluostreamError, match=words):
        load_config(tmp_path / "a.toml")


def test_a_guessed_encoding_of_names_is_said(tmp_path):
    (tmp_path / "a.toml").write_text(f"scan.label = 'März'\n{DISC}", "cp1252")
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert load_config(tmp_path / "a.toml").scan.label == "März"


def test_large_text_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 10**8)
    with pytest.raises(FluostreamError, match="takes 1.1 GB, and the limit is 1 GB"):
        read_scan(tmp_path / "a.csv", (4, 3))
    with pytest.raises(FluostreamError, match="the limit is 10 MB"):
        load_config(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("1,2\n" * (limits.MAX_OPTODES + 1))
    with pytest.raises(FluostreamError, match="the limit is 1,000,000"):
        read_optodes(tmp_path / "a.csv", 2)


def test_arrays_are_refused_by_the_size_that_they_declare(tmp_path):
    shape = (10**5, 10**5)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("dark", shape, "f8", chunks=(100, 100))
    savemat(tmp_path / "a.mat", {"dark": csc_array(shape)})
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 2), "u2"), compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**5, dtype="I")
    for path in sorted(tmp_path.iterdir()):
        with pytest.raises(FluostreamError, match="100000 × 100000.*the limit is 16 GB"):
            read_dark(path, 35)


def test_deep_structs_and_groups_are_refused(tmp_path):
    nested = {"readings": np.ones((4, 3))}
    for _ in range(40):
        nested = {"inner": nested}
    savemat(tmp_path / "a.mat", nested)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["inner/" * 40 + "readings"] = np.ones((4, 3))
    for path in tmp_path.iterdir():
        with pytest.raises(FluostreamError, match="nested deeper"):
            read_scan(path, (4, 3))


def test_a_matlab_file_that_would_crash_its_parser_is_refused(tmp_path):
    savemat(tmp_path / "a.mat", {"readings": np.ones((4, 3))})
    content = (tmp_path / "a.mat").read_bytes()
    unknown_type = content.replace(struct.pack("<II", 9, 96), struct.pack("<II", 11, 96))
    (tmp_path / "a.mat").write_bytes(unknown_type)
    with pytest.raises(FluostreamError, match="faulty parts"):
        read_scan(tmp_path / "a.mat", (4, 3))


def test_a_workbook_is_held_to_what_it_unpacks_to(tmp_path, monkeypatch):
    book = Workbook()
    for row in range(1, 20):
        book.active.cell(row, 16384, 1)
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_CELLS", 10**5)
    with pytest.raises(FluostreamError, match="more cells than the limit"):
        read_scan(tmp_path / "a.xlsx", (4, 3))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a") as archive:
        archive.writestr("large.xml", "")
        archive.getinfo("large.xml").file_size = 10**9
    with pytest.raises(FluostreamError, match="unpacked, takes 1 GB"):
        read_scan(tmp_path / "a.xlsx", (4, 3))


def test_one_long_row_does_not_widen_all_the_others(tmp_path):
    (tmp_path / "a.csv").write_text("1.5," * 5000 + "\n" + ",\n" * 5000 + "1.5," * 5000)
    with pytest.raises(FluostreamError, match="far longer than the others"):
        read_scan(tmp_path / "a.csv", (4, 3))
