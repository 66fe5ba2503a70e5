"""The rules for raw readings inside a model file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reconstruction.core.arrays import Rows
from reconstruction.core.binning import Binning
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.store.hdf5 import Reader


def preprocessing_attributes(rules: Preprocessing) -> dict[str, Any]:
    return {
        "saturation": rules.cleaning.saturation,
        "finds_clipping": rules.cleaning.finds_clipping,
        "born": rules.born,
        "bleed": rules.bleed,
        "exposure_ms": rules.exposure_ms or 0.0,
        "excitation_exposure_ms": rules.excitation_exposure_ms or 0.0,
    }


def preprocessing_arrays(rules: Preprocessing) -> dict[str, Any]:
    cleaning, binning = rules.cleaning, rules.cleaning.binning
    return {
        "compression/live_sources": rules.live_sources,
        "compression/live_detectors": rules.live_detectors.ravel(),
        "compression/dark": cleaning.dark,
        "compression/excitation_dark": cleaning.excitation_dark,
        "compression/dead_pixels": cleaning.dead_pixels,
        "compression/binning": np.array([binning.frame, binning.size]) if binning else None,
        "compression/links": rules.links,
        "compression/link_order": rules.link_order,
        "compression/excitation": rules.excitation,
        "compression/emission_gain": rules.emission_gain,
        "compression/beams": rules.beams,
    }


def preprocessing_version(rules: Preprocessing) -> int:
    """The oldest format version whose readers apply all of these rules."""
    if rules.exposure_ms or rules.excitation_exposure_ms:
        return 3
    if rules.emission_gain is not None or rules.bleed or rules.cleaning.finds_clipping:
        return 2
    return 1


def read_preprocessing(file: Reader, table: Callable[[str], Rows | None]) -> Preprocessing:
    """`table` reads an optional dataset that is as large as a scan."""
    sizes = file.optional("compression/binning")
    cleaning = Cleaning(
        dark=file.array("compression/dark"),
        excitation_dark=file.array("compression/excitation_dark"),
        saturation=file["saturation"],
        binning=None if sizes is None else Binning(*map(tuple, sizes.tolist())),
        dead_pixels=file.optional("compression/dead_pixels"),
        finds_clipping=file.get("finds_clipping", False),
    )
    return Preprocessing(
        cleaning=cleaning,
        live_sources=file.array("compression/live_sources"),
        live_detectors=file.array("compression/live_detectors").reshape(file.get("views", 1), -1),
        born=file["born"],
        links=table("compression/links"),
        link_order=file.optional("compression/link_order"),
        emission_gain=file.optional("compression/emission_gain"),
        bleed=file.get("bleed", 0.0),
        excitation=table("compression/excitation"),
        beams=file.optional("compression/beams"),
        exposure_ms=file.get("exposure_ms") or None,
        excitation_exposure_ms=file.get("excitation_exposure_ms") or None,
    )
