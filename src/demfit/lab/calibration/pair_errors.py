"""The errors on two parts of the chip at once that a calibration can add to its model.

*Crosstalk* is tried for the qubits that have a gate or a neighbour in common, and for those whose detectors the
screening found to be correlated. A *stray* flips two detectors and nothing else. It is no cause: it stands for a
correlation that no cause explains, so that no gate or leak takes the blame.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from demfit.circuits.faults import Faults, Place
from demfit.circuits.schedule import neighbours_of
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.noise.crosstalk import PLACE_OF_MODE, Pair, diagonal_pairs, halves
from demfit.support.arrays import Bools, Ints

HEAVIEST = 6
"""A heavier signature has too many subsets to list."""

_MODES = list(PLACE_OF_MODE)


@dataclass(frozen=True)
class CrosstalkTerm:
    """One mode of crosstalk on one pair of qubits. Without qubits, it is ZZ on all diagonal pairs."""

    qubits: tuple[int, ...]
    mode: str

    def entry(self, names: Sequence[str]) -> str:
        return "-".join(names[qubit] for qubit in self.qubits) or "all diagonal pairs"

    def name(self, names: Sequence[str]) -> str:
        """Its key in a noise file."""
        return f"crosstalk.{self.entry(names)}.{self.mode}" if self.qubits else "crosstalk_zz"


@dataclass(frozen=True)
class Stray:
    """Two sites, each as the qubits that are read for it, and the rounds from the first to the second."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    lag: int


def _gates(faults: Faults) -> set[tuple[int, ...]]:
    return {gate.qubits for gate in faults.locations(Place.GATE2)}


def near_pairs(circuits: list[Faults]) -> set[Pair]:
    """The qubits that have a gate or a neighbour in common."""
    neighbours = neighbours_of(set().union(*map(_gates, circuits)))
    return {pair for qubit, others in neighbours.items() for pair in combinations(sorted({qubit, *others}), 2)}


def crosstalk_terms(pairs: list[Pair]) -> list[CrosstalkTerm]:
    """All modes of each pair, and last the term of all diagonal pairs."""
    return [*(CrosstalkTerm(pair, mode) for pair in pairs for mode in _MODES), CrosstalkTerm((), "ZZ")]


@dataclass(frozen=True)
class CrosstalkErrors:
    """Each error that the terms of some pairs have in one circuit.

    Attributes:
        term: Its place in `crosstalk_terms`.
        is_joint: Whether it shows on both qubits. Otherwise it looks like an error of one.
    """

    effects: Mechanisms
    term: Ints
    is_joint: Bools

    @staticmethod
    def of(faults: Faults, pairs: list[Pair]) -> "CrosstalkErrors":
        """`pairs` must include the circuit's diagonal ones."""
        diagonal = set(diagonal_pairs(_gates(faults), faults.circuit.get_final_qubit_coordinates()))
        is_diagonal = np.array([pair in diagonal for pair in pairs], np.bool_)
        parts = []
        for mode, pair, first, second in halves(faults, np.array(pairs, np.int64).reshape(-1, 2)):
            is_joint = (first.detectors[:, 0] >= 0) & (second.detectors[:, 0] >= 0)
            parts.append(CrosstalkErrors(first.times(second), len(_MODES) * pair + _MODES.index(mode), is_joint))
            if mode == "ZZ":
                shared = parts[-1].take(np.flatnonzero(is_diagonal[pair]))
                last_term = np.full(len(shared.term), len(_MODES) * len(pairs))
                parts.append(CrosstalkErrors(shared.effects, last_term, shared.is_joint))
        effects = parts[0].effects
        for part in parts[1:]:
            effects = effects.join(part.effects)
        term = np.concatenate([part.term for part in parts])
        every = CrosstalkErrors(effects, term, np.concatenate([part.is_joint for part in parts]))
        too_heavy = term[sig.weights(effects.detectors) > HEAVIEST]
        return every.take(np.flatnonzero(~np.isin(term, too_heavy)))

    def take(self, index: Ints) -> "CrosstalkErrors":
        return CrosstalkErrors(self.effects.take(index), self.term[index], self.is_joint[index])
