"""Measure a model's true error by a route that shares nothing with the build but the assembly.

SuperLU solves the full problem afresh, and Lanczos iteration finds the norm of T - Q_N T from
explicit residuals in data space: no sketch, Gram matrix or trace bound is involved.
"""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import in_parallel, summed
from reconstruction.forward.optodes import Optodes
from reconstruction.store.hdf5 import read_file
from reconstruction.store.model_file import load_model
from reconstruction.store.problem_file import read_problem

_PROBES = 32
_EXACT_WORK = 1e10  # nodes × sources × detectors up to which every optode is solved for


@dataclass(frozen=True)
class Verification:
    """`error` is ‖T - Q_N T‖ as measured: `exact`, or with the modes' tail sampled by probes.

    `defect` is how far the modes, P_N and the synthesis basis are from what they claim to be.
    """

    error: float
    error_bound: float
    tolerance: float
    defect: float
    exact: bool

    @property
    def holds(self) -> bool:
        return self.error <= self.error_bound and self.defect <= 1e-2


def verify_model(path: str | PathLike[str], *, progress: Progress = silent) -> Verification:
    """Check the error bound stored in a model file."""
    model, rng = load_model(path), np.random.default_rng()
    with read_file(Path(path), "model") as file:
        problem = read_problem(file, model)
    reduced, support = model.reduced, model.support
    exact = len(support) * np.prod(model.shape, dtype=float) <= _EXACT_WORK
    progress("Assembling", None)
    excitation, emission = problem.matrices()
    modes = model.compression.source_modes, model.compression.detector_modes
    sources, source_defect = _mixtures(problem.sources, modes[0], exact, rng)
    detectors, detector_defect = _mixtures(problem.detectors, modes[1], exact, rng)
    size = 8 * len(support) * (sources.shape[1] + detectors.shape[1])
    Memory().require(size, "verifying this model", "Verify it on a larger host.")
    u = _solve(excitation, problem.sources, sources, support, "the sources", progress)
    v = _solve(emission, problem.detectors, detectors, support, "the detectors", progress)

    scale = problem.mesh.lumped_mass[support] / np.sqrt(model.norm_weights)
    pieces, kept = blocks(len(support), 2048), np.s_[: modes[1].shape[1], : modes[0].shape[1]]

    def forward(unit_image: Floats) -> Floats:
        density = (scale * unit_image.ravel())[:, None]
        return summed(lambda r: v[r].T @ (density[r] * u[r]), pieces)

    def squared_residual(unit_image: Floats) -> Floats:
        data = forward(unit_image)
        for _ in range(2):
            data[kept] -= reduced.expand(reduced.coordinates(data[kept]))
        back = in_parallel(lambda r: np.vecdot(v[r] @ data, u[r]), pieces)
        return np.asarray(scale * np.concatenate(list(back)) / model.certificate.error_bound**2)

    progress("Measuring the error", None)
    if len(support) < 3:
        largest = np.linalg.norm([squared_residual(e) for e in np.eye(len(support))], 2)
    else:
        # The shift keeps the iteration going when nothing is left but round-off.
        shifted = LinearOperator((len(support),) * 2, lambda y: squared_residual(y) + 1e-4 * y)
        largest = eigsh(shifted, k=1, tol=1e-4, return_eigenvectors=False)[0] - 1e-4

    # Each weak mode counts as much as each strong one in these two identities.
    probe = rng.standard_normal(reduced.rank)
    image = probe.astype(np.float32) @ reduced.synthesis_basis * np.sqrt(model.norm_weights)
    echoes = (
        reduced.coordinates(reduced.expand(probe)) - probe,
        (reduced.coordinates(forward(image)[kept]) - reduced.singular_values * probe)
        / np.hypot(reduced.singular_values, 1e-4 * reduced.singular_values[0]),
    )
    defects = [float(np.linalg.norm(echo) / np.linalg.norm(probe)) for echo in echoes]
    return Verification(
        error=float(np.sqrt(max(float(largest), 0)) * model.certificate.error_bound),
        error_bound=model.certificate.error_bound,
        tolerance=model.certificate.tolerance,
        defect=max(source_defect, detector_defect, *defects),
        exact=bool(exact),
    )


def _mixtures(
    optodes: Optodes, modes: Floats, exact: bool, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The modes, then a basis of all other mixtures or probes that stand in for one."""
    upper = None if optodes.gram is None else cholesky(optodes.gram.toarray())
    inside = modes if upper is None else upper @ modes
    count, rank = modes.shape
    if exact or count - rank <= _PROBES:
        rest = np.linalg.qr(inside, mode="complete")[0][:, rank:]
    else:
        rest = rng.standard_normal((count, _PROBES)) / np.sqrt(_PROBES)
        rest -= inside @ (inside.T @ rest)
    if upper is not None and rest.size:
        rest = solve_triangular(upper, rest)
    return np.hstack([modes, rest]), float(np.abs(inside.T @ inside - np.eye(rank)).max())


def _solve(
    matrix: csr_array,
    optodes: Optodes,
    mixtures: Floats,
    nodes: Ints,
    name: str,
    progress: Progress,
) -> Floats:
    progress(f"Solving for {name}", 0.0)
    factor = splu(csc_array(matrix), diag_pivot_thresh=0, options={"SymmetricMode": True})
    fields = np.empty((len(nodes), mixtures.shape[1]))
    for columns in blocks(mixtures.shape[1], 16):
        progress(f"Solving for {name}", columns.start / mixtures.shape[1])
        fields[:, columns] = factor.solve(optodes.loads @ mixtures[:, columns])[nodes]
    return fields
