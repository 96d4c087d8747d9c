"""The options of `demfit calibrate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from demfit.cli import options as shared


@shared.gathered("files", shared.named_files, without=["num_detectors", "dem"])
def calibrate(
    out: shared.OutFolder,
    files: Any,
    folders: shared.Folders = None,
    reject: Annotated[
        str | None,
        Option(
            metavar="none|auxiliary|data|both",
            help="Whose leakage flags the runs were rejected on.  [default: as sample.json or the shots show]",
        ),
    ] = None,
    against: Annotated[
        Path | None,
        Option(metavar="CALIBRATION|CIRCUIT", help="Say what has changed since this calibration, or from this noise."),
    ] = None,
    seed: Annotated[int, Option(help="Fixes the simulations of the calibrated device.")] = 0,
    report: shared.Report = True,
) -> None:
    """Fit every gate and leak of a device to its experiments."""
    from demfit.jobs.calibrate import run_calibrate

    with shared.experiments(folders, files) as experiments:
        shared.say(run_calibrate(experiments, out, reject=reject, seed=seed, report=report, against=against)[1])
