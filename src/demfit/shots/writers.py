"""Writing shots in every format. stim's own writer does not notice a full disk, so this has its own."""

import zipfile

import numpy as np

from demfit.shots.binary_formats import PTB64_SHOTS, R8_CONTINUES
from demfit.shots.files import format_of
from demfit.support.arrays import Bools, pack
from demfit.support.errors import InputError
from demfit.support.reading import PathLike, is_compressed
from demfit.support.writing import staged_file

_SHOTS_AT_ONCE = 1024 * PTB64_SHOTS


def check_uncompressed(path: PathLike) -> None:
    """Refuses an output whose name promises compression."""
    if is_compressed(path):
        raise InputError(f"{path}: compressed files are read, but not written. Drop the last extension.")


def write_shots(path: PathLike, bits: Bools, file_format: str | None = None, *, observables: bool = False) -> None:
    """Writes an array of shape (shots, bits), all or nothing. In `dets`, `observables` are L0, L1, ..."""
    name = format_of(path, file_format, flag="--out-format")
    check_uncompressed(path)
    if name == "ptb64" and len(bits) % PTB64_SHOTS:
        raise InputError(f"{path}: ptb64 holds shots in groups of 64, and there are {len(bits)}. Use b8.")
    letter = "L" if observables else "D"
    with staged_file(path) as stage, stage.open("wb") as stream:
        if name == "npy":
            np.save(stream, bits)
        elif name == "npz":
            with (
                zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
                archive.open("shots.npy", "w") as member,
            ):
                np.save(member, bits)
        else:
            for start in range(0, len(bits), _SHOTS_AT_ONCE):
                stream.write(_encode(bits[start : start + _SHOTS_AT_ONCE], name, letter))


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
