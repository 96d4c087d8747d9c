"""The paper's classes of signatures, derived from the faults that cause each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from demfit.circuits.faults import TWO_QUBIT_PAULIS, Faults
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.dem.signatures import Rows
from demfit.support.arrays import Bools, Ints, Keys

CLASSES = ("B", "T", "T'", "S", "SY", "STX", "STY", "HX", "HY", "MZZ", "MXY", "C")
"""A signature with several causes takes the first class that fits: the simplest cause wins."""

# What a two-qubit Pauli after a CZ amounts to on one qubit, just before or after the gate.
_ON_FIRST = [TWO_QUBIT_PAULIS.index(word) for word in ("XI", "YI", "ZI", "XZ", "YZ")]
_ON_SECOND = [TWO_QUBIT_PAULIS.index(word) for word in ("IX", "IY", "IZ", "ZX", "ZY")]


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
        """Shape (gates, 15): the signature of each of `TWO_QUBIT_PAULIS` after each gate, or -1."""
        return self.faults.gates.signatures(self._row_keys)

    @cached_property
    def at_readout(self) -> Ints:
        """Shape (readouts, 3): the signature of a wrong result, of a flip after it, and of a flip before."""
        return self.faults.readouts.signatures(self._row_keys)

    def _count(self, signatures: Ints) -> Ints:
        return np.bincount(signatures.ravel() + 1, minlength=len(self.rows) + 1)[1:]

    @cached_property
    def nu(self) -> Ints:
        """How many of the 15 Paulis after each two-qubit gate give each signature."""
        return self._count(self.after_gate)

    def _from_one_qubit(self, qubits: Bools) -> Bools:
        """Whether a fault on one of the marked qubits gives each signature."""
        first, second = qubits[self.faults.gates.qubits].T
        found = [
            self.after_gate[first][:, _ON_FIRST],
            self.after_gate[second][:, _ON_SECOND],
            self.at_readout[qubits[self.faults.readouts.qubits], 1:],
        ]
        return self._count(np.concatenate([part.ravel() for part in found])) > 0

    @cached_property
    def classes(self) -> NDArray[np.str_]:
        """The name of each signature's class."""
        members = np.where(self.rows >= 0, self.rows, self.rows[:, :1])  # Padding repeats the first detector.
        weight = sig.weights(self.rows)
        tick = self.geometry.tick[members]
        site = self.geometry.site[members]
        is_first_type = self.types[members] == self.types[members[:, :1]]
        one_type = is_first_type.all(axis=1)
        other_tick = np.where(is_first_type, tick.min() - 1, tick).max(axis=1, keepdims=True)
        each_type_at_one_time = (tick == np.where(is_first_type, tick[:, :1], other_tick)).all(axis=1)
        pair_on_one_site = (weight == 2) & (site == site[:, :1]).all(axis=1)

        on_data = self._from_one_qubit(~self.faults.auxiliary)
        on_auxiliary = self._from_one_qubit(self.faults.auxiliary)
        misread = self._count(self.at_readout[:, 0]) > 0
        caused = (self.nu > 0) | on_data | on_auxiliary | misread
        rules = {
            "B": caused & (weight == 1),
            "T": caused & pair_on_one_site & (np.ptp(tick, axis=1) <= TICKS_PER_CYCLE),
            "T'": misread & pair_on_one_site,
            "S": on_data & one_type & each_type_at_one_time,
            "SY": on_data & each_type_at_one_time,
            "STX": on_data & one_type,
            "STY": on_data,
            "HX": on_auxiliary & one_type,
            "HY": on_auxiliary,
            "MZZ": self._count(self.after_gate[:, TWO_QUBIT_PAULIS.index("ZZ")]) > 0,
            "MXY": self.nu > 0,
        }
        return np.select(list(rules.values()), list(rules), "C")


def causes_of(template: Template, rows: Rows) -> Causes | None:
    """The faults behind the signatures `rows`. None without a circuit of controlled gates and detector coordinates."""
    if template.geometry is None or template.faults is None or not template.faults.all_controlled:
        return None
    return Causes(rows, template.faults, template.geometry, template.splitter.types)


class Groups(NamedTuple):
    """Named groups of signatures. `number` has each signature's place in `names`.

    A group's total counts each signature `multiplicity` times.
    """

    names: list[str]
    number: Ints
    multiplicity: Ints | int = 1


def classes_or_weights(template: Template, signatures: Rows) -> Groups:
    """The paper's classes, or the weights if the template gives no classes."""
    causes = causes_of(template, signatures)
    if causes is None:
        weights, number = np.unique((signatures >= 0).sum(axis=1), return_inverse=True)
        return Groups([f"weight {weight}" for weight in weights], number)
    names = [name for name in CLASSES if name in causes.classes]
    return Groups(names, np.array([names.index(name) for name in causes.classes.tolist()]))
