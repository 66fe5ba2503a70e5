"""Which of a result's warnings are alarms for the dashboard."""

from reconstruction.model.result import Result

_KINDS = {
    "sources are missing": "lost frames",
    "unexplained": "poor fit",
    "fit the model badly": "poor fit",
    "saturated": "saturation",
    "reading is zero": "no signal",
}


def alarms_of(result: Result) -> dict[str, str]:
    """A sentence for each kind. Advice on the configuration is no alarm: it would never go."""
    if not result.fit.pairs:
        return {"no image": " ".join(result.warnings)}
    alarms: dict[str, str] = {}
    for warning in result.warnings:
        kinds = [kind for words, kind in _KINDS.items() if words in warning]
        if kinds:
            alarms.setdefault(kinds[0], warning)
    return alarms
