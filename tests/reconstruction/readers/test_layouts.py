"""Readings as data frames, spreadsheets, MATLAB and NIRFAST lay them out."""

from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from reconstruction import FluostreamError, read_scan
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.scan_file import read_excitation_scan, read_scan_for
from tests.saved import save_v73, save_workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Square, so that only labels can tell rows from columns; past 10, so that names sort wrongly.
SHAPE = (11, 11)
MATRIX, LIGHT = np.random.default_rng(0).random((2, *SHAPE)).round(6) + 0.0625
LONG = pd.DataFrame(
    [(s + 1, d + 1, MATRIX[d, s]) for s, d in np.ndindex(SHAPE)],
    columns=["source", "detector", "value"],
)
NAMED = LONG.assign(source=LONG.source.map("S{}".format), detector=LONG.detector.map("D{}".format))


def pivot(long, rows="detector", columns="source", **options):
    return long.pivot_table("value", rows, columns, **options)


def labelled(row, column):
    return pd.DataFrame(
        MATRIX, *([name.format(n + 1) for n in range(11)] for name in (row, column))
    )


FRAMES = {
    "numbered": pd.DataFrame(MATRIX),
    "angles": pd.DataFrame(MATRIX, columns=np.linspace(0, 360, 11, endpoint=False).round(1)),
    "uneven angles": pd.DataFrame(MATRIX, columns=np.arange(11) ** 2),
    "labelled": labelled("detector {}", "source {}"),
    "labelled and transposed": labelled("Detector {}", "Source {}").T,
    "transposed, sources named": labelled("fibre {}", "src_{}").T,
    "transposed, detectors named": labelled("Det{} (V)", "{}").T,
    "one odd label": labelled("fibre {}", "S{}").T.rename({"S1": "spare"}),
    "reversed, with notes": labelled("D{}", "S{}").iloc[::-1, ::-1].assign(note="checked"),
    "pivot": pivot(LONG),
    "pivot by source": pivot(LONG, "source", "detector"),
    "pivot sorted by name": pivot(NAMED),
    "pivot by source, sorted by name": pivot(NAMED, "source", "detector"),
    "pivot with totals": pivot(LONG, margins=True),
    "pivot with two heading rows": LONG.pivot(index="source", columns="detector"),
    "long": LONG,
    "long and shuffled": LONG.sample(frac=1, random_state=0)[["value", "detector", "source"]],
    "long from 0": LONG.assign(source=LONG.source - 1, detector=LONG.detector - 1),
    "long with names": NAMED.set_axis(["Src ID", "det_id", "Signal (V)"], axis=1),
    "long with notes": LONG.assign(mouse="m7", time=0.5, active=True),
}


def assert_read(path, matrix=MATRIX, excitation=None):
    scan = read_scan(path, matrix.shape)
    np.testing.assert_allclose(scan.readings, matrix, rtol=1e-14)
    if excitation is None:
        assert scan.excitation is None
    else:
        np.testing.assert_allclose(scan.excitation, excitation, rtol=1e-14)


@pytest.mark.parametrize("name", FRAMES)
def test_a_data_frame_is_read_by_its_labels(tmp_path, name):
    FRAMES[name].to_csv(tmp_path / "a.csv")
    FRAMES[name].to_csv(tmp_path / "b.csv", sep=";", decimal=",", encoding="utf-16")
    FRAMES[name].to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    for path in sorted(tmp_path.iterdir()):
        assert_read(path)


@pytest.mark.parametrize("name", ["numbered", "labelled", "labelled and transposed", "pivot"])
@pytest.mark.parametrize("dead", [0, 4, 10])
def test_dead_channels_keep_their_places(tmp_path, name, dead):
    frame, matrix = FRAMES[name].copy(), MATRIX.copy()
    frame.iloc[dead] = frame.iloc[:, dead] = matrix[dead] = matrix[:, dead] = np.nan
    frame.to_csv(tmp_path / "a.csv")
    frame.to_excel(tmp_path / "a.xlsx")
    if name == "numbered":
        frame.to_csv(tmp_path / "b.csv", index=False)
    for path in sorted(tmp_path.iterdir()):
        assert_read(path, matrix)


def test_a_pivot_table_may_leave_a_detector_out(tmp_path):
    pivot(LONG[LONG.detector != 4]).to_csv(tmp_path / "a.csv")
    assert_read(tmp_path / "a.csv", np.where(np.arange(11)[:, None] == 3, np.nan, MATRIX))


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (pd.DataFrame(MATRIX[1:]), {"index": False}, "shape is 10 × 11"),
        (pd.DataFrame(MATRIX[:, 1:]), {"header": False}, "shape is 11 × 10"),
        (labelled("source {}", "source {}"), {}, "both its rows and its columns"),
        (labelled("D{}", "S{}").rename({"D3": "D2"}), {}, "same label"),
        (LONG, {"index": False, "header": False}, "a row for each pair. Head its columns"),
        (LONG.rename(columns={"value": "a"}).assign(b=1.5), {}, "2 columns that could be"),
        (LONG.iloc[[0, 1, 1]], {}, "line 4: this pair is listed twice"),
        (LONG.assign(source=LONG.source * 30), {}, "there is no source 30"),
    ],
)
def test_a_table_in_doubt_is_refused_by_name(tmp_path, frame, options, words):
    frame.to_csv(tmp_path / "a.csv", **options)
    with pytest.raises(FluostreamError, match=words):
        read_scan(tmp_path / "a.csv", SHAPE)


def test_a_pasted_table_may_have_a_fence_spaced_thousands_and_its_labels_last(tmp_path):
    text = "```csv\nD1;D2;name\n1\xa0234,5;2;S1\n3;4;S2\n```\n"
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert_read(tmp_path / "a.csv", np.array([[1234.5, 3], [2, 4]]))


def test_a_matrix_that_happens_to_count_is_a_matrix(tmp_path):
    for matrix in (np.arange(12.0).reshape(4, 3), np.add.outer(np.arange(4), [0, 0.1, 0.2])):
        np.savetxt(tmp_path / "a.csv", matrix, "%g", ",")
        assert_read(tmp_path / "a.csv", matrix)


def test_a_workbook_may_hold_both_channels_and_notes(tmp_path):
    notes = [["wavelength", 780]]
    save_workbook(tmp_path / "a.xlsx", Notes=notes, Excitation=LIGHT, Mouse=MATRIX, Dark=LIGHT)
    assert_read(tmp_path / "a.xlsx", MATRIX, LIGHT)
    save_workbook(tmp_path / "a.xlsx", Sheet=[["", "S1", "S2"], ["D1", 0.5], ["D2", 1.5]])
    assert_read(tmp_path / "a.xlsx", np.array([[0.5, np.nan], [1.5, np.nan]]))
    save_workbook(tmp_path / "a.xlsx", Sheet=[["D1", 0.5], ["D2", 1.5, 2, 7]])
    assert_read(tmp_path / "a.xlsx", np.array([[0.5, np.nan, np.nan], [1.5, 2, 7]]))
    save_workbook(tmp_path / "a.xlsx", Monday=MATRIX, Tuesday=LIGHT)
    with pytest.raises(FluostreamError, match="monday, tuesday. Name the one"):
        read_scan(tmp_path / "a.xlsx", SHAPE)
    save_workbook(tmp_path / "a.xlsx", Sheet=[[1, 2], [3, "=A2+1"]])
    with pytest.raises(FluostreamError, match="row 2: a formula has no stored result"):
        read_scan(tmp_path / "a.xlsx", (2, 2))


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_a_named_variable_is_read_or_refused_and_never_passed_over(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {"Readings": csc_array(MATRIX), "excitation": csc_array(LIGHT), "flat": LIGHT})
    assert_read(path, MATRIX, LIGHT)
    save(path, {"scan": {"emission": MATRIX, "excitation": LIGHT, "name": "m7"}, "flat": LIGHT})
    assert_read(path, MATRIX, LIGHT)
    for variables, words in [
        ({"readings": np.ones((50, 50)), "flat": MATRIX}, "readings: the shape is 50 × 50"),
        ({"readings": "see notes", "flat": MATRIX}, "readings is no array"),
        ({"readings": MATRIX, "excitation": np.ones((50, 50))}, "excitation: the shape is 50"),
        ({"data": np.ones((50, 50)), "dark": MATRIX}, "data: the shape is 50 × 50"),
        ({"a": MATRIX, "b": csc_array(LIGHT)}, r"a \(11 × 11\), b \(11 × 11\). Name one"),
    ]:
        save(path, variables)
        with pytest.raises(FluostreamError, match=words):
            read_scan(path, SHAPE)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_a_nirfast_struct_is_placed_by_its_own_links(tmp_path, save):
    rows = LONG.sample(frac=1, random_state=0).to_numpy()[:100]
    sources, detectors = rows[:, :2].astype(int).T - 1
    active = np.arange(100) != 7
    data = {
        "amplitudefl": rows[:, 2:],
        "amplitudex": LIGHT[detectors, sources, None],
        "phasefl": np.zeros((100, 1)),
        "link": np.column_stack([rows[:, :2], active]),
    }
    gaps = np.full(SHAPE, np.nan)
    gaps[detectors[active], sources[active]] = 0
    save(tmp_path / "a.mat", {"data": data})
    assert_read(tmp_path / "a.mat", MATRIX + gaps, LIGHT + gaps)
    save(tmp_path / "a.mat", {"data": data | {"phasefl": np.full((100, 1), 35.0)}})
    with pytest.warns(UserWarning, match="modulated.*continuous-wave"):
        read_scan(tmp_path / "a.mat", SHAPE)


def test_phases_tell_that_the_light_was_modulated(tmp_path):
    table = LONG.rename(columns={"value": "flamplitude"})
    table.assign(xphase=0, flphase=360).to_csv(tmp_path / "a.paa", sep="\t", index=False)
    assert_read(tmp_path / "a.paa")
    table.assign(xphase=8.9, flphase=0).to_csv(tmp_path / "a.paa", sep="\t", index=False)
    with pytest.warns(UserWarning, match="modulated.*continuous-wave"):
        assert_read(tmp_path / "a.paa")


def rules(links=None, order=None):
    cleaning, live = Cleaning(np.zeros(11), np.zeros(11), np.inf), np.ones(11, bool)
    return SimpleNamespace(
        preprocessing=Preprocessing(cleaning, live, live[None], True, links, order)
    )


def test_a_vector_follows_the_links(tmp_path):
    savemat(tmp_path / "all.mat", {"data": MATRIX.reshape(-1, 1, order="F")})
    assert_read(tmp_path / "all.mat")
    order = np.array([(d % 11, s, 1) for s in range(11) for d in range(s + 1, s + 11)])
    linked = ~np.eye(11, dtype=bool)
    expected = np.where(linked, MATRIX, np.nan)
    np.savetxt(tmp_path / "a.txt", MATRIX[order[:, 0], order[:, 1]])
    scan = read_scan_for(rules(linked, order), tmp_path / "a.txt", None)
    np.testing.assert_array_equal(scan.readings, expected)
    np.save(tmp_path / "a.npy", MATRIX.T[linked])
    with pytest.warns(UserWarning, match="source by source"):
        scan = read_scan_for(rules(linked), tmp_path / "a.npy", None)
    np.testing.assert_array_equal(scan.readings, expected)
    with pytest.raises(FluostreamError, match="a vector.*all 121 pairs"):
        read_scan(tmp_path / "a.npy", SHAPE)


def test_a_file_of_excitation_alone_serves_only_as_that(tmp_path):
    savemat(tmp_path / "a.mat", {"excitation": LIGHT})
    save_workbook(tmp_path / "a.xlsx", excitation=LIGHT)
    LONG.assign(excitation=LIGHT.T.ravel()).drop(columns="value").to_csv(tmp_path / "a.csv")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(
            read_excitation_scan(rules().preprocessing, path).readings, LIGHT
        )
        with pytest.raises(FluostreamError, match="'readings'"):
            read_scan(path, SHAPE)


def test_hdf5_from_matlab_is_turned_back(tmp_path):
    save_v73(tmp_path / "saved.h5", {"readings": MATRIX, "excitation": LIGHT})
    assert_read(tmp_path / "saved.h5", MATRIX, LIGHT)
    # h5write leaves no mark of MATLAB's, only the times that the C library stores.
    with (
        h5py.File(tmp_path / "oblong.h5", "w") as oblong,
        h5py.File(tmp_path / "a.h5", "w") as file,
    ):
        oblong["readings"] = MATRIX[:, :4].T
        file.create_dataset("readings", data=MATRIX, track_times=True)
    assert_read(tmp_path / "oblong.h5", MATRIX[:, :4])
    with pytest.warns(UserWarning, match="square.*MATLAB"):
        assert_read(tmp_path / "a.h5")


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, False, "best-effort"])
def test_a_file_that_this_process_has_open_is_read_and_stays_open(tmp_path, mode, locking):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["readings"] = MATRIX
    with h5py.File(tmp_path / "a.h5", mode, locking=locking) as file:
        readings = file["readings"]
        assert kind_of(tmp_path / "a.h5") == "scan"
        assert_read(tmp_path / "a.h5")
        assert readings[0, 0] == MATRIX[0, 0]


@pytest.mark.parametrize(
    ("value", "metadata"),
    [
        ('{"mouse": 7}', {"mouse": 7}),
        ("mouse 7", {"metadata": "mouse 7"}),
        (np.bytes_(b"M\xe4rz"), {"metadata": "M\ufffdrz"}),
        ([1, 2], {"metadata": "[1, 2]"}),
        ("[" * 5000, {"metadata": "[" * 5000}),
    ],
    ids=range(5),
)
def test_the_attributes_of_another_program_do_no_harm(tmp_path, value, metadata):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["readings"] = MATRIX
        file.attrs.update(metadata=value, format="raw", format_version="7.1", optodes="ring")
    assert_read(tmp_path / "a.h5")
    assert read_scan(tmp_path / "a.h5", SHAPE).metadata == metadata
