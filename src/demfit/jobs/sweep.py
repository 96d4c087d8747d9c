"""`demfit sweep`."""

import warnings
from pathlib import Path

import msgspec
import sinter

from demfit.jobs import results
from demfit.jobs.outcome import Outcome
from demfit.report import sweep_plots
from demfit.support.errors import DemfitWarning, InputError, check_choice
from demfit.support.kernels import thread_count
from demfit.support.writing import staged_folder, write_csv, write_json
from demfit.sweeps import ledger
from demfit.sweeps.executors import Job, run_locally
from demfit.sweeps.identity import set_apart
from demfit.sweeps.points import Points
from demfit.sweeps.slurm import run_on_slurm
from demfit.sweeps.spec import load_spec, make_tasks

_DERIVED = ("points.csv", "per_cycle.csv", "curves.png", "heatmap.png")


def _write_tables_and_plots(points: Points, folder: Path) -> None:
    write_csv(folder / "points.csv", points.columns())
    if "rounds" in points.axes:
        write_csv(folder / "per_cycle.csv", points.per_cycle())
    sweep_plots.curves(points).savefig(folder / "curves.png", dpi=130)
    heat_maps = sweep_plots.heat_maps(points)
    if heat_maps:
        heat_maps.savefig(folder / "heatmap.png", dpi=130)


def _merge(out: Path, tasks: list[sinter.Task]) -> None:
    """stats.csv keeps every task ever run here. The tables and plots show the spec's tasks."""
    stats = ledger.read_stats(out)
    points = Points.of([stats[task.strong_id()] for task in tasks if task.strong_id() in stats])
    lines = [sinter.CSV_HEADER, *(row.to_csv_line() for row in stats.values())]
    with staged_folder(out, replaces=_DERIVED) as stage:
        (stage / "stats.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        if points.rows:
            _write_tables_and_plots(points, stage)


def _warn_of_rows_set_apart(rows: list[sinter.TaskStats], out: Path) -> None:
    if rows:
        warnings.warn(
            f"{sum(row.shots for row in rows):,} earlier shots in {out} are set apart. They have the settings of "
            f"{len(rows):,} of these tasks, but another simulation: a circuit or noise file has changed, or an older "
            "demfit simulated that circuit differently. They stay in jobs/ and stats.csv under their own strong_id, "
            "and are not added to the new shots, tables or plots.",
            DemfitWarning,
            stacklevel=1,
        )


def run_sweep(
    path: Path, out: Path | None, *, executor: str, workers: int | None, only: int | None, dry_run: bool
) -> Outcome:
    """Runs the jobs that still lack shots, or `only` one of them. It has failed if any job did."""
    check_choice("executor", executor, ("local", "slurm"))
    spec = load_spec(path)
    tasks = make_tasks(spec, path)
    num_jobs = min(spec.jobs, len(tasks))
    size = f"{len(tasks):,} tasks in {num_jobs} jobs, up to {len(tasks) * spec.max_shots:,} shots."
    if only is not None and not 0 <= only < num_jobs:
        raise InputError(f"--job must be from 0 to {num_jobs - 1} for {path}, but is {only}.")
    if out is None:
        if dry_run:
            return Outcome([size])
        raise InputError("A sweep needs a folder for its results. Pass --out DIR.")

    if executor == "slurm":
        workers = spec.slurm.cpus
    elif workers is None:
        workers = thread_count()
    stats = ledger.read_stats(out)
    _warn_of_rows_set_apart(set_apart(stats.values(), tasks), out)
    numbers = range(num_jobs) if only is None else [only]
    jobs = [Job(number, tasks[number::num_jobs], spec, out.resolve(), workers) for number in numbers]
    jobs = [job for job in jobs if job.remaining(stats)]
    if dry_run:
        remaining = sum(job.remaining(stats) for job in jobs)
        return Outcome([size, f"Up to {remaining:,} shots remain, in {len(jobs)} jobs."])

    with staged_folder(out) as stage:
        write_json(stage / "sweep.json", results.provenance("sweep", msgspec.to_builtins(spec), [path]))
    on_slurm = executor == "slurm" and len(jobs) > 0
    failures = run_on_slurm(jobs, spec.slurm, out.resolve()) if on_slurm else run_locally(jobs)
    _merge(out, tasks)

    lines = [size, f"Wrote stats.csv, with its tables and plots, to {out}"]
    for number, cause in failures.items():
        lines.append(f"Job {number} failed: {cause}")
        lines.append(f"  To run it alone: demfit sweep {path} --executor {executor} --job {number} --out {out}")
    return Outcome(lines, failed=bool(failures))
