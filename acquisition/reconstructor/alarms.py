"""A result's warnings as alarms for the dashboard."""

from reconstruction.model.result import Result

_KINDS = {
    "sources are missing": "lost frames",
    "unexplained": "poor fit",
    "fit the model": "poor fit",
    "calibrate": "poor fit",
    "saturated": "saturation",
    "reading is zero": "no signal",
}


def alarms_of(result: Result) -> dict[str, str]:
    """Every warning, under the name of its kind."""
    if not result.fit.pairs:
        return {"no image": " ".join(result.warnings)}
    alarms: dict[str, str] = {}
    for warning in result.warnings:
        kind = next((kind for words, kind in _KINDS.items() if words in warning), "warning")
        alarms[kind] = f"{alarms.get(kind, '')} {warning}".lstrip()
    return alarms
