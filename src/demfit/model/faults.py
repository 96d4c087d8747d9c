"""What each elementary fault of a circuit flips."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import stim

from demfit.model import signatures as sig
from demfit.model.operations import cycle_times, operations, qubit_names
from demfit.model.table import Mechanisms, parse_errors
from demfit.support.arrays import Bools, Floats, Ints

_TAGGED_ERROR = re.compile(r"^error\[(\d+)\]\([^)]*\)(.*)", re.MULTILINE)


@cache
def _axes(gate: str) -> tuple[str, str] | None:
    """The Pauli on each qubit that a controlled gate leaves alone: Z and Z for CZ, Z and X for CX."""
    tableau = stim.gate_data(gate).tableau
    kept = [[p for p in "ZXY" if tableau(word := stim.PauliString(form.format(p))) == word] for form in ("{}_", "_{}")]
    return (kept[0][0], kept[1][0]) if all(kept) else None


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
        gate_time: In cycles, as is `readout_time`.
        controlled: Whether each gate is a controlled Pauli, for which that naming holds.
        readout_index: Each readout's place in the measurement record.
        auxiliary: Whether each qubit is read out before the end of the circuit.
    """

    effects: Mechanisms
    gate_qubits: Ints
    gate_time: Floats
    controlled: Bools
    readout_qubit: Ints
    readout_time: Floats
    readout_index: Ints
    auxiliary: Bools
    names: list[str]

    @staticmethod
    def of(circuit: stim.Circuit) -> Faults:
        ops = [op for op in operations(circuit) if op.kind != "noise" or op.name.startswith("HERALDED")]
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

    def gate_name(self, gate: int) -> str:
        """Such as `Z3-D5`, with the auxiliary qubit first."""
        return "-".join(self.names[q] for q in sorted(self.gate_qubits[gate], key=lambda q: not self.auxiliary[q]))
