"""Locks between processes, which end with their process, on Windows and on network file systems too.

A lock is a file of its own that is open for writing, and that nobody reads. NFS grants no exclusive lock on a folder,
and on Windows and SMB a lock on a data file would shut its readers out. Where the file system has no locks, the work
goes on without: a lock that is only a file's presence would outlive a killed node, and its sweep could never resume.
"""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from pathlib import Path
from typing import IO, Any

_RETRY_SECONDS = 0.05
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)


class Lock(Enum):
    """What came of asking for a lock."""

    HELD = auto()
    BUSY = auto()
    UNSUPPORTED = auto()


def _ask_system(descriptor: int) -> None:
    try:
        import fcntl
    except ImportError:
        import msvcrt

        windows: Any = msvcrt
        os.lseek(descriptor, 0, os.SEEK_SET)
        windows.locking(descriptor, windows.LK_NBLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def try_lock(stream: IO[bytes]) -> Lock:
    """Locks an open file until it is closed. It does not wait."""
    try:
        _ask_system(stream.fileno())
    except ImportError:
        return Lock.UNSUPPORTED
    except OSError as error:
        return Lock.BUSY if error.errno in _HELD_BY_ANOTHER else Lock.UNSUPPORTED
    return Lock.HELD


def _is_still_at(stream: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except OSError:
        return False


@contextmanager
def one_at_a_time(path: Path, *, keep_file: bool = False) -> Iterator[None]:
    """Waits until no other process is in a block with the same path.

    Among several machines, use `keep_file`: NFS may show a file for some seconds after another has removed it.
    """
    while True:
        with path.open("ab") as stream:
            while (lock := try_lock(stream)) is Lock.BUSY:
                time.sleep(_RETRY_SECONDS)
            if lock is Lock.HELD and not keep_file and not _is_still_at(stream, path):
                continue  # The process before this one has removed it.
            try:
                yield
            finally:
                if not keep_file:
                    _remove(stream, path)
            return


def _remove(stream: IO[bytes], path: Path) -> None:
    """While the lock is still held. Windows removes no file that is open, here or in a process that waits for it."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        stream.close()
        with suppress(OSError):
            path.unlink()
