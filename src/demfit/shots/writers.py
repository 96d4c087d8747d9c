"""Writing shots in every format. stim's own writer does not notice a full disk, so this has its own."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from demfit.shots.binary_formats import PTB64_SHOTS, R8_CONTINUES
from demfit.shots.streams import rechunk
from demfit.support.arrays import Bools, Packed, pack, unpack
from demfit.support.errors import InputError

_SHOTS_AT_ONCE = 1024 * PTB64_SHOTS


@contextmanager
def npy_writer(stream: IO[bytes], empty: NDArray[Any]) -> Iterator[Callable[[NDArray[Any]], object]]:
    """Yields a function that appends rows to an array like `empty`.

    The header gives the number of rows, so they wait in a temporary file until the block ends.
    """
    with tempfile.TemporaryFile() as rows:
        yield lambda chunk: rows.write(chunk.astype(empty.dtype).tobytes())
        count = rows.tell() // (empty.itemsize * math.prod(empty.shape[1:]))
        header = np.lib.format.header_data_from_array_1_0(empty) | {"shape": (count, *empty.shape[1:])}
        np.lib.format.write_array_header_1_0(stream, header)
        rows.seek(0)
        shutil.copyfileobj(rows, stream)


def write_shots(path: Path, chunks: Iterable[Packed], num_bits: int, name: str, *, observables: bool = False) -> None:
    """Writes a stream of shots as it comes, in the format `name`. In `dets`, `observables` are L0, L1, ..."""
    blocks = (unpack(packed, num_bits) for packed in rechunk(chunks, _SHOTS_AT_ONCE))
    with ExitStack() as opened:
        stream: IO[bytes] = opened.enter_context(path.open("wb"))
        if name == "npz":
            archive = opened.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            stream = opened.enter_context(archive.open("shots.npy", "w", force_zip64=True))
        if name in ("npy", "npz"):
            append = opened.enter_context(npy_writer(stream, np.zeros((0, num_bits), np.bool_)))
            for bits in blocks:
                append(bits)
            return
        shots = 0
        for bits in blocks:
            shots += len(bits)
            if name == "ptb64" and shots % PTB64_SHOTS:
                raise InputError(f"{path.name}: ptb64 holds shots in groups of 64, and there are {shots}. Use b8.")
            stream.write(_encode(bits, name, "L" if observables else "D"))


def _encode(bits: Bools, name: str, letter: str) -> bytes:
    if name == "b8":
        return pack(bits).tobytes()
    if name == "ptb64":
        groups = bits.reshape(len(bits) // PTB64_SHOTS, PTB64_SHOTS, -1)
        return np.packbits(groups.transpose(0, 2, 1), axis=2, bitorder="little").tobytes()
    if name == "r8":
        return _run_lengths(bits)
    return "".join(line + "\n" for line in _text_lines(bits, name, letter)).encode()


def _run_lengths(bits: Bools) -> bytes:
    """The number of zeros before each one, with an extra one at the end of each shot."""
    closed = np.column_stack([bits, np.ones(len(bits), bool)])
    gaps = np.diff(np.flatnonzero(closed), prepend=-1) - 1
    encoded = bytearray()
    for gap in gaps.tolist():
        full_bytes, rest = divmod(gap, R8_CONTINUES)
        encoded.extend([R8_CONTINUES] * full_bytes)
        encoded.append(rest)
    return bytes(encoded)


def _text_lines(bits: Bools, name: str, letter: str) -> list[str]:
    if name in ("01", "csv"):
        separator = "," if name == "csv" else ""
        return [separator.join(digits) for digits in np.where(bits, "1", "0").tolist()]
    hits = [np.flatnonzero(shot).tolist() for shot in bits]
    if name == "hits":
        return [",".join(map(str, indices)) for indices in hits]
    return ["shot" + "".join(f" {letter}{index}" for index in indices) for indices in hits]
