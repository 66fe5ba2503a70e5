"""Tell a stack's emission frames from its excitation frames."""

import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.readers.expected import Expected
from reconstruction.readers.frame import Frame

_EMISSION = {"emission", "em", "fluorescence", "fluorescent", "fluo", "fl", "luminescent"}
_EXCITATION = {"excitation", "ex", "exc", "intrinsic", "transmission"}

Channels = dict[str, list[Frame]]


def split_channels(frames: list[Frame], expected: Expected) -> Channels:
    sources, options = expected.shape[1], expected.options
    channels, series = defaultdict(list), defaultdict(list)
    for frame in frames:
        channels[frame.channel].append(frame)
        series[frame.series].append(frame)
    # Writers that are not told an array's axes call one of them its channels.
    misnamed = len(frames) == sources and len(channels) >= min(4, sources)
    if len(channels) > 1 and not misnamed:
        return dict(channels)
    named = _named(series, _EMISSION) and _named(series, _EXCITATION)
    chosen = {(name or "").lower() for name in (options.channel, options.excitation_channel)}
    if named or _named(series, chosen) or sources in map(len, series.values()):
        return dict(series)
    return {frames[0].channel: frames}


def choose_channels(channels: Channels, expected: Expected, path: Path) -> list[str]:
    """The names of the emission's channel and perhaps the excitation's, or of the one expected."""
    options = expected.options
    if len(channels) == 1:
        return list(channels)
    emission = _chosen(channels, options.channel, _EMISSION, path)
    excitation = _chosen(channels, options.excitation_channel, _EXCITATION, path)
    if excitation == emission and not (options.channel and options.excitation_channel):
        emission = emission if options.channel else None
        excitation = excitation if options.excitation_channel else None
    if len(channels) == 2:
        if emission is None and excitation is None:
            emission = _guessed_emission(channels, expected, path)
        if emission is None and excitation is not None:
            (emission,) = set(channels) - {excitation}
        if excitation is None and emission is not None:
            (excitation,) = set(channels) - {emission}
    wanted = excitation if expected.excitation else emission
    if wanted is None or emission == excitation:
        raise FluostreamError(
            f"{path} has {described(channels)}. Choose the emission's with --channel, and another "
            "for the excitation with --excitation-channel."
        )
    return [wanted] if expected.excitation or excitation is None else [wanted, excitation]


def described(channels: Channels) -> str:
    counts = " and ".join(map(str, sorted({len(frames) for frames in channels.values()})))
    names = printable(", ".join(f"'{name[:60]}'" for name in list(channels)[:6]))
    return f"{len(channels)} channels of {counts} frames ({names})"


def _named(channels: Channels, words: set[str]) -> list[str]:
    return [name for name in channels if words & set(re.findall("[a-z]+", name.lower()))]


def _chosen(channels: Channels, choice: str | None, words: set[str], path: Path) -> str | None:
    if choice is None:
        found = _named(channels, words)
        return found[0] if len(found) == 1 else None
    numbered = {str(number): name for number, name in enumerate(channels, start=1)}
    choice = choice.strip().lower()
    found = [name for name in channels if name.lower() == choice]
    found = found or ([numbered[choice]] if choice in numbered else _named(channels, {choice}))
    if len(found) != 1:
        raise FluostreamError(
            f"{path} has {described(channels)}, and '{printable(choice)}' is not one of them."
        )
    return found[0]


def _guessed_emission(channels: Channels, expected: Expected, path: Path) -> str | None:
    """The excitation's pattern moves with the beam, while the targets stay where they are."""
    shapes = {frame.shape for frames in channels.values() for frame in frames}
    if expected.frame is None or shapes != {expected.frame} or 1 in expected.frame:
        return None
    change = {name: _change(frames) for name, frames in channels.items()}
    emission, excitation = sorted(change, key=change.__getitem__)
    if not change[excitation] > max(1.25 * change[emission], 0.005):
        return None
    warnings.warn(
        f"{path}: channel '{printable(excitation)}' is taken for the excitation, since its pattern "
        "moves more from frame to frame. --channel would leave no doubt.",
        stacklevel=2,
    )
    return emission


def _change(frames: list[Frame]) -> float:
    """The share of the frames' energy that a few patterns leave unexplained."""
    step = max(1, max(frames[0].shape) // 64)
    pictures = (frame.read() for frame in frames[:: 1 + len(frames) // 128])
    sample = np.array([(p[::step, :-1:step].copy(), p[::step, 1::step].copy()) for p in pictures])
    sample = np.nan_to_num(sample.astype(float), posinf=0, neginf=0).reshape(len(sample), 2, -1)
    left, right = np.moveaxis(sample - np.percentile(sample, 5), 1, 0)
    # Neighbouring pixels share their light, but not their noise.
    energies = np.linalg.eigvalsh(left @ right.T + right @ left.T)
    patterns = min(6, 1 + len(sample) // 5)
    return float(energies[:-patterns].sum() / energies.sum()) if energies.sum() > 0 else 0.0
