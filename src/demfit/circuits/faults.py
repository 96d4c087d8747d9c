"""What each elementary fault of a circuit flips."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import stim

from demfit.circuits.channels import Channel, Misread, Noise, with_noise
from demfit.circuits.operations import Kind, Operation, cycle_times, operations
from demfit.circuits.qubits import qubit_names
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms, parse_errors
from demfit.support.arrays import Bools, Floats, Ints, Keys

_TWO_QUBIT_CHANNELS = ("DEPOLARIZE2", "PAULI_CHANNEL_2")
_ANY_PROBABILITY = 0.125  # It is exact in binary, so stim prints it as it stands here.


@cache
def _axes_of_gate(name: str) -> tuple[str, str] | None:
    tableau = stim.gate_data(name).tableau
    axes = []
    for form in ("{}_", "_{}"):
        paulis = [stim.PauliString(form.format(pauli)) for pauli in "ZXY"]
        axes.append([pauli for pauli, word in zip("ZXY", paulis) if tableau(word) == word])
    return (axes[0][0], axes[1][0]) if all(axes) else None


def _axes(op: Operation, pair: tuple[int, int]) -> tuple[str, str] | None:
    """The Pauli on each qubit that a controlled gate leaves alone: Z and Z for CZ, Z and X for CX."""
    if op.name.startswith("SPP"):
        product = stim.PauliString(op.targets[0].replace("!", ""))
        return "ZXYZ"[product[pair[0]]], "ZXYZ"[product[pair[1]]]
    return _axes_of_gate(op.name)


def _gate_noise(ops: list[Operation]) -> Floats:
    """The total probability of the two-qubit channels that follow each gate."""
    noise: list[float] = []
    latest_gate: dict[frozenset[int], int] = {}
    for op in ops:
        if op.kind is Kind.GATE2:
            for pair in op.pairs:
                latest_gate[frozenset(pair)] = len(noise)
                noise.append(0.0)
        elif op.name in _TWO_QUBIT_CHANNELS:
            for pair in op.pairs:
                if frozenset(pair) in latest_gate:
                    noise[latest_gate[frozenset(pair)]] += sum(op.arguments)
    return np.array(noise)


def numbered_fault(number: int, pauli: str, qubit: int) -> Channel:
    """One Pauli on one qubit, for `numbered_effects`."""
    return Channel(f"{pauli}_ERROR", (_ANY_PROBABILITY,), (qubit,), str(number))


def _noiseless(op: Operation) -> Operation:
    if op.name.startswith("HERALDED") or op.name == "MPAD":
        return Operation(Kind.ANNOTATION, "MPAD", ["0"] * op.num_results)
    if op.kind in (Kind.NOISE, Kind.NO_OP):
        return Operation(Kind.NO_OP, "I")
    return replace(op, tag="", arguments=[] if op.num_results else op.arguments)


def numbered_effects(ops: Sequence[Operation], faults: Sequence[Noise], count: int) -> Mechanisms:
    """What each of `count` faults flips. Each has its number as a tag, which keeps stim from merging it."""
    circuit = with_noise(map(_noiseless, ops), faults)
    text = str(circuit.detector_error_model())
    # The number takes the place of the probability, to be read by the usual parser.
    found = parse_errors(text.replace("error[", "error(").replace(f"]({_ANY_PROBABILITY})", ")"))[0]
    index = sig.find(sig.scramble(found.p.astype(np.int64)), sig.scramble(np.arange(count)))
    nothing = np.full((1, 1), -1, np.int32)
    return found.join(Mechanisms(nothing, nothing, np.zeros(1))).take(index)


def _elementary_faults(ops: list[Operation], num_gates: int) -> list[Noise]:
    """The faults around each operation, numbered as the rows of `Faults.effects`."""
    noise = []
    next_at_gate = 0
    next_at_readout = 4 * num_gates
    for op in ops:
        after = []
        misreads = []
        if op.kind is Kind.GATE2:
            for pair in op.pairs:
                for qubit, axis in zip(pair, _axes(op, pair) or "ZZ"):
                    after.append(numbered_fault(next_at_gate, "Z" if axis == "X" else "X", qubit))
                    after.append(numbered_fault(next_at_gate + 1, axis, qubit))
                    next_at_gate += 2
        elif op.kind is Kind.READOUT:
            for qubit in op.qubits:
                misreads.append(Misread(_ANY_PROBABILITY, str(next_at_readout)))
                after.append(numbered_fault(next_at_readout + 1, op.flip, qubit))
                next_at_readout += 2
        noise.append(Noise(misreads=misreads, after=after))
    return noise


def _auxiliary(ops: list[Operation], times: list[float], num_qubits: int) -> Bools:
    """Whether each qubit is read out before the end of the circuit."""
    readouts = [(op, time) for op, time in zip(ops, times) if op.kind is Kind.READOUT]
    auxiliary = np.zeros(num_qubits, np.bool_)
    if not readouts:
        return auxiliary
    last_op, last_time = readouts[-1]
    one_layer = readouts[0][1] == last_time
    for op, time in readouts:
        if time < last_time or (one_layer and op.step < last_op.step):
            auxiliary[op.qubits] = True
    return auxiliary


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
        ops = operations(circuit)
        times = cycle_times(ops)
        gates = [(op, pair, time) for op, time in zip(ops, times) if op.kind is Kind.GATE2 for pair in op.pairs]
        readouts = []
        results = 0
        for op, time in zip(ops, times):
            if op.kind is Kind.READOUT:
                readouts += [(qubit, time, results + k) for k, qubit in enumerate(op.qubits)]
            results += op.num_results
        return Faults(
            effects=numbered_effects(ops, _elementary_faults(ops, len(gates)), 4 * len(gates) + 2 * len(readouts)),
            gate_qubits=np.array([pair for _, pair, _ in gates], np.int64).reshape(-1, 2),
            gate_noise=_gate_noise(ops),
            gate_time=np.array([time for _, _, time in gates], np.float64),
            controlled=np.array([_axes(op, pair) is not None for op, pair, _ in gates], np.bool_),
            readout_qubit=np.array([qubit for qubit, _, _ in readouts], np.int64),
            readout_time=np.array([time for _, time, _ in readouts], np.float64),
            readout_index=np.array([index for _, _, index in readouts], np.int64),
            auxiliary=_auxiliary(ops, times, circuit.num_qubits),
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
            products = np.hstack([products, products ^ column[:, None]])
        return sig.find(keys, products[:, 1:].ravel()).reshape(-1, 15)
