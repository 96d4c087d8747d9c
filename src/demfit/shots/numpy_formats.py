"""Readers of `.npy` and `.npz` files. They stream, and never unpickle."""

import math
import tokenize
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from demfit.shots.layout import Layout, orient, pack_blocks, slices
from demfit.support.archives import open_archive
from demfit.support.arrays import Packed
from demfit.support.errors import InputError, first_lines
from demfit.support.machine import check_room
from demfit.support.reading import open_bytes

_USUAL_NAMES = {
    "detectors": ("dets", "detectors", "detection_events", "events", "syndromes"),
    "observables": ("obs", "observables", "obs_flips", "obs_flips_actual", "observable_flips"),
    "measurements": ("measurements",),
    "sweep bits": ("sweep", "sweep_bits"),
    "mask bits": ("keep", "mask"),
}


_BYTES_AT_ONCE = 1 << 26  # A damaged header may promise far more than the file holds.


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def read_header(stream: IO[bytes], source: object) -> ArrayHeader:
    """Reads up to the first value of a .npy stream. Only bools and numbers are let through."""
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise InputError(f"{source}: not a .npy array ({first_lines(error)}). Save it with numpy.save.") from None
    if min(shape, default=0) < 0 or math.prod(size or 1 for size in shape) >= 1 << 56:
        raise InputError(f"{source}: no array has the shape {shape}. Check that the file is whole.")
    if dtype.kind not in "biuf":
        held = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{source}: it holds {held}. Save a plain bool array.")
    return ArrayHeader(shape, fortran, dtype)


def _read_array(stream: IO[bytes], layout: Layout, source: object) -> Iterator[Packed]:
    shape, fortran, dtype = read_header(stream, source)
    # Only packed bytes can be as narrow as this, unless the array is transposed.
    bit_packed = dtype == np.uint8 and shape[1:] == (layout.stored_bytes,) and layout.stored_bits not in shape
    stand_in = np.broadcast_to(np.zeros((), dtype), shape)  # It has the array's shape, and takes no memory.
    view = orient(stand_in, layout, source, bit_packed=bit_packed)
    transposed = len(shape) == 2 and view.shape != shape

    def values(count: int) -> NDArray[Any]:
        data = bytearray()
        size = count * dtype.itemsize
        while len(data) < size:
            more = stream.read(min(size - len(data), _BYTES_AT_ONCE))
            if not more:
                raise InputError(f"{source}: expected an array of shape {shape}, but the file is cut short.")
            data += more
        return np.frombuffer(data, dtype)

    if fortran != transposed:  # Stored a detector at a time, so no shot is complete before the end.
        check_room(2 * view.size * dtype.itemsize, f"{source}: reading it", "save it with a row for each shot")
        blocks = slices(values(view.size).reshape(view.shape[::-1]).T, layout)
    else:
        blocks = (values(part.size).reshape(part.shape) for part in slices(view, layout))
    yield from pack_blocks(blocks, layout, source, bit_packed=bit_packed)
    if stream.read(1):  # Reading to the end also makes a decompressor verify its checksum.
        raise InputError(f"{source}: more data follows the array of shape {shape}. Save one array to a file.")


def read_npy(path: Path, layout: Layout) -> Iterator[Packed]:
    with open_bytes(path) as stream:
        yield from _read_array(stream, layout, path)


def _choose_array(archive: zipfile.ZipFile, layout: Layout, path: Path) -> str:
    """The only array, else the one with a usual name, else the only one of the right width."""
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if len(names) == 1:
        return names[0]
    usual = _USUAL_NAMES[layout.what]
    chosen = [name for name in names if name.lower() in usual]
    if not chosen:
        shapes = {name: read_header(archive.open(f"{name}.npy"), path).shape for name in names}
        chosen = [name for name in names if layout.stored_bits in shapes[name]]
    if len(chosen) != 1:
        raise InputError(
            f"{path}: can't tell which of the arrays {names} holds the {layout.expected()}. "
            f"Save that one as {usual[0]!r}."
        )
    return chosen[0]


def read_npz(path: Path, layout: Layout) -> Iterator[Packed]:
    with (
        open_archive(path, ".npz file", "Save it again.") as archive,
        archive.zip.open(f"{_choose_array(archive.zip, layout, path)}.npy") as member,
    ):
        yield from _read_array(member, layout, path)
