"""The commands that work from files, with no daemons."""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import options, terminal
from reconstruction.errors import FluostreamError, percent, point_text


def build(
    config: options.Config,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The file to write.")],
) -> None:
    """Build the certified reduced model of a configuration."""
    from reconstruction.build import build_model

    start, source = time.monotonic(), options.config_path(config)
    refuse_to_replace(output, "model", source)
    with terminal.progress() as progress:
        model = build_model(source, output, progress=progress)
    certificate = model.certificate
    terminal.tell(
        f"Built {output} in {time.monotonic() - start:.1f} s: rank {model.reduced.rank}, error "
        f"bound {certificate.error_bound:.3g}, tolerance {certificate.tolerance:.3g}."
    )


def verify(model: options.Model) -> None:
    """Check a model's error bound against fresh solves."""
    from reconstruction.verify import verify_model

    with terminal.progress() as progress:
        found = verify_model(model, progress=progress)
    numbers = (
        f"{'measured' if found.exact else 'sampled'} error {found.error:.4g}, stored bound "
        f"{found.error_bound:.4g}, tolerance {found.tolerance:.4g}"
    )
    if not found.holds:
        raise FluostreamError(
            f"{model} fails: {numbers}, defect of the bases {found.defect:.2g}. Build it again."
        )
    terminal.tell(f"The bound holds: {numbers}.")
    if found.error_bound > found.tolerance:
        terminal.tell("Warning: The bound is above the tolerance.", sys.stderr)


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A model, a scan file or a result.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a model, a scan file or a result."""
    from reconstruction.files.description import describe

    facts = describe(file)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for name, value in facts.items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value).replace("\n", "\\n")
        terminal.tell(f"{name.replace('_', ' '):21}{text[:300]}")


def solve(
    model: options.Model,
    data: Annotated[
        Path,
        Argument(
            metavar="DATA",
            help="Detectors × sources as .npy, .csv, .mat, .paa or scan file; or a result.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="RESULT", help="The file to write.")],
    excitation: options.Excitation = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
) -> None:
    """Reconstruct a recorded scan, or redo a result."""
    method = options.method(alpha, filter_name, noise, nonnegative)
    from reconstruction import Solver, load_model, load_result, save_result
    from reconstruction.files.hdf5 import kind_of
    from reconstruction.files.scan_file import read_scan_for
    from reconstruction.result import ScanInfo

    if output.suffix.lower() in (".png", ".vtu", ".nii", ".gz"):
        raise FluostreamError(f"A result is HDF5. End it in .h5, then export that to {output}.")
    refuse_to_replace(output, "result", data, excitation)
    solver = Solver(load_model(model), method)
    if kind_of(data) == "result":
        result = solver.redo(load_result(data))
    else:
        scan = read_scan_for(solver.model.compression, data, excitation)
        about = ScanInfo(label=scan.label, metadata=scan.metadata)
        result = solver.solve(scan.readings, scan.excitation, scan=about)
    save_result(result, output)
    fit, peak = result.fit, point_text(result.peak)
    terminal.tell(
        f"Wrote {output}: peak {result.concentration.max():.3g} at {peak}, alpha {fit.alpha:.3g} "
        f"({fit.alpha_rule}), residual {percent(fit.residual)}, from {fit.pairs:,} "
        f"{'Born ratios' if result.tally.normalised else 'readings'}."
    )
    for warning in result.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)


def export(
    result: Annotated[
        Path, Argument(metavar="RESULT", help="A result, or a model to plot its singular values.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="A .png, .vtu, .nii or .nii.gz file.")
    ],
    voxel: Annotated[
        float | None, Option(help="The size of NIfTI's voxels; by default about half a cell's.")
    ] = None,
) -> None:
    """Write a picture, or a volume for ParaView or 3D Slicer."""
    from reconstruction import export_result, load_model, load_result
    from reconstruction.export.formats import export_spectrum
    from reconstruction.files.hdf5 import kind_of
    from simulator.phantom import truth_of

    refuse_to_replace(output, "picture or volume", result)
    if kind_of(result) == "model":
        export_spectrum(load_model(result), output)
    else:
        loaded = load_result(result)
        export_result(loaded, output, truth=truth_of(loaded), voxel=voxel)
    terminal.tell(f"Wrote {output}.")


def refuse_to_replace(output: Path, kind: str, *inputs: Path | None) -> None:
    """A slip in a command must not cost an input, or a stored file of another kind."""
    from reconstruction.files.hdf5 import kind_of

    found = None
    with suppress(FluostreamError):
        found = kind_of(output)
    is_input = output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs)
    if found != kind and (found or is_input):
        raise FluostreamError(
            f"{output} is {f'a {found}' if found else 'an input'}, and would be replaced by a "
            f"{kind}. Choose another name."
        )
