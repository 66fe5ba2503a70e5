"""Tables of optodes, of links, and of one value each."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from reconstruction import FluostreamError, build_model, load_config, load_model
from reconstruction.readers.links import read_link_order, read_links
from reconstruction.readers.optodes import read_optodes
from reconstruction.readers.tables import read_values
from reconstruction.setup.problem import make_problem
from reconstruction.store.scan_file import read_scan_for
from tests.saved import qm_text, save_v73, save_workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.array([[1.5, 2, -3], [4, 5.25, 6], [7, 8, 9.5], [0.5, -1, 2]])
SLAB = """
mesh = { shape = "box", size = [20.0, 10.0], spacing = 2.0 }
optics.excitation = { mua = 0.01, musp = 1.0 }
"""
ROWS = "1.5 2 -3\n4 5.25 6\n7 8 9.5\n0.5 -1 2\n"
NUMBERED = "".join(f"{n} {row}\n" for n, row in enumerate(ROWS.splitlines(), start=1))


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        NUMBERED,
        "x (mm) y (mm) z (mm)\n" + ROWS,
        "# x y z\n" + NUMBERED,
        '"x" "y" "z"\n' + NUMBERED,
        "Scanner 2\nid pos_x pos_y pos_z\n- mm mm mm\n" + NUMBERED,
        pd.DataFrame(POINTS).to_csv(),
        pd.DataFrame(POINTS, columns=list("xyz"))
        .assign(a=["bent"] + [""] * 3, b="f", c="")
        .to_csv(),
        "a,1.5,2,-3,bent,twice\nb,4,5.25,6,,\nc,7,8,9.5,,\nd,0.5,-1,2,,\n",
        "name x y z\n" + NUMBERED + "Total 13 14.25 14.5\n",
    ],
    ids=range(10),
)
def test_optodes_are_found_under_any_heading(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_optodes(tmp_path / "a.csv", 3).positions, POINTS)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("name,x,y\na,,1.2\nb,5.1,11.3\nc,2,3\n", 2),
        ("name,x,y\na,tbd,1.2\nb,5.1,11.3\nc,2,3\n", 2),
        ("name,x,y\na,tbd,tbd\nb,5.1,11.3\nc,2,3\n", 2),
        ("name,x,y\na,,\nb,5.1,11.3\nc,2,3\n", 2),
        ("x,y\n1.2O,\n5.1,11.3\n2,3\n", 2),
        ("x y\n1.2O 3\n5.1 11.3\n2 3\n", 2),
        ("a,,1.2\nb,5.1,11.3\nc,2,3\n", 1),
        ("1.2O,3\n5.1,11.3\n2,3\n", 1),
    ],
)
def test_a_faulty_first_optode_is_no_title(tmp_path, text, line):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(FluostreamError, match=f"a.csv, line {line}: "):
        read_optodes(tmp_path / "a.csv", 2)


def test_the_numbers_of_a_data_frames_columns_are_no_optode(tmp_path):
    pd.DataFrame(POINTS).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="0 1 2, is read as the columns' numbers"):
        np.testing.assert_array_equal(read_optodes(tmp_path / "a.csv", 3).positions, POINTS)


def test_one_file_may_hold_sources_and_detectors(tmp_path):
    sources, detectors = POINTS, POINTS[::-1] + 1
    save_workbook(tmp_path / "a.xlsx", Detectors=[list("xyz"), *detectors], Sources=sources)
    savemat(tmp_path / "redbird.mat", {"cfg": {"srcpos": sources, "detpos": detectors.T}})
    vectors = dict(zip("xyz", detectors.T, strict=True))
    savemat(tmp_path / "vectors.mat", {"sources": sources, "detectors": vectors})
    shuffled = {"coord": sources[[1, 0, 3, 2]], "num": [2, 1, 4, 3], "fixed": 0}
    save_v73(tmp_path / "nirfast.mat", {"mesh": {"source": shuffled, "meas": {"coord": detectors}}})
    (tmp_path / "a.qm").write_text(qm_text(sources, detectors, [[0]] * 4))
    for path in sorted(tmp_path.iterdir()):
        np.testing.assert_array_equal(read_optodes(path, 3, "sources").positions, sources)
        np.testing.assert_array_equal(read_optodes(path, 3, "detectors").positions, detectors)


def test_the_sources_are_never_taken_for_the_detectors(tmp_path):
    savemat(tmp_path / "a.mat", {"sources": POINTS})
    with pytest.raises(FluostreamError, match="Name the matrix of positions 'detectors'"):
        read_optodes(tmp_path / "a.mat", 3, "detectors")


def placed(tmp_path, text):
    (tmp_path / "a.source").write_text(text)
    (tmp_path / "a.toml").write_text(
        f'{SLAB}sources.file = "a.source"\ndetectors.positions = [[5.0, 10.0]]\n'
    )
    return make_problem(load_config(tmp_path / "a.toml")).sources.positions


def test_nirfasts_meanings_are_followed_or_named(tmp_path):
    np.testing.assert_allclose(placed(tmp_path, "num x y fwhm\n1 5 0 0\n"), [[5, 1]], atol=0.02)
    assert placed(tmp_path, "num x y fwhm ele ip1 ip2 ip3\n1 5 3 0 9 1 0 0\n").tolist() == [[5, 3]]
    for text in ("num x y fwhm\n1 5 0 2\n2 9 0 3\n", "5 0 2\n9 0 3\n"):
        with pytest.warns(UserWarning, match="NIRFAST takes it as the radius"):
            assert placed(tmp_path, text)[:, 0] == pytest.approx([5, 9])
    with pytest.raises(FluostreamError, match="'distributed'.*all sources at once"):
        placed(tmp_path, "distributed\nfixed\nnum x y fwhm\n1 5 0 0\n")


LISTS = [[2, 3, 4, 5], [5, 1], [], [4, 1, 2]]
PAIRS = [(s, d) for s, row in enumerate(LISTS, start=1) for d in row]
MASK = np.array([[d in row for row in LISTS] for d in range(1, 6)])


def test_links_read_the_same_in_every_layout(tmp_path):
    padded = [[*row, 0, 0, 0, 0][:4] for row in LISTS]
    np.savetxt(tmp_path / "older.link", padded, "%d")
    np.savetxt(tmp_path / "bare.csv", PAIRS, "%d", ",")
    savemat(tmp_path / "a.mat", {"mesh": {"link": [(*pair, 1) for pair in PAIRS]}})
    savemat(tmp_path / "older.mat", {"link": padded})
    table = pd.DataFrame(PAIRS, columns=["src_id", "det_id"])
    table.iloc[:, ::-1].assign(active=True).to_csv(tmp_path / "frame.csv")
    table.to_excel(tmp_path / "a.xlsx")
    from_zero = [[d - 1 for d in row] for row in LISTS]
    (tmp_path / "a.qm").write_text(qm_text(POINTS, np.eye(5, 3), from_zero))
    for path in sorted(tmp_path.iterdir()):
        assert read_link_order(path, (5, 4)).tolist() == [[d - 1, s - 1, 1] for s, d in PAIRS]
    np.save(tmp_path / "mask.npy", MASK)
    pd.DataFrame(MASK.T * 1).add_prefix("D").to_csv(tmp_path / "mask.csv", index=False)
    for path in sorted(tmp_path.iterdir()):
        np.testing.assert_array_equal(read_links(path, (5, 4)), MASK)


def test_a_toast_vector_is_read_in_the_order_of_the_qm_file(tmp_path):
    sources, detectors = [[5, 0], [15, 0]], [[4, 10], [10, 10], [16, 10]]
    (tmp_path / "a.qm").write_text(qm_text(sources, detectors, [[2, 0], [1, 2, 0]]))
    (tmp_path / "a.toml").write_text(f'{SLAB}sources.file = "a.qm"\ndetectors.file = "a.qm"\n')
    build_model(load_config(tmp_path / "a.toml"), tmp_path / "model.hdf5")
    np.save(tmp_path / "a.npy", [1.0, 2, 3, 4, 5])
    scan = read_scan_for(load_model(tmp_path / "model.hdf5").compression, tmp_path / "a.npy", None)
    np.testing.assert_array_equal(scan.readings, [[2, 5], [np.nan, 3], [1, 4]])


def test_links_in_doubt_are_named(tmp_path):
    (tmp_path / "a.link").write_text("2 3\n3 1\n1 2\n")
    with pytest.warns(UserWarning, match="detectors of one source"):
        assert read_links(tmp_path / "a.link", (3, 3)).sum() == 6
    (tmp_path / "a.csv").write_text("1,2,0\n1,2,0\n")
    assert read_links(tmp_path / "a.csv", (3, 2)).tolist() == [[1, 1], [1, 1], [0, 0]]
    (tmp_path / "a.link").write_text("2 3 4\n3 4 1\n4 1 2\n")
    with pytest.raises(FluostreamError, match="in row i the detectors.*3 rows"):
        read_links(tmp_path / "a.link", (4, 4))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("SourceList 4", "SourceList 5", "SourceList has 4 lines"),
        ("2: 0 1\n", "2: 0\n", "source 0 .* a count"),
        ("2: 0 1\n", "2: 0 4\n", "from 0 to 3"),
        ("LinkList", "Link", "no LinkList"),
    ],
)
def test_a_faulty_qm_file_is_explained(tmp_path, old, new, words):
    (tmp_path / "a.qm").write_text(qm_text(POINTS, POINTS, [[0, 1]] * 4).replace(old, new, 1))
    with pytest.raises(FluostreamError, match=words):
        read_optodes(tmp_path / "a.qm", 3)
        read_links(tmp_path / "a.qm", (4, 4))


def test_values_are_read_from_series_workbooks_and_variables(tmp_path):
    values = pd.Series([0.5, 1.5, 4.0])
    values.to_csv(tmp_path / "a.csv")
    values.to_csv(tmp_path / "b.csv", index=False)
    values.to_excel(tmp_path / "a.xlsx")
    values[[2, 0, 1]].rename("gain").rename_axis("source").to_csv(tmp_path / "shuffled.csv")
    (tmp_path / "turned.csv").write_text("gain,source\n4,3\n0.5,1\n1.5,2\n")
    savemat(tmp_path / "a.mat", {"gain": values.to_numpy(), "wavelength": 780})
    for path in sorted(tmp_path.iterdir()):
        assert read_values(path, {3: "source"}).tolist() == [0.5, 1.5, 4]


def test_the_rows_numbers_are_never_taken_for_values(tmp_path):
    (tmp_path / "a.csv").write_text("detector,dark\n1,\n2,\n3,\n")
    with pytest.raises(FluostreamError, match="no column of values"):
        read_values(tmp_path / "a.csv", {3: "detector"})
