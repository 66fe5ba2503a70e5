"""A program: read the mesh of the first argument, and save its arrays to the second.

If that fails it prints the reason. It imports nothing of this package, so that it starts quickly.
"""

import builtins
import io
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

_open = builtins.open


def _open_with_an_end(*arguments: Any, **options: Any) -> Any:
    """meshio's loops often wait for a line that never comes. Stop those at the end of the file."""
    file = _open(*arguments, **options)

    def guarded(read: Any) -> Any:
        empty = 0

        def call(*size: int) -> Any:
            nonlocal empty
            data = read(*size)
            empty = 0 if data else empty + 1
            if empty > 1000:
                raise EOFError("it ends too early, so it was cut short")
            return data

        return call

    file.read, file.readline = guarded(file.read), guarded(file.readline)
    return file


def _arrays(path: str) -> dict[str, Any]:
    with redirect_stdout(io.StringIO()):
        mesh = meshio.read(path)
    top = max((block.dim for block in mesh.cells), default=0)
    chosen = [number for number, block in enumerate(mesh.cells) if block.dim == top > 1]
    arrays = {
        "points": np.asarray(mesh.points, float).reshape(len(mesh.points), -1),
        "kinds": np.array([mesh.cells[number].type for number in chosen], str),
    }
    for place, number in enumerate(chosen):
        block = mesh.cells[number]
        arrays[f"block {place}"] = np.empty(0) if "polyhedron" in block.type else block.data
    for name, values in mesh.point_data.items():
        arrays[f"node {name}"] = np.asarray(values)
    for name, parts in mesh.cell_data.items() if chosen else ():
        arrays[f"cell {name}"] = np.concatenate([parts[number] for number in chosen])
    return {name: values for name, values in arrays.items() if values.dtype != object}


def main(path: str, output: str) -> int:
    builtins.open = _open_with_an_end
    try:
        arrays = _arrays(path)
    except SystemExit:
        print("it is not in the format that its ending names")
    except Exception as error:
        unknown = "Could not deduce file format" in str(error)
        print("neither its ending nor its first line is that of a mesh" if unknown else error)
    else:
        with Path(output).open("wb") as file:
            np.savez(file, **arrays)
        return 0
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
