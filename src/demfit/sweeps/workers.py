"""sinter's worker processes: where they run, and noticing when one is gone."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import sinter

from demfit.support.environment import changed_environment
from demfit.sweeps.metadata import TaskKind
from demfit.sweeps.recovery_sampler import RecoverySampler
from demfit.sweeps.samplers import PairedSampler, SinterSampler
from demfit.sweeps.spec import Spec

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

    def check(self, *_signal_arguments: object) -> None:
        alive = len(set(multiprocessing.active_children()) - self._others)
        still_starting = alive > self._most_alive
        self._most_alive = max(alive, self._most_alive)
        if still_starting or alive >= self._expected:
            self._failed_checks = 0
            return
        self._failed_checks += 1
        if self._failed_checks == _CHECKS_UNTIL_LOST:
            raise WorkerLost


@contextmanager
def _watching(workers: int) -> Iterator[None]:
    """Raises `WorkerLost` inside the block when a worker is gone.

    sinter waits for its workers' messages with no time limit, and only a signal interrupts that wait.
    """
    if threading.current_thread() is not threading.main_thread():  # Python handles signals there alone.
        yield
        return
    earlier_handler = signal.signal(signal.SIGALRM, _Headcount(workers).check)
    earlier_timer = signal.setitimer(signal.ITIMER_REAL, _CHECK_SECONDS, _CHECK_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *earlier_timer)
        signal.signal(signal.SIGALRM, earlier_handler)


def collect(
    tasks: list[sinter.Task],
    spec: Spec,
    *,
    existing: dict[str, sinter.TaskStats],
    workers: int,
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
        custom_decoders={task.decoder: SAMPLERS[spec.kind]() for task in tasks},
        # With no CPUs to choose from, sinter pins no worker. Each inherits the CPUs of this process,
        # and the system spreads the workers of all jobs over them.
        allowed_cpu_affinity_ids=[],
    )
    with changed_environment(_ONE_THREAD), closing(updates), _watching(workers):
        for update in updates:
            for stats in update.new_stats:
                record(stats)
