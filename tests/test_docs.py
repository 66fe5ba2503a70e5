import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import fluostream
from fluostream.cli import app
from reconstruction import build_model
from reconstruction.setup import config
from reconstruction.setup.section import Section
from tests.dense import distance
from tests.pipeline import Pipeline

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def run_page(page, folder, *arguments, port=None):
    (folder / "example.py").write_text(
        "\n".join(blocks(page, "python")).replace("5570", str(port)), "utf-8"
    )
    subprocess.run(
        [sys.executable, "example.py", *map(str, arguments)], cwd=folder, check=True, timeout=100
    )


def test_no_other_page_has_python():
    assert {page.name for page in PAGES if blocks(page, "python")} == {
        "README.md",
        "python.md",
        "protocol.md",
    }


def test_the_readme_example(tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    run_page("README.md", tmp_path)
    assert (tmp_path / "mouse.png").exists()


def test_the_python_page(tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    build_model(ROOT / "configs/mouse-coarse.toml", tmp_path / "model.hdf5")
    with Pipeline(tmp_path / "model.hdf5", tmp_path) as pipeline:
        pipeline.compressor(), pipeline.reconstructor()
        run_page("docs/python.md", tmp_path, port=pipeline.port)
        (result,) = pipeline.results(1)
    assert (result.scan.label, result.scan.metadata) == ("mouse 7", {"exposure_ms": 200})
    assert min(np.linalg.norm(result.peak - ball) for ball in ([14, 50, 11], [22, 64, 9])) < 3
    assert (tmp_path / "result.png").exists()


def test_the_walk_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "".join(blocks("docs/own-data.md", "sh")).replace("demo mouse", "demo mouse-coarse")
    for program, *arguments in map(str.split, script.splitlines()):
        if program == "cd":
            monkeypatch.chdir(*arguments)
        else:
            done = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert (done.exit_code, "Warning" in done.output) == (0, False), done.output
    amounts = pd.read_csv("amounts.csv").set_index("region")["amount"]
    assert amounts["ball 1"] == pytest.approx(0.005 * 4 / 3 * np.pi * 3**3, rel=0.1)
    assert all(Path(f"{name}.png").exists() for name in ("setup", "fitted", "fit", "image"))


def test_the_python_page_has_every_public_name():
    assert all(
        re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs/python.md"]) for name in dir(fluostream)
    )
    assert all(callable(getattr(fluostream, name)) for name in fluostream.__all__)


def test_the_example_scanner(fibres, pipeline, tmp_path):
    (source,) = blocks("docs/protocol.md", "python")
    imported = set(re.findall(r"^(?:import|from) (\w+)", source, re.MULTILINE))
    assert imported - sys.stdlib_module_names == {"numpy", "zmq"}
    np.save(tmp_path / "readings.npy", fibres.scan.readings)
    pipeline.compressor(), pipeline.reconstructor()
    run_page("docs/protocol.md", tmp_path, "readings.npy", pipeline.port)
    (result,) = pipeline.results(1)
    assert distance(result.tally.matrix, fibres.compressed(fibres.scan.readings)) < 1e-12


def test_configurations_in_the_docs_are_valid():
    found = [
        config.Config.model_validate(tomllib.loads(text))
        for page in PAGES
        for text in blocks(page, "toml")
    ]
    assert len(found) >= 2


def test_every_key_and_option_is_documented():
    manual, keys = "".join(PAGES.values()), "".join(PAGES.values())
    for section in Section.__subclasses__():
        for key in section.model_fields:
            assert re.search(rf"[`\[.]{key}[`\].]", keys), key
    for command in typer.main.get_command(app).commands.values():
        for option in command.params:
            names = [name for name in option.opts + option.secondary_opts if name[0] == "-"]
            assert not names or any(name in manual for name in names), names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
