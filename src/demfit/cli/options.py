"""Options that several commands share, and the objects that they describe."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from demfit.support.errors import InputError, check_choice
from demfit.support.writing import is_standard_output

CircuitName = Annotated[
    str,
    Option("--circuit", metavar="NAME|FILE", help="surface17, surface17_116, rotated, xzzx, a .toml or a .stim file."),
]
Distance = Annotated[int | None, Option(help="Any odd distance, for rotated and xzzx.  [default: 3]")]
Rounds = Annotated[int | None, Option(help="The number of cycles.  [default: 16]")]
Basis = Annotated[str | None, Option(metavar="X|Z", help="The basis of the logical state.  [default: Z]")]
State = Annotated[str | None, Option(metavar="0|1|+|-", help="The logical state.  [default: 0, or + in X]")]
Reset = Annotated[bool, Option("--reset", help="Reset auxiliary qubits after each readout.")]
Noise = Annotated[
    list[str] | None,
    Option(
        metavar="NAME|FILE|MODULE:NAME",
        help="A noise model or function. Repeat it, or join with +, to combine.  [default: uniform]",
    ),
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

Method = Annotated[str, Option(metavar="formula|regularized|likelihood|MODULE:NAME", help="How to estimate.")]
Pool = Annotated[str, Option(metavar="cycles|none", help="Whether cycles share their estimates.")]
Signatures = Annotated[str, Option(metavar="template|pairs|correlated|discover", help="What to estimate.")]
DriftBlock = Annotated[int | None, Option(metavar="SHOTS", help="Remove drift slower than this many shots.")]
RemoveDrift = Annotated[
    bool, Option("--remove-drift", help="Find and remove drift that lasts for several shots or more.")
]
Report = Annotated[bool, Option("--report/--no-report", help="Whether to write report.html.")]
Figures = Annotated[
    str | None, Option(metavar="pdf|svg|png", help="Also write each plot to figures/, with its numbers as CSV.")
]
Folder = Annotated[Path | None, Argument(metavar="[FOLDER]", help="An experiment. Options override its files.")]
Folders = Annotated[
    list[Path] | None,
    Argument(metavar="[FOLDER]...", help="Experiments, or folders of them. Options override their files."),
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")]
OutFile = Annotated[Path, Option("--out", metavar="FILE", help="The file to write, or - for standard output.")]


Command = Callable[..., None]


def _as_command(run: Command, original: Command, options: list[inspect.Parameter]) -> Command:
    signature = inspect.Signature([option.replace(kind=option.KEYWORD_ONLY) for option in options])
    run.__dict__["__signature__"] = signature  # typer reads this, the annotations and the docstring.
    run.__annotations__ = {option.name: option.annotation for option in options}
    run.__doc__ = original.__doc__
    return run


def gathered(name: str, gather: Callable[..., Any], *, without: Iterable[str] = ()) -> Callable[[Command], Command]:
    """Gives a command the options of `gather`, and passes it what that makes of them as the argument `name`."""
    options = {key: option for key, option in inspect.signature(gather).parameters.items() if key not in without}

    def decorate(command: Command) -> Command:
        def run(**values: Any) -> None:
            made = gather(**{key: values.pop(key) for key in options})
            command(**values, **{name: made})

        own = inspect.signature(command).parameters
        every = [option for key in own for option in (options.values() if key == name else [own[key]])]
        return _as_command(run, command, every)

    return decorate


def with_figures(command: Command) -> Command:
    """Gives a command the option `--figures`. They are drawn from the folder that it has written."""

    def run(figures: str | None, **values: Any) -> None:
        if figures is not None:
            check_choice("format of the figures", figures, ("pdf", "svg", "png"))
            if not values.get("report", True) or values.get("dry_run"):
                raise InputError("--figures draws the plots of the report. Drop it, or --no-report or --dry-run.")
        try:
            command(**values)
        except Exit:  # A verdict or a job has failed, and the results are whole.
            _draw(values["out"], figures)
            raise
        if not values.get("dry_run"):
            _draw(values["out"], figures)

    added = inspect.Parameter("figures", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Figures)
    return _as_command(run, command, [*inspect.signature(command).parameters.values(), added])


def _draw(out: Path, figures: str | None) -> None:
    if figures or (out / "figures").is_dir():
        from demfit.jobs.figures import write_figures  # It loads matplotlib.

        for line in write_figures(out, figures):
            print(line)


def simulated_device(
    circuit: CircuitName = "surface17",
    distance: Distance = None,
    rounds: Rounds = None,
    basis: Basis = None,
    state: State = None,
    reset: Reset = False,
    noise: Noise = None,
    overrides: Set = None,
    seed: Seed = 0,
    source: Annotated[
        str | None, Option(metavar="MODULE:NAME", help="Your own source of shots. It gets the options above, if given.")
    ] = None,
) -> Any:
    """The `SimulatedDevice` that these options describe."""
    from demfit.noise.reading import parse_overrides
    from demfit.simulation.device import load_device

    size: dict[str, Any] = {"distance": distance, "rounds": rounds, "basis": basis, "state": state, "reset": reset}
    settings = {"circuit": circuit, **size, "noise": noise, "overrides": parse_overrides(overrides or []), "seed": seed}
    if source is None:
        return load_device(**settings)

    from demfit.simulation.sources import load_source

    defaults = {"circuit": "surface17", "reset": False, "overrides": {}, "seed": 0}
    return load_source(source, {key: value for key, value in settings.items() if value != defaults.get(key)})


def named_files(
    circuit: CircuitFile = None,
    dem: Dem = None,
    dets: Dets = None,
    measurements: RawMeasurements = None,
    registers: Registers = None,
    pub: Pub = None,
    sweep: Sweep = None,
    obs: Annotated[list[Path] | None, Option(metavar="FILE...", help="The true flips of the observables.")] = None,
    keep: Keep = None,
    file_format: Format = None,
    appended: Appended = False,
    num_detectors: Annotated[int | None, Option(min=1, help="The size of a shot, if there is no template.")] = None,
    rounds: Annotated[int | None, Option(min=1, help="The rounds that ran.  [default: counted in the circuit]")] = None,
    flags: Annotated[
        list[Path] | None, Option(metavar="FILE...", help="Leakage flags: a bit for each measurement of each shot.")
    ] = None,
) -> Any:
    """The `NamedFiles` of these options."""
    from demfit.shots.named_files import NamedFiles

    lists = (dets or [], measurements or [], sweep or [], obs or [], keep or [])
    names = [name for names in registers for name in names.split(",")] if registers else None
    return NamedFiles(circuit, dem, *lists, file_format, appended, num_detectors, names, pub, rounds, flags or [])


@contextmanager
def experiments(folders: list[Path] | None, files: Any) -> Iterator[Any]:
    """The experiments of some folders or named files, to be read as often as needed."""
    from demfit.shots.folders import find_experiments

    with files.readable_twice("dets", "measurements", "sweep", "obs", "keep", "flags") as copies:
        yield find_experiments(folders or [], copies)


def say(lines: Iterable[str], *outputs: Path | None) -> None:
    """Prints to standard output, unless one of the `outputs` is written there."""
    print(*lines, sep="\n", file=sys.stderr if any(map(is_standard_output, filter(None, outputs))) else sys.stdout)
