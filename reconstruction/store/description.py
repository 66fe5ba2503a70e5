"""The facts of a stored file, as plain values."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.analysis.scores import score_result
from reconstruction.model.reduced import Certificate
from reconstruction.store.hdf5 import Reader, read_file
from reconstruction.store.result_file import load_result


def describe(path: Path) -> dict[str, Any]:
    with read_file(path, "model", "scan", "result") as file:
        stamp = {name: file.get(name) for name in ("format_version", "software_version", "created")}
        facts = {"model": _model, "scan": _scan, "result": _result}[file.kind](file)
    return _finite({"kind": file.kind, **facts, **stamp})


def _finite(facts: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in facts.items()
    }


def _model(file: Reader) -> dict[str, Any]:
    nodes, dimension = file.dataset("mesh/points").shape
    binning = file.optional("compression/binning")
    frame, size = (None, None) if binning is None else binning.tolist()
    return {
        "dimension": dimension,
        "nodes": nodes,
        "cells": len(file.dataset("mesh/cells")),
        "support_nodes": len(file.dataset("support/nodes")),
        "sources": file["sources"],
        "detectors": file["detectors"],
        "views": file.get("views", 1),
        "source_rank": file.dataset("compression/source_modes").shape[1],
        "detector_rank": file.dataset("compression/detector_modes").shape[1],
        "terms": len(file.dataset("reduced/mixing")) if "reduced/mixing" in file else None,
        "pair_weights": "born" if file["born_weights"] else file.get("pair_weights", "uniform"),
        "frame": frame,
        "bin": size,
        "rank": len(file.dataset("reduced/singular_values")),
        "background": "background" in file,
        **file.values(Certificate),
        "model": file["model"],
    }


def _scan(file: Reader) -> dict[str, Any]:
    readings = np.atleast_2d(file.array("readings"))
    return {
        "label": str(file.get("label", "")),
        "sources": readings.shape[1],
        "detectors": readings.shape[0],
        "missing_readings": int(np.count_nonzero(~np.isfinite(readings))),
        "excitation": "excitation" in file,
    }


def _result(file: Reader) -> dict[str, Any]:
    result = load_result(file.path)
    imaged = bool(result.fit.pairs)
    return {
        "scan_id": result.scan.id,
        "label": result.scan.label,
        "status": result.scan.status,
        "complete": result.complete,
        "nodes": len(result.concentration),
        "sources": result.signature.sources,
        "detectors": result.signature.detectors,
        "missing_sources": result.missing_sources.tolist(),
        "normalised": result.compressed.normalised,
        **asdict(result.fit),
        "maximum": float(result.concentration.max()),
        "peak": result.peak.tolist() if imaged else None,
        "blank": result.blank.label if result.blank else None,
        "scores": [_finite(asdict(score)) for score in score_result(result)],
        "warnings": list(result.warnings),
        "tolerance": result.certificate.tolerance,
        "error_bound": result.certificate.error_bound,
        "model": result.signature.model,
    }
