"""`demfit sweep`."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import sinter

from demfit.jobs.results import ResultFolder, provenance
from demfit.support.errors import DemfitWarning, InputError, check_choice, option, plural
from demfit.support.machine import thread_count
from demfit.support.reading import PathLike
from demfit.support.writing import write_csv
from demfit.sweeps import ledger, pairing
from demfit.sweeps.decoding_tables import decoding_tables
from demfit.sweeps.executors import Job, run_locally
from demfit.sweeps.identity import set_apart, why_apart, with_adopted_code
from demfit.sweeps.points import Points
from demfit.sweeps.recovery_tables import recovery_tables
from demfit.sweeps.result import SweepResult, answer, sweep_result
from demfit.sweeps.scatter import design_effect
from demfit.sweeps.slurm import run_on_slurm
from demfit.sweeps.spec import Spec, TaskKind, load_spec, spec_of_dict
from demfit.sweeps.tasks import build_tasks, check_points, make_tasks

_TABLES = {
    "decoding": ("points", "per_cycle", "best_gamma", "overall_gamma", "lambdas", "crossings"),
    "recovery": ("recovery", "classes"),
}
_PLOTS = {"decoding": ("curves", "heatmap", "improvement"), "recovery": ("curves", "heatmap", "bias")}


def _spelt_out(value: Any) -> Any:
    """With infinity as text, which JSON lacks, and which our tables would leave empty."""
    if isinstance(value, dict):
        return {key: _spelt_out(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spelt_out(item) for item in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _write_stats(path: Path, rows: Iterable[sinter.TaskStats]) -> None:
    lines = [sinter.CSV_HEADER, *(row.to_csv_line() for row in rows)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _size(spec: Spec, goals: list[int]) -> str:
    tasks, jobs = len(goals), min(spec.jobs, len(goals))
    return f"{tasks:,} {plural('task', tasks)} in {jobs} {plural('job', jobs)}, up to {sum(goals):,} {spec.unit}."


def _merge(whole: Job, folder: ResultFolder, record: dict[str, Any]) -> tuple[list[str], dict[str, Points]]:
    """(The answer, the tables). stats.csv keeps every task ever run here. All else shows the spec's tasks."""
    spec = whole.spec
    stats = ledger.read_stats(whole.out)
    ours = [stats[task.strong_id()] for task in whole.tasks if task.strong_id() in stats]
    tables = recovery_tables(ours, spec.grid) if spec.kind is TaskKind.RECOVERY else decoding_tables(ours, spec.grid)
    lines = answer(tables)
    if scattered := [effect for effect in map(design_effect, ours) if effect > 1]:
        warnings.warn(
            f"At {len(scattered):,} of {len(ours):,} tasks the source's shots are not independent, as under a drift of "
            f"its own. The intervals allow for that, and are up to {max(scattered) ** 0.5:.1f} times wider. Those of "
            "`sinter plot` don't.",
            DemfitWarning,
            stacklevel=1,
        )
    if unfinished := whole.unfinished(stats):
        lines.insert(0, f"{len(unfinished):,} of {len(whole.tasks):,} tasks are not finished. So far:")

    def page(stage: Path) -> str:
        from demfit.sweeps.page import page, plot_files

        for name, figure in plot_files(tables).items():
            figure.savefig(stage / name, dpi=130)
        size = f"{len(ours):,} tasks have {sum(row.shots for row in ours):,} {spec.unit}."
        specs = [Path(entry["path"]).stem for entry in record["inputs"]]
        return page(folder.run_name(*specs), tables, lines, size, record)

    with folder.writing(record) as stage:
        _write_stats(stage / "stats.csv", stats.values())
        if spec.kind is TaskKind.PAIRED:
            _write_stats(stage / "stats_by_decoder.csv", (row for task in ours for row in pairing.by_decoder(task)))
        for name, table in tables.items():
            write_csv(stage / f"{name}.csv", _spelt_out(table.columns()))
        if tables:
            folder.add_page(stage, partial(page, stage))
    return lines, tables


def _jobs_to_run(whole: Job, only: int | None) -> list[Job]:
    """The jobs that still lack shots. It warns of recorded shots that no longer count."""
    spec = whole.spec
    stats = ledger.read_stats(whole.out)
    if rows := set_apart(stats.values(), whole.tasks):
        warnings.warn(
            f"{sum(row.shots for row in rows):,} earlier {spec.unit} in {whole.out} are set apart. They have the "
            f"settings of {len(rows):,} of these tasks, but not their meaning: {why_apart(rows, whole.tasks)}, and "
            "are not added to the new shots, tables or plots. `sinter plot` of stats.csv would show them.",
            DemfitWarning,
            stacklevel=1,
        )
    num_jobs = min(spec.jobs, len(whole.tasks))
    numbers = range(num_jobs) if only is None else [only]
    jobs = [
        replace(whole, number=number, tasks=whole.tasks[number::num_jobs], out=whole.out.resolve())
        for number in numbers
    ]
    return [job for job in jobs if job.remaining(stats)]


def _check_job(only: int | None, spec: Spec, tasks: int, path: Path) -> None:
    num_jobs = min(spec.jobs, tasks)
    if only is not None and not 0 <= only < num_jobs:
        raise InputError(f"{option('job')} must be from 0 to {num_jobs - 1} for {path}, but is {only}.")


def dry_run(path: Path, out: Path | None, only: int | None) -> list[str]:
    """Checks a spec, and says how much of it remains to be done in `out`."""
    spec = load_spec(path)
    planned = check_points(spec, path)
    _check_job(only, spec, len(planned), path)
    goals = [task.goal for task in planned]
    if out is None:
        return [_size(spec, goals)]
    num_jobs = min(spec.jobs, len(goals))
    if stats := ledger.read_stats(out):
        tasks = with_adopted_code(build_tasks(planned), stats, out, write=False)
        remaining = [job.remaining(stats) for job in _jobs_to_run(Job(0, tasks, spec, out, 1), only)]
    else:
        remaining = [sum(goals[number::num_jobs]) for number in range(num_jobs) if only in (None, number)]
    return [
        _size(spec, goals),
        f"Up to {sum(remaining):,} {spec.unit} remain, in {len(remaining)} {plural('job', len(remaining))}.",
    ]


def run_sweep(
    given: Path | Mapping[str, Any], out: Path, *, executor: str, workers: int | None, only: int | None
) -> tuple[SweepResult, str]:
    """Runs the jobs that still lack shots, or `only` one of them. Returns the result, and a sentence on the size."""
    check_choice("executor", executor, ("local", "slurm"))
    if workers is not None and workers < 1:
        raise InputError(f"{option('workers')} must be at least 1, but is {workers}.")
    path = given if isinstance(given, Path) else Path("the spec")  # A dict's files are in the working directory.
    spec, objects = (load_spec(path), {}) if isinstance(given, Path) else spec_of_dict(given, path)
    if executor == "slurm" and workers is not None:
        text = f"{option('workers', workers)} has no effect on Slurm: set cpus in the spec's [slurm] table."
        warnings.warn(text, DemfitWarning, stacklevel=1)
    tasks = with_adopted_code(make_tasks(spec, path, objects), ledger.read_stats(out), out, write=True)
    _check_job(only, spec, len(tasks), path)
    whole = Job(
        0,
        tasks,
        spec,
        out,
        spec.slurm.cpus if executor == "slurm" else workers or thread_count(),
        path.parent.resolve(),
    )
    jobs = _jobs_to_run(whole, only)

    names = [f"{name}.csv" for name in ("stats", *_TABLES[spec.measure])] + [f"{n}.png" for n in _PLOTS[spec.measure]]
    folder = ResultFolder(out, "sweep", names, report=True)
    record = provenance("sweep", _spelt_out(msgspec.to_builtins(spec)), [path])
    if not (out / "sweep.json").exists():  # So that a sweep which is killed still tells what it was.
        with folder.writing(record):
            pass
    on_slurm = executor == "slurm" and len(jobs) > 0
    failures = run_on_slurm(jobs, spec.slurm, out.resolve()) if on_slurm else run_locally(jobs)
    with ledger.merging(out):
        lines, tables = _merge(whole, folder, record)
    result = sweep_result(lines, tables, failures)
    return result, _size(spec, [task.collection_options.max_shots for task in tasks])


def sweep(
    spec: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    executor: str = "local",
    workers: int | None = None,
    job: int | None = None,
) -> SweepResult:
    """Runs a sweep, or resumes it, as `demfit sweep` does.

    The workers are new processes that import your script. So call it under `if __name__ == "__main__":`.

    Args:
        spec: The path of its TOML file, or a dict with the same keys. In a dict, functions, classes and stim circuits
            may stand in the place of their names.
        out: The folder to write to, or to resume from.
        executor: "local" or "slurm".
        workers: The number of local processes. By default there is one for each core.
        job: Run only the job with this number.

    Returns:
        The answer and the tables. A job that failed also brings a warning.
    """
    result, _ = run_sweep(
        spec if isinstance(spec, Mapping) else Path(spec), Path(out), executor=executor, workers=workers, only=job
    )
    for number, cause in result.failures.items():
        warnings.warn(f"Job {number} failed: {cause}", DemfitWarning, stacklevel=2)
    return result
