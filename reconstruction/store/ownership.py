"""Tell our own outputs from a lab's files, so that a slip in a command costs none of those."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from reconstruction.core.atomic import mark
from reconstruction.core.errors import FluostreamError, printable

_HEAD_BYTES = 1 << 16
_MARK = re.compile(re.escape(mark("KIND")).replace("KIND", "([a-z ]+)").encode())
_VTK = rb'<\?xml version="1.0"\?>\n<VTKFile [^>]*>\n'
_MEASURES = rb"(?=[^\r\n]*,amount_sd,)[^\r\n]*,centroid_z,[^\r\n]*,(file|warnings)\r\n"
# How files without a mark begin.
_BEGINNINGS = {
    "table": rb"\xef\xbb\xbflabel,time," + _MEASURES,
    "summary": rb"\xef\xbb\xbfname," + _MEASURES,
    "volume": _VTK + rb"(<Collection>\n<DataSet [^>]*_frames/0{6}\.vtu|[^ ]+ .{0,60}<Points><Data)",
    "list of times": rb'\{\n "FrameTimesStart": \[',
}


def refuse_to_replace(output: Path, kind: str, *inputs: Path | None) -> None:
    """Raise unless `output`, and what is written beside it, is new or ours and of that `kind`.

    `kind` may name several, as in "table or picture". None of the `inputs` is replaced either.
    """
    outputs = {output: kind, **dict(_companions(output))}
    for path, wanted in outputs.items():
        found = kind_of_output(path)
        is_alike = found in wanted.split(" or ")
        if is_alike or not found:
            refuse_inputs({path: wanted}, *inputs)
        is_empty = path.is_file() and not path.stat().st_size
        if path.exists() and not (is_alike or is_empty or path.is_dir()):
            what = f"a {printable(found)}" if found else "not known as an output of fluostream"
            raise FluostreamError(
                f"{path} is {what}, and would be replaced by a {wanted}. Choose another name, or "
                "remove that file first."
            )


def refuse_inputs(outputs: dict[Path, str], *inputs: Path | None) -> None:
    """`outputs` gives the kind of each."""
    for path, kind in outputs.items():
        if path.exists() and any(p and p.exists() and path.samefile(p) for p in inputs):
            raise FluostreamError(
                f"The {kind} would replace {path}, which is an input. Choose another place for it."
            )


def kind_of_output(path: Path) -> str | None:
    """What fluostream wrote this file as, judged by its start. None for anyone else's."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"\x89HDF"):
        return _of_hdf5(path, head)
    if head.startswith(b"PK"):
        return _of_workbook(path)
    if path.name.lower().endswith((".nii", ".nii.gz")):
        return _of_nifti(path, head)
    if marked := _MARK.search(head[:2048]):
        return marked[1].decode()
    return next((kind for kind, start in _BEGINNINGS.items() if re.match(start, head, re.S)), None)


def _companions(output: Path) -> Iterator[tuple[Path, str]]:
    """The files whose names follow from an output's."""
    ending = output.suffix.lower()
    if ending in (".tif", ".tiff"):
        yield output.with_stem(f"{output.stem}-excitation"), "simulated scan"
    elif ending == ".pvd":
        frames = output.with_name(f"{output.stem}_frames").glob(f"{'[0-9]' * 6}.vtu")
        yield from ((frame, "volume") for frame in frames)


def _of_hdf5(path: Path, head: bytes) -> str | None:
    # Imported late, so that the commands' help is quick.
    from reconstruction.store.hdf5 import read_file

    try:
        with read_file(path) as file:
            if file.foreign:
                return None
            simulated = file.kind == "scan" and '"phantom"' in file.get("metadata", "")
            return "simulated scan" if simulated else file.kind
    except FluostreamError:
        # HDF5 does not open a file that was cut short.
        stamp = re.search(rb"fluostream-(model|result)", head)
        return stamp[1].decode() if stamp else None


def _of_workbook(path: Path) -> str | None:
    """One that a spreadsheet program has saved since may hold someone's work."""
    with suppress(zipfile.BadZipFile, KeyError, zlib.error), zipfile.ZipFile(path) as archive:
        with archive.open("xl/workbook.xml") as book, archive.open("docProps/core.xml") as about:
            sheets = re.findall(rb'<sheet [^>]*name="([^"]*)"', book.read(_HEAD_BYTES))
            authors = about.read(_HEAD_BYTES)
        if (
            sheets == [b"measures"]
            and b">openpyxl<" in authors
            and b"lastModifiedBy" not in authors
        ):
            return "table"
    return None


def _of_nifti(path: Path, head: bytes) -> str | None:
    """A segmentation that was drawn on an image of ours may inherit its mark, but has integers."""
    header = head
    if head.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            header = file.read(348)
    description, in_floats = header[148:228].rstrip(b"\0"), header[70:72] == b"\x10\0"
    # Without a mark: packed by Python at a middling level, with both affines the scanner's.
    packed_alike = head[:4] == b"\x1f\x8b\x08\0" and head[8:10] == b"\0\xff"
    unmarked = packed_alike and not description and header[252:256] == b"\1\0\1\0"
    return "volume" if in_floats and (description == mark("volume").encode() or unmarked) else None
