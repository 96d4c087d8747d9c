"""The options of `demfit validate`."""

from typing import Annotated, Any

import typer
from typer import Option

from demfit.cli import options as shared
from demfit.support.errors import InputError


@shared.gathered("device", shared.simulated_device)
def validate(
    out: shared.OutFolder,
    device: Any,
    shots: Annotated[int, Option(help="How many shots to fit.")] = 200_000,
    method: shared.Method = "formula",
    pool: shared.Pool = "none",
    signatures: shared.Signatures = "template",
    drift_block: shared.DriftBlock = None,
    remove_drift: shared.RemoveDrift = False,
    report: shared.Report = True,
    calibrate: Annotated[bool, Option("--calibrate", help="Validate the calibration, not the formula.")] = False,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if the verdict is FAIL.")] = False,
) -> None:
    """Simulate, infer, and compare with the truth."""
    options = (method, pool, signatures, drift_block, remove_drift)
    if calibrate and options != ("formula", "none", "template", None, False):
        raise InputError(
            "--method, --pool, --signatures, --drift-block and --remove-drift are for the formula. "
            "Drop them, or drop --calibrate."
        )
    if calibrate:
        from demfit.jobs.calibrate import run_validate_calibration

        outcome = run_validate_calibration(device, shots, out, report=report)
    else:
        from demfit.jobs.fit import FitSettings
        from demfit.jobs.validate import run_validate

        outcome = run_validate(device, shots, FitSettings(*options), out, report=report)
    print(*outcome.lines, sep="\n")
    if strict and outcome.failed:
        raise typer.Exit(1)
