"""Options that several commands share, and the objects that they describe."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from demfit.jobs.inputs import Inputs
    from demfit.simulation.device import SimulatedDevice

CircuitName = Annotated[
    str,
    Option("--circuit", metavar="NAME|FILE", help="surface17, surface17_116, rotated, a .toml or a .stim file."),
]
Distance = Annotated[int | None, Option(help="Any odd distance, for rotated.  [default: 3]")]
Rounds = Annotated[int | None, Option(help="The number of cycles.  [default: 16]")]
Basis = Annotated[str | None, Option(metavar="X|Z", help="The basis of the logical state.  [default: Z]")]
State = Annotated[str | None, Option(metavar="0|1|+|-", help="The logical state.  [default: 0, or + in X]")]
Reset = Annotated[bool, Option("--reset", help="Reset auxiliary qubits after each readout.")]
Noise = Annotated[
    list[str] | None,
    Option(metavar="NAME|FILE", help="A noise model. Repeat it, or join with +, to combine.  [default: uniform]"),
]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a noise parameter.")]
Seed = Annotated[int, Option(help="Fixes the drawn rates and the shots.")]

CircuitFile = Annotated[Path | None, Option("--circuit", metavar="FILE", help="A stim circuit, with or without noise.")]
Dem = Annotated[Path | None, Option(metavar="FILE", help="A stim detector error model.")]
Dets = Annotated[list[Path] | None, Option(metavar="FILE...", help="Detection events.")]
RawMeasurements = Annotated[
    list[Path] | None,
    Option("--measurements", metavar="FILE...", help="Raw results, or Qiskit's as .json, read through --circuit."),
]
Registers = Annotated[
    list[str] | None,
    Option(metavar="NAME...", help="Qiskit's registers, in the order of the measurements.  [default: as in the file]"),
]
Pub = Annotated[int | None, Option(metavar="N", help="Which circuit of a Qiskit job to read, from 0.")]
Sweep = Annotated[list[Path] | None, Option(metavar="FILE...", help="The sweep bits of --measurements.")]
Keep = Annotated[list[Path] | None, Option(metavar="FILE...", help="A post-selection mask: 1 keeps the shot.")]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="F",
        help="b8, r8, ptb64, 01, hits, dets, csv, npy, npz, or Qiskit's json.  [default: the extension]",
    ),
]
Appended = Annotated[bool, Option("--appended-observables", help="Each shot's observables follow its detectors.")]

Method = Annotated[str, Option(metavar="formula|regularized", help="How to estimate.")]
Pool = Annotated[str, Option(metavar="cycles|none", help="Whether cycles share their estimates.")]
Signatures = Annotated[str, Option(metavar="template|pairs|correlated|discover", help="What to estimate.")]
DriftBlock = Annotated[int | None, Option(metavar="SHOTS", help="Remove drift slower than this many shots.")]
RemoveDrift = Annotated[bool, Option("--remove-drift", help="Find and remove drift of any speed.")]
Report = Annotated[bool, Option("--report/--no-report", help="Whether to write report.html.")]
Folders = Annotated[
    list[Path], Argument(metavar="FOLDER...", help="Experiments, each with its circuit and shots, or folders of them.")
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")]
OutFile = Annotated[Path, Option("--out", metavar="FILE", help="The file to write.")]


def simulated_device(
    *,
    circuit: str,
    distance: int | None,
    rounds: int | None,
    basis: str | None,
    state: str | None,
    reset: bool,
    noise: list[str] | None,
    overrides: list[str] | None,
    seed: int,
) -> "SimulatedDevice":
    """The simulation that a command's options describe."""
    from demfit.noise.reading import parse_overrides
    from demfit.simulation.device import load_device

    return load_device(
        circuit,
        distance=distance,
        rounds=rounds,
        basis=basis,
        state=state,
        reset=reset,
        noise=noise,
        overrides=parse_overrides(overrides or []),
        seed=seed,
    )


def inputs(
    *,
    circuit: Path | None,
    dem: Path | None,
    dets: list[Path] | None,
    measurements: list[Path] | None,
    sweep: list[Path] | None,
    keep: list[Path] | None,
    file_format: str | None,
    appended: bool,
    registers: list[str] | None,
    pub: int | None,
    num_detectors: int | None = None,
) -> "Inputs":
    """The template and shots that a command's options name."""
    from demfit.jobs.inputs import Inputs

    return Inputs(
        circuit=circuit,
        dem=dem,
        dets=dets or [],
        measurements=measurements or [],
        sweep=sweep or [],
        keep=keep or [],
        format=file_format,
        appended_observables=appended,
        num_detectors=num_detectors,
        registers=[name for names in registers for name in names.split(",")] if registers else None,
        pub=pub,
    )
