"""Any source of shots as a stream of packed chunks."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import stim

from demfit.circuits.rewriting import with_measured_observables
from demfit.circuits.template import Template, read_stim_file
from demfit.shots.experiment import Experiment, HasExperiment, Measurements, Shots, circuit_of, shot_files, template_of
from demfit.shots.files import ShotFile, appended_chunks, file_chunks
from demfit.shots.layout import (
    STIM_KINDS,
    Layout,
    PackedShots,
    orient,
    pack_blocks,
    slices,
)
from demfit.shots.order import check_raw_order
from demfit.shots.qiskit_results import is_qiskit_object, object_chunks, refuse_choice
from demfit.support.arrays import Bools, Ints, Packed, unpack
from demfit.support.errors import InputError, check_choice, option, worded
from demfit.support.reading import readable


def describe(shots: Shots | None, *, unnamed: str = "the shots") -> str:
    """How a message names the shots: by their files, or as `unnamed` if they have none."""
    return ", ".join(readable(file.path) for file in shot_files(shots)) or unnamed


def can_be_read_again(shots: Shots | None) -> bool:
    """Whether these are arrays or ordinary files, and no pipe or generator that is used up once it is read."""
    if isinstance(shots, HasExperiment | PackedShots):
        return True
    if isinstance(shots, Experiment):
        return all(map(can_be_read_again, (shots.shots, shots.keep)))
    if isinstance(shots, Measurements):
        return can_be_read_again(shots.results) and can_be_read_again(shots.sweep)
    if isinstance(shots, ShotFile):
        return can_be_read_again(shots.path)
    if isinstance(shots, str | os.PathLike):
        return Path(shots).is_file()
    if isinstance(shots, list | tuple):
        return _is_table(shots) or is_qiskit_object(shots) or all(map(can_be_read_again, shots))
    return shots is None or _is_table(shots) or is_qiskit_object(shots)


def _is_table(shots: object) -> bool:
    """Whether this is one array, as opposed to a sequence of arrays or files."""
    if hasattr(shots, "__array__"):
        return True
    if not isinstance(shots, list | tuple) or not shots:
        return False
    return isinstance(shots[0], int | float | np.generic | list | tuple | np.ndarray) and np.ndim(shots[0]) < 2


def chunks(shots: Shots, layout: Layout, *, bit_packed: bool = False, whole: bool = True) -> Iterator[Packed]:
    """Chunks of shape (shots, ceil(layout.bits / 8)), with the padding bits clear.

    `bit_packed` says that arrays hold packed bytes, and `whole` that `shots` is no part of a longer stream.
    """
    if isinstance(shots, str | os.PathLike):
        shots = ShotFile(shots)
    if isinstance(shots, ShotFile):
        yield from file_chunks(shots, layout)
    elif isinstance(shots, PackedShots):
        yield from pack_blocks(shots, layout, "the shots", bit_packed=True)
    elif isinstance(shots, Experiment):
        yield from _of_experiment(shots, layout, bit_packed)
    elif isinstance(shots, HasExperiment):
        yield from _of_experiment(shots.experiment, layout, bit_packed=False)
    elif isinstance(shots, Measurements):
        yield from _converted(shots, layout, bit_packed)
    elif not isinstance(shots, np.ndarray) and is_qiskit_object(shots):
        yield from object_chunks(shots, layout)
    elif _is_table(shots):
        refuse_choice(layout, "the shots")
        try:
            array = np.asarray(shots)
        except ValueError:
            raise InputError("the shots: the rows differ in length. Give every shot every detector.") from None
        if whole or array.shape[1:] != (layout.stored_bits,):  # A chunk may be square by chance.
            array = orient(array, layout, "the shots", bit_packed=bit_packed)
        yield from pack_blocks(slices(array, layout), layout, "the shots", bit_packed=bit_packed)
    elif isinstance(shots, Iterable):
        if isinstance(shots, tuple) and len({np.shape(part)[1:] for part in shots if _is_table(part)}) > 1:
            raise InputError("the shots: got arrays of different widths. Pass the detection events alone.")
        for part in shots:
            yield from chunks(part, layout, bit_packed=bit_packed, whole=False)
    else:
        raise InputError(f"Expected shots as an array, a path or chunks, but got {type(shots).__name__}.")


class _Queue:
    """Hands out a stream's shots in any amounts."""

    def __init__(self, stream: Iterable[Packed]) -> None:
        self._stream = iter(stream)
        self._held: list[Packed] = []

    def take(self, count: int) -> Packed:
        """The next `count` shots, or all that are left."""
        held = sum(map(len, self._held))
        while held < count:
            more = next(self._stream, None)
            if more is None:
                break
            self._held.append(more)
            held += len(more)
        if not self._held:
            return np.zeros((0, 0), np.uint8)
        joined = self._held[0] if len(self._held) == 1 else np.concatenate(self._held)
        self._held = [joined[count:]] if held > count else []
        return joined[:count]

    def count_rest(self) -> int:
        """Reads to the end, and returns the number of shots that were left."""
        return sum(map(len, self._held)) + sum(map(len, self._stream))


def rechunk(stream: Iterable[Packed], size: int | Callable[[], int]) -> Iterator[Packed]:
    """The same shots in chunks of `size`, which may be a function that gives the next. The last may be shorter."""
    queue = _Queue(stream)
    while True:
        packed = queue.take(size() if callable(size) else size)
        if not len(packed):
            return
        yield packed


def side_by_side(stream: Iterable[Packed], other: Iterable[Packed], name: str) -> Iterator[tuple[Packed, Packed]]:
    """Pairs each chunk with the same shots of another stream, called `name` if the lengths differ."""
    queue = _Queue(other)
    chunks_left = iter(stream)
    expected = 0
    found = 0
    for packed in chunks_left:
        beside = queue.take(len(packed))
        expected += len(packed)
        found += len(beside)
        if found < expected:  # The other stream has ended. The rest is only counted, for the message.
            expected += sum(map(len, chunks_left))
        elif len(packed):
            yield packed, beside
    found += queue.count_rest()
    if found != expected:
        raise InputError(f"{name}: expected {expected} shots, but found {found}. Use files from the same run.")


def selected(stream: Iterable[Packed], keep: Shots | None, *, of: str = "") -> Iterator[Packed]:
    """The shots whose bit in the post-selection mask `keep` is set. `of` names the stream if their lengths differ."""
    for packed, _ in selected_with_numbers(stream, keep, of=of):
        yield packed


def selected_with_numbers(
    stream: Iterable[Packed], keep: Shots | None, *, of: str = ""
) -> Iterator[tuple[Packed, Ints]]:
    """Chunks of the kept shots, each with the shots' numbers in the whole stream, from 0."""
    start = 0
    if keep is None:
        for packed in stream:
            yield packed, np.arange(start, start + len(packed))
            start += len(packed)
        return
    name = describe(keep, unnamed="the mask")
    if of:
        name += f", as the mask of {of}"
    for packed, mask in side_by_side(stream, chunks(keep, Layout(1, "mask bits")), name):
        kept = np.flatnonzero(mask[:, 0])
        yield packed[kept], start + kept
        start += len(packed)


def _of_experiment(experiment: Experiment, layout: Layout, bit_packed: bool) -> Iterator[Packed]:
    """Its kept shots: the true flips if the layout asks for observables, and else the detection events."""
    source = experiment.shots
    if layout.what == "observables" and experiment.flips is not None:
        source = experiment.flips
    elif layout.what == "observables" and not isinstance(source, Measurements):
        files = [file for file in shot_files(source) if file.appended_observables]
        if not files:
            cure = worded(python="give the Experiment its flips", command="pass --obs FILE")
            raise InputError(
                f"{experiment.name}: the true flips are needed. Add them as obs_flips_actual to its folder, or {cure}."
            )
        whole = Layout(template_of(experiment).num_detectors, observables=layout.bits)
        return selected((packed for file in files for packed in appended_chunks(file, whole)), experiment.keep)
    of = describe(source, unnamed="") if layout.what == "observables" else ""
    return selected(chunks(source, layout, bit_packed=bit_packed), experiment.keep, of=of)


def flag_chunks(flags: Shots, measurements: int, *, bit_packed: bool = False) -> Iterator[Packed]:
    """Leakage flags, before any mask."""
    try:
        yield from chunks(flags, Layout(measurements, "measurements"), bit_packed=bit_packed)
    except InputError as error:
        raise InputError(
            f"{error} Leakage flags need one bit for each of the circuit's {measurements} measurements."
        ) from None


def kept_flags(experiment: Experiment) -> Iterator[Packed]:
    """The leakage flags of the kept shots of an experiment that has them."""
    assert experiment.flags is not None
    stream = flag_chunks(experiment.flags, circuit_of(experiment).num_measurements)
    return selected(stream, experiment.keep, of=describe(experiment.flags, unnamed="the flags"))


def event_chunks(experiment: Experiment) -> Iterator[Packed]:
    """The kept shots' detection events."""
    template = template_of(experiment)
    return chunks(experiment, Layout(template.num_detectors, observables=template.num_observables))


def flip_chunks(experiment: Experiment) -> Iterator[Packed]:
    """The kept shots' true flips."""
    return chunks(experiment, Layout(template_of(experiment).num_observables, "observables"))


def read_events(experiment: Experiment) -> Packed:
    """The kept shots' packed detection events, whole."""
    no_shots = np.zeros((0, (template_of(experiment).num_detectors + 7) // 8), np.uint8)
    return np.concatenate([no_shots, *event_chunks(experiment)])


def read_flips(experiment: Experiment, shots: int) -> Bools:
    """Shape (shots, observables). There must be as many as its detection events have `shots`."""
    count = template_of(experiment).num_observables
    flips = read_all(flip_chunks(experiment), count)
    if len(flips) != shots:
        name = describe(experiment.flips, unnamed=f"The flips of {experiment.name}")
        raise InputError(
            f"{name}: expected {shots} shots, as in "
            f"{describe(experiment, unnamed='its detection events')}, but found {len(flips)}. "
            "Use files from the same run."
        )
    return flips


def _converted(raw: Measurements, layout: Layout, bit_packed: bool) -> Iterator[Packed]:
    """The detection events or observable flips of raw results, whichever the layout asks for."""
    if layout.what == "measurements":
        yield from chunks(raw.results, raw._layout(layout.bits), bit_packed=bit_packed)
        return
    circuit = raw.circuit if isinstance(raw.circuit, stim.Circuit) else read_stim_file(raw.circuit)
    if not isinstance(circuit, stim.Circuit):
        cure = worded(python="Pass the circuit", command="Pass --circuit")
        raise InputError(f"{raw.circuit}: raw measurements need a circuit, not an error model. {cure}.")
    wants_observables = layout.what == "observables"
    found = circuit.num_observables if wants_observables else circuit.num_detectors
    if found != layout.bits:
        raise InputError(f"{describe(raw)}: expected {layout.expected()}, but its circuit has {found}.")
    if bool(circuit.num_sweep_bits) != (raw.sweep is not None):
        cure = "Pass them with" if raw.sweep is None else "Drop"
        raise InputError(
            f"{describe(raw)}: the circuit has {circuit.num_sweep_bits} sweep bits. {cure} {option('sweep')}."
        )
    results = chunks(raw.results, raw._layout(circuit.num_measurements), bit_packed=bit_packed)
    pairs: Iterable[tuple[Packed, Packed | None]] = ((packed, None) for packed in results)
    if raw.sweep is not None:
        sweep = chunks(raw.sweep, Layout(circuit.num_sweep_bits, "sweep bits"), bit_packed=bit_packed)
        pairs = side_by_side(results, sweep, describe(raw.sweep))
    if wants_observables and (circuit := with_measured_observables(circuit)) is None:
        raise InputError(
            f"{describe(raw)}: an observable has Pauli targets that no readout measures, so raw results don't give "
            "its flips. Write it with rec targets, or give the flips as obs_flips_actual."
        )
    converter = circuit.compile_m2d_converter()
    for packed, bits in pairs:
        check_raw_order(packed)
        events, flips = converter.convert(
            measurements=packed, sweep_bits=bits, separate_observables=True, bit_packed=True
        )
        yield flips if wants_observables else events


def read_shots(shots: Shots, num_bits: int, *, kind: str | None = None) -> Bools:
    """Reads shots in any form that `fit` takes, whole.

    Args:
        shots: An array, a path, a `ShotFile`, `Measurements`, or an iterable of these.
        num_bits: The bits that are wanted of each shot.
        kind: "detectors", "observables" or "measurements", for a source that holds several kinds.
            Without it, a `dets` or CSV file gives the kind that it holds, or that has `num_bits`.

    Returns:
        Bools of shape (shots, num_bits).

    >>> read_shots([[1, -1], [-1, -1]], 2).tolist()
    [[False, True], [True, True]]
    """
    if kind is None:
        layout = Layout(num_bits, any_kind=True)
    else:
        check_choice("kind", kind, [known.value for known in STIM_KINDS])
        layout = Layout(num_bits, kind)
    return read_all(chunks(shots, layout), num_bits)


def read_all(stream: Iterable[Packed], num_bits: int) -> Bools:
    """A whole stream as bools of shape (shots, num_bits)."""
    no_shots = np.zeros((0, (num_bits + 7) // 8), np.uint8)
    return unpack(np.concatenate([no_shots, *stream]), num_bits)


def detector_chunks(template: Template, shots: Shots, bit_packed: bool, keep: Shots | None) -> Iterable[Packed]:
    """The kept shots' detection events, packed, in chunks of a size that suits counting."""
    layout = Layout(template.num_detectors, observables=template.num_observables)
    stream = selected(chunks(shots, layout, bit_packed=bit_packed), keep)
    return rechunk(stream, layout.chunk_shots)
