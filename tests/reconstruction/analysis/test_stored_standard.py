from pathlib import Path

import pytest

from reconstruction import load_result
from reconstruction.analysis.measurement import measurement_of
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import load_standard

STORED = Path(__file__).parents[2] / "fixtures/v3/stage"


def test_a_stored_standard_gives_its_own_scan_its_quantity():
    dye, result = load_standard(STORED / "dye.toml"), load_result(STORED / "result.h5")
    meter = Meter(result.scene, [Ball(tuple(dye.ball[:3]), dye.ball[3])])
    measurement = measurement_of(result, meter, standard=dye)
    found = measurement.regions["ball 1"]
    assert (found.quantity, found.quantity_unit) == (pytest.approx(20), "pmol")
    assert 0 < found.quantity_low < 20 < found.quantity_high
    assert not any("far off" in text or "another" in text for text in measurement.warnings)
