import pytest

from reconstruction import FluostreamError, load_config

BODY = """
mesh = { shape = "box" }
optics.excitation = { mua = 0.01, musp = 1.0 }
detectors = { positions = [[1.0, 1.0, 0.0]] }
"""
GRID = "start = [1.0, 1.0, 0.0], stop = [5.0, 5.0, 0.0], count = [2, 2, 1]"


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("count = 16", 'kind is missing; add kind = "ring"'),
        (GRID, 'kind is missing; add kind = "grid"'),
        (f"{GRID}, direction = [0.0, 0.0, 1.0]", 'add kind = "camera" or kind = "laser"'),
        ("positions = [[1.0, 1.0, 0.0]], count = 1", "takes no count; remove it"),
        ('kind = "points", count = 16', "takes no count; remove it"),
    ],
)
def test_a_forgotten_kind_is_told_from_a_stray_key(tmp_path, keys, advice):
    path = tmp_path / "scanner.toml"
    path.write_text(f"{BODY}sources = {{ {keys} }}\n")
    with pytest.raises(FluostreamError, match=rf"{advice}\.$"):
        load_config(path)
