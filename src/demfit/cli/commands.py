"""The commands. Each only gathers its options and calls a job."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import demfit
from demfit.cli import options as o
from demfit.decoding import registry

if TYPE_CHECKING:
    from demfit.jobs.inputs import Inputs
    from demfit.simulation.device import SimulatedDevice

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


def _simulation(given: dict[str, Any]) -> "SimulatedDevice":
    """The simulation that a command's SIM options describe."""
    from demfit.noise.reading import parse_overrides
    from demfit.simulation.device import load_device

    settings = {key: given[key] for key in ("distance", "rounds", "basis", "state", "reset", "noise", "seed")}
    return load_device(given["circuit"], overrides=parse_overrides(given["overrides"] or []), **settings)


def _inputs(given: dict[str, Any]) -> "Inputs":
    """The template and shots that a command's options name."""
    from demfit.jobs.inputs import Inputs

    files = {key: given[key] or [] for key in ("dets", "measurements", "sweep", "keep")}
    layout = {"format": given["file_format"], "appended_observables": given["appended"]}
    settings: dict[str, Any] = files | layout
    return Inputs(given["circuit"], given["dem"], num_detectors=given.get("num_detectors"), **settings)


@app.command()
def validate(
    out: o.OutFolder,
    circuit: o.CircuitName = "surface17",
    distance: o.Distance = None,
    rounds: o.Rounds = None,
    basis: o.Basis = None,
    state: o.State = None,
    reset: o.Reset = False,
    noise: o.Noise = None,
    overrides: o.Set = None,
    shots: Annotated[int, Option(help="How many shots to fit.")] = 200_000,
    seed: o.Seed = 0,
    method: o.Method = "formula",
    pool: o.Pool = "none",
    signatures: o.Signatures = "template",
    report: o.Report = True,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if the verdict is FAIL.")] = False,
) -> None:
    """Simulate, infer, and compare with the truth."""
    from demfit.jobs.validate import run_validate

    lines, failed = run_validate(
        _simulation(locals()), shots, out, method=method, pool=pool, signatures=signatures, report=report
    )
    print(*lines, sep="\n")
    if strict and failed:
        raise typer.Exit(1)


@app.command("circuit")
def write_circuit(
    out: o.OutFile,
    circuit: o.CircuitName = "surface17",
    distance: o.Distance = None,
    rounds: o.Rounds = None,
    basis: o.Basis = None,
    state: o.State = None,
    reset: o.Reset = False,
    noise: o.Noise = None,
    overrides: o.Set = None,
    seed: o.Seed = 0,
) -> None:
    """Write a noisy circuit as a .stim file."""
    from demfit.jobs.simulate import run_circuit

    print(*run_circuit(_simulation(locals()), out), sep="\n")


@app.command()
def sample(
    out: o.OutFolder,
    shots: Annotated[int, Option(help="How many shots to write, after any leakage rejection.")],
    circuit: o.CircuitName = "surface17",
    distance: o.Distance = None,
    rounds: o.Rounds = None,
    basis: o.Basis = None,
    state: o.State = None,
    reset: o.Reset = False,
    noise: o.Noise = None,
    overrides: o.Set = None,
    seed: o.Seed = 0,
) -> None:
    """Write simulated shots, with their circuit."""
    from demfit.jobs.simulate import run_sample

    print(*run_sample(_simulation(locals()), shots, out), sep="\n")


@app.command()
def fit(
    out: o.OutFolder,
    circuit: o.CircuitFile = None,
    dem: o.Dem = None,
    dets: o.Dets = None,
    measurements: o.RawMeasurements = None,
    sweep: o.Sweep = None,
    keep: o.Keep = None,
    file_format: o.Format = None,
    appended: o.Appended = False,
    num_detectors: Annotated[int | None, Option(min=1, help="The size of a shot, if there is no template.")] = None,
    method: o.Method = "regularized",
    pool: o.Pool = "cycles",
    signatures: o.Signatures = "template",
    counts: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="Files from `demfit count`, in place of shots.")
    ] = None,
    drift_block: Annotated[
        int | None, Option(metavar="SHOTS", help="Remove drift slower than this many shots.")
    ] = None,
    report: o.Report = True,
) -> None:
    """Fit an error model to shots."""
    from demfit.jobs.fit import FitSettings, run_fit

    lines = run_fit(
        _inputs(locals()), counts or [], FitSettings(method, pool, signatures, drift_block), out, report=report
    )
    print(*lines, sep="\n")


@app.command()
def count(
    out: o.OutFile,
    circuit: o.CircuitFile = None,
    dem: o.Dem = None,
    dets: o.Dets = None,
    measurements: o.RawMeasurements = None,
    sweep: o.Sweep = None,
    keep: o.Keep = None,
    file_format: o.Format = None,
    appended: o.Appended = False,
    signatures: Annotated[str, Option(metavar="template|pairs|correlated", help="What to count for.")] = "template",
    counts: Annotated[list[Path] | None, Option(metavar="FILE...", help="Earlier counts, to merge.")] = None,
) -> None:
    """Reduce shots to a small file of counts, to merge and fit later."""
    from demfit.jobs.fit import run_count

    print(*run_count(_inputs(locals()), counts or [], signatures, out), sep="\n")


@app.command()
def decode(
    out: o.OutFile,
    dem: o.Dem = None,
    circuit: o.CircuitFile = None,
    dets: o.Dets = None,
    measurements: o.RawMeasurements = None,
    sweep: o.Sweep = None,
    keep: o.Keep = None,
    obs: Annotated[list[Path] | None, Option(metavar="FILE...", help="The true flips, to count errors.")] = None,
    file_format: o.Format = None,
    appended: o.Appended = False,
    decoder: Annotated[str, Option(metavar="NAME", help=registry.describe_all())] = registry.DEFAULT_DECODER,
    gamma: Annotated[float | None, Option(help="Use the paper's update with this strength, from 0 to 1.")] = None,
    iterate: Annotated[bool, Option("--iterate", help="For paper: update until nothing changes.")] = False,
    export_model: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the model that gives this decoder in PyMatching itself.")
    ] = None,
    out_format: Annotated[
        str | None, Option(metavar="F", help="The format of --out.  [default: its extension]")
    ] = None,
) -> None:
    """Predict each shot's observable flips."""
    from demfit.jobs.decode import DecoderSettings, run_decode

    settings = DecoderSettings(decoder, gamma, iterate)
    print(*run_decode(_inputs(locals()), obs or [], settings, out, out_format, export_model), sep="\n")


@app.command()
def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The grid to run.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder to write to, or to resume from.")] = None,
    executor: Annotated[str, Option(metavar="local|slurm", help="Where the jobs run.")] = "local",
    workers: Annotated[int | None, Option(min=1, help="Local processes.  [default: all cores]")] = None,
    job: Annotated[int | None, Option(help="Run only the job with this number.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the spec and show its size.")] = False,
) -> None:
    """Run a grid of decoding experiments through sinter."""
    from demfit.jobs.sweep import run_sweep

    lines, succeeded = run_sweep(spec, out, executor=executor, workers=workers, only=job, dry_run=dry_run)
    print(*lines, sep="\n")
    raise typer.Exit(0 if succeeded else 1)
