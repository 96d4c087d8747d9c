"""The options of `demfit score`."""

from typing import Annotated, Any

from typer import Option

from demfit.cli import options as shared
from demfit.decoding import registry


@shared.gathered("files", shared.named_files, without=["num_detectors"])
def score(
    out: shared.OutFolder,
    files: Any,
    folders: shared.Folders = None,
    decoder: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help=f"Repeat it for several. {registry.describe_all()}  "
            "[default: matching, correlated and best; with hyperedges, auto and best]",
        ),
    ] = None,
    gamma: Annotated[
        list[float] | None,
        Option(metavar="G", help="Also score the decoders that take a gamma at this one. Repeat it for several."),
    ] = None,
    train: Annotated[bool, Option("--train", help="Also score correlated and best after training.")] = False,
    halves: Annotated[str, Option(metavar="both|odd", help="The shots to score. odd takes half the time.")] = "both",
    reference: Annotated[
        str | None,
        Option(
            metavar="ROW",
            help="What ratios are relative to.  [default: the best prediction file, or the first decoder]",
        ),
    ] = None,
    report: shared.Report = True,
) -> None:
    """Score decoders on held-out shots of memory experiments."""
    from demfit.jobs.score import ScoreSettings, run_score

    settings = ScoreSettings(decoder or None, gamma or [], train, halves, reference)
    with shared.experiments(folders, files) as experiments:
        shared.say(run_score(experiments, settings, out, report=report)[1])
