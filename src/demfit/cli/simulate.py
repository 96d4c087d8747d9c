"""The options of `demfit circuit` and `demfit sample`."""

from typing import Annotated

from typer import Option

from demfit.cli import options as shared


def write_circuit(
    out: shared.OutFile,
    circuit: shared.CircuitName = "surface17",
    distance: shared.Distance = None,
    rounds: shared.Rounds = None,
    basis: shared.Basis = None,
    state: shared.State = None,
    reset: shared.Reset = False,
    noise: shared.Noise = None,
    overrides: shared.Set = None,
    seed: shared.Seed = 0,
) -> None:
    """Write a noisy circuit as a .stim file."""
    from demfit.jobs.simulate import run_circuit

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
    lines = run_circuit(device, out)
    print(*lines, sep="\n")


def sample(
    out: shared.OutFolder,
    shots: Annotated[int, Option(help="How many shots to write, after any leakage rejection.")],
    circuit: shared.CircuitName = "surface17",
    distance: shared.Distance = None,
    rounds: shared.Rounds = None,
    basis: shared.Basis = None,
    state: shared.State = None,
    reset: shared.Reset = False,
    noise: shared.Noise = None,
    overrides: shared.Set = None,
    seed: shared.Seed = 0,
) -> None:
    """Write simulated shots, with their circuit."""
    from demfit.jobs.simulate import run_sample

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
    lines = run_sample(device, shots, out)
    print(*lines, sep="\n")
