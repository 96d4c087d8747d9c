"""The options of `demfit validate`."""

from typing import Annotated

import typer
from typer import Option

from demfit.cli import options as shared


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
    report: shared.Report = True,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if the verdict is FAIL.")] = False,
) -> None:
    """Simulate, infer, and compare with the truth."""
    from demfit.jobs.validate import run_validate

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
    outcome = run_validate(device, shots, out, method=method, pool=pool, signatures=signatures, report=report)
    print(*outcome.lines, sep="\n")
    if strict and outcome.failed:
        raise typer.Exit(1)
