"""Running a sweep's jobs on Slurm, through submitit."""

import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

from demfit.support.errors import InputError
from demfit.support.machine import changed_environment
from demfit.support.progress import progress
from demfit.sweeps import ledger
from demfit.sweeps.executors import MAX_FRUITLESS_RUNS, Job, innermost_cause
from demfit.sweeps.slurm_options import sbatch_options, srun_options, variables_to_unset
from demfit.sweeps.spec import Slurm

_POLL_SECONDS = 2.0
_SQUEUE_TIMEOUT_SECONDS = 60
# A job requeues itself this long before its time limit: enough to read its file and call scontrol.
_REQUEUE_SECONDS = 5
# In effect no limit, since `_ResumingJob` gives up when it makes no progress.
_MAX_REQUEUES = 1_000_000


def _squeue(*options: str) -> list[str] | None:
    """The words that squeue prints, with times in seconds since 1970. None if Slurm does not answer."""
    # Variables such as SQUEUE_STATES and SQUEUE_PARTITION would hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    environment["SLURM_TIME_FORMAT"] = "%s"
    command = ["squeue", "--all", "--array", "--noheader", *options]
    try:
        listing = subprocess.check_output(
            command, env=environment, text=True, stderr=subprocess.DEVNULL, timeout=_SQUEUE_TIMEOUT_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return listing.split()


class _ResumingJob:
    """A job that works until its time is up, and then goes back into the queue.

    On its signal, submitit calls `checkpoint` and requeues what that returns. Slurm can send the signal
    before the time limit, but up to a minute earlier than asked. So the job sends it to itself.
    """

    def __init__(self, job: Job, remaining: int, fruitless_runs: int = 0) -> None:
        self._job = job
        self._remaining = remaining  # The shots that were lacking before this run.
        self._fruitless_runs = fruitless_runs

    def __call__(self) -> None:
        import submitit

        # submitit ignores SIGTERM. After scancel, the job would take its ended workers for killed, and start others.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        environment = submitit.JobEnvironment()
        requeue_signal = signal.Signals[f"SIG{environment.USR_SIG}"]
        seconds = self._seconds_left(environment) - _REQUEUE_SECONDS
        timer = threading.Timer(seconds, signal.pthread_kill, (threading.get_ident(), requeue_signal))
        timer.start()
        try:
            self._job()
        finally:
            timer.cancel()

    def _seconds_left(self, environment: Any) -> float:
        if environment.cluster == "slurm":
            end = _squeue(f"--jobs={environment.job_id}", "--format=%e")
            if end and end[0].isdigit():
                return int(end[0]) - time.time()
        return 60 * self._job.spec.slurm.minutes

    def checkpoint(self) -> Any:
        """The job's next run. The shots so far are in its file already."""
        import submitit

        if "requeue" not in sbatch_options(self._job.spec.slurm):
            raise InputError("it ran out of time, and [slurm] forbids requeueing. Run the sweep again to resume")
        remaining = self._job.remaining(ledger.read_stats(self._job.out))
        fruitless_runs = 0 if remaining < self._remaining else self._fruitless_runs + 1
        if fruitless_runs == MAX_FRUITLESS_RUNS:
            raise InputError(
                f"it ran out of time {fruitless_runs} times in a row without a shot. Raise minutes in [slurm]"
            )
        return submitit.helpers.DelayedSubmission(_ResumingJob(self._job, remaining, fruitless_runs))


def _submit(jobs: list[Job], slurm: Slurm, out: Path, cluster: str) -> dict[int, Any]:
    """Submits one job array, and returns submitit's handles by the job's number."""
    try:
        import submitit
    except ImportError:
        raise InputError("--executor slurm needs submitit. Install demfit with the extra [slurm].") from None
    if cluster == "slurm" and not shutil.which("sbatch"):
        raise InputError("--executor slurm found no sbatch. Run it on a cluster's login node, or use --executor local.")
    requeues: dict[str, Any] = {f"{cluster}_max_num_timeout": _MAX_REQUEUES}
    executor = submitit.AutoExecutor(out / "slurm", cluster=cluster, **requeues)
    executor.update_parameters(
        name="demfit",
        timeout_min=slurm.minutes,
        cpus_per_task=slurm.cpus,
        slurm_srun_args=srun_options(slurm),
        slurm_signal_delay_s=0,  # See _ResumingJob.
        slurm_setup=slurm.setup,
        slurm_array_parallelism=slurm.array_parallelism,
        slurm_additional_parameters=sbatch_options(slurm),
    )
    given = {"slurm_partition": slurm.partition, "slurm_account": slurm.account, "mem_gb": slurm.memory_gb}
    executor.update_parameters(**{name: value for name, value in given.items() if value is not None})
    for job in jobs:
        ledger.announce(out, job.number)
    stats = ledger.read_stats(out)
    try:
        with changed_environment(dict.fromkeys(variables_to_unset(slurm))):
            handles = executor.submit_array([_ResumingJob(job, job.remaining(stats)) for job in jobs])
    except submitit.core.utils.FailedJobError as error:
        cause = innermost_cause(error)
        cure = "Check the spec's [slurm] table."
        if "array" in cause.lower():
            cure = f"Its {len(jobs):,} jobs may be more than the cluster's MaxArraySize. Lower `jobs` in the spec."
        raise InputError(f"Slurm refused the job array ({cause}). {cure}") from None
    return {job.number: handle for job, handle in zip(jobs, handles)}


def _wait(handles: list[Any], cluster: str) -> None:
    """Returns when every job has left the queue."""
    with progress("Slurm jobs", len(handles)) as advance:
        while handles:
            time.sleep(_POLL_SECONDS)
            # Without Slurm's accounting, submitit never learns that a killed job has ended. So squeue comes first.
            queued = _squeue("--me", "--format=%i") if cluster == "slurm" else None
            if queued is None:
                unfinished = [handle for handle in handles if not handle.done()]
            else:
                unfinished = [handle for handle in handles if handle.job_id in queued]
            advance(len(handles) - len(unfinished))
            handles = unfinished


def run_on_slurm(jobs: list[Job], slurm: Slurm, out: Path, cluster: str = "slurm") -> dict[int, str]:
    """Submits one job array, waits for it, and returns the cause of each failure by the job's number.

    `cluster="local"` takes submitit's stand-in, which starts the jobs on this machine.
    """
    handles = _submit(jobs, slurm, out, cluster)
    named = sbatch_options(slurm).get("clusters")
    with changed_environment({"SLURM_CLUSTERS": str(named)} if named else {}):  # For squeue and for submitit's sacct.
        _wait(list(handles.values()), cluster)
    stats = ledger.read_stats(out)
    failures = {}
    for job in jobs:
        if not job.remaining(stats):
            continue
        handle = handles[job.number]
        raised = handle.exception() if handle.paths.result_pickle.exists() else None
        cause = innermost_cause(raised) if raised else "it was stopped early"
        separator = "\n" if "\n" in cause else "; "
        failures[job.number] = f"{cause.rstrip('.')}{separator}see {handle.paths.stderr}"
    return failures
