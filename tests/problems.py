"""Variations on the bundled configurations."""

import tomllib
from pathlib import Path

from reconstruction.setup.config import Config

CONFIGS = Path(__file__).parents[1] / "configs"


def bundled(name, **sections):
    """A bundled configuration with some keys replaced. None removes a key."""
    table = tomllib.loads((CONFIGS / f"{name}.toml").read_text(encoding="utf-8"))
    for section, keys in sections.items():
        if isinstance(keys, dict):
            merged = table.get(section, {}) | keys
            keys = {key: value for key, value in merged.items() if value is not None}
        table[section] = keys
    return Config.model_validate(table)


def disc(level, published=False, **sections):
    name = "disc-published" if published else "disc"
    return bundled(name, mesh={"refinement": level}, **sections)
