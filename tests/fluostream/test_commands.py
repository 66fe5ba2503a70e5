import json
import socket
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest
import typer

from fluostream import options
from fluostream.cli import app
from reconstruction import load_config, load_result
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from tests.dense import distance
from tests.pipeline import free_port, has_ended, wait_for
from tests.problems import CONFIGS


def test_help_needs_no_numerical_stack():
    line = [sys.executable, "-X", "importtime", "-m", "fluostream", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "h5py", "zmq", "skfem", "pydantic"}


def test_every_command_and_option_has_help():
    program = typer.main.get_command(app)
    for command in (program, *program.commands.values()):
        assert command.help
        assert all(parameter.help for parameter in command.params), command.name


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_bundled_configuration_loads_by_name(path):
    assert make_problem(load_config(options.config_path(path.stem))).support.any()


def test_from_a_configuration_to_a_picture(fibres, run, tmp_path):
    run("build", fibres.config_path, "-o", "m.h5")
    assert "The bound holds" in run("verify", "m.h5")
    facts = json.loads(run("info", "m.h5", "--json"))
    assert (facts["nodes"], facts["sources"], facts["detectors"]) == (331, 16, 20)
    assert (
        facts["error_bound"] <= facts["tolerance"] == pytest.approx(1e-5 * facts["operator_norm"])
    )
    run("simulate", fibres.config_path, "--record", "scan.h5")
    assert "excitation           True" in run("info", "scan.h5")
    assert "320 Born ratios" in run("solve", "m.h5", "scan.h5", "-o", "auto.h5")
    run("solve", "m.h5", "auto.h5", "-o", "given.h5", "--alpha", fibres.alpha)
    ratio = fibres.scan.readings / fibres.scan.excitation * fibres.dense.excitation
    with h5py.File(tmp_path / "given.h5") as file:
        assert file.attrs["alpha"] == fibres.alpha
        assert np.array_equal(file["mesh/cells"], fibres.model.scene.mesh.cells)
        assert (
            distance(
                file["concentration"][()], fibres.dense.tikhonov(fibres.model, ratio, fibres.alpha)
            )
            < 1e-3
        )
    assert json.loads(run("info", "given.h5", "--json"))["alpha_rule"] == "given"
    for source in ("given", "m"):
        run("export", f"{source}.h5", "-o", f"{source}.png")
        assert (tmp_path / f"{source}.png").read_bytes().startswith(b"\x89PNG")


def test_replay_gives_what_solve_gives(fibres, pipeline, run, tmp_path):
    readings = fibres.scan.readings.copy()
    readings[:, 4] = readings[2, 7] = np.nan
    np.savetxt(tmp_path / "emission.csv", readings, delimiter=";")
    np.save(tmp_path / "light.npy", fibres.scan.excitation)
    data = fibres.model_path, "emission.csv", "--excitation", "light.npy"
    pipeline.compressor(), pipeline.reconstructor()
    run("replay", *data, "--port", pipeline.port)
    run("solve", *data, "-o", "solved.h5")
    (live,), solved = pipeline.results(1), load_result(tmp_path / "solved.h5")
    assert distance(live.concentration, solved.concentration) < 1e-6
    assert live.missing_sources.tolist() == solved.missing_sources.tolist() == [4]
    assert live.compressed.normalised


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("build nothing.toml -o m.h5", "nothing.toml does not exist"),
        ("build cylindre -o m.h5", "Did you mean 'cylinder'"),
        ("build bad.toml -o m.h5", "Did you mean 'shape'"),
        ("build bad.toml -o bad.toml", "is an input"),
        ("info bad.toml", "not an HDF5 file"),
        ("solve MODEL a.npy -o MODEL", "is a model, and would be replaced"),
        ("solve MODEL a.npy -o r.h5", "Transpose"),
        ("solve MODEL a.npy -o r.h5 --alpha gvc", "Did you mean 'gcv'"),
        ("solve MODEL a.npy -o r.h5 --alpha -1", "positive number"),
        ("compress MODEL --port PORT", "is in use"),
        ("compress missing.h5 --key a.key_secret", "encrypts nothing"),
        ("demo --port PORT", "is in use"),
        ("live disc --watch . --out results", "an --out outside it"),
        ("compress missing.h5 --bind 0.0.0.0", "Give --key and --allow"),
    ],
)
def test_a_mistake_gets_a_message(fibres, run, tmp_path, line, words):
    (tmp_path / "bad.toml").write_text("[mesh]\nshap = 'disc'")
    np.save(tmp_path / "a.npy", fibres.scan.readings.T)
    with socket.create_server(("127.0.0.1", port := free_port())):
        names = {"MODEL": fibres.model_path, "PORT": port}
        assert words in run(*(names.get(word, word) for word in line.split()), fails=True)


def test_the_demo_ends_with_an_image_of_the_phantom(run, tmp_path):
    assert "is complete" in run("demo", "--port", free_port(), "--out", "out")
    (path,) = (tmp_path / "out").glob("*.h5")
    assert (
        distance(load_result(path).concentration, SimulatedScanner(CONFIGS / "disc.toml").truth())
        < 0.3
    )
    assert (tmp_path / "out/disc.png").exists()


@pytest.mark.parametrize("ending", ["interrupt", "failure", "kill"])
def test_the_demo_leaves_no_process_behind(fibres, pipeline, ending):
    demo = pipeline.start("demo", fibres.config_path, "--scans", 100)
    pipeline.wait_for_log(demo, "has begun")
    children = psutil.Process(demo.pid).children()
    try:
        assert len(children) == 3
        if ending == "interrupt":
            demo.terminate()
        elif ending == "kill":
            demo.kill()
            wait_for(lambda: all(map(has_ended, children)), 10)
            return
        else:
            next(child for child in children if "compress" in child.cmdline()).kill()
        assert demo.wait(30) == {"interrupt": 130, "failure": 1}[ending]
        assert ("compress` ended early" in pipeline.log(demo)) == (ending == "failure")
        assert "Traceback" not in pipeline.log(demo)
        wait_for(lambda: not any(child.is_running() for child in children), 1)
    finally:
        for child in psutil.wait_procs(children, 0)[1]:
            child.kill()
