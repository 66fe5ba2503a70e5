"""The manual is complete, its links hold, and its examples do what they say."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import fluostream
from fluostream.cli import app
from reconstruction.setup import config
from reconstruction.setup.section import Section
from reconstruction.store.scan_file import save_scan
from tests import pipeline as processes
from tests.dense import distance

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
MANUAL = "".join(PAGES.values())
# Those of mouse-coarse.
TARGETS, AMOUNT = [(14, 50, 11), (22, 64, 9)], 0.005 * 4 / 3 * np.pi * 3**3


def marked(page):
    """The code blocks that follow <!-- tested -->. Others are free to be fragments."""
    return re.findall(r"<!-- tested -->\n```\w+\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Runs a script, in an empty folder and without a process of its own. Returns its names."""
    monkeypatch.chdir(tmp_path)

    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        return runpy.run_path(str(path), run_name="__main__")

    return run


@pytest.mark.slow
def test_the_tutorial_and_its_script(script, monkeypatch):
    lines = "".join(marked("docs/own-data.md")).replace("demo mouse", "demo mouse-coarse")
    for program, *arguments in map(shlex.split, lines.splitlines()):
        if program == "cd":
            monkeypatch.chdir(*arguments)
        else:
            done = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert (done.exit_code, "Warning" in done.output) == (0, False), done.output
    at_once, in_steps = (
        pd.read_csv(table).set_index("region").loc["ball 1", "amount"]
        for table in ("mouse1/amounts.csv", "amounts.csv")
    )
    (blanked,) = fluostream.measure_results("blanked.h5", [fluostream.Ball(TARGETS[0], 6)])
    assert in_steps == pytest.approx(at_once, rel=1e-3)
    assert [at_once, blanked.regions["ball 1"].amount] == pytest.approx([AMOUNT] * 2, rel=0.2)

    columns = pd.read_csv("mouse1/amounts.csv").columns.drop(["centroid_y", "centroid_z"])
    assert [name for name in columns if f"`{name}`" not in PAGES[ROOT / "docs/measuring.md"]] == []

    found = script(ROOT / "examples/files_to_amounts.py", ".")["found"]
    brightest = found.measurement.regions["target 1"]
    assert found.redone == ()
    assert brightest.amount_low < AMOUNT < brightest.amount_high


@pytest.fixture(scope="module")
def python_page(tmp_path_factory):
    """The names that the page's first example leaves, and its model's file."""
    folder, names = tmp_path_factory.mktemp("page"), {}
    shutil.copytree(ROOT / "configs", folder / "configs")
    with chdir(folder):
        exec(marked("docs/python.md")[0], names)
    return names, folder / "mouse.hdf5"


@pytest.mark.slow
def test_the_python_page(python_page):
    ball = python_page[0]["ball"]
    assert ball.amount == pytest.approx(AMOUNT, rel=0.1)
    assert ball.amount_low < AMOUNT < ball.amount_high


@pytest.mark.processes
def test_the_instruments_of_the_page_and_the_script(python_page, script, tmp_path):
    names, model = python_page
    with processes.Pipeline(model, tmp_path, forked=True) as pipeline:
        pipeline.compressor(), pipeline.reconstructor()
        exec(marked("docs/python.md")[1].replace("5570", str(pipeline.port)), names)
        script(ROOT / "examples/stream_frames.py", pipeline.port)
        results = pipeline.results(2)
    assert {result.scan.label for result in results} == {"mouse 7", "mouse 8"}
    for result in results:
        assert distance(result.concentration, names["result"].concentration) < 1e-6


@pytest.mark.slow
def test_the_script_that_compares_methods(python_page, script):
    names, model = python_page
    save_scan(names["scan"], Path("scan.h5"))
    scores = script(ROOT / "examples/compare_methods.py", model, "scan.h5")["scores"]
    assert all(len(found) == len(TARGETS) for found in scores.values())
    for name in scores.keys() - {"linear"}:
        assert [score.amount for score in scores[name]] == pytest.approx([1, 1], rel=0.1)


@pytest.mark.slow
def test_the_script_of_a_time_course(script):
    amounts = np.array(script(ROOT / "examples/time_course.py")["amounts"])
    assert amounts == pytest.approx(AMOUNT * 1.5 ** np.arange(4), rel=0.1)
    assert Path("uptake/uptake.nii.gz").exists()


def test_the_protocols_scanner(fibres, pipeline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (source,) = marked("docs/protocol.md")
    imported = set(re.findall(r"^(?:import|from) (\w+)", source, re.MULTILINE))
    assert imported - sys.stdlib_module_names == {"numpy", "zmq"}
    Path("scanner.py").write_text(source, "utf-8")
    np.save("readings.npy", fibres.scan.readings)
    pipeline.compressor(), pipeline.reconstructor()
    line = [sys.executable, "scanner.py", "readings.npy", str(pipeline.port)]
    subprocess.run(line, check=True, timeout=100)
    (result,) = pipeline.results(1)
    assert distance(result.compressed.matrix, fibres.compressed(fibres.scan.readings)) < 1e-12


def test_configurations_in_the_docs_are_valid():
    found = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)]
    assert found
    for settings in found:
        if "optics" in settings:
            settings["optics"].setdefault("excitation", {"mua": 0.02, "musp": 0.7})
        config.Config.model_validate({"mesh": {"shape": "box"}} | settings)


def test_every_key_is_documented():
    keys = {key for section in Section.__subclasses__() for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`\[.]{key}[`\].]", MANUAL)} == set()


def test_every_command_and_option_is_documented():
    page = PAGES[ROOT / "docs/commands.md"]
    for name, command in typer.main.get_command(app).commands.items():
        assert f"`{name} " in page or f"`{name}`" in page
        for option in command.params:
            for flag in option.secondary_opts or option.opts:
                assert flag[0] != "-" or re.search(rf"{flag}(?![\w-])", page), (name, flag)


def test_every_public_name_is_documented():
    page = PAGES[ROOT / "docs/python.md"]
    assert [name for name in dir(fluostream) if not re.search(rf"[`.]{name}\b", page)] == []
    assert all(callable(getattr(fluostream, name)) for name in fluostream.__all__)


def test_every_page_picture_and_example_is_linked():
    index = PAGES[ROOT / "docs/README.md"]
    unlisted = {page.name for page in ROOT.glob("docs/*.md") if f"({page.name}" not in index}
    assert unlisted == {"README.md"}
    for path in [*ROOT.glob("docs/images/*"), *ROOT.glob("examples/*.py")]:
        assert f"/{path.name})" in MANUAL, path


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    broken = []
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            path = (page.parent / target).resolve() if target else page
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append(f"{page.name}: {target}#{anchor}")
    assert not broken, "\n".join(broken)
