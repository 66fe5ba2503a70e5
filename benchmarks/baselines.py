"""What the paper does and compares with: its offline algorithm, matrix-free SVD and CG."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg, eigsh, splu

from benchmarks.report import timed
from reconstruction.core.arrays import blocks
from reconstruction.core.memory import Memory
from reconstruction.forward.fields import OptodeFields, factorise
from reconstruction.setup.problem import make_problem


@dataclass
class Tensor:
    """c ↦ Vᵀ diag(w·c) U, with √w·c as the unknown so that all norms are Euclidean."""

    u: np.ndarray
    v: np.ndarray
    root: np.ndarray

    def __call__(self, x):
        return self.v.T @ ((self.root * x)[:, None] * self.u)

    def adjoint(self, data):
        return self.root * np.vecdot(self.v @ data, self.u)

    def normal(self, shift=0.0):
        shape = (len(self.root),) * 2
        return LinearOperator(shape, lambda x: self.adjoint(self(x)) + shift * x, dtype=float)


def fields(problem, mixtures):
    """The tensor of these source and detector mixtures, by fluostream's sparse solver."""
    support = np.flatnonzero(problem.support)
    sides = zip(
        factorise(problem, Memory()), (problem.sources, problem.detectors), mixtures, strict=True
    )
    u, v = (OptodeFields(factor, optodes, support).apply(q) for factor, optodes, q in sides)
    return Tensor(u, v, np.sqrt(problem.mesh.lumped_mass[support]))


def superlu_fields(problem):
    support, solved = np.flatnonzero(problem.support), []
    for matrix, optodes in zip(
        problem.matrices(), (problem.sources, problem.detectors), strict=True
    ):
        factor = splu(matrix.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
        solved.append(np.empty((len(support), len(optodes))))
        for columns in blocks(len(optodes), 16):
            solved[-1][:, columns] = factor.solve(optodes.loads[:, columns].toarray())[support]
    return Tensor(*solved, np.sqrt(problem.mesh.lumped_mass[support]))


@dataclass
class Printed:
    """The paper's model. `rows` is its T_N as a matrix, and `full` is T in the same bases."""

    full: Tensor
    truncated: Tensor
    terms: int
    rows: np.ndarray

    def error(self):
        """‖T - T_N‖, since T_N is an orthogonal projection of T."""
        normal = self.full.normal()
        lost = LinearOperator(normal.shape, lambda x: normal @ x - x @ self.rows.T @ self.rows)
        return np.sqrt(eigsh(lost, 1, tol=1e-3, return_eigenvectors=False)[0])


def as_printed(config, superlu=True):
    """Solve for every optode, orthogonalise, truncate, take the cross and recompress."""
    problem, delta = make_problem(config), config.reduction.tolerance
    units = [np.eye(len(problem.sources))] * 2
    full, ranks = superlu_fields(problem) if superlu else fields(problem, units), []
    for name, optodes in (("u", problem.sources), ("v", problem.detectors)):
        weighted = full.root[:, None] * getattr(full, name)
        squares, modes = eigh(weighted.T @ weighted, optodes.gram.toarray())
        del weighted
        setattr(full, name, getattr(full, name) @ modes[:, ::-1].copy())
        ranks.append(int((squares > delta**2).sum()))
    truncated = Tensor(full.u[:, : ranks[0]].copy(), full.v[:, : ranks[1]].copy(), full.root)
    products = np.outer(np.arange(1, ranks[1] + 1), np.arange(1, ranks[0] + 1))
    i, j = np.nonzero(products <= max(ranks))
    cross = truncated.v[:, i] * truncated.u[:, j] * full.root[:, None]
    squares, vectors = np.linalg.eigh(cross.T @ cross)
    return Printed(full, truncated, len(i), (cross @ vectors[:, squares > delta**2]).T)


def svd_rank(tensor, delta, most):
    """How many singular values exceed δ, by Lanczos iteration for the largest `most`."""
    return int((eigsh(tensor.normal(), most, tol=1e-3, return_eigenvectors=False) > delta**2).sum())


def cg_seconds(tensor, data, alpha, image, within=0.01):
    """The time that conjugate gradients take to come that close to `image`, and their steps."""
    start, target, steps = time.perf_counter(), tensor.root * image, []

    def watch(x):
        steps.append(np.linalg.norm(x - target) / np.linalg.norm(target))
        if steps[-1] < within:
            raise StopIteration

    try:
        cg(tensor.normal(alpha), tensor.adjoint(data), rtol=1e-14, maxiter=5000, callback=watch)
    except StopIteration:
        return time.perf_counter() - start, len(steps)
    raise RuntimeError(f"Conjugate gradients come no closer to the image than {min(steps):.2g}.")


def evaluation_seconds(nodes, optodes, rows=20_000):
    """One T(c): the product VᵀU on a slab of rows, scaled to all. The best of three."""
    u, v = np.random.default_rng(0).random((2, rows := min(rows, nodes), optodes))
    return min(timed(np.matmul, v.T, u)[0] for _ in range(3)) * nodes / rows
