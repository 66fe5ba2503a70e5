import math
from dataclasses import replace

import pandas
import pytest

from fluostream.commands.measure import measure
from fluostream.commands.standard import standard
from reconstruction import FluostreamError, Method, Solver, save_result
from reconstruction.analysis.conditions import Conditions
from reconstruction.analysis.intervals import ErrorBudget
from reconstruction.analysis.meter import Quantities
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import load_standard, make_standard, save_standard

BALL = Ball((16, 6, 6), 7)


@pytest.fixture(scope="module")
def scanned(box):
    solver = Solver(box.model, Method(alpha=box.alpha))
    return lambda factor: solver.solve(factor * box.scan.readings, box.scan.excitation)


@pytest.fixture(scope="module")
def dye(scanned):
    return make_standard(scanned(1), BALL, 20, "pmol")


def test_three_times_the_light_is_three_times_the_quantity(scanned, tmp_path):
    for factor in (1, 3):
        save_result(scanned(factor), tmp_path / f"{factor}.h5")
    standard(tmp_path / "1.h5", "16,6,6,7", 20, "µg", tmp_path / "dye.toml")
    table = tmp_path / "t.csv"
    measure([tmp_path / "3.h5"], table, balls=["16,6,6,7"], standard=tmp_path / "dye.toml")
    row = pandas.read_csv(table).iloc[-1]
    assert (row.quantity, row.quantity_unit) == (pytest.approx(60), "µg")
    assert pandas.isna(row.warnings)
    assert row.quantity_low / row.quantity < row.amount_low / row.amount < 1
    assert row.quantity_high / row.quantity > row.amount_high / row.amount > 1


def test_the_errors_of_scan_and_standard_add_in_squares(dye):
    errors = {"noise": 0.0, "scattering": 0.3, "blotches": 0.0, "emission": 0.0}
    known = dye.model_validate(dye.model_dump() | {"amount": 2.0, "errors": errors})
    found = Quantities("a", 1, 5, 5, 5, (0, 0), budget=ErrorBudget(0, 0.4 * 5, 0, 0))
    converted, spread = known.convert(found), math.exp(1.645 * 0.5)
    assert (converted.quantity_low, converted.quantity_high) == pytest.approx(
        (50 / spread, 50 * spread)
    )


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"scanner": "other"}, "is from another scanner or gain"),
        ({"scanner": ""}, "too old to tell"),
        ({"born": False}, "raw readings"),
        ({"unit": ""}, "without a unit"),
        ({"method": "sparse"}, "linear image"),
    ],
)
def test_a_standard_of_another_scale_is_noticed_but_another_animal_is_fine(
    dye, scanned, change, word
):
    animal = replace(Conditions.of(scanned(1)), mesh="m", optics="o", model="n", blank=True)
    assert not dye.objections(animal)
    (warning,) = dye.objections(replace(animal, **change))
    assert word in warning


def test_a_standards_faults_stay_with_it(scanned):
    result = scanned(1)
    dye = make_standard(replace(result, warnings=("Dim.",)), replace(BALL, radius=2), 1, "pmol")
    dim, cut = dye.objections(Conditions.of(result))
    assert "Dim." in dim
    assert "cuts the target" in cut
    with pytest.raises(FluostreamError, match="next to nothing"):
        make_standard(result, Ball((2, 18, 6), 2), 1, "pmol")
    with pytest.raises(FluostreamError, match="positive amount"):
        make_standard(result, BALL, math.nan, "pmol")


def test_the_file_may_be_saved_by_notepad_but_not_spoilt(dye, box, tmp_path):
    path = tmp_path / "dye.toml"
    save_standard(dye, path)
    text = path.read_text(encoding="utf-8")
    path.write_bytes(text.replace("20.0", "20").replace("\n", "\r\n").encode("utf-16"))
    assert load_standard(path) == dye
    path.write_text(text.replace("20.0", "-20"), encoding="utf-8")
    with pytest.raises(FluostreamError, match="quantity: input should be greater than 0"):
        load_standard(path)
    with pytest.raises(FluostreamError, match="is no standard"):
        load_standard(box.config_path)
