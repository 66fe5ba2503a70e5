"""The true error of a model, from dense matrices."""

import numpy as np
import pytest

from reconstruction import build_model
from tests.dense import Dense


def measured(settings, model):
    """The singular values of T, and ‖T - Q_N T‖, from dense matrices."""
    dense = Dense(settings)
    scale = (dense.mass / np.sqrt(model.norm_weights))[:, None]
    u, v = scale * dense.u @ dense.source_basis, dense.v @ dense.detector_basis
    gram = (u @ u.T) * (v @ v.T)
    rules, reduced = model.compression, model.reduced
    at_sources = scale * dense.u @ rules.space.source_modes @ reduced.source_terms.T
    at_detectors = dense.v @ rules.space.detector_modes @ reduced.detector_terms.T
    kept = (at_sources * at_detectors) @ reduced.mixing
    lost = np.linalg.eigvalsh(gram - kept @ kept.T)
    assert lost[0] > -1e-13 * np.trace(gram), "Q_N is no orthogonal projection"
    return np.sqrt(np.abs(np.linalg.eigvalsh(gram)[::-1])), np.sqrt(max(lost[-1], 0))


def check(settings, excess=1.05):
    """Build, and compare the certificate and the rank with the truth."""
    model = build_model(settings)
    values, error = measured(settings, model)
    certificate, optimal = model.certificate, (values > model.certificate.tolerance).sum()
    assert error <= certificate.error_bound <= certificate.tolerance
    assert optimal <= model.reduced.rank <= max(excess * optimal, optimal + 2)
    assert certificate.operator_norm == pytest.approx(values[0], abs=certificate.error_bound)
    return model
