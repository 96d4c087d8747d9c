"""Running a sweep's jobs, here or on Slurm."""

import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import sinter

from demfit.support.errors import InputError
from demfit.support.progress import progress
from demfit.sweeps import ledger
from demfit.sweeps.plugins import SinterSampler
from demfit.sweeps.spec import Slurm, Spec

_POLL_SECONDS = 2.0


@dataclass(frozen=True)
class Job:
    """Some tasks of a sweep. Calling it collects whatever they still lack."""

    number: int
    tasks: list[sinter.Task]
    spec: Spec
    out: Path
    workers: int

    def remaining(self, stats: dict[str, sinter.TaskStats]) -> int:
        """The most shots that are still to be taken."""
        done = [stats.get(task.strong_id(), sinter.AnonTaskStats()) for task in self.tasks]
        enough = self.spec.max_errors or float("inf")
        return sum(max(self.spec.max_shots - row.shots, 0) for row in done if row.errors < enough)

    def __call__(self) -> None:
        with ledger.appending(self.out, self.number) as record:
            existing = ledger.read_stats(self.out)
            updates = sinter.iter_collect(
                num_workers=self.workers,
                tasks=self.tasks,
                additional_existing_data=existing,
                max_shots=self.spec.max_shots,
                max_errors=self.spec.max_errors,
                custom_decoders={task.decoder: SinterSampler() for task in self.tasks},
            )
            with progress(f"Shots of job {self.number}", self.remaining(existing)) as advance:
                for update in updates:
                    for stats in update.new_stats:
                        record(stats)
                        advance(stats.shots)


def _cause(error: BaseException) -> str:
    """The innermost message of a worker's traceback."""
    lines = [line.strip() for line in f"{error}\n{error.__cause__ or ''}".splitlines() if line.strip()]
    cause = next((line for line in reversed(lines) if "Error: " in line), lines[0] if lines else type(error).__name__)
    return cause.rpartition("InputError: ")[2]


def run_locally(jobs: list[Job]) -> dict[int, str]:
    """Runs the jobs in turn, and returns the cause of each failure."""
    failures = {}
    for job in jobs:
        try:
            job()
        except (RuntimeError, OSError, InputError) as error:
            failures[job.number] = _cause(error)
    return failures


def run_on_slurm(jobs: list[Job], slurm: Slurm, out: Path, cluster: str = "slurm") -> dict[int, str]:
    """Submits one job array, waits for it, and returns the cause of each failure."""
    try:
        import submitit
    except ImportError:
        raise InputError("--executor slurm needs submitit. Install demfit with the extra [slurm].") from None
    if cluster == "slurm" and not shutil.which("sbatch"):
        raise InputError("--executor slurm found no sbatch. Run it on a cluster's login node, or use --executor local.")
    executor = submitit.AutoExecutor(out / "slurm", cluster=cluster)
    optional = {"slurm_partition": slurm.partition, "slurm_account": slurm.account, "mem_gb": slurm.memory_gb}
    executor.update_parameters(
        name="demfit",
        timeout_min=slurm.minutes,
        cpus_per_task=slurm.cpus,
        slurm_setup=slurm.setup,
        slurm_additional_parameters=slurm.sbatch,
        **{key: value for key, value in optional.items() if value is not None},
    )
    try:
        submitted = dict(zip((job.number for job in jobs), executor.submit_array(jobs)))
    except submitit.core.utils.FailedJobError as error:
        raise InputError(f"Slurm refused the job array ({_cause(error)}). Check the spec's [slurm] table.") from None
    waiting = dict(submitted)
    with progress("Slurm jobs", len(jobs)) as advance:
        while waiting:
            time.sleep(_POLL_SECONDS)
            queued = _queued() if cluster == "slurm" else None
            # Without Slurm's accounting, submitit never learns that a killed job has ended.
            ended = [n for n, job in waiting.items() if job.done() or (queued is not None and job.job_id not in queued)]
            advance(len([waiting.pop(number) for number in ended]))
    stats, failures = ledger.read_stats(out), {}
    for job in jobs:
        if job.remaining(stats):
            handle = submitted[job.number]
            raised = handle.exception() if handle.paths.result_pickle.exists() else None
            failures[job.number] = f"{_cause(raised) if raised else 'it was stopped early'}; see {handle.paths.stderr}"
    return failures


def _queued() -> set[str] | None:
    """The user's pending and running jobs, or None if Slurm does not answer."""
    listing = subprocess.run(["squeue", "--me", "--array", "--noheader", "--format=%i"], capture_output=True, text=True)
    return None if listing.returncode else set(listing.stdout.split())
