"""`demfit sweep`."""

from pathlib import Path

import msgspec
import sinter

from demfit.jobs import results
from demfit.report import sweep_plots
from demfit.support.errors import InputError, check_choice
from demfit.support.kernels import thread_count
from demfit.support.writing import staged_folder, write_csv, write_json
from demfit.sweeps import ledger
from demfit.sweeps.executors import Job, run_locally
from demfit.sweeps.points import Points
from demfit.sweeps.slurm import run_on_slurm
from demfit.sweeps.spec import load_spec, make_tasks

_DERIVED = ("points.csv", "per_cycle.csv", "curves.png", "heatmap.png")


def _merge(out: Path, tasks: list[sinter.Task]) -> None:
    """stats.csv keeps every task ever run here. The tables and plots show the spec's tasks."""
    stats = ledger.read_stats(out)
    points = Points.of([stats[task.strong_id()] for task in tasks if task.strong_id() in stats])
    with staged_folder(out, replaces=_DERIVED) as stage:
        lines = [sinter.CSV_HEADER, *(row.to_csv_line() for row in stats.values())]
        (stage / "stats.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        if points.rows:
            keys = dict.fromkeys(key for row in points.rows for key in row)
            write_csv(stage / "points.csv", {key: [row.get(key, "") for row in points.rows] for key in keys})
            if "rounds" in points.axes:
                write_csv(stage / "per_cycle.csv", points.per_cycle())
            sweep_plots.curves(points).savefig(stage / "curves.png", dpi=130)
            if figure := sweep_plots.heat_maps(points):
                figure.savefig(stage / "heatmap.png", dpi=130)


def run_sweep(
    path: Path, out: Path | None, *, executor: str, workers: int | None, only: int | None, dry_run: bool
) -> tuple[list[str], bool]:
    """(The lines to print, whether every job succeeded)."""
    check_choice("executor", executor, ("local", "slurm"))
    spec = load_spec(path)
    tasks = make_tasks(spec, path)
    count = min(spec.jobs, len(tasks))
    size = f"{len(tasks):,} tasks in {count} jobs, up to {len(tasks) * spec.max_shots:,} shots."
    if only is not None and not 0 <= only < count:
        raise InputError(f"--job must be from 0 to {count - 1} for {path}, but is {only}.")
    if out is None:
        if dry_run:
            return [size], True
        raise InputError("A sweep needs a folder for its results. Pass --out DIR.")
    workers = spec.slurm.cpus if executor == "slurm" else workers or thread_count()
    stats = ledger.read_stats(out)
    jobs = [Job(k, tasks[k::count], spec, out.resolve(), workers) for k in range(count) if only in (None, k)]
    jobs = [job for job in jobs if job.remaining(stats)]
    if dry_run:
        return [size, f"Up to {sum(job.remaining(stats) for job in jobs):,} shots remain, in {len(jobs)} jobs."], True
    with staged_folder(out) as stage:
        write_json(stage / "sweep.json", results.provenance("sweep", msgspec.to_builtins(spec), [path]))
    failures = run_on_slurm(jobs, spec.slurm, out.resolve()) if executor == "slurm" and jobs else run_locally(jobs)
    _merge(out, tasks)
    lines = [size, f"Wrote stats.csv, with its tables and plots, to {out}"]
    for number, cause in failures.items():
        lines.append(f"Job {number} failed: {cause}")
        lines.append(f"  To run it alone: demfit sweep {path} --executor {executor} --job {number} --out {out}")
    return lines, not failures
