"""What two processes compare to know that they mean the same scanner."""

from dataclasses import asdict, dataclass

_PARTS = {
    "mesh": "the mesh differs",
    "optics": "the optics differ",
    "optodes": "the optodes' kinds or positions differ",
    "weighting": "the pairs are weighted differently",
    "model": "the model differs (its tolerance, support or reading rules, or another build)",
}


@dataclass(frozen=True)
class Signature:
    """The identity of a compression: scans with the same one may be exchanged.

    It has the numbers of optodes, and a fingerprint of each part. An empty one is not compared.
    `scanner` stands for the instrument and its gains alone, which is what a standard must share.
    """

    sources: int
    detectors: int
    mesh: str = ""
    optics: str = ""
    optodes: str = ""
    model: str = ""
    weighting: str = ""
    scanner: str = ""

    def differences(self, expected: "Signature") -> list[str]:
        """In words, how this differs from what is `expected`."""
        mine, theirs = asdict(self), asdict(expected)
        counts = [
            f"{mine[key]} {key} where {theirs[key]} are expected"
            for key in ("sources", "detectors")
            if mine[key] != theirs[key]
        ]
        parts = [key for key in _PARTS if mine[key] and theirs[key] and mine[key] != theirs[key]]
        # Any other difference implies another model, so that goes without saying.
        if counts or len(parts) > 1:
            parts = [key for key in parts if key != "model"]
        return counts + [_PARTS[key] for key in parts]
