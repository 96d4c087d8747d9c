"""The options of `demfit train`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from demfit.cli import options as shared


@shared.gathered("files", shared.named_files, without=["num_detectors", "rounds", "flags"])
def train(
    out: shared.OutFile,
    files: Any,
    folders: shared.Folders = None,
    decoder: Annotated[str, Option(metavar="best|correlated", help="The decoder to train.")] = "best",
    noise: Annotated[
        Path | None, Option(metavar="FILE", help="Start from a calibration's device.toml, and not from the fit.")
    ] = None,
    simulated_shots: Annotated[
        int | None,
        Option(help="Learn first from so many shots of a calibrated device.  [default: only with few or no outcomes]"),
    ] = None,
) -> None:
    """Train a decoder on real or simulated logical outcomes. The same command resumes after a kill."""
    from demfit.jobs import train as job

    with shared.experiments(folders, files) as experiments:
        trained = job.train(experiments, decoder=decoder, noise=noise, out=out, simulated_shots=simulated_shots)
    shared.say([*trained.lines, f"Wrote the decoder to {out}"], out)
