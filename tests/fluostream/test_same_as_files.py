"""The commands and the daemons agree on a scan's image, warnings and files."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure

from acquisition.publisher.packing import as_channels
from acquisition.reconstructor.job import Job, solved_blank
from fluostream import cli
from fluostream.live import watcher
from reconstruction import FluostreamError, Method, Solver, load_model, load_result
from reconstruction.readers.readings import Scan
from reconstruction.store.ownership import refuse_to_replace
from reconstruction.store.scan_file import save_scan
from reconstruction.study.run import run as run_steps
from tests.dense import distance
from tests.fluostream.test_live import SCANNER, stacks
from tests.pipeline import Pipeline, wait_for

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_daemons_blank_is_scaled_by_its_exposures(fibres, tmp_path):
    readings, exposures = fibres.scan.readings, np.resize([100.0, 25.0], 16)
    save_scan(Scan(readings * exposures / 100, exposure_ms=exposures), tmp_path / "blank.h5")
    blank = solved_blank(fibres.model, tmp_path / "blank.h5", None)
    expected = Solver(fibres.model).solve(readings * exposures / 100, exposure_ms=exposures)
    unscaled = Solver(fibres.model).solve(readings * exposures / 100)
    assert distance(blank.compressed.matrix, expected.compressed.matrix) < 1e-12
    assert distance(blank.compressed.matrix, unscaled.compressed.matrix) > 0.1


@pytest.mark.parametrize("shift", [0, 32768])
def test_counts_in_signed_numbers_are_read_as_in_a_file(shift):
    counts = np.array([100, 101, 99, 40000], "u2")
    with pytest.warns(UserWarning, match="signed 16-bit"):
        (sent,), _ = as_channels((counts + np.uint16(shift)).view("i2"), None, 4)
    assert sent.tolist() == counts.tolist()
    (noise,), _ = as_channels(np.array([-3, 2, 0, 900], "i2"), None, 4)
    assert noise.tolist() == [-3, 2, 0, 900]


def test_the_recipe_of_pending_results_keeps_its_stored_form(tmp_path):
    model = load_model(FIXTURES / "v2/camera/model.hdf5")
    plain, glowing = (Method(nonnegative=True, background=flag) for flag in (False, True))
    assert Job(model=model, method=plain, folder=tmp_path).recipe == "4a13c46be7c6866f"
    assert Job(model=model, method=glowing, folder=tmp_path).recipe != "4a13c46be7c6866f"


def test_a_labs_own_figure_is_not_replaced(tmp_path):
    Figure((1, 1)).savefig(tmp_path / "figure.png", dpi=110)
    with pytest.raises(FluostreamError, match="not known as an output"):
        refuse_to_replace(tmp_path / "figure.png", "picture")


def test_the_report_of_run_names_its_folder(fibres, tmp_path):
    np.save(tmp_path / "emission.npy", fibres.scan.readings)
    found = run_steps(fibres.config_path, tmp_path / "emission.npy", out=tmp_path / "mouse7")
    assert "<title>mouse7: emission" in found.report.read_text("utf-8")
    assert found.result.scan.label == "emission"


def impatient(*arguments):
    watcher._RETRY_SECONDS = watcher._BROKEN_OFF_SECONDS = 2.0
    cli.terminal.set_up()
    cli.app(list(map(str, arguments)))


def test_a_watched_scan_that_stops_short_has_a_result_until_it_goes_on(tmp_path):
    config, animal, out = tmp_path / "scanner.toml", tmp_path / "camera/a", tmp_path / "out"
    config.write_text(SCANNER)
    emission, excitation = stacks(1.2)
    (animal / "emission").mkdir(parents=True)
    tifffile.imwrite(animal / "excitation.tif", excitation, photometric="minisblack")

    def save(sources):
        for source in sources:
            tifffile.imwrite(animal / f"emission/frame{source}.tif", emission[source])

    def result_with(frames):
        def found():
            with suppress(FluostreamError, OSError):  # while one is being replaced
                results = [load_result(path) for path in out.glob("a/*.h5")]
                ready = [r.compressed.frames == frames and r.fit.nonnegative for r in results]
                return results if any(ready) else None

        (result,) = wait_for(found)
        return result

    save(range(15))
    with Pipeline(None, tmp_path, forked=True) as processes:
        options = "--out", out, "--watch", animal.parent, "--plain", "--background"
        live = processes.call(impatient, "live", config, *options, "--port", processes.port)
        short = result_with(15)
        (superseded,) = out.glob("a/*.h5")
        save(range(15, 20))
        # Windows would not let it be removed while `result_with` has it open.
        wait_for(lambda: not superseded.exists())
        whole = result_with(20)
        assert "Start it" not in processes.log(live)

    assert not short.complete
    assert "has only 15 of 20 frames" in " ".join(short.input_warnings)
    assert "has only" not in " ".join(whole.warnings)
    solver = Solver(load_model(out / "a/model.hdf5"), Method(background=True))
    readings, light = (frames.reshape(20, -1).T for frames in (emission, excitation))
    expected = solver.solve(readings, light)
    assert distance(whole.concentration, expected.concentration) < 1e-4
    assert whole.fit.background_level == pytest.approx(expected.fit.background_level, abs=1e-9)
    assert distance(short.concentration, solver.redo(short).concentration) < 1e-4
