"""This tree or an earlier commit, which runs the tasks of `fresh` in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import tomlkit

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "ff02092"


@dataclass(frozen=True)
class Release:
    tree: Path

    def run(self, task, *arguments):
        script = ROOT / "benchmarks" / "fresh.py"
        line = [sys.executable, "-P", script, task, json.dumps(arguments, default=str)]
        environment = os.environ | {"PYTHONPATH": str(self.tree)}
        done = subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True)
        figures = json.loads(done.stdout)
        if Path(figures.pop("tree")).resolve() != self.tree.resolve():
            raise RuntimeError(f"Python imported another fluostream than the one in {self.tree}.")
        return figures

    def build(self, settings, path):
        """Build the model of a table of settings at `path`, with the configuration beside it."""
        config = path.with_suffix(".toml")
        config.write_text(tomlkit.dumps(settings), encoding="utf-8")
        return self.run("build", config, path)


THIS = Release(ROOT)


def checkout(commit, folder):
    """Unpack a commit from this repository's history."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone with the commit {commit}; a shallow one lacks it.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / commit, filter="data")
    return Release(folder / commit)


def settings_of(config):
    """What a configuration sets for a build, as a table."""
    unused = {"phantom", "noise", "scan"}
    return config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=unused)
