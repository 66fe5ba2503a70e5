"""What the names over columns and beside rows say: which optodes they are, and in what order."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from reconstruction.core.arrays import Floats

Role = Literal["source", "detector"]

_WORDS: dict[Role, str] = {
    "source": r"sources?|srcs?|lasers?|(s)",
    "detector": r"detectors?|dets?|pixels?|px|(d)",
}
_NUMBERING = r"[-_ .#]*(id|no|nr|num|number|idx|ind|index|i)?[.#]?"
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(?:[.,]0+)?(\D*|\s*[(\[].*)")


def role_of(label: str) -> Role | None:
    """What a label such as "Source 3", "det_id" or "S12 (45°)" names."""
    for role, words in _WORDS.items():
        match = re.match(rf"({words})(?![a-z])", label.lower())
        # One letter alone could start anything.
        if match and (not match[2] or re.match(r"[-_ .#]?\d+(?![a-z]\d)|$", label.lower()[1:])):
            return role
    return None


def shared_role(labels: Sequence[str]) -> Role | None:
    """The role that most labels name, if none names the other."""
    roles = [role for label in labels if (role := role_of(label))]
    return roles[0] if len(set(roles)) == 1 and 2 * len(roles) > len(labels) else None


def numbering_column(headings: Sequence[str], role: Role) -> int | None:
    """The column that numbers the sources or the detectors, as opposed to one of source_x."""
    pattern = re.compile(rf"(i_?)?({_WORDS[role]}){_NUMBERING}")
    found = [c for c, heading in enumerate(headings) if pattern.fullmatch(heading)]
    return max(found, key=lambda c: len(headings[c]), default=None)


def label_numbers(labels: Sequence[str]) -> Floats | None:
    """The numbers in labels that differ by nothing else, as "D1" and "D10" do."""
    stems, numbers = set(), []
    for label in labels:
        if not (match := _NUMBERED.fullmatch(label[:100].lower())):
            return None
        stems.add(match[1].strip())
        numbers.append(float(match[2]))
    return np.array(numbers) if len(stems) == 1 else None


def is_numbering(values: Floats) -> bool:
    """Whether the values number things from 0 or from 1, in any order."""
    ranks = np.sort(values) - np.arange(len(values))
    return bool(len(values) and ranks[0] in (0, 1) and (ranks == ranks[0]).all())


def is_scale(values: Floats) -> bool:
    """Whether the values rise or fall in even steps, like angles or positions, give or take."""
    if len(values) < 3 or not (np.abs(values) < 1e9).all():
        return False
    steps = np.diff(values)
    return bool(steps.all() and np.ptp(steps) <= 0.03 * np.abs(steps).min())
