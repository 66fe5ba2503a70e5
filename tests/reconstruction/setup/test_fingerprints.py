"""The identity of a build's inputs must see all that changes a model, and nothing else."""

import random
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import numpy as np
import pytest
import tifffile
from pydantic import BaseModel

from reconstruction.setup.config import Config
from reconstruction.setup.fingerprints import Fingerprints
from tests import cases

# Only the simulator reads the first three, and the last changes no number.
WITHOUT_EFFECT = {("phantom",), ("noise",), ("scan",), ("reduction", "memory_gb")}
pytestmark = pytest.mark.filterwarnings("ignore:Pydantic serializer")


def alternatives(annotation):
    if get_origin(annotation) is Annotated:
        return alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) for kind in alternatives(part)]
    return [] if annotation is NoneType else [annotation]


def section_of(field):
    kinds = alternatives(field.annotation)
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)


def all_keys(section=Config, above=()):
    for name, field in section.model_fields.items():
        if inner := section_of(field):
            yield from all_keys(inner, (*above, name))
        else:
            yield (*above, name), field


def values(kind, rng, folder):
    """Different values of a type. One that is not known here fails the test."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal:
        return list(arguments)
    if origin in (list, dict):
        items = values(rng.choice(alternatives(arguments[-1])), rng, folder)
        orders = items, items[::-1]
        return [o if origin is list else dict(zip("abcdef", o, strict=False)) for o in orders]
    numbers = rng.sample(range(2, 10**6), 2)
    if kind is Path:
        for number in numbers:
            (folder / f"{number}.txt").write_text(str(number))
        return [folder / f"{number}.txt" for number in numbers]
    return {
        bool: [False, True],
        int: numbers,
        float: [numbers[0] / 7, numbers[0] / 7 * (1 + 1e-12)],
        str: list(map(str, numbers)),
    }[kind]


def with_key(section, keys, value):
    """Unchecked, so that keys which exclude each other can all be tried."""
    if len(keys) > 1:
        kind = section_of(type(section).model_fields[keys[0]])
        value = with_key(getattr(section, keys[0], None) or kind.model_construct(), keys[1:], value)
    return section.model_copy(update={keys[0]: value})


def identity(config):
    return Fingerprints().of_model(config)


KEYS = [(keys, field) for keys, field in all_keys() if not {keys, keys[:1]} & WITHOUT_EFFECT]


@pytest.mark.parametrize("seed", range(3))
def test_every_key_changes_the_identity_also_when_it_is_given_its_default(tmp_path, seed):
    rng = random.Random(seed)
    base = cases.config([cases.FIBRES, cases.CAMERA, cases.DISC][seed])
    for keys, field in KEYS:
        tried = [v for kind in alternatives(field.annotation) for v in values(kind, rng, tmp_path)]
        found = {identity(with_key(base, keys, value)) for value in tried}
        assert len(found) == len(tried), keys
    bare = Config.model_construct(mesh=base.mesh.model_construct())
    for keys, field in KEYS:
        if not field.is_required():
            assert identity(with_key(bare, keys, field.default)) != identity(bare), keys


def test_every_named_file_and_folder_counts_by_its_contents(tmp_path):
    base = cases.config(cases.FIBRES)
    files = [keys for keys, field in KEYS if Path in alternatives(field.annotation)]
    assert {"links", "mua_map", "anatomy_fiducials"} < {keys[-1] for keys in files}
    (tmp_path / "slices").mkdir()
    for keys in files:
        for named, file in (("a.txt", "a.txt"), ("slices", "slices/1.dcm")):
            seen = []
            for text in ("1 1\n1 2\n", "1 2\n1 1\n", "1 1\n1 2\n"):
                (tmp_path / file).write_text(text)
                seen.append(identity(with_key(base, keys, tmp_path / named)))
            assert seen[0] == seen[2] != seen[1], keys


@pytest.mark.parametrize(
    ("mesh", "companion"), [("m.node", "m.ele"), ("m.v2", "m.v2.param"), ("m.inp", "nodes.txt")]
)
def test_a_model_depends_on_every_file_of_its_mesh(tmp_path, mesh, companion):
    for name in ("m.node", "m.v2.node", "m.inp"):
        (tmp_path / name).write_text("*INCLUDE, input=nodes.txt\n")
    config = cases.config(cases.FIBRES, mesh={"file": str(tmp_path / mesh)})
    seen = []
    for changed, text in ((companion, "1"), ("m.csv", "readings"), (companion, "2")):
        (tmp_path / changed).write_text(text)
        seen.append(identity(config))
    assert seen[0] == seen[1] != seen[2]


def test_the_voxels_of_a_detached_header_count(tmp_path):
    header = "NRRD0004\ntype: uint8\ndimension: 3\nsizes: 1 1 1\nencoding: raw\ndata file: v.bin\n"
    (tmp_path / "ct.nhdr").write_text(header)
    config, seen = cases.config(cases.FIBRES, mesh={"file": str(tmp_path / "ct.nhdr")}), set()
    for voxel in (b"\1", b"\2"):
        (tmp_path / "v.bin").write_bytes(voxel)
        seen.add(identity(config))
    assert len(seen) == 2


def test_names_and_the_simulator_do_not_count(tmp_path):
    seen = set()
    for number in (1, 2):
        tifffile.imwrite(dark := tmp_path / f"{number}.tif", np.ones((4, 4), np.uint16))
        config = with_key(cases.config(cases.CAMERA), ("readings", "dark"), dark)
        for keys in (("noise", "seed"), ("scan", "scans"), ("reduction", "memory_gb")):
            config = with_key(config, keys, number)
        seen.add(identity(config))
    assert len(seen) == 1
