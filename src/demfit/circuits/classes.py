"""The paper's classes of signatures, derived from the faults that cause each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Ints, Keys

CLASSES = ("B", "T", "T'", "S", "SY", "STX", "STY", "HX", "HY", "MZZ", "MXY", "C")
"""A signature with several causes takes the first class that fits: the simplest cause wins."""

PAULIS = tuple(first + second for second in "IXZY" for first in "IXZY")[1:]
"""After a gate, in the order of `Faults.signatures_after_gates`."""

# What a two-qubit Pauli after a CZ amounts to on one qubit, just before or after the gate.
_ON_FIRST = [PAULIS.index(word) for word in ("XI", "YI", "ZI", "XZ", "YZ")]
_ON_SECOND = [PAULIS.index(word) for word in ("IX", "IY", "IZ", "ZX", "ZY")]


@dataclass(frozen=True)
class Causes:
    """The circuit's faults, matched to a list of signatures."""

    rows: Rows
    faults: Faults
    geometry: Geometry
    types: Ints

    @cached_property
    def _row_keys(self) -> Keys:
        return sig.keys(self.rows)

    @cached_property
    def after_gate(self) -> Ints:
        """Shape (gates, 15): the signature of each of `PAULIS` after each gate, or -1."""
        return self.faults.signatures_after_gates(self._row_keys)

    @cached_property
    def at_readout(self) -> Ints:
        """Shape (readouts, 3): the signature of a wrong result, of a flip after it, and of a flip before."""
        wrong, after = self.faults.effects.detector_keys[4 * self.faults.num_gates :].reshape(-1, 2).T
        return sig.find(self._row_keys, np.c_[wrong, after, wrong ^ after].ravel()).reshape(-1, 3)

    def _count(self, signatures: Ints) -> Ints:
        return np.bincount(signatures.ravel() + 1, minlength=len(self.rows) + 1)[1:]

    @cached_property
    def nu(self) -> Ints:
        """How many of the 15 Paulis after each two-qubit gate give each signature."""
        return self._count(self.after_gate)

    def _from_one_qubit(self, qubits: Bools) -> Bools:
        first, second = qubits[self.faults.gate_qubits].T
        found = [self.after_gate[first][:, _ON_FIRST], self.after_gate[second][:, _ON_SECOND]]
        found.append(self.at_readout[qubits[self.faults.readout_qubit], 1:])
        return self._count(np.concatenate([part.ravel() for part in found])) > 0

    @cached_property
    def classes(self) -> NDArray[np.str_]:
        rows, geometry = self.rows, self.geometry
        filled = np.where(rows >= 0, rows, rows[:, :1])
        tick, own_type = geometry.tick[filled], self.types[filled] == self.types[rows[:, :1]]
        one_type = own_type.all(axis=1)
        other_tick = np.where(own_type, tick.min() - 1, tick).max(axis=1, keepdims=True)
        same_time = (tick == np.where(own_type, tick[:, :1], other_tick)).all(axis=1)
        weight, cycles = sig.weights(rows), np.ptp(tick, axis=1) / TICKS_PER_CYCLE
        one_site = (weight == 2) & (geometry.site[filled] == geometry.site[rows[:, :1]]).all(axis=1)
        data, auxiliary = self._from_one_qubit(~self.faults.auxiliary), self._from_one_qubit(self.faults.auxiliary)
        misread = self._count(self.at_readout[:, 0]) > 0
        caused = (self.nu > 0) | data | auxiliary | misread
        rules = [
            caused & (weight == 1),
            caused & one_site & (cycles <= 1),
            misread & one_site,
            data & one_type & same_time,
            data & same_time,
            data & one_type,
            data,
            auxiliary & one_type,
            auxiliary,
            self._count(self.after_gate[:, PAULIS.index("ZZ")]) > 0,
            self.nu > 0,
        ]
        return np.select(rules, CLASSES[:-1], CLASSES[-1])
