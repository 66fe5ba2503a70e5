"""The build against one evaluation of T(c), and against the paper's algorithm as printed."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import baselines
from benchmarks.problems import disc
from benchmarks.report import isolated, table
from reconstruction import build_model


def build(config):
    """From the mesh to the file. Returns the nodes, the sources, the rank and bound / tolerance."""
    with TemporaryDirectory() as scratch:
        model = build_model(config, Path(scratch, "model.hdf5"))
    share = model.certificate.error_bound / model.certificate.tolerance
    return len(model.scene.mesh.points), model.shape[1], model.reduced.rank, share


def printed(config, superlu):
    baselines.as_printed(config, superlu)


if __name__ == "__main__":
    configs = {
        "disc, level 4": disc(4),
        "disc, level 5": disc(5),
        "disc-published, level 4": disc(4, True),
    }
    rows = []
    for name, config in configs.items():
        seconds, memory, (nodes, sources, rank, share) = isolated(build, config)
        evaluation = baselines.evaluation_seconds(nodes, sources)
        rows.append([name, nodes, rank, share, memory, seconds, seconds / evaluation])
    table("Build", ["problem", "nodes", "rank", "bound / δ", "GB", "s", "/ one T(c)"], rows)
    ours, rows = rows[0][5], []
    for name, superlu in (("SuperLU", True), ("fluostream's", False)):
        seconds, memory, _ = isolated(printed, disc(4), superlu)
        rows.append([name, memory, seconds, seconds / ours])
    table("As printed, disc, level 4", ["sparse solver", "GB", "s", "/ our build"], rows)
