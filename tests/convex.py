"""Quadratic programs by Clarabel: the reference for our minimisers."""

import clarabel
import numpy as np
from scipy import sparse


def minimiser(quadratic, linear, rows):
    """Of vᵀ quadratic v + 2 linear · v, where rows @ v ≥ 0."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    upper, count = sparse.csc_matrix(sparse.triu(quadratic)), rows.shape[0]
    cones = [clarabel.NonnegativeConeT(count)] if count else []
    problem = upper, linear, sparse.csc_matrix(-rows), np.zeros(count), cones
    return np.array(clarabel.DefaultSolver(*problem, settings).solve().x)
