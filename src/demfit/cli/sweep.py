"""The options of `demfit sweep`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option


def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The grid to run.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to, or to resume from.")] = None,
    executor: Annotated[str, Option(metavar="local|slurm", help="Where the jobs run.")] = "local",
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: all cores]")] = None,
    job: Annotated[int | None, Option(help="Run only the job with this number.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the spec and show its size.")] = False,
) -> None:
    """Run a grid of decoding experiments through sinter."""
    from demfit.jobs.sweep import run_sweep

    outcome = run_sweep(spec, out, executor=executor, workers=workers, only=job, dry_run=dry_run)
    print(*outcome.lines, sep="\n")
    if outcome.failed:
        raise typer.Exit(1)
