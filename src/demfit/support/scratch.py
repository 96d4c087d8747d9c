"""Scratch folders beside a result, and clearing those that a killed process has left.

.writing-k3x9a_0q/
    owner              names the machine, and is locked for as long as its process lives
    .writing-files/    the result so far
    replaced/          the files that it takes the place of, while they are moved
"""

import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from demfit.support.locks import Lock, try_lock
from demfit.support.reading import PathLike

REPLACED = "replaced"

_PREFIX = ".writing-"
_NAME = re.compile(re.escape(_PREFIX) + "[a-z0-9_]{8}")
_OWNER = "owner"
_ABANDONED_SECONDS = 24 * 3600
_in_use: set[str] = set()  # By this process. Some systems grant a process its own lock a second time.


def _is_abandoned(scratch: Path) -> bool:
    """A lock that is free shows it at once. But another machine's locks may not reach this one, so then age decides."""
    if scratch.name in _in_use or scratch.is_symlink() or (scratch / REPLACED).exists():
        return False
    if (scratch / _OWNER).is_file():
        with (scratch / _OWNER).open("r+b") as owner:
            lock = try_lock(owner)
            if lock is Lock.BUSY:
                return False
            if lock is Lock.HELD and owner.read() == socket.gethostname().encode():
                return True
    last_change = max(path.lstat().st_mtime for path in (scratch, *scratch.rglob("*")))
    return time.time() - last_change > _ABANDONED_SECONDS


def _clear_abandoned(folder: Path) -> None:
    for scratch in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if _NAME.fullmatch(scratch.name) and scratch.is_dir() and _is_abandoned(scratch):
                shutil.rmtree(scratch)


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """Yields an empty folder inside `folder`, and removes it afterwards."""
    _clear_abandoned(folder)
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder, ignore_cleanup_errors=True) as made:
        scratch = folder / Path(made).name
        _in_use.add(scratch.name)
        try:
            with (scratch / _OWNER).open("wb", buffering=0) as owner:
                while try_lock(owner) is Lock.BUSY:  # Another process is just looking at it.
                    time.sleep(0.01)
                owner.write(socket.gethostname().encode())
                (scratch / f"{_PREFIX}files").mkdir()
                yield scratch / f"{_PREFIX}files"
        finally:
            _in_use.discard(scratch.name)


def final_place(path: PathLike) -> Path:
    """Where a file in a scratch folder is meant to end up."""
    return Path(*(part for part in Path(path).parts if not part.startswith(_PREFIX)))
