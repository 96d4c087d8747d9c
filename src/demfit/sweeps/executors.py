"""A sweep's jobs, and running them on this machine."""

import multiprocessing
import threading
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import takewhile
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import Empty, SimpleQueue

import sinter

from demfit.support.errors import DemfitWarning, InputError
from demfit.support.machine import changed_environment
from demfit.support.plugins import users_traceback
from demfit.support.progress import progress
from demfit.sweeps import ledger
from demfit.sweeps.recovery_sampler import RecoverySampler
from demfit.sweeps.samplers import PairedSampler, SinterSampler
from demfit.sweeps.spec import Spec, TaskKind

# --- sinter's worker processes: where they run, and noticing when one is gone.


# A worker reports at least this often, so a kill costs at most this much of its work. sinter's own
# 120 s could outlast a short Slurm job, and much less would swell the job files.
_REPORT_SECONDS = 30
_CHECK_SECONDS = 0.5
# Workers are also missing while sinter starts or stops them, which takes milliseconds for each.
_CHECKS_UNTIL_LOST = 6
# There is a worker for each CPU, so further threads would only compete.
_ONE_THREAD = dict.fromkeys(("DEMFIT_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
SAMPLERS = {TaskKind.SINGLE: SinterSampler, TaskKind.PAIRED: PairedSampler, TaskKind.RECOVERY: RecoverySampler}


class WorkerLost(RuntimeError):
    """A worker ended without a word, as when the system kills it for lack of memory."""


class _Headcount:
    """Counts the child processes that were started after it was made."""

    def __init__(self, expected: int) -> None:
        self._expected = expected
        self._others = set(multiprocessing.active_children())
        self._most_alive = 0
        self._failed_checks = 0

    def alive(self) -> set[BaseProcess]:
        return set(multiprocessing.active_children()) - self._others

    def check(self) -> None:
        alive = len(self.alive())
        still_starting = alive > self._most_alive
        self._most_alive = max(alive, self._most_alive)
        if still_starting or alive >= self._expected:
            self._failed_checks = 0
            return
        self._failed_checks += 1
        if self._failed_checks == _CHECKS_UNTIL_LOST:
            raise WorkerLost


def _watched(updates: Generator[sinter.Progress, None, None], workers: int) -> Generator[sinter.TaskStats, None, None]:
    """The statistics in sinter's updates. It raises `WorkerLost` when a worker is gone.

    sinter waits for its workers with no time limit. So it gets a thread, which is left behind if one never answers.
    """
    headcount = _Headcount(workers)
    reports: SimpleQueue[sinter.TaskStats | BaseException | None] = SimpleQueue()
    stop = threading.Event()

    def listen() -> None:
        try:
            with closing(updates):
                for update in takewhile(lambda _: not stop.is_set(), updates):
                    for stats in update.new_stats:
                        reports.put(stats)
            reports.put(None)
        except BaseException as error:
            reports.put(error)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        while True:
            try:
                report = reports.get(timeout=_CHECK_SECONDS)
            except Empty:
                headcount.check()
                continue
            if isinstance(report, BaseException):
                raise report
            if report is None:
                return
            yield report
    finally:
        stop.set()
        for worker in headcount.alive():
            worker.kill()
            worker.join()
        listener.join(_CHECK_SECONDS)


def collect(
    tasks: list[sinter.Task],
    spec: Spec,
    *,
    existing: dict[str, sinter.TaskStats],
    workers: int,
    folder: Path | None,
    record: Callable[[sinter.TaskStats], None],
) -> None:
    """Takes the shots that `existing` lacks, and passes each worker's reports to `record`.

    Raises:
        WorkerLost: A worker was killed. The others have been stopped.
    """
    updates = sinter.iter_collect(
        num_workers=workers,
        tasks=tasks,
        additional_existing_data=existing,
        max_errors=spec.max_errors,
        max_batch_seconds=_REPORT_SECONDS,
        custom_decoders={task.decoder: SAMPLERS[spec.kind](folder=folder) for task in tasks},
        # With no CPUs to choose from, sinter pins no worker. Each inherits the CPUs of this process,
        # and the system spreads the workers of all jobs over them.
        allowed_cpu_affinity_ids=[],
    )
    with changed_environment(_ONE_THREAD), closing(_watched(updates, workers)) as reports:
        for stats in reports:
            record(stats)


# --- A sweep's jobs, and running them on this machine.


MAX_FRUITLESS_RUNS = 3
"""A job gives up after this many runs in a row that record nothing. One or two may be bad luck."""

_TASKS_AT_ONCE = 500  # sinter goes through all its tasks at each report, and starting its workers again takes seconds.


@dataclass(frozen=True)
class Job:
    """Some tasks of a sweep. Calling it collects whatever they still lack. A user's code is found from `folder`."""

    number: int
    tasks: list[sinter.Task]
    spec: Spec
    out: Path
    workers: int
    folder: Path | None = None

    def _lacking(self, task: sinter.Task, stats: dict[str, sinter.TaskStats]) -> int:
        done = stats.get(task.strong_id(), sinter.AnonTaskStats())
        has_enough_errors = self.spec.max_errors is not None and done.errors >= self.spec.max_errors
        return 0 if has_enough_errors else int(max(task.collection_options.max_shots - done.shots, 0))

    def unfinished(self, stats: dict[str, sinter.TaskStats]) -> list[sinter.Task]:
        return [task for task in self.tasks if self._lacking(task, stats)]

    def remaining(self, stats: dict[str, sinter.TaskStats]) -> int:
        """The most shots that are still to be taken."""
        return sum(self._lacking(task, stats) for task in self.tasks)

    def __call__(self) -> None:
        with ledger.appending(self.out, self.number) as append:
            existing = ledger.read_stats(self.out)
            with progress(f"{self.spec.unit.capitalize()} of job {self.number}", self.remaining(existing)) as advance:

                def record(stats: sinter.TaskStats) -> None:
                    append(stats)
                    advance(stats.shots)

                self._collect_despite_kills(existing, record)

    def _collect_despite_kills(
        self, existing: dict[str, sinter.TaskStats], record: Callable[[sinter.TaskStats], None]
    ) -> None:
        """Starts again from the job's file whenever a worker is killed."""
        workers = self.workers
        fruitless_runs = 0
        while True:
            remaining_before = self.remaining(existing)
            tasks = self.unfinished(existing)
            try:
                for start in range(0, len(tasks), _TASKS_AT_ONCE):
                    some = tasks[start : start + _TASKS_AT_ONCE]
                    collect(some, self.spec, existing=existing, workers=workers, folder=self.folder, record=record)
                return
            except WorkerLost:
                existing = ledger.read_stats(self.out)
            if self.remaining(existing) < remaining_before:
                fruitless_runs = 0
            else:
                fruitless_runs += 1
                workers = max(1, workers // 2)  # Fewer workers need less memory.
            if fruitless_runs == MAX_FRUITLESS_RUNS:
                raise InputError(
                    f"a worker was killed {fruitless_runs} times in a row before it reported, perhaps for lack of "
                    "memory. The recorded shots are kept. Give the job more memory, or use fewer workers."
                )
            warnings.warn(
                f"A worker of job {self.number} was killed, perhaps for lack of memory. "
                f"The job goes on from its recorded shots, with {workers} of {self.workers} workers.",
                DemfitWarning,
                stacklevel=1,
            )


def innermost_cause(error: BaseException) -> str:
    """The last message of a worker's traceback. If it is from a user's code, their part of the traceback."""
    if in_users_code := users_traceback(error):
        *frames, blame = in_users_code.splitlines()
        return "\n".join([blame.replace("That was", "an exception was"), *frames])
    lines = [line.strip() for line in f"{error}\n{error.__cause__ or ''}".splitlines() if line.strip()]
    if not lines:
        return type(error).__name__
    messages = [line for line in lines if "Error: " in line]
    cause = messages[-1] if messages else lines[0]
    return cause.rpartition("InputError: ")[2]


def run_locally(jobs: list[Job]) -> dict[int, str]:
    """Runs the jobs in turn, and returns the cause of each failure by the job's number."""
    failures = {}
    for job in jobs:
        try:
            job()
        except (RuntimeError, OSError, InputError) as error:
            failures[job.number] = innermost_cause(error)
    return failures
