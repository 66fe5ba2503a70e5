"""The arguments and options that several commands share."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from reconstruction.core.errors import FluostreamError, suggestion

if TYPE_CHECKING:
    from reconstruction.online.method import Method
    from reconstruction.readers.expected import FrameOptions


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise BadParameter("give a finite number.")
    return value


_CONFIG_HELP = (
    "A TOML file, or a bundled one: mouse, mouse-coarse, mouse-rotating, cylinder, slab, disc or "
    "disc-published."
)
Config = Annotated[str, Argument(metavar="CONFIG", help=_CONFIG_HELP)]
Model = Annotated[Path, Argument(metavar="MODEL", help="A model file from `fluostream build`.")]
Excitation = Annotated[
    Path | None, Option(help="A file of the same pairs' excitation readings, for the Born ratio.")
]
Channel = Annotated[
    str | None,
    Option(metavar="NAME", help="The emission's channel in the stack: a name, or a number from 1."),
]
ExcitationChannel = Annotated[
    str | None, Option(metavar="NAME", help="The excitation's channel in the stack.")
]
Exposure = Annotated[
    str | None,
    Option(metavar="MS", help="The emission's exposure, or a file with one for each frame."),
]
ExcitationExposure = Annotated[
    str | None,
    Option(metavar="MS", help="The excitation's exposure, or a file with one for each frame."),
]

Alpha = Annotated[
    str,
    Option(
        metavar="A",
        help="The weight in |T(c) - M|² + alpha |c|², or a rule: auto, discrepancy or gcv.",
    ),
]
Filter = Annotated[str, Option("--filter", metavar="NAME", help="tikhonov, or tsvd to truncate.")]
Noise = Annotated[
    float | None, Option(help="The standard deviation of one reading; by default estimated.")
]
Nonnegative = Annotated[
    bool, Option("--nonnegative", help="Also find the best image with no negative value.")
]
Prior = Annotated[
    str | None,
    Option(metavar="NAME", help="sparse for small targets, tv for large ones, or regions."),
]
Strength = Annotated[float | None, Option(help="The prior's strength; by default automatic.")]
Blank = Annotated[
    Path | None,
    Option(metavar="DATA", help="A scan without the agent, or its result, to subtract."),
]
BlankExcitation = Annotated[
    Path | None, Option(metavar="FILE", help="The own excitation readings of --blank.")
]
Fit = Annotated[
    Path | None, Option(metavar="PNG", help="Also draw measured beside predicted readings.")
]
Background = Annotated[
    bool,
    Option("--background", help="Also fit the autofluorescence and the filter's bleed-through."),
]

Balls = Annotated[
    list[str] | None,
    Option(
        "--ball", metavar="X,Y,Z,R", help="Also measure this ball as a ROI. It may be repeated."
    ),
]
Above = Annotated[
    list[float] | None,
    Option(metavar="F", help="Also measure all above this share of the peak, such as 0.5."),
]
Standard = Annotated[
    Path | None,
    Option(metavar="FILE", help="A file from `fluostream standard`, for quantities such as pmol."),
]

Port = Annotated[int, Option(min=1, max=65526, metavar="P", help="The first of ports P to P+9.")]
Host = Annotated[str, Option(help="The compressor's host.")]
Bind = Annotated[
    str, Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, give --key and --allow.")
]
Key = Annotated[Path | None, Option(help="This process's own .key_secret file.")]
ServerKey = Annotated[Path | None, Option(help="The compressor's public .key file.")]
Allow = Annotated[
    Path | None, Option(metavar="DIR", help="Admit only clients whose .key file is in this folder.")
]
Insecure = Annotated[bool, Option("--insecure", help="Listen beyond loopback without keys.")]
Plain = Annotated[bool, Option("--plain", help="Print log lines instead of the dashboard.")]
Scans = Annotated[
    int | None, Option(min=0, metavar="N", help="How many scans; 0 goes on until stopped.")
]
Rate = Annotated[
    float | None,
    Option(min=0, callback=finite, metavar="R", help="Sources a second; 0 is flat out."),
]
Timeout = Annotated[
    float,
    Option(min=0, callback=finite, metavar="S", help="Give up after waiting this many seconds."),
]


def method(
    alpha: str,
    filter_name: str,
    noise: float | None,
    nonnegative: bool,
    prior: str | None = None,
    strength: float | None = None,
    background: bool = False,
) -> "Method":
    from reconstruction.online.method import Method

    chosen: float | str = alpha.lower()
    with suppress(ValueError):
        chosen = float(alpha)
    return Method(
        alpha=chosen,
        filter=filter_name.lower(),
        noise=noise,
        nonnegative=nonnegative,
        prior=prior and prior.lower(),
        strength=strength,
        background=background,
    )


def frames(
    channel: str | None = None,
    excitation_channel: str | None = None,
    exposure: str | None = None,
    excitation_exposure: str | None = None,
) -> "FrameOptions":
    from reconstruction.readers.expected import FrameOptions

    return FrameOptions(
        channel, excitation_channel, _number_or_file(exposure), _number_or_file(excitation_exposure)
    )


def _number_or_file(text: str | None) -> float | Path | None:
    if text is None:
        return None
    with suppress(ValueError):
        return float(text)
    return Path(text)


def config_path(name: str) -> Path:
    """The file of that name, or else the bundled configuration."""
    if Path(name).is_file() or Path(name).suffix or Path(name).name != name:
        return Path(name)
    # A wheel has the configurations inside this package, a checkout beside it.
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    bundled = {path.stem: path for path in folder.glob("*.toml")}
    if name not in bundled:
        raise FluostreamError(
            f"'{name}' is neither a file nor a bundled configuration. {suggestion(name, bundled)}"
        )
    return bundled[name]
