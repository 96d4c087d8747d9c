"""The options of `demfit circuit` and `demfit sample`."""

from typing import Annotated, Any

from typer import Option

from demfit.cli import options as shared


@shared.gathered("device", shared.simulated_device)
def write_circuit(out: shared.OutFile, device: Any) -> None:
    """Write a noisy circuit as a .stim file."""
    from demfit.jobs.simulate import run_circuit

    shared.say(run_circuit(device, out), out)


@shared.gathered("device", shared.simulated_device)
def sample(
    out: shared.OutFolder,
    shots: Annotated[int, Option(help="How many shots to write, after any leakage rejection.")],
    device: Any,
) -> None:
    """Write simulated shots, with their circuit."""
    from demfit.jobs.simulate import run_sample

    shared.say(run_sample(device, shots, out))
