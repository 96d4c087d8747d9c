"""The statistics of a sweep on disk: one append-only sinter CSV for each job.

A line counts once its line feed is written. So a kill at any moment leaves at most an unfinished
last line, which readers skip and the job's next run cuts off.
"""

import csv
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import sinter

from demfit.support.errors import InputError, first_lines
from demfit.support.writing import not_ours


def _whole_lines(path: Path) -> bytes:
    data = path.read_bytes()
    return data[: data.rfind(b"\n") + 1]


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
    import fcntl

    path = out / "jobs" / f"job-{job:04d}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: job {job} is already running. Wait for it, or stop it.") from None
        except OSError:
            pass  # Some cluster file systems have no locks.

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
