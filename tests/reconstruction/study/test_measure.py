import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas
import pytest
from matplotlib.image import imread

from fluostream.commands.measure import measure
from reconstruction import FluostreamError, Solver, load_result, save_result
from reconstruction.export.tables import write_table
from reconstruction.online.solver import without_image
from reconstruction.study.measure import measure_results
from reconstruction.study.series import export_series


def total(result):
    return result.scene.mesh.lumped_mass @ result.concentration


def test_a_folder_becomes_a_tidy_table(box, series, tmp_path):
    folder, results = series
    shutil.copy(box.model_path, folder / "model.h5")
    (folder / "._a.h5").write_text("what macOS leaves on a memory stick")
    measure([folder, folder / "a.h5"], tmp_path / "t.csv", balls=["16,6,6,4"], above=[0.5])
    table = pandas.read_csv(tmp_path / "t.csv", dtype={"label": str}, parse_dates=["started_utc"])
    assert table.region.tolist() == ["2", "18", "ball 1", "above 50%"] * 3
    assert table.label.unique().tolist() == ["'=1+1", 'Mäuse, "鼠"', "007"]
    assert table.time.unique().tolist() == [0, 2.5, 10]
    assert table.started_utc[0] == pandas.Timestamp(1_800_000_000, unit="s")
    amounts = table.pivot(index="time", columns="region", values="amount")
    assert (amounts["2"] + amounts["18"]).tolist() == pytest.approx(list(map(total, results)))
    bright = table.iloc[-1]
    assert bright.peak == pytest.approx(results[-1].concentration.max())
    assert bright.filter(like="centroid").tolist() == pytest.approx([16, 6, 6], abs=0.5)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(1)", " =1", "\t1", "＝1", "\r=1"])
def test_text_never_becomes_a_formula(text, tmp_path):
    rows = [[text, -1.5, float("nan"), "-1"]]
    for name in ("t.csv", "t.xlsx"):
        write_table(tmp_path / name, [text, "b", "c", "d"], rows)
    table = pandas.read_csv(tmp_path / "t.csv")
    assert table.columns[0] == table.iloc[0, 0] == ("\\r=1" if "\r" in text else "'" + text)
    assert table.iloc[0, 1:].tolist() == pytest.approx([-1.5, np.nan, -1], nan_ok=True)
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]
    assert (cells[0].data_type, cells[0].value) == ("s", text.replace("\r", "\\r"))
    assert (cells[1].value, cells[2].value) == (-1.5, None)


def test_without_an_output_the_table_is_shown(series, capsys):
    measure([series[0] / "c.h5"])
    headings, *rows = map(str.split, capsys.readouterr().out.splitlines())
    amounts = [float(row[headings.index("amount")]) for row in rows]
    assert sum(amounts) == pytest.approx(total(series[1][0]), rel=1e-3)


def test_a_scan_without_an_image_keeps_its_row(box, series):
    folder, results = series
    scan = replace(results[0].scan, started=2e9, status="aborted")
    save_result(without_image(box.model, results[0].compressed, scan, "Dark."), folder / "d.h5")
    last = measure_results(folder)[-1]
    assert last.status == "aborted"
    assert np.isnan(last.regions["all"].amount)


def test_results_of_release_1_are_measured():
    path = Path(__file__).parents[2] / "fixtures/v1/result.h5"
    (scan,) = measure_results(path)
    assert scan.regions["all"].amount == pytest.approx(total(load_result(path)))


def unlike(result, part, **changes):
    return replace(result, **{part: replace(getattr(result, part), **changes)})


@pytest.mark.parametrize(
    ("part", "changes", "words"),
    [
        ("fit", {"prior": "tv"}, "3 linear.*, 1 tv"),
        ("fit", {"background_level": 0.0}, "background"),
        ("fit", {"alpha": 1.0}, "alpha 1"),
        ("compressed", {"normalised": True}, "3 from raw readings, 1 from Born ratios"),
        ("scene", {"unit": ""}, "units of length"),
        ("signature", {"optics": "other"}, "different optics"),
        ("signature", {"scanner": "other"}, "scanners or gains"),
        ("signature", {"model": "other"}, "different models"),
    ],
)
def test_an_image_on_another_scale_is_pointed_out_in_its_own_row(series, part, changes, words):
    folder, results = series
    save_result(unlike(results[2], part, **changes), folder / "d.h5")
    with pytest.warns(UserWarning, match=words):
        scans = measure_results(folder)
    assert [len(scan.warnings) for scan in scans] == [0, 0, 0, 1]


def test_scans_of_other_exposures_are_pointed_out_and_other_animals_are_not(box, tmp_path):
    for name, exposure in (("a", 100), ("b", 200)):
        result = Solver(box.model).solve(box.scan.readings, exposure_ms=exposure)
        save_result(result, tmp_path / f"{name}.h5")
    with pytest.warns(UserWarning, match="exposure_ms"):
        export_series(tmp_path, tmp_path / "series.nii", voxel=4)
    first, second = json.loads((tmp_path / "series.json").read_text())["Warnings"]
    assert (len(first), len(second)) == (0, 1)
    save_result(unlike(result, "signature", mesh="m", optics="o", model="n"), tmp_path / "a.h5")
    assert not any(scan.warnings for scan in measure_results(tmp_path))


def test_a_warning_travels_with_its_numbers(series, tmp_path, capsys):
    folder, results = series
    save_result(replace(results[2], warnings=("Too $\\dim.",)), folder / "b.h5")
    measure([folder], tmp_path / "t.csv")
    assert capsys.readouterr().err == "Warning: 007: Too $\\dim.\n"
    table = pandas.read_csv(tmp_path / "t.csv", keep_default_na=False)
    assert table.warnings.tolist() == [""] * 4 + ["Too $\\dim."] * 2
    assert ((table.amount_low < table.amount) & (table.amount < table.amount_high)).all()
    measure([folder], tmp_path / "curves.png")
    pixels = imread(tmp_path / "curves.png")[..., :3]
    rows, columns = np.nonzero(np.abs(pixels - [0.12, 0.47, 0.71]).max(axis=2) < 0.05)
    # The region with the target is the last panel, and its amount rises.
    last = columns > columns.max() - 100
    assert np.corrcoef(columns[last], rows[last])[0, 1] < -0.9
    assert (np.abs(pixels[-30:] - [0.7, 0.13, 0.13]).max(axis=2) < 0.1).sum() > 30


def cut_short(path):
    path.write_bytes(path.read_bytes()[:3000])


def flip_a_bit_of_the_image(path):
    with h5py.File(path) as file:
        offset = file["concentration"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 1000] ^= 1
    path.write_bytes(content)


def link_the_image(path):
    with h5py.File(path, "r+") as file:
        del file["concentration"]
        file["concentration"] = h5py.ExternalLink("a.h5", "/concentration")


@pytest.mark.parametrize("harm", [cut_short, flip_a_bit_of_the_image, link_the_image])
def test_a_damaged_result_is_named_not_skipped(series, harm):
    harm(series[0] / "c.h5")
    with pytest.raises(FluostreamError, match=r"c\.h5"):
        measure_results(series[0])


def test_mistakes_are_explained(series, tmp_path):
    with pytest.raises(FluostreamError, match="holds no result"):
        measure([tmp_path])
    with pytest.raises(FluostreamError, match="does not exist"):
        measure([tmp_path / "absent"])
    with pytest.raises(FluostreamError, match=r"\.csv, \.xlsx or \.png"):
        measure([series[0]], series[0] / "a.h5")
    with pytest.raises(FluostreamError, match=r"like 0\.5"):
        measure([series[0]], above=[50])
