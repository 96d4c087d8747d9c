"""Shot files of every format."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

import numpy as np

from demfit.shots import binary_formats, numpy_formats, sparse_formats, text_formats
from demfit.shots.layout import Layout
from demfit.support.arrays import Bools, Packed, pack, unpack
from demfit.support.errors import InputError, check_choice
from demfit.support.reading import PathLike, extension, is_compressed, open_bytes
from demfit.support.writing import staged_file

_READERS: dict[str, Callable[[Path, Layout], Iterator[Packed]]] = {
    "b8": binary_formats.read_b8,
    "r8": binary_formats.read_r8,
    "ptb64": binary_formats.read_ptb64,
    "01": text_formats.read_01,
    "hits": sparse_formats.read_hits,
    "dets": sparse_formats.read_dets,
    "csv": text_formats.read_csv,
    "npy": numpy_formats.read_npy,
    "npz": numpy_formats.read_npz,
}
FORMATS = tuple(_READERS)


def format_of(path: PathLike, given: str | None = None, option: str = "--format") -> str:
    if given is not None:
        check_choice("shot format", given, FORMATS)
        return given
    name = "csv" if extension(path) == "tsv" else extension(path)
    if name not in FORMATS:
        raise InputError(
            f"{path}: its extension names no shot format. Rename it, or pass {option}: one of {', '.join(FORMATS)}."
        )
    return name


@dataclass(frozen=True)
class ShotFile:
    """A file of shots, for when its path alone does not say how to read it.

    Attributes:
        format: b8, r8, ptb64, 01, hits, dets, csv, npy or npz. By default, the path's extension.
        appended_observables: Whether each shot's observables follow its detectors.
    """

    path: PathLike
    _: KW_ONLY
    format: str | None = None
    appended_observables: bool = False


def file_chunks(file: ShotFile, layout: Layout) -> Iterator[Packed]:
    """Chunks of the wanted bits, without any appended observables."""
    if file.appended_observables:
        layout = replace(layout, appended=True, any_kind=False)
    for packed in _stored_chunks(file, layout):
        yield layout.trim(packed)


def appended_chunks(file: ShotFile, layout: Layout) -> Iterator[Packed]:
    """Chunks of the observables that follow the detectors."""
    layout = replace(layout, appended=True)
    for packed in _stored_chunks(file, layout):
        yield pack(unpack(packed, layout.stored_bits)[:, layout.bits :])


def _stored_chunks(file: ShotFile, layout: Layout) -> Iterator[Packed]:
    path, shots = Path(file.path), 0
    if not path.is_file():
        with open_bytes(path):  # Complains of a missing file before its extension.
            pass
    for packed in _READERS[format_of(path, file.format)](path, layout):
        shots += len(packed)
        yield packed
    if not shots:
        raise InputError(
            f"{path}: expected shots of {layout.expected()} ({layout.stored_bytes} bytes each in b8), but "
            "found 0 shots: the file is empty. Check that it was written in full."
        )


def bits_per_shot(file: ShotFile) -> int | None:
    """The width of a shot, for the formats that show it."""
    name = format_of(file.path, file.format)
    if name in ("01", "csv"):
        return text_formats.line_width(Path(file.path), name)
    if name == "npy":
        with open_bytes(file.path) as stream:
            shots, width = (*numpy_formats.read_header(stream, file.path)[0], 0, 0)[:2]
        return width if shots >= width else None  # It may be transposed.
    return None


def write_shots(path: PathLike, bits: Bools, file_format: str | None = None, *, observables: bool = False) -> None:
    """Writes an array of shape (shots, bits), all or nothing."""
    name = format_of(path, file_format, "--out-format")
    if is_compressed(path):
        raise InputError(f"{path}: compressed files are read, but not written. Drop the last extension.")
    if name == "ptb64" and len(bits) % 64:
        raise InputError(f"{path}: ptb64 holds shots in groups of 64, and there are {len(bits)}. Use b8.")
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
            for start in range(0, len(bits), 1 << 16):
                stream.write(_encode(bits[start : start + (1 << 16)], name, "L" if observables else "D"))


def _encode(bits: Bools, name: str, prefix: str) -> bytes:
    """The bytes of a stim format. stim's own writer does not notice a full disk."""
    if name == "b8":
        return np.packbits(bits, axis=1, bitorder="little").tobytes()
    if name == "ptb64":
        return np.packbits(bits.reshape(len(bits) // 64, 64, -1).transpose(0, 2, 1), 2, "little").tobytes()
    if name == "r8":
        gaps = np.diff(np.flatnonzero(np.c_[bits, np.ones(len(bits), bool)]), prepend=-1) - 1
        return b"".join(b"\xff" * (gap // 255) + bytes([gap % 255]) for gap in gaps.tolist())
    if name in ("01", "csv"):
        lines = [("," if name == "csv" else "").join(row) for row in np.where(bits, "1", "0").tolist()]
    else:
        hits = [map(str, np.flatnonzero(row)) for row in bits]
        lines = [",".join(row) if name == "hits" else f" {prefix}".join(["shot", *row]) for row in hits]
    return "".join(line + "\n" for line in lines).encode()
