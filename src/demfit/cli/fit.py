"""The options of `demfit fit` and `demfit count`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from demfit.cli import options as shared


@shared.gathered("files", shared.named_files, without=["rounds", "flags"])
def fit(
    out: shared.OutFolder,
    files: Any,
    folder: shared.Folder = None,
    method: shared.Method = "regularized",
    pool: shared.Pool = "cycles",
    signatures: shared.Signatures = "template",
    counts: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="Files from `demfit count`, in place of shots.")
    ] = None,
    drift_block: shared.DriftBlock = None,
    remove_drift: shared.RemoveDrift = False,
    keep_hyperedges: Annotated[
        bool, Option("--keep-hyperedges", help="Keep new signatures that matching can't use.")
    ] = False,
    report: shared.Report = True,
) -> None:
    """Fit an error model to shots."""
    from demfit.jobs.fit import FitSettings, run_fit

    settings = FitSettings(method, pool, signatures, drift_block, remove_drift)
    shared.say(run_fit(folder, files, counts or [], settings, out, report=report, keep_hyperedges=keep_hyperedges))


@shared.gathered("files", shared.named_files, without=["rounds", "obs", "num_detectors", "flags"])
def count(
    out: shared.OutFile,
    files: Any,
    folder: shared.Folder = None,
    signatures: Annotated[str, Option(metavar="template|pairs|correlated", help="What to count for.")] = "template",
    counts: Annotated[list[Path] | None, Option(metavar="FILE...", help="Earlier counts, to merge.")] = None,
) -> None:
    """Reduce shots to a small file of counts, to merge and fit later."""
    from demfit.jobs.fit import run_count

    shared.say(run_count(folder, files, counts or [], signatures, out), out)
