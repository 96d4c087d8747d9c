"""The options of `demfit train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from demfit.cli import options as shared


def train(
    folders: shared.Folders,
    out: shared.OutFile,
    decoder: Annotated[str, Option(metavar="best|correlated", help="The decoder to train.")] = "best",
    noise: Annotated[
        Path | None, Option(metavar="FILE", help="Start from a calibration's device.toml, and not from the fit.")
    ] = None,
) -> None:
    """Train a decoder on the logical outcomes of experiments. The same command resumes after a kill."""
    from demfit.jobs import train as job

    trained = job.train(folders, decoder=decoder, noise=noise, out=out)
    print(*trained.lines, f"Wrote the decoder to {out}", sep="\n")
