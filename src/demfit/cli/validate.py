"""The options of `demfit validate`."""

from typing import Annotated

import typer
from typer import Option

from demfit.cli import options as shared
from demfit.support.errors import InputError


def validate(
    out: shared.OutFolder,
    circuit: shared.CircuitName = "surface17",
    distance: shared.Distance = None,
    rounds: shared.Rounds = None,
    basis: shared.Basis = None,
    state: shared.State = None,
    reset: shared.Reset = False,
    noise: shared.Noise = None,
    overrides: shared.Set = None,
    shots: Annotated[int, Option(help="How many shots to fit.")] = 200_000,
    seed: shared.Seed = 0,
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
    if calibrate and (method, pool, signatures, drift_block, remove_drift) != (
        "formula",
        "none",
        "template",
        None,
        False,
    ):
        raise InputError(
            "--method, --pool, --signatures, --drift-block and --remove-drift are for the formula. "
            "Drop them, or drop --calibrate."
        )
    device = shared.simulated_device(
        circuit=circuit,
        distance=distance,
        rounds=rounds,
        basis=basis,
        state=state,
        reset=reset,
        noise=noise,
        overrides=overrides,
        seed=seed,
    )
    if calibrate:
        from demfit.jobs.calibrate import run_validate_calibration

        outcome = run_validate_calibration(device, shots, out, report=report)
    else:
        from demfit.jobs.fit import FitSettings
        from demfit.jobs.validate import run_validate

        settings = FitSettings(method, pool, signatures, drift_block, remove_drift)
        outcome = run_validate(device, shots, settings, out, report=report)
    print(*outcome.lines, sep="\n")
    if strict and outcome.failed:
        raise typer.Exit(1)
