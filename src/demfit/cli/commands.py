"""The commands. Each gathers its options and calls a job, which it imports only then, so that help comes at once."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Context, Option

import demfit
from demfit.cli import options as shared
from demfit.decoding import registry
from demfit.support.errors import InputError
from demfit.support.plugins import from_lab


@shared.gathered("device", shared.simulated_device)
def validate(
    out: shared.OutFolder,
    device: Any,
    shots: Annotated[int, Option(help="How many shots to fit.")] = 200_000,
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
    options = (method, pool, signatures, drift_block, remove_drift)
    if calibrate and options != ("formula", "none", "template", None, False):
        raise InputError(
            "--method, --pool, --signatures, --drift-block and --remove-drift are for the formula. "
            "Drop them, or drop --calibrate."
        )
    if calibrate:
        outcome = from_lab("calibration.job:run_validate_calibration")(device, shots, out, report=report)
    else:
        from demfit.inference.estimators import FitSettings
        from demfit.jobs.validate import run_validate

        outcome = run_validate(device, shots, FitSettings(*options), out, report=report)
    print(*outcome.lines, sep="\n")
    if strict and outcome.failed:
        raise typer.Exit(1)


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
    from demfit.inference.estimators import FitSettings
    from demfit.jobs.fit import run_fit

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


@shared.gathered("files", shared.named_files, without=["num_detectors", "dem"])
def calibrate(
    out: shared.OutFolder,
    files: Any,
    folders: shared.Folders = None,
    reject: Annotated[
        str | None,
        Option(
            metavar="none|auxiliary|data|both",
            help="Whose leakage flags the runs were rejected on.  [default: as sample.json or the shots show]",
        ),
    ] = None,
    against: Annotated[
        Path | None,
        Option(metavar="CALIBRATION|CIRCUIT", help="Say what has changed since this calibration, or from this noise."),
    ] = None,
    seed: Annotated[int, Option(help="Fixes the simulations of the calibrated device.")] = 0,
    report: shared.Report = True,
) -> None:
    """Fit every gate and leak of a device to its experiments."""
    run_calibrate = from_lab("calibration.job:run_calibrate")
    with shared.experiments(folders, files) as experiments:
        shared.say(run_calibrate(experiments, out, reject=reject, seed=seed, report=report, against=against)[1])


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
    with shared.experiments(folders, files) as experiments:
        trained = from_lab("training.job:train")(
            experiments, decoder=decoder, noise=noise, out=out, simulated_shots=simulated_shots
        )
    shared.say([*trained.lines, f"Wrote the decoder to {out}"], out)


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
    negative: Annotated[
        str, Option(metavar="raise|floor|skip", help="For paper: what becomes of a negative joint estimate.")
    ] = "raise",
    combine: Annotated[
        str, Option(metavar="largest|last|product", help="For paper: which of several updates of an edge holds.")
    ] = "largest",
    correlate: Annotated[str, Option(metavar="all|y", help="For paper: the errors that cause updates.")] = "all",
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
    reading = {"negative": negative, "combine": combine, "correlate": correlate}
    settings = DecoderSettings(None if is_default else decoder, gamma, iterate, trained, leaks, no_flags, reading)
    lines = run_decode(folder, files, settings, Outputs(out, out_format, export_model, probabilities))
    shared.say(lines, out, export_model, probabilities)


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
    settings = from_lab("scoring.job:ScoreSettings")(decoder or None, gamma or [], train, halves, reference)
    with shared.experiments(folders, files) as experiments:
        shared.say(from_lab("scoring.job:run_score")(experiments, settings, out, report=report)[1])


def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The grid to run.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to, or to resume from.")] = None,
    executor: Annotated[str, Option(metavar="local|slurm", help="Where the jobs run.")] = "local",
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: all cores]")] = None,
    job: Annotated[int | None, Option(help="Run only the job with this number.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the spec and show its size.")] = False,
) -> None:
    """Sweep the logical error rate, or the recovery of probabilities, over a grid of settings."""
    from demfit.jobs import sweep as sweeps

    if dry_run:
        print(*sweeps.dry_run(spec, out, job), sep="\n")
        return
    if out is None:
        raise InputError("A sweep needs a folder for its results. Pass --out DIR.")
    result, size = sweeps.run_sweep(spec, out, executor=executor, workers=workers, only=job)
    print(size, result, f"Wrote stats.csv{', the tables and report.html' if result.tables else ''} to {out}", sep="\n")
    for number, cause in result.failures.items():
        again = shlex.join(
            ["demfit", "sweep", str(spec), "--executor", executor, "--job", str(number), "--out", str(out)]
        )
        print(f"Job {number} failed: {cause}\n  To run it alone: {again}")
    if result.failures:
        raise typer.Exit(1)


app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"demfit {demfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Learn a quantum error correction experiment's error model from its syndrome data."""


# In the order of `demfit --help`.
app.command("validate")(shared.with_figures(validate))
app.command("circuit")(write_circuit)
app.command("sample")(sample)
app.command("fit")(shared.with_figures(fit))
app.command("count")(count)
app.command("calibrate")(shared.with_figures(calibrate))
app.command("train")(train)
app.command("decode")(decode)
app.command("score")(shared.with_figures(score))
app.command("sweep")(shared.with_figures(sweep))
