"""The options of `demfit calibrate`."""

from typing import Annotated

from typer import Option

from demfit.cli import options as shared


def calibrate(
    folders: shared.Folders,
    out: shared.OutFolder,
    reject: Annotated[
        str | None,
        Option(
            metavar="none|auxiliary|data|both",
            help="Whose leakage flags the runs were rejected on.  [default: as sample.json or the shots show]",
        ),
    ] = None,
    seed: Annotated[int, Option(help="Fixes the simulations of the calibrated device.")] = 0,
    report: shared.Report = True,
) -> None:
    """Fit every gate and leak of a device to its experiments."""
    from demfit.jobs.calibrate import run_calibrate

    print(*run_calibrate(folders, out, reject=reject, seed=seed, report=report)[1], sep="\n")
