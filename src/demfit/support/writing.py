"""Writing results: all or nothing, and never over a file of someone else's. Tables as CSV, and records as JSON."""

import csv
import errno
import filecmp
import hashlib
import io
import json
import math
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO, Any

from demfit.support.errors import DemfitWarning, InputError, first_lines
from demfit.support.machine import user_cache
from demfit.support.reading import COMPRESSIONS, PathLike, sha256
from demfit.support.scratch import REPLACED, final_place, scratch_folder

# --- The one way in which files reach their place: all or nothing, and never over a file of someone else's.
#
# A result is written into a scratch folder beside its place, and moved when it is whole.


_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MARK = "user.demfit.sha256"  # An extended attribute.
_OPEN_FILE = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")

Recognizer = Callable[[Path], bool]
"""Whether a file is an output of the same kind. It may raise an `InputError` if not."""


@contextmanager
def _handling(signals: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()  # Python handles signals there alone.
    earlier = {number: signal.signal(number, handler) for number in signals if in_main_thread}
    try:
        yield
    finally:
        for number, earlier_handler in earlier.items():
            signal.signal(number, earlier_handler)


@contextmanager
def cleaning_up_on_kill() -> Iterator[None]:
    """A polite kill leaves the block as an exception does, and only then ends the process."""
    caught = []

    def leave(number: int, _frame: Any) -> None:
        caught.append(number)
        raise SystemExit(128 + number)

    try:
        with _handling([signal.SIGTERM] if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL else [], leave):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


def _move(source: Path, place: Path) -> None:
    """If its answer was lost, an NFS server is asked twice, and reports a failure for a rename that it has made."""
    try:
        source.replace(place)
    except OSError:
        if os.path.lexists(source) or not os.path.lexists(place):
            raise


def _swap(stage: Path, target: Path, stale: Iterable[str]) -> None:
    """Moves the staged files into `target`, and the `stale` ones out. If a step fails, those before it are undone.

    The old files leave first, and a JSON record of the others is the last to leave and the first to come. So even
    after a hard kill, a folder has no file that its record does not list.
    """
    new = sorted((path.name for path in stage.iterdir()), key=lambda name: not name.endswith(".json"))
    old = [name for name in dict.fromkeys([*new, *stale]) if os.path.lexists(target / name)]
    for name in old:
        if (target / name).is_dir():
            raise InputError(f"{target / name}: this is a folder, but the output is a file. Move it.")
        if name in new and (target / name).is_file():
            with suppress(OSError):  # Not every file system has modes.
                shutil.copymode(target / name, stage / name)
    aside = stage.parent / REPLACED
    aside.mkdir()
    leaving = [] if old == new and len(new) == 1 else reversed(old)  # A single file is replaced in one step.
    moves = [(target / name, aside / name) for name in leaving] + [(stage / name, target / name) for name in new]
    done = []
    held: list[int] = []
    try:
        with _handling([signal.SIGINT, signal.SIGTERM], lambda number, _frame: held.append(number)):
            try:
                for source, place in moves:
                    _move(source, place)
                    done.append((source, place))
            except OSError:
                for source, place in reversed(done):
                    _move(place, source)
                raise
    finally:
        for number in held[:1]:
            signal.raise_signal(number)


def _kept_beside(stage: Path, target: Path, error: PermissionError) -> InputError:
    """Saves a finished result whose place is blocked. Windows replaces no file that is open in a spreadsheet."""
    names = (f"new-results-{number}" for number in count(1))
    kept = target / next(name for name in names if not os.path.lexists(target / name))
    stage.replace(kept)
    return InputError(
        f"{final_place(error.filename or target)}: it can't be replaced ({error.strerror}), perhaps because it is open "
        f"in another program. The new results are whole in {kept}, and the earlier ones are untouched."
    )


def _explain(error: OSError, target: Path, *, in_block: bool) -> str:
    """The message for a failure in `staged_folder`. Its block may fail on any file, not only on the output."""
    cause = error.strerror or first_lines(error)
    folder = final_place(target)
    if error.errno in _DISK_FULL or not in_block:
        cure = "Free some space or choose" if error.errno in _DISK_FULL else "Choose"
        return f"{folder}: can't write here ({cause}). Earlier results are untouched. {cure} another path."
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{final_place(os.fsdecode(error.filename))}: {cause}. Check that path. Nothing was written to {folder}."
    return f"{cause}. Nothing was written to {folder}."


@contextmanager
def staged_folder(folder: PathLike, *, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Writes several files all or nothing. It replaces any files of the same names, and keeps their modes.

    Args:
        folder: Where the files end up. It is made if it is missing.
        replaces: Names of files that belong to the same result. Any that the block did not write are
            removed, so that the folder never mixes two runs.

    Yields:
        A scratch folder, whose files all move into `folder` if the block succeeds.
    """
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file, but the output needs a folder. Choose another path.")
    created = not target.exists()
    in_block = False
    with cleaning_up_on_kill():
        try:
            target.mkdir(parents=True, exist_ok=True)
            with scratch_folder(target) as stage:
                in_block = True
                yield stage
                in_block = False
                try:
                    _swap(stage, target, replaces)
                except PermissionError as error:
                    raise _kept_beside(stage, target, error) from error
        except OSError as error:
            raise InputError(_explain(error, target, in_block=in_block)) from error
        finally:
            with suppress(OSError):
                if created:
                    target.rmdir()  # It fails unless the folder is empty.


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path}: demfit did not write this file, or it was changed since. It is left as it is. "
        "Move it away, or choose another output."
    )


def is_standard_output(path: PathLike) -> bool:
    return str(path) in ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def _is_stream(path: Path) -> bool:
    """A pipe, a device, or a file that is open already. It is appended to, and never replaced."""
    is_special = path.exists() and not path.is_file() and not path.is_dir()
    return is_standard_output(path) or is_special or bool(_OPEN_FILE.fullmatch(str(path)))


def _appending(path: Path) -> IO[bytes]:
    sys.stdout.flush()
    return os.fdopen(os.dup(1), "wb") if is_standard_output(path) else path.open("ab")


def _mark_in_cache(path: Path) -> Path:
    """Where a file's checksum is noted if it can't have extended attributes, as on macOS, Windows and most NFS."""
    return user_cache() / "written" / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()


def _mark(staged: Path, target: Path) -> None:
    """Makes a file known as ours, until someone changes it. Those of a result folder are in its record instead."""
    if final_place(target) != target:
        return
    checksum = sha256(staged).encode()
    try:
        os.setxattr(staged, _MARK, checksum)
    except (OSError, AttributeError):
        with suppress(OSError):
            note = _mark_in_cache(target)
            note.parent.mkdir(parents=True, exist_ok=True)
            earlier = note.read_bytes().split()[-1:] if note.exists() else []
            note.write_bytes(
                b" ".join([*earlier, checksum])
            )  # The earlier file stays if this one can't take its place.


def _is_marked(path: Path) -> bool:
    marks = []
    with suppress(OSError, AttributeError):
        marks.append(os.getxattr(path, _MARK))
    with suppress(OSError):
        marks += _mark_in_cache(path).read_bytes().split()
    return bool(marks) and sha256(path).encode() in marks


def check_output(path: PathLike, recognizes: Recognizer) -> None:
    """Refuses an output file that can't be written or is someone else's, before long work. It changes nothing."""
    target = Path(path)
    if _is_stream(target):
        return
    if target.is_dir():
        raise InputError(f"{target}: this is a folder, but the output is a file. Name a file in it.")
    with staged_folder(target.parent):
        is_free = not target.exists() or not target.stat().st_size or _is_marked(target)
    with suppress(InputError):
        is_free = is_free or recognizes(target)
    if not is_free:
        raise not_ours(target)


@contextmanager
def output_file(path: PathLike, recognizes: Recognizer, *, certain: bool = False) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` if the block succeeds. It is compressed if the name says so.

    A file that is there already must bear our mark, or be one that `recognizes` takes for an output of this kind.
    Unless that is `certain`, as from a format of our own, a copy of it is kept.
    """
    check_output(path, recognizes)
    target = Path(path)
    is_stream = _is_stream(target)
    target = target.resolve() if target.is_symlink() and not is_stream else target
    with staged_folder(tempfile.gettempdir() if is_stream else target.parent) as stage:
        whole = stage / target.name
        compress = COMPRESSIONS.get(target.suffix.lower())
        plain = stage / "plain" if compress else whole
        yield plain
        if compress:
            with plain.open("rb") as source, compress(whole, "wb") as packed:
                shutil.copyfileobj(source, packed)
            plain.unlink()
        if is_stream:
            with whole.open("rb") as source, _appending(target) as stream:
                shutil.copyfileobj(source, stream)
            whole.unlink()
            return
        _mark(whole, target)
        is_in_doubt = not certain and target.exists() and target.stat().st_size and not _is_marked(target)
        if is_in_doubt and not filecmp.cmp(target, whole, shallow=False):
            names = (f"earlier-{number}-{target.name}" for number in count(1))
            copy = next(name for name in names if not os.path.lexists(target.parent / name))
            shutil.copy2(target, stage / copy)
            message = f"{target}: the file that was here may not be demfit's, so it is kept as {copy}."
            warnings.warn(message, DemfitWarning, stacklevel=1)


def check_apart(outputs: Iterable[Path | None], inputs: Iterable[Path | str | None]) -> None:
    """Refuses to write over an input, or twice to one file."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path and Path(path).is_file()}
    for path in filter(None, outputs):
        role = taken.get(path.resolve())
        if role:
            raise InputError(f"{path}: this is also {role}, which would be lost. Choose another output.")
        taken[path.resolve()] = "another output"


# --- Tables and records as CSV and JSON.


_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _cell(value: Any, column: str) -> Any:
    if column == "state" and value in ("+", "-"):  # A logical state, which no spreadsheet runs.
        return value
    if isinstance(value, float) and not math.isfinite(value):
        return ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(value):
        return "'" + value  # A spreadsheet would run it as a formula.
    return value


def _cells(name: str, column: Any) -> Sequence[Any]:
    values: Sequence[Any] = column.tolist() if hasattr(column, "tolist") else column
    are_numbers = getattr(getattr(column, "dtype", None), "kind", "") == "f" and math.isfinite(sum(values))
    return values if are_numbers else [_cell(value, name) for value in values]


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Writes a table, whole or not at all. Undefined numbers are left empty.

    Args:
        path: The file to write. It replaces any file of that name.
        columns: Lists or arrays of shape (rows,), by the name of their column.
    """
    cells = [_cells(name, column) for name, column in columns.items()]
    with output_file(path, lambda _: True, certain=True) as stage, stage.open("wb") as stream:
        line = io.StringIO()
        writer = csv.writer(line)  # It quotes a carriage return only if its lines end in one.
        for row in chain([list(columns)], zip(*cells, strict=True)):
            writer.writerow(row)
            stream.write(line.getvalue()[:-2].encode(errors="backslashreplace") + b"\n")
            line.seek(0)
            line.truncate()


def plain_data(value: Any) -> Any:
    """`value` in JSON's own types, with null for undefined numbers."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(plain_data(value), indent=2) + "\n", encoding="utf-8")
