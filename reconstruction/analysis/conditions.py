"""What sets the scale of an image besides the agent, and whether images share it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from reconstruction.model.result import Result

REFERENCES = "reference_ms", "excitation_reference_ms"
EXPOSURE_REMEDY = "Set [readings] exposure_ms and excitation_exposure_ms, and solve them again."


@dataclass(frozen=True)
class Conditions:
    """The conditions under which an image was made. Amounts compare only where these agree.

    `born` is whether the normalised Born ratio was fitted, and `unit` is that of lengths.
    `exposure` is the one to which the emission was scaled, in ms or as a multiple of the
    excitation's, or 0 if unknown. The last four are the fingerprints of a `Signature`.
    """

    method: str
    born: bool
    blank: bool
    exposure: float
    unit: str
    scanner: str
    mesh: str
    optics: str
    model: str

    @classmethod
    def of(cls, result: Result) -> "Conditions":
        facts = asdict(result.fit) | asdict(result.signature)
        facts |= {"normalised": result.compressed.normalised, "unit": result.scene.unit}
        facts |= {name: values.max() for name, values in result.compressed.statistics.items()}
        facts["blank"] = result.blank.label if result.blank else ""
        facts = {name: value for name, value in facts.items() if value is not None}
        return cls.read(lambda name: facts.get(name, ""), lambda name: facts.get(name, math.nan))

    @classmethod
    def read(cls, text: Callable[[str], str], number: Callable[[str], float]) -> "Conditions":
        """From a result file's attributes and `REFERENCES`. What is absent is empty or NaN."""
        method = [text("prior") or ("non-negative" if number("nonnegative") else "linear")]
        if text("filter") == "tsvd":
            method.append("tsvd")
        if (rule := text("alpha_rule")) != "auto":
            method.append(f"alpha {number('alpha'):.3g}" if rule == "given" else rule)
        if not math.isnan(number("background_level")):
            method.append("background")
        born = bool(number("normalised"))
        exposure, excitation = map(number, REFERENCES)
        if born and excitation > 0:
            exposure /= excitation
        return cls(
            " + ".join(method),
            born,
            bool(text("blank")),
            float(f"{exposure:.4g}") if exposure > 0 else 0.0,
            *map(text, ("unit", "scanner", "mesh", "optics", "model")),
        )

    @property
    def data(self) -> str:
        return "from Born ratios" if self.born else "from raw readings"

    @property
    def lengths(self) -> str:
        return f"in {self.unit}" if self.unit else "without a unit"


def mixtures(images: Sequence[Conditions]) -> dict[Conditions, list[str]]:
    """A warning for each way in which these images differ, for those that are not as most are."""
    counts = Counter(images)
    found: dict[Conditions, list[str]] = defaultdict(list)
    for trait, phrase in _TRAITS:
        ranked = Counter(filter(None, map(trait, images))).most_common()
        listed = ", ".join(f"{count} {value}" for value, count in ranked)
        for conditions in counts:
            if trait(conditions) and trait(conditions) != ranked[0][0]:
                found[conditions].append(phrase.format(listed))
    # Each animal has optics and a model of its own. Within one, another means another scale.
    usual_of_mesh: dict[str, Conditions] = {}
    for conditions, _ in counts.most_common():
        first = usual_of_mesh.setdefault(conditions.mesh, conditions)
        if conditions.optics != first.optics:
            found[conditions].append(_mixed("optics, on one mesh"))
        elif conditions.model != first.model and not found[conditions]:
            found[conditions].append(_mixed("models (pose, tolerance, support or gains)"))
    return found


def _mixed(subject: str) -> str:
    return f"These images have different {subject}, so their amounts may not compare."


# What may differ, or is empty if unknown; and the warning, with a place for the numbers of images.
_TRAITS: list[tuple[Callable[[Conditions], object], str]] = [
    (lambda c: c.method, _mixed("methods ({})")),
    (lambda c: c.data, _mixed("data ({})")),
    (lambda c: "less a blank" if c.blank else "without a blank", _mixed("baselines ({})")),
    (lambda c: c.lengths, _mixed("units of length ({})")),
    (lambda c: c.exposure, f"{_mixed('exposures')} {EXPOSURE_REMEDY}"),
    (lambda c: c.scanner, _mixed("scanners or gains")),
]
