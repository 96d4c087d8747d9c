"""Channels whose errors exclude each other. stim's error model takes them as independent, which is approximate."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import stim

from demfit.circuits.text import line, words_after_arguments
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import ErrorTable
from demfit.support.arrays import Floats, Ints

_HERALDED = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")
_PAULIS = {
    "PAULI_CHANNEL_1": ["X", "Y", "Z"],
    "PAULI_CHANNEL_2": [first + second for first in "IXYZ" for second in "IXYZ"][1:],
}
_CHAINED = ("E", "ELSE_CORRELATED_ERROR")


@dataclass(frozen=True)
class ExclusiveErrors:
    """A circuit's noise as channels, in each of which at most one error happens, and the `independent` rest.

    Attributes:
        detectors: What each error of those channels flips.
        p: Its probability.
        channel: The number of its channel.
    """

    detectors: Rows
    p: Floats
    channel: Ints
    independent: ErrorTable


def _acts_independently(item: stim.CircuitInstruction) -> bool:
    """Whether a channel on one qubit is the same as independent X, Y and Z errors. stim's model then has those.

    That is so if each of its three eigenvalues is at least the product of the other two.
    """
    if item.name != "PAULI_CHANNEL_1":
        return False
    p = np.array(item.gate_args_copy())
    eigenvalues = 1 - 2 * (p.sum() - p)
    return bool(np.all((eigenvalues > 0) & (eigenvalues**2 >= eigenvalues.prod() * (1 - 1e-14))))


def _pauli_lines(item: stim.CircuitInstruction, channels: Iterator[int]) -> Iterator[str]:
    for group in item.target_groups():
        channel = next(channels)
        for paulis, p in zip(_PAULIS[item.name], item.gate_args_copy()):
            targets = [f"{pauli}{target.value}" for pauli, target in zip(paulis, group) if pauli != "I"]
            if p:
                yield line("E", targets, [p], f"{channel}x{paulis}")


def _tagged_lines(circuit: stim.Circuit) -> Iterator[str]:
    """The circuit with each exclusive error tagged `CHANNELxERROR`. stim merges no errors with different tags.

    A heralded channel stays whole, and stim lists its errors with their own probabilities.
    """
    channels = count()
    chain = 0
    left = 1.0
    for place, item in enumerate(circuit.without_tags().flattened()):
        if item.name in _PAULIS and not _acts_independently(item):
            yield from _pauli_lines(item, channels)
        elif item.name in _HERALDED:
            for target in words_after_arguments(item):
                yield line(item.name, [target], item.gate_args_copy(), f"{next(channels)}x")
        elif item.name in _CHAINED:
            if item.name == "E":
                chain, left = next(channels), 1.0
            [given_none_before] = item.gate_args_copy()
            yield line("E", words_after_arguments(item), [left * given_none_before], f"{chain}x{place}")
            left *= 1 - given_none_before
        elif item.gate_args_copy():
            yield line(item.name, words_after_arguments(item), item.gate_args_copy())
        else:
            yield str(item)


def _has_exclusive_errors(circuit: stim.Circuit) -> bool:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            if _has_exclusive_errors(item.body_copy()):
                return True
        elif item.name in (*_PAULIS, *_HERALDED, "ELSE_CORRELATED_ERROR") and not _acts_independently(item):
            return True
    return False


def exclusive_errors(circuit: stim.Circuit) -> ExclusiveErrors | None:
    """None if stim's error model of the circuit is exact."""
    if not _has_exclusive_errors(circuit):
        return None
    model = stim.Circuit("\n".join(_tagged_lines(circuit))).detector_error_model(approximate_disjoint_errors=True)
    independent = stim.DetectorErrorModel()
    detectors = []
    p = []
    channel = []
    for item in model.flattened():
        if item.type != "error" or not item.tag:
            independent.append(item)
            continue
        detectors.append([target.val for target in item.targets_copy() if target.is_relative_detector_id()])
        p += item.args_copy()
        channel.append(int(item.tag.partition("x")[0]))
    if not p:
        return None
    return ExclusiveErrors(sig.from_tuples(detectors), np.array(p), np.array(channel), ErrorTable.from_dem(independent))
