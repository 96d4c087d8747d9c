"""What each elementary fault of a circuit flips."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import stim

from demfit.model import signatures as sig
from demfit.model.operations import Operation, cycle_times, operations, qubit_names
from demfit.model.table import Mechanisms, parse_errors
from demfit.support.arrays import Bools, Floats, Ints, Keys

_TAGGED_ERROR = re.compile(r"^error\[(\d+)\]\([^)]*\)(.*)", re.MULTILINE)
_TWO_QUBIT_CHANNELS = ("DEPOLARIZE2", "PAULI_CHANNEL_2")


@cache
def _axes(gate: str) -> tuple[str, str] | None:
    """The Pauli on each qubit that a controlled gate leaves alone: Z and Z for CZ, Z and X for CX."""
    tableau = stim.gate_data(gate).tableau
    kept = [[p for p in "ZXY" if tableau(word := stim.PauliString(form.format(p))) == word] for form in ("{}_", "_{}")]
    return (kept[0][0], kept[1][0]) if all(kept) else None


def _gate_noise(ops: list[Operation]) -> Floats:
    noise: list[float] = []
    latest: dict[frozenset[int], int] = {}
    for op in ops:
        for pair in map(frozenset, op.pairs if op.kind == "gate2" or op.name in _TWO_QUBIT_CHANNELS else ()):
            if op.kind == "gate2":
                latest[pair] = len(noise)
                noise.append(0.0)
            elif pair in latest:
                noise[latest[pair]] += op.probability
    return np.array(noise)


def numbered_effects(lines: list[str], count: int) -> Mechanisms:
    """What the faults of a circuit flip. Each is a noise instruction tagged with its own number."""
    dem = stim.Circuit("\n".join(lines)).detector_error_model(approximate_disjoint_errors=True)
    # The number takes the place of the probability, to be read by the usual parser.
    found = parse_errors("\n".join(f"error({n}){rest}" for n, rest in _TAGGED_ERROR.findall(str(dem))))[0]
    index = sig.find(sig.scramble(found.p.astype(np.int64)), sig.scramble(np.arange(count)))
    nothing = np.full((1, 1), -1, np.int32)
    return found.join(Mechanisms(nothing, nothing, np.zeros(1))).take(index)


@dataclass(frozen=True)
class Faults:
    """The faults after each two-qubit gate and at each readout. All others are products of these.

    Paulis are named as for a CZ: on each qubit, Z is the Pauli that commutes with the gate.

    Attributes:
        effects: Four rows per gate (X then Z on its first qubit, the same on its second), and
            then two per readout (a wrong result, and a flip of the qubit afterwards).
        gate_qubits: Shape (gates, 2).
        gate_noise: The probability of the two-qubit channels that follow each gate.
        gate_time: In cycles, as is `readout_time`.
        controlled: Whether each gate is a controlled Pauli, for which that naming holds.
        readout_index: Each readout's place in the measurement record.
        auxiliary: Whether each qubit is read out before the end of the circuit.
    """

    effects: Mechanisms
    gate_qubits: Ints
    gate_noise: Floats
    gate_time: Floats
    controlled: Bools
    readout_qubit: Ints
    readout_time: Floats
    readout_index: Ints
    auxiliary: Bools
    names: list[str]

    @staticmethod
    def of(circuit: stim.Circuit) -> Faults:
        everything = list(operations(circuit))
        ops = [op for op in everything if op.kind != "noise" or op.name.startswith("HERALDED")]
        num_gates = sum(len(op.pairs) for op in ops if op.kind == "gate2")
        lines: list[str] = []
        gates: list[tuple[int, int, float, bool]] = []
        readouts: list[tuple[int, float, int]] = []
        records = 0
        for op, time in zip(ops, cycle_times(ops)):
            if op.kind == "measure":
                for qubit, target in zip(op.qubits, op.targets):
                    fault = 4 * num_gates + 2 * len(readouts)
                    lines += [f"{op.name}[{fault}](0.1) {target}", f"{op.flip}[{fault + 1}](0.1) {qubit}"]
                    readouts.append((qubit, time, records))
                    records += 1
                continue
            lines.append(op.text)
            if op.kind in ("product", "noise") or op.name == "MPAD":
                records += stim.Circuit(op.text).num_measurements
            for pair in op.pairs if op.kind == "gate2" else ():
                for side, (qubit, axis) in enumerate(zip(pair, _axes(op.name) or "ZZ")):
                    fault = 4 * len(gates) + 2 * side
                    lines.append(f"{'Z' if axis == 'X' else 'X'}_ERROR[{fault}](0.1) {qubit}")
                    lines.append(f"{axis}_ERROR[{fault + 1}](0.1) {qubit}")
                gates.append((*pair, time, _axes(op.name) is not None))
        gate, readout = np.array(gates, float).reshape(-1, 4), np.array(readouts, float).reshape(-1, 3)
        final = next((op.qubits for op in reversed(ops) if op.kind == "measure"), [])
        early = readout[: len(readout) - len(final)]
        # Readouts of the last layer that stim keeps apart from the final instruction may be of data.
        early = early[early[:, 1] < readout[-1, 1]] if len(early) and early[0, 1] < readout[-1, 1] else early
        return Faults(
            effects=numbered_effects(lines, 4 * len(gates) + 2 * len(readouts)),
            gate_qubits=gate[:, :2].astype(np.int64),
            gate_noise=_gate_noise(everything),
            gate_time=gate[:, 2],
            controlled=gate[:, 3] > 0,
            readout_qubit=readout[:, 0].astype(np.int64),
            readout_time=readout[:, 1],
            readout_index=readout[:, 2].astype(np.int64),
            auxiliary=np.isin(np.arange(circuit.num_qubits), early[:, 0]),
            names=qubit_names(circuit),
        )

    @property
    def num_gates(self) -> int:
        return len(self.gate_qubits)

    def signatures_after_gates(self, keys: Keys) -> Ints:
        """Shape (gates, 15): which of `keys` each Pauli after each gate flips, or -1.

        The bits of a column's index + 1 say which of the gate's four faults make up its Pauli.
        """
        products = np.zeros((self.num_gates, 1), np.uint64)
        for column in self.effects.detector_keys[: 4 * self.num_gates].reshape(-1, 4).T:
            products = np.c_[products, products ^ column[:, None]]
        return sig.find(keys, products[:, 1:].ravel()).reshape(-1, 15)
