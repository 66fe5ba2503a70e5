"""The command `solve`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import options, terminal
from fluostream.outputs import refuse_to_replace
from reconstruction.core.errors import FluostreamError, percent, point_text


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
    blank: options.Blank = None,
    blank_excitation: Annotated[
        Path | None, Option(metavar="FILE", help="The blank's own excitation readings.")
    ] = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
) -> None:
    """Reconstruct a recorded scan, or redo a result."""
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength)
    from reconstruction import Solver, load_model, load_result, save_result
    from reconstruction.model.result import ScanInfo
    from reconstruction.store.blank_file import read_blank
    from reconstruction.store.hdf5 import kind_of
    from reconstruction.store.scan_file import read_scan_for

    if output.suffix.lower() in (".png", ".vtu", ".nii", ".gz"):
        raise FluostreamError(f"A result is HDF5. End it in .h5, then export that to {output}.")
    refuse_to_replace(output, "result", data, excitation, blank)
    loaded = load_model(model)
    background = read_blank(loaded, blank, blank_excitation or excitation) if blank else None
    solver = Solver(loaded, method, blank=background)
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
