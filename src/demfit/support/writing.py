"""Writing results so that a failure leaves the earlier ones whole."""

import csv
import errno
import json
import math
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from demfit.support.errors import InputError, first_lines
from demfit.support.reading import PathLike

_STAGE_PREFIX = ".writing-"
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C and a polite kill until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    signals = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, lambda caught, _frame: held.append(caught)) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, handlers):
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _without_stage(path: PathLike) -> Path:
    """Where a staged file is meant to end up."""
    return Path(*(part for part in Path(path).parts if not part.startswith(_STAGE_PREFIX)))


def _explain(error: OSError, target: Path, *, in_block: bool) -> str:
    """The message for a failure in `staged_folder`. Its block may fail on any file, not only on the output."""
    cause = error.strerror or first_lines(error)
    folder = _without_stage(target)
    untouched = "Earlier results are untouched."
    if error.errno in _DISK_FULL:
        return f"{folder}: can't write here ({cause}). {untouched} Free some space or choose another path."
    if not in_block:
        return f"{folder}: can't write here ({cause}). {untouched} Choose another path."
    if isinstance(error.filename, str | bytes | os.PathLike):
        culprit = _without_stage(os.fsdecode(error.filename))
        return f"{culprit}: {cause}. Check that path. Nothing was written to {folder}."
    return f"{cause}. Nothing was written to {folder}."


@contextmanager
def staged_folder(folder: PathLike, *, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """Writes several files all or nothing.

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
    stage = None
    in_block = False
    try:
        target.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=target))
        in_block = True
        yield stage
        in_block = False
        names = {path.name for path in stage.iterdir()}
        for name in names:
            if (target / name).is_dir():
                raise InputError(f"{target / name}: this is a folder, but the output is a file. Move it.")
        with _uninterrupted():
            for name in names:
                (stage / name).replace(target / name)
            for name in set(replaces) - names:
                (target / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(_explain(error, target, in_block=in_block)) from error
    finally:
        if stage is not None:
            shutil.rmtree(stage, ignore_errors=True)
            if created and not any(target.iterdir()):
                target.rmdir()


@contextmanager
def staged_file(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path, which replaces `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: this is a folder, but the output is a file. Name a file in it.")
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
        yield target
        return
    target = target.resolve() if target.is_symlink() else target
    with staged_folder(target.parent) as stage:
        yield stage / target.name


def check_writable(path: PathLike) -> None:
    """Refuses an output file that can't be written, before long work. It leaves the file as it is."""
    with staged_file(path):
        pass


def check_apart(outputs: Iterable[Path | None], inputs: Iterable[Path | str | None]) -> None:
    """Refuses to write over an input, or twice to one file."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path and Path(path).is_file()}
    for path in filter(None, outputs):
        role = taken.get(path.resolve())
        if role:
            raise InputError(f"{path}: this is also {role}, which would be lost. Choose another output.")
        taken[path.resolve()] = "another output"


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(value):
        return "'" + value  # A spreadsheet would run it as a formula.
    return value


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Writes a table, whole or not at all. Undefined numbers are left empty.

    Args:
        path: The file to write.
        columns: Lists or arrays of shape (rows,), by the name of their column.
    """
    plain: list[Sequence[Any]] = [
        column.tolist() if hasattr(column, "tolist") else column for column in columns.values()
    ]
    with staged_file(path) as stage, stage.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*plain, strict=True):
            writer.writerow([_cell(value) for value in row])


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
