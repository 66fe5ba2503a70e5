"""`live` as a real process, with a folder that a camera's program writes into."""

import io
import shutil
import time

import psutil
import pytest
import tifffile

from acquisition import Publisher
from acquisition.protocol.keys import make_keys
from fluostream.live.folder import animals_in, stamp
from reconstruction import FluostreamError, Method, Solver, load_model, load_result
from reconstruction.store.scan_file import read_scan_for, solve_scan
from reconstruction.study.run import prepare_animal
from simulator import SimulatedScanner
from tests import cases
from tests.dense import distance
from tests.pipeline import Pipeline, has_ended, wait_for

READINGS = "[readings]\ndark = 100\nexcitation_dark = 100\nemission_gain = 50\n"
SCANNER = cases.CAMERA + READINGS


@pytest.fixture
def processes(tmp_path):
    with Pipeline(None, tmp_path, forked=True) as running:
        yield running


def stacks(absorption):
    noise = {"camera": {}, "bench": {"mua_factor": absorption}}
    scan = SimulatedScanner(cases.config(SCANNER, noise=noise)).record()
    return [values.T.reshape(20, 16, 25) for values in (scan.readings, scan.excitation)]


def as_tiff(frames):
    content = io.BytesIO()
    tifffile.imwrite(content, frames, photometric="minisblack")
    return content.getvalue()


def write_slowly(path, content, pause=0.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb", buffering=0) as file:
        file.write(content[: len(content) // 2])
        time.sleep(pause)
        file.write(content[len(content) // 2 :])


def final_results(folder):
    try:
        results = list(map(load_result, folder.glob("*.h5")))
    except (FluostreamError, PermissionError):  # on Windows, while one is being replaced
        return []
    return results if all(result.fit.nonnegative for result in results) else []


def kill(processes, live):
    children = psutil.Process(live.pid).children(recursive=True)
    processes.kill(live)
    wait_for(lambda: all(map(has_ended, children)), 20)
    return children


def test_each_scan_of_a_watched_folder_gets_the_image_of_run_once(processes, tmp_path):
    config, watched, out = tmp_path / "scanner.toml", tmp_path / "camera", tmp_path / "out"
    config.write_text(SCANNER)
    write_slowly(watched / "bad/excitation.tif", b"no picture")
    line = "live", config, "--out", out, "--watch", watched, "--plain"
    live = processes.start(*line)

    emission, excitation = stacks(1.2)
    write_slowly(watched / "a/emission 1.tif", as_tiff(emission))
    write_slowly(watched / "a/excitation.tif", as_tiff(excitation), 2)
    wait_for(lambda: final_results(out / "a"))
    (first,) = (out / "a").glob("*.h5")
    written = first.stat().st_mtime_ns

    emission, excitation = stacks(0.8)
    frames = [watched / f"b/emission/frame{number}.tif" for number in range(20)]
    write_slowly(watched / "b/excitation.tif", as_tiff(excitation))
    for path, frame in zip(frames[:7], emission, strict=False):
        write_slowly(path, as_tiff(frame), 0.1)
    frames[7].write_bytes(as_tiff(emission[7])[:600])
    processes.wait_for_log(live, "7 of 20 sources")
    processes.wait_for_log(live, "Alarm (bad animal): bad: ")
    assert kill(processes, live)

    # Some programs make a file at its full size, and fill it in afterwards.
    frames[7].write_bytes(as_tiff(0 * emission[7]))
    live = processes.start(*line)
    processes.wait_for_log(live, "8 of 20 sources")
    assert not list((out / "b").glob("*.h5"))
    for path, frame in zip(frames[7:], emission[7:], strict=True):
        write_slowly(path, as_tiff(frame), 0.05)
    before = stamp(watched)
    wait_for(lambda: final_results(out / "b"))
    live.terminate()
    assert live.wait(20) == 0

    assert (first.stat().st_mtime_ns, stamp(watched)) == (written, before)
    for animal, name in (("a", "emission 1.tif"), ("b", "emission")):
        (result,), light = final_results(out / animal), watched / animal / "excitation.tif"
        model = load_model(prepare_animal(config, light, tmp_path / animal))
        scan = read_scan_for(model.compression, watched / animal / name, light)
        expected = solve_scan(Solver(model, Method(nonnegative=True)), scan)
        assert distance(result.concentration, expected.concentration) < 1e-4
        assert (result.complete, result.warnings) == (True, expected.warnings)


def test_a_daemon_that_dies_is_restarted_with_its_keys(fibres, processes, tmp_path):
    public, secret = make_keys(tmp_path / "keys", "host")
    keys = "--key", secret, "--allow", public.parent
    live = processes.start("live", fibres.config_path, "--out", "results", "--linear", *keys)
    with Publisher(16, 20, port=processes.port, key=secret, server_key=public) as publisher:
        publisher.start_scan()
        for source, frame in enumerate(fibres.scan.readings.T):
            publisher.send(source, frame)
            if source == 8:
                publisher.flush()
                for daemon in psutil.Process(live.pid).children():
                    daemon.kill()
    (result,) = processes.results(1)
    expected = Solver(fibres.model).solve(fibres.scan.readings)
    assert distance(result.concentration, expected.concentration) < 1e-6
    assert "`fluostream compress` ended with status" in processes.log(live)
    assert len(kill(processes, live)) >= 2


def test_what_lies_beside_an_animals_files_is_passed_over(tmp_path):
    names = "anatomy.hdr anatomy.img Excitation.ome.tif excitation_metadata.txt emission2.TIF "
    names += "emission2.tif.part emission_metadata.txt .emission.tif dark.tif"
    for path in [tmp_path / "m/emission-3/1.tif", *(tmp_path / "m" / n for n in names.split())]:
        write_slowly(path, b"")
    (tmp_path / "notes.txt").touch()
    (animal,) = animals_in(tmp_path)
    assert (animal.anatomy.name, animal.excitation.name) == ("anatomy.hdr", "Excitation.ome.tif")
    assert {scan.name for scan in animal.scans} == {"emission-3", "emission2.TIF"}
    shutil.copy(animal.excitation, tmp_path / "m/excitation.tif")
    with pytest.raises(FluostreamError, match="Keep one"):
        animals_in(tmp_path)[0].excitation  # noqa: B018
