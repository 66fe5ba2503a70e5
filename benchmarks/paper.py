"""The tables of the paper beside our values, on the disc with the fluorophore anywhere."""

import argparse
from collections import defaultdict

import numpy as np
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks import baselines
from benchmarks.report import median_seconds, number, table, timed
from reconstruction import Method, Solver, build_model
from reconstruction.forward.fields import OrthonormalBasis
from reconstruction.setup.problem import make_problem, refine_problem
from simulator import SimulatedScanner
from tests.problems import disc

ALPHA, DELTA = 1e-8, 1e-5
# The paper's values for levels 0 to 5. Its times are from one core of a Xeon Gold 6130.
PAPER = {
    "nodes": (993, 3881, 15345, 61025, 243393, 927161),
    "sources": (88, 176, 352, 704, 1408, 2816),
    "‖T‖": (0.2804,) * 6,
    "discretisation error": (6.31e-4, 1.69e-4, 4.34e-5, 1.10e-5, 2.75e-6),
    "rank by SVD of T": (231, 303, 473),
    "rank by SVD of T_KK": (231, 276, 296, 310, 314),
    "rank, fluostream": (),
    "bound / δ, fluostream": (),
    "as printed: source modes": (88, 139, 163, 179, 185, 187),
    "as printed: detector modes": (88, 121, 133, 137, 137, 137),
    "as printed: cross terms": (403, 933, 1725, 1867, 1905, 1917),
    "as printed: rank": (166, 266, 391, 396, 401, 403),
    "as printed: true error / δ": (),
    "s, offline as printed": (0.11, 1.0, 4.78, 19.4, 171, 2052),
    "s, offline, fluostream": (),
    "s, SVD of T": (6.46, 28.23, 284.33),
    "s, SVD of T_KK": (6.45, 15.05, 48.40, 248.42, 994.66),
    "s, CG on T": (1.24, 13.91, 320.73),
    "s, CG on T_KK": (1.22, 10.07, 65.02, 382.76),
    "s, online": (0.01, 0.01, 0.03, 0.13, 0.52, 1.94),
}


def discretisation_error(level):
    """Against a mesh two levels finer, with this one's optodes and c projected onto this one."""
    config = disc(level, published=True, scan={"refinement": 2})
    coarse = make_problem(config)
    basis = OrthonormalBasis(coarse.sources.gram).times(np.eye(len(coarse.sources)))
    own, finer = (
        baselines.fields(p, [basis] * 2) for p in (coarse, refine_problem(coarse, config))
    )
    mesh, hats = coarse.mesh, eye_array(len(own.root), format="csr")
    for _ in range(2):
        mesh, parents = mesh.refined()
        hats = vstack([hats, (hats[parents[:, 0]] + hats[parents[:, 1]]) / 2], format="csr")

    def squared(x):
        data = own((finer.root * x) @ hats / own.root) - finer(x)
        return finer.root * (hats @ (own.adjoint(data) / own.root)) - finer.adjoint(data)

    operator = LinearOperator((len(finer.root),) * 2, squared, dtype=float)
    return np.sqrt(eigsh(operator, 1, ncv=8, tol=1e-2, return_eigenvectors=False)[0])


def measure(level, iterative):
    config = disc(level, published=True)
    seconds, model = timed(build_model, config)
    printed_seconds, printed = timed(baselines.as_printed, config)
    scanner, solver = SimulatedScanner(config), Solver(model, Method(alpha=ALPHA))
    readings = scanner.record().readings
    result = solver.solve(readings)
    found = {
        "nodes": len(result.concentration),
        "sources": model.shape[1],
        "‖T‖": f"{model.certificate.operator_norm:.5f}",
        "discretisation error": discretisation_error(level) if level <= 2 else None,
        "rank, fluostream": model.reduced.rank,
        "bound / δ, fluostream": model.certificate.error_bound / DELTA,
        "as printed: source modes": printed.truncated.u.shape[1],
        "as printed: detector modes": printed.truncated.v.shape[1],
        "as printed: cross terms": printed.terms,
        "as printed: rank": len(printed.rows),
        "as printed: true error / δ": printed.error() / DELTA,
        "s, offline as printed": printed_seconds,
        "s, offline, fluostream": seconds,
        "s, online": median_seconds(lambda: solver.solve(readings)),
    }
    if level <= iterative:
        truth = printed.full.root * scanner.truth()
        for name, tensor in (("T", printed.full), ("T_KK", printed.truncated)):
            svd = timed(baselines.svd_rank, tensor, DELTA, model.reduced.rank + 10)
            found[f"s, SVD of {name}"], found[f"rank by SVD of {name}"] = svd
            image = result.concentration
            found[f"s, CG on {name}"] = baselines.cg_seconds(tensor, tensor(truth), ALPHA, image)[0]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finest", type=int, default=3, help="the finest level")
    parser.add_argument("--iterative", type=int, default=2, help="the finest for SVD and CG")
    arguments = parser.parse_args()
    levels, rows = range(arguments.finest + 1), defaultdict(list)
    for level in levels:
        found = measure(level, arguments.iterative)
        for name, theirs in PAPER.items():
            beside = f" ({number(theirs[level], 4)})" if level < len(theirs) else ""
            rows[name].append(number(found.get(name)) + beside)
    table("Ours (the paper's)", ["level", *levels], [[name, *row] for name, row in rows.items()])
