"""Shot files of every format."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

from demfit.shots import binary_formats, numpy_formats, qiskit_results, sparse_formats, text_formats
from demfit.shots.layout import Layout
from demfit.support.arrays import Packed, pack, unpack
from demfit.support.errors import InputError, check_choice, option
from demfit.support.reading import PathLike, extension, open_bytes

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
QISKIT = "json"  # Only read, and only as raw measurements.


def format_of(path: PathLike, given: str | None = None, *, flag: str = "--format") -> str:
    """The format that is `given`, else the one of the path's extension. `flag` gives it on the command line."""
    if given == "tsv":
        return "csv"
    if given is not None:
        check_choice("shot format", given, FORMATS)
        return given
    name = "csv" if extension(path) == "tsv" else extension(path)
    if name not in FORMATS:
        raise InputError(
            f"{path}: its extension names no shot format. Rename it, or pass {option('format', flag=flag)}: "
            f"one of {', '.join(FORMATS)}."
        )
    return name


@dataclass(frozen=True)
class ShotFile:
    """A file of shots, for when its path alone does not say how to read it.

    Attributes:
        path: The file, which may be compressed as .gz, .bz2 or .xz.
        format: b8, r8, ptb64, 01, hits, dets, csv, npy, npz, or json for Qiskit's. By default, the path's extension.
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
    """Chunks of all the bits that the file stores."""
    path = Path(file.path)
    shots = 0
    if not path.is_file():
        with open_bytes(path):  # Complains of a missing file before its extension.
            pass
    if (file.format or extension(path)) == QISKIT:
        yield from qiskit_results.read_qiskit(path, layout)
        return
    qiskit_results.refuse_choice(layout, path)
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
            shape = numpy_formats.read_header(stream, file.path).shape
        if len(shape) == 2 and shape[0] >= shape[1]:  # A wider array may be transposed.
            return shape[1]
    return None
