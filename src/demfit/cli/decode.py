"""The options of `demfit decode`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from demfit.cli import options as shared
from demfit.decoding import registry


@shared.gathered("files", shared.named_files, without=["rounds", "num_detectors"])
def decode(
    context: Context,
    out: shared.OutFile,
    files: Any,
    folder: shared.Folder = None,
    decoder: Annotated[str, Option(metavar="NAME", help=registry.describe_all())] = registry.DEFAULT_DECODER,
    trained: Annotated[Path | None, Option(metavar="FILE", help="Use this decoder from `demfit train`.")] = None,
    gamma: Annotated[float | None, Option(help="Use the paper's update with this strength, from 0 to 1.")] = None,
    iterate: Annotated[bool, Option("--iterate", help="For paper: update until nothing changes.")] = False,
    leaks: Annotated[
        str | None,
        Option(metavar="NOISE", help="For flags: a preset or noise file, such as device.toml, with the leak model."),
    ] = None,
    no_flags: Annotated[bool, Option("--no-flags", help="Leave the folder's leakage flags unread.")] = False,
    export_model: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the model that gives this decoder in PyMatching itself.")
    ] = None,
    out_format: Annotated[
        str | None, Option(metavar="F", help="The format of --out.  [default: its extension, or else --format]")
    ] = None,
    probabilities: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="For best: also write each prediction's probability of being wrong, one a line, or as .npy.",
        ),
    ] = None,
) -> None:
    """Predict each shot's observable flips."""
    from demfit.jobs.decode import DecoderSettings, Outputs, run_decode

    source = context.get_parameter_source("decoder")
    is_default = source is not None and source.name == "DEFAULT"
    settings = DecoderSettings(None if is_default else decoder, gamma, iterate, trained, leaks, no_flags)
    lines = run_decode(folder, files, settings, Outputs(out, out_format, export_model, probabilities))
    shared.say(lines, out, export_model, probabilities)
