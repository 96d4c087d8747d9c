"""Finding experiments in folders, as `demfit sample`, Google or a lab lays them out."""

from __future__ import annotations

import filecmp
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, TypeAlias

import msgspec

from demfit.noise.parameters import Rejection
from demfit.shots.experiment import Experiment, HasExperiment, files_of, shot_files
from demfit.shots.files import FORMATS, QISKIT
from demfit.shots.named_files import NamedFiles
from demfit.support.errors import DemfitWarning, InputError
from demfit.support.reading import PathLike, convert, extension, is_compressed, read_json, read_toml, readable

ExperimentsLike: TypeAlias = PathLike | Experiment | HasExperiment | Iterable[PathLike | Experiment | HasExperiment]

_SHOTS = (*FORMATS, "tsv")
_RAW = (*_SHOTS, QISKIT)
_PREDICTED = "obs_flips_predicted"
_MOST_NAMED = 6
DATA_NAME = re.compile(
    r"detection_events|measurements|qiskit_result|obs_flips_actual|leakage_flags|sweep(_bits)?\.[^jt]", re.I
)
"""How the names of measured files start."""


class _Said(msgspec.Struct):
    """The keys of `experiment.toml`."""

    rounds: Annotated[int, msgspec.Meta(ge=1)] | None = None
    registers: list[str] | None = None
    pub: Annotated[int, msgspec.Meta(ge=0)] | None = None
    keep: str | None = None
    reject: Rejection | None = None


def _stem(path: Path) -> str:
    return Path(path.stem).stem if is_compressed(path) else path.stem


class _Listing:
    """The files of one folder, and which of them are accounted for."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self.folder = folder
        self.paths = [folder / name for name in sorted(names) if not name.startswith(".")]
        self.known: set[Path] = set()

    def take(self, pattern: str, extensions: tuple[str, ...]) -> list[Path]:
        """The file of this name, if there is one. Of several formats, the one that is listed first.

        A name with more before its extension, such as that of a backup, is read only if it has no rival.
        """
        fitting = [path for path in self.paths if extension(path) in extensions]
        found = [path for path in fitting if re.fullmatch(pattern, _stem(path))]
        if not found:
            found = [path for path in fitting if re.match(rf"({pattern})\.", _stem(path))]
            if len(found) > 1:
                raise InputError(f"{found[0]} and {found[1].name}: either could be meant. Rename or move one.")
        chosen = sorted(found, key=lambda path: extensions.index(extension(path)))[:1]
        self.known.update(chosen)
        return chosen

    def unread(self) -> list[Path]:
        """What looks like data, and was not taken."""
        is_data = re.compile(rf"{DATA_NAME.pattern}|{_PREDICTED}|circuit.*\.stim", re.IGNORECASE).match
        only_shots = set(FORMATS) - {"csv", "npy", "npz"}
        return [p for p in self.paths if p not in self.known and (is_data(p.name) or extension(p) in only_shots)]


def _predictions(listing: _Listing) -> dict[str, Path]:
    """By the decoder's name: from `obs_flips_predicted_by_NAME`, and from `decoding_results/NAME/`."""
    found = {}
    for path in listing.paths:
        if path.name.startswith(f"{_PREDICTED}_by_") and extension(path) in _SHOTS:
            [chosen] = listing.take(re.escape(_stem(path)), _SHOTS)
            found[readable(_stem(path).removeprefix(f"{_PREDICTED}_by_"))] = chosen
    for path in sorted(listing.folder.glob(f"decoding_results/*/{_PREDICTED}.*")):
        if _stem(path) == _PREDICTED and extension(path) in _SHOTS:
            found.setdefault(readable(path.parent.name), path)
    return found


def _stated_rounds(folder: Path) -> int | None:
    """Google's `metadata.json` gives them. A file of that name may be anyone's, so its form is not insisted on."""
    record = read_json(folder / "metadata.json") if (folder / "metadata.json").is_file() else None
    rounds = record.get("rounds") if isinstance(record, dict) else None
    return rounds if isinstance(rounds, int) and rounds > 0 else None


def _rejection(folder: Path) -> tuple[str | None, float | None]:
    """(The rule for rejection, the kept fraction), if the folder has a `sample.json`."""
    path = folder / "sample.json"
    if not path.is_file():
        return None, None
    record = read_json(path, "Remove it.")
    try:
        rule = msgspec.convert(record["settings"]["noise_parameters"].get("reject", "none"), Rejection)
        return rule, msgspec.convert(record["kept_fraction"], Annotated[float, msgspec.Meta(gt=0, le=1)])
    except (KeyError, TypeError, AttributeError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: not as `demfit sample` writes it ({error}). Remove it.") from None


def _experiment_in(listing: _Listing, options: NamedFiles) -> Experiment | None:
    """None if the folder has no shots."""
    folder = listing.folder
    dets = listing.take("detection_events", _SHOTS)
    measurements = listing.take("measurements", _RAW) or listing.take("qiskit_result", (QISKIT,))
    if not (dets or measurements or options.dets or options.measurements):
        return None
    names = ("circuit", "circuit_noisy", "circuit_noisy[^.]+", "circuit_ideal")
    circuits = [path for name in names for path in listing.take(name, ("stim",))]
    if not (circuits or options.circuit or options.dem):
        raise InputError(f"{folder}: it has shots but no circuit. Add one as circuit.stim.")
    settings = folder / "experiment.toml"
    said = convert(read_toml(settings), _Said, settings) if settings.is_file() else _Said()
    if (said.registers or said.pub is not None) and not measurements:
        raise InputError(
            f"{settings}: registers and pub are for a Qiskit result, and the folder has none. Remove them."
        )
    flags = listing.take("leakage_flags", _SHOTS)  # They go with the folder's own shots alone.
    files = NamedFiles(
        circuit=next(iter(circuits), None),
        dets=dets,
        measurements=measurements,
        sweep=listing.take("sweep|sweep_bits", _SHOTS),
        obs=listing.take("obs_flips_actual", _SHOTS),
        keep=[folder / said.keep] if said.keep else [],
        flags=[] if options.dets or options.measurements else flags,
        registers=said.registers,
        pub=said.pub,
        rounds=said.rounds or _stated_rounds(folder),
    ).overridden_by(options)
    listing.known.update(files.keep, options.dets, options.measurements, options.obs, options.sweep, options.flags)
    reject, kept_fraction = _rejection(folder)
    experiment = replace(files.experiment(), name=readable(folder), predictions=_predictions(listing))
    return replace(experiment, reject=said.reject or reject, kept_fraction=kept_fraction)


def _search(top: Path, options: NamedFiles, seen: set[Path]) -> list[Experiment]:
    """The experiments at any depth, outside the folders that were `seen`. It warns of data that it leaves unread."""
    found = []
    unread: list[Path] = []
    closed: list[OSError] = []
    has_seen_one = any(folder.is_relative_to(top.resolve()) for folder in seen)
    for place, inner, names in os.walk(top, onerror=closed.append, followlinks=True):
        folder = Path(place)
        if folder.resolve() in seen:
            inner.clear()
            continue
        seen.add(folder.resolve())
        listing = _Listing(folder, names)
        if experiment := _experiment_in(listing, options):
            found.append(experiment)
        unread += listing.unread()
        inner[:] = sorted(name for name in inner if not name.startswith(".") and name != "decoding_results")
        if options.dets or options.measurements:
            break
    unread += [Path(error.filename) for error in closed]
    more = f" and {len(unread) - _MOST_NAMED:,} more" if len(unread) > _MOST_NAMED else ""
    listed = f"Not read: {', '.join(map(readable, unread[:_MOST_NAMED]))}{more}. " if unread else ""
    if not found and not has_seen_one:
        raise InputError(
            f"{top}: no experiment is in it, since it has no shots. {listed}A folder needs circuit.stim, with "
            f"detection_events or measurements as one of {', '.join(FORMATS)}, or qiskit_result.json."
        )
    if unread:
        warnings.warn(f"{listed}A file needs its exact name, and a folder must be readable.", DemfitWarning, 1)
    return found


def _is_copy(one: Experiment, other: Experiment) -> bool:
    """Whether the same results are read from files with the same bytes."""
    ours, theirs = (list(files_of(replace(each, predictions={}))) for each in (one, other))
    choices = [(getattr(each.shots, "pub", None), getattr(each.shots, "registers", None)) for each in (one, other)]
    if len(ours) != len(theirs) or choices[0] != choices[1] or not all(path.is_file() for path in ours + theirs):
        return False
    return all(filecmp.cmp(first, second, shallow=False) for first, second in zip(ours[::-1], theirs[::-1]))


def _without_copies(found: list[Experiment]) -> list[Experiment]:
    """Of experiments in folders. It warns of each that it leaves out."""
    kept = []
    by_size: dict[tuple[int, ...], list[Experiment]] = {}
    for experiment in found:
        paths = [Path(file.path) for file in shot_files(experiment)]
        alike = by_size.setdefault(tuple(path.stat().st_size for path in paths if path.is_file()), [])
        if original := next((other for other in alike if _is_copy(experiment, other)), None):
            warnings.warn(f"{experiment.name} is a copy of {original.name}, so it is left out.", DemfitWarning, 1)
        else:
            alike.append(experiment)
            kept.append(experiment)
    return kept


def named_experiment(files: NamedFiles, *, needs_template: bool = True) -> Experiment:
    """The experiment of files that are named one by one. It warns of settings beside them, which it does not read."""
    experiment = files.experiment(needs_template=needs_template)
    for settings in dict.fromkeys(path.parent / "experiment.toml" for path in [*files.dets, *files.measurements]):
        if settings.is_file():
            message = (
                f"{readable(settings)} is not read, as the files are named by options. To use it, name its folder."
            )
            warnings.warn(message, DemfitWarning, 1)
    return experiment


def find_experiments(given: ExperimentsLike, options: NamedFiles | None = None) -> list[Experiment]:
    """The experiments in some folders, each once. A folder of folders stands for them all.

    `options` override what a folder has. Without any folder, they name the files of one experiment.
    """
    listed = [given] if isinstance(given, str | os.PathLike | Experiment | HasExperiment) else list(given)
    listed = [item.experiment if isinstance(item, HasExperiment) else item for item in listed]
    if options and not listed:
        return [named_experiment(options)]
    options = options or NamedFiles()
    found: list[Experiment] = []
    in_folders: list[Experiment] = []
    seen: set[Path] = set()
    for number, item in enumerate(listed, 1):
        if isinstance(item, Experiment):
            found.append(replace(item, name=readable(item.name) or f"experiment {number}"))
        elif not isinstance(item, str | os.PathLike):
            raise InputError(f"Expected a folder or a demfit.Experiment, but got {type(item).__name__}.")
        elif not Path(item).is_dir():
            raise InputError(f"{item}: no such folder. Name the folder that has the circuit and the shots.")
        else:
            new = _search(Path(item), options, seen)
            in_folders += new
            found += new
    if not found:
        raise InputError("There are no experiments. Name at least one folder.")
    of_shots = (options.dets, options.measurements, options.sweep, options.obs, options.keep, options.flags)
    if len(found) > 1 and any(of_shots):
        raise InputError(f"{found[0].name} and {found[1].name} can't share one file of shots. Name one folder.")
    copies = set(map(id, in_folders)) - set(map(id, _without_copies(in_folders)))
    return [experiment for experiment in found if id(experiment) not in copies]


def one_experiment(given: ExperimentsLike, options: NamedFiles | None = None) -> Experiment:
    first, *others = find_experiments(given, options)
    if others:
        raise InputError(f"This takes one experiment, and found {first.name} and {len(others)} more. Name one of them.")
    return first
