"""A sweep's jobs, and running them on this machine."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import sinter

from demfit.support.errors import DemfitWarning, InputError
from demfit.support.progress import progress
from demfit.sweeps import ledger
from demfit.sweeps.spec import Spec
from demfit.sweeps.workers import WorkerLost, collect

MAX_FRUITLESS_RUNS = 3
"""A job gives up after this many runs in a row that record nothing. One or two may be bad luck."""

_TASKS_AT_ONCE = 500  # sinter goes through all its tasks at each report, and starting its workers again takes seconds.


@dataclass(frozen=True)
class Job:
    """Some tasks of a sweep. Calling it collects whatever they still lack."""

    number: int
    tasks: list[sinter.Task]
    spec: Spec
    out: Path
    workers: int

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
                    collect(some, self.spec, existing=existing, workers=workers, record=record)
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
    """The last message of a worker's traceback."""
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
