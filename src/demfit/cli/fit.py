"""The options of `demfit fit` and `demfit count`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from demfit.cli import options as shared


def fit(
    out: shared.OutFolder,
    circuit: shared.CircuitFile = None,
    dem: shared.Dem = None,
    dets: shared.Dets = None,
    measurements: shared.RawMeasurements = None,
    registers: shared.Registers = None,
    pub: shared.Pub = None,
    sweep: shared.Sweep = None,
    keep: shared.Keep = None,
    file_format: shared.Format = None,
    appended: shared.Appended = False,
    num_detectors: Annotated[int | None, Option(min=1, help="The size of a shot, if there is no template.")] = None,
    method: shared.Method = "regularized",
    pool: shared.Pool = "cycles",
    signatures: shared.Signatures = "template",
    counts: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="Files from `demfit count`, in place of shots.")
    ] = None,
    drift_block: shared.DriftBlock = None,
    remove_drift: shared.RemoveDrift = False,
    obs: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="The observable flips, to learn those of new signatures.")
    ] = None,
    keep_hyperedges: Annotated[
        bool, Option("--keep-hyperedges", help="Keep new signatures that matching can't use.")
    ] = False,
    report: shared.Report = True,
) -> None:
    """Fit an error model to shots."""
    from demfit.jobs.fit import FitSettings, run_fit
    from demfit.report.ahead import page_maker

    inputs = shared.inputs(
        circuit=circuit,
        dem=dem,
        dets=dets,
        measurements=measurements,
        registers=registers,
        pub=pub,
        sweep=sweep,
        keep=keep,
        file_format=file_format,
        appended=appended,
        num_detectors=num_detectors,
    )
    settings = FitSettings(method, pool, signatures, drift_block, remove_drift)
    with page_maker(wanted=report) as maker:
        lines = run_fit(
            inputs, counts or [], settings, out, page_maker=maker, obs=obs or [], keep_hyperedges=keep_hyperedges
        )
    print(*lines, sep="\n")


def count(
    out: shared.OutFile,
    circuit: shared.CircuitFile = None,
    dem: shared.Dem = None,
    dets: shared.Dets = None,
    measurements: shared.RawMeasurements = None,
    registers: shared.Registers = None,
    pub: shared.Pub = None,
    sweep: shared.Sweep = None,
    keep: shared.Keep = None,
    file_format: shared.Format = None,
    appended: shared.Appended = False,
    signatures: Annotated[str, Option(metavar="template|pairs|correlated", help="What to count for.")] = "template",
    counts: Annotated[list[Path] | None, Option(metavar="FILE...", help="Earlier counts, to merge.")] = None,
) -> None:
    """Reduce shots to a small file of counts, to merge and fit later."""
    from demfit.jobs.fit import run_count

    inputs = shared.inputs(
        circuit=circuit,
        dem=dem,
        dets=dets,
        measurements=measurements,
        registers=registers,
        pub=pub,
        sweep=sweep,
        keep=keep,
        file_format=file_format,
        appended=appended,
    )
    lines = run_count(inputs, counts or [], signatures, out)
    print(*lines, sep="\n")
