"""The options of `demfit sweep`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from demfit.support.errors import InputError


def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The grid to run.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to, or to resume from.")] = None,
    executor: Annotated[str, Option(metavar="local|slurm", help="Where the jobs run.")] = "local",
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: all cores]")] = None,
    job: Annotated[int | None, Option(help="Run only the job with this number.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the spec and show its size.")] = False,
) -> None:
    """Sweep the logical error rate, or the recovery of probabilities, over a grid of settings."""
    from demfit.jobs import sweep as sweeps

    if dry_run:
        print(*sweeps.dry_run(spec, out, job), sep="\n")
        return
    if out is None:
        raise InputError("A sweep needs a folder for its results. Pass --out DIR.")
    result, size = sweeps.run_sweep(spec, out, executor=executor, workers=workers, only=job)
    print(size, result, f"Wrote stats.csv{', the tables and report.html' if result.tables else ''} to {out}", sep="\n")
    for number, cause in result.failures.items():
        again = shlex.join(
            ["demfit", "sweep", str(spec), "--executor", executor, "--job", str(number), "--out", str(out)]
        )
        print(f"Job {number} failed: {cause}\n  To run it alone: {again}")
    if result.failures:
        raise typer.Exit(1)
