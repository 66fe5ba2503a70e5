"""What sets the scale of an image besides the agent, and whether images share it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from reconstruction.model.result import Result


@dataclass(frozen=True)
class Conditions:
    """The conditions under which an image was made. Amounts compare only where these agree.

    `born` is whether the normalised Born ratio was fitted, and `unit` is that of lengths. The
    last four are the fingerprints of a `Signature`.
    """

    method: str
    born: bool
    blank: bool
    unit: str
    scanner: str
    mesh: str
    optics: str
    model: str

    @classmethod
    def of(cls, result: Result) -> "Conditions":
        facts = asdict(result.fit) | asdict(result.signature)
        facts |= {"normalised": result.tally.normalised, "unit": result.scene.unit}
        facts["blank"] = result.blank.label if result.blank else ""
        facts = {name: value for name, value in facts.items() if value is not None}
        return cls.read(lambda name: facts.get(name, ""), lambda name: facts.get(name, math.nan))

    @classmethod
    def read(cls, text: Callable[[str], str], number: Callable[[str], float]) -> "Conditions":
        """From a result file's attributes. One that is absent is empty or NaN."""
        method = [text("prior") or ("non-negative" if number("nonnegative") else "linear")]
        if text("filter") == "tsvd":
            method.append("tsvd")
        if (rule := text("alpha_rule")) != "auto":
            method.append(f"alpha {number('alpha'):.3g}" if rule == "given" else rule)
        if not math.isnan(number("background_level")):
            method.append("background")
        return cls(
            " + ".join(method),
            bool(number("normalised")),
            bool(text("blank")),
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
    for subject, trait in _TRAITS.items():
        tallies = Counter(filter(None, map(trait, images)))
        if len(tallies) > 1:
            (usual, _), *_ = ranked = tallies.most_common()
            listed = ", ".join(f"{count} {value}" for value, count in ranked)
            detail = f"{len(tallies)} of them" if subject == _SCANNERS else listed
            for conditions in counts:
                if trait(conditions) not in (usual, ""):
                    found[conditions].append(_mixed(f"{subject} ({detail})"))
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


_SCANNERS = "scanners or gains"
_TRAITS: dict[str, Callable[[Conditions], str]] = {
    "methods": lambda conditions: conditions.method,
    "data": lambda conditions: conditions.data,
    "baselines": lambda conditions: "less a blank" if conditions.blank else "without a blank",
    "units of length": lambda conditions: conditions.lengths,
    _SCANNERS: lambda conditions: conditions.scanner,
}
