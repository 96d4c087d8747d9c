"""The statistics of a sweep on disk: one append-only sinter CSV for each job.

A line counts once its line feed is written. So a kill at any moment leaves at most an unfinished
last line, which readers skip and the job's next run cuts off.
"""

import csv
import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import sinter

from demfit.support.errors import DemfitWarning, InputError, first_lines
from demfit.support.locks import Lock, one_at_a_time, try_lock
from demfit.support.writing import not_ours


def _path(out: Path, job: int) -> Path:
    path = out / "jobs" / f"job-{job:04d}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _lock_path(out: Path, name: str) -> Path:
    """Not in jobs/, all of whose files are for sinter to read."""
    (out / ".locks").mkdir(parents=True, exist_ok=True)
    return out / ".locks" / name


def announce(out: Path, job: int) -> None:
    """Makes a job's file from this machine. NFS can take a minute to list a file that another machine has made."""
    _path(out, job).open("ab").close()


def merging(out: Path) -> AbstractContextManager[None]:
    """Jobs that end at once merge in turn, so that the last one has the shots of all."""
    return one_at_a_time(_lock_path(out, "merge"), keep_file=True)


def _whole_lines(path: Path) -> bytes:
    """Over NFS, the part of the last line that has not yet arrived can read as zero bytes."""
    data = path.read_bytes()
    whole = data[: data.rfind(b"\n") + 1]
    last_start = whole.rfind(b"\n", 0, -1) + 1
    return whole[:last_start] if b"\0" in whole[last_start:] else whole


def read_stats(out: Path) -> dict[str, sinter.TaskStats]:
    """The totals of all jobs, by task."""
    totals: dict[str, sinter.TaskStats] = {}
    for path in sorted((out / "jobs").glob("*.csv")):
        try:
            text = _whole_lines(path).decode()
            rows = sinter.read_stats_from_csv_files(io.StringIO(text)) if text else []
        except (ValueError, TypeError, AssertionError, csv.Error) as error:
            raise InputError(f"{path}: not a sinter CSV ({first_lines(error)}). Mend it, or move it away.") from None
        for row in rows:
            if row.strong_id in totals:
                totals[row.strong_id] += row
            else:
                totals[row.strong_id] = row
    return totals


@contextmanager
def appending(out: Path, job: int) -> Iterator[Callable[[sinter.TaskStats], None]]:
    """Yields a function that records statistics. Only one process can hold a job's file."""
    path = _path(out, job)
    with _lock_path(out, path.stem).open("ab") as lock_file, path.open("ab") as stream:
        lock = try_lock(lock_file)
        if lock is Lock.BUSY:
            raise InputError(f"{path}: job {job} is already running. Wait for it, or stop it.")
        if lock is Lock.UNSUPPORTED:
            message = f"{out} has no file locks, so take care that job {job} does not run twice at once."
            warnings.warn(message, DemfitWarning, stacklevel=1)

        def write(line: str) -> None:
            stream.write(f"{line}\n".encode())
            stream.flush()
            os.fsync(stream.fileno())

        finished_bytes = len(_whole_lines(path))
        if not finished_bytes and not sinter.CSV_HEADER.encode().startswith(path.read_bytes()):
            raise not_ours(path)
        stream.truncate(finished_bytes)
        if finished_bytes == 0:
            write(sinter.CSV_HEADER)
        yield lambda stats: write(stats.to_csv_line())
