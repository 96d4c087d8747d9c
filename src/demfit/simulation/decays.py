"""Sampling noise that depends on a qubit's state, at nearly stim's speed.

A qubit that is in 0 or in 1 relaxes as a classical bit: if it is 1, it gets an X with the probability gamma. A readout
that favours one result is alike. So stim runs the circuit without these *flips*. At each of them it copies the qubit
onto a spare one, and tosses a coin on another. Pauli errors add up by XOR, so the flips can then be applied in the
order of time: each changes the same later copies, detectors and observables, in the shots in which it happens.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation
from demfit.circuits.physics import BiasedReadout, Damping, Rotation, Step
from demfit.support.arrays import Packed

_SHOTS_AT_ONCE = 1 << 16
_MOST_BYTES = 1 << 26  # Of the rows of so many shots.
_COPY_GATES = {"X": "XCX", "Y": "YCX"}  # By the last letter of a readout's name.


def is_classical(steps: Sequence[Step]) -> bool:
    """Whether `DecaySampler` is exact for these steps."""
    return not any(isinstance(s, Rotation) or (isinstance(s, Damping) and not s.is_classical) for s in steps)


class _Flip(NamedTuple):
    """It happens with the probability `p`, if the qubit is in `state`. It flips the qubit, or a `readout`'s result."""

    qubit: int
    state: int
    p: float
    readout: Operation | None = None


def _flips_of(step: Step) -> list[_Flip]:
    if isinstance(step, Damping):
        return [_Flip(step.qubit, 1, step.gamma)]
    if isinstance(step, BiasedReadout):
        return [_Flip(qubit, state, p, step.op) for qubit in step.op.qubits for state, p in enumerate(step.wrong) if p]
    return []


def _by_shot(rows: Packed, shots: int) -> Packed:
    """Rows of packed shots, as shots of packed bits."""
    columns = np.zeros((-(-len(rows) // 8), shots), np.uint8)
    for number, row in enumerate(rows):
        columns[number // 8] |= np.unpackbits(row, count=shots, bitorder="little") * np.uint8(1 << number % 8)
    return columns.T


class DecaySampler:
    """Samples steps for which `is_classical` holds. `circuit` is their twirl."""

    def __init__(self, circuit: stim.Circuit, steps: Sequence[Step], seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._first_copy, self._detectors = circuit.num_qubits, circuit.num_detectors
        flips = [flip for step in steps for flip in _flips_of(step)]
        self._count = len(flips)
        self._qubits = self._first_copy + 2 * self._count

        # One run without noise has a lane for each flip, and shows what it changes.
        lanes = stim.FlipSimulator(
            batch_size=max(self._count, 1), num_qubits=self._qubits, disable_stabilizer_randomization=True
        )
        lines: list[str] = []
        done = number = 0
        for step in steps:
            own = list(enumerate(_flips_of(step), number))
            number += len(own)
            for k, flip in own:
                gate = _COPY_GATES.get(flip.readout.name[-1], "CX") if flip.readout else "CX"
                lines.append(f"{gate} {flip.qubit} {self._first_copy + k}")
                lines.append(f"X_ERROR({flip.p!r}) {self._first_copy + self._count + k}")
            if own:
                lanes.do(stim.Circuit("\n".join(lines[done:])).without_noise())
                done = len(lines)
            for k, flip in own:
                lanes.set_pauli_flip(
                    flip.readout.flip if flip.readout else "X", qubit_index=flip.qubit, instance_index=k
                )
            if isinstance(step, BiasedReadout):  # The flip before the readout is undone after it.
                lines.append(step.op.text)
                lanes.do(stim.Circuit(lines[-1]))
                done = len(lines)
                for k, flip in own:
                    lanes.set_pauli_flip("I", qubit_index=flip.qubit, instance_index=k)
            elif isinstance(step, Operation) and step.kind is not Kind.TICK:
                lines.append(step.text)
        lanes.do(stim.Circuit("\n".join(lines[done:])).without_noise())
        changes = np.unpackbits(self._rows(lanes)[0], axis=1, count=self._count, bitorder="little")
        self._changed_rows = [np.flatnonzero(column) for column in changes.T]

        # stim tracks each shot's difference from one run without noise.
        self._circuit = stim.Circuit("\n".join(lines))
        copies = " ".join(str(self._first_copy + k) for k in range(self._count))
        reference = (self._circuit + stim.Circuit(f"M {copies}")).reference_sample()[circuit.num_measurements :]
        self._needs_difference = [bool(value) != flip.state for value, flip in zip(reference, flips)]
        self._batch = max(min(_SHOTS_AT_ONCE, 8 * _MOST_BYTES // (self._qubits + len(changes))) // 256 * 256, 256)

    def _rows(self, simulator: stim.FlipSimulator) -> tuple[Packed, Packed]:
        """(The differences of the copies, the detectors and the observables; the coins). A row has packed shots."""
        xs, _, _, detectors, observables = simulator.to_numpy(
            bit_packed=True, output_xs=True, output_detector_flips=True, output_observable_flips=True
        )
        copies, coins = np.split(xs[self._first_copy :], 2)
        return np.concatenate([copies, detectors, observables]), coins

    def _sampled(self, shots: int) -> tuple[Packed, Packed]:
        seed = int(self._random.integers(1 << 63))
        simulator = stim.FlipSimulator(batch_size=shots, num_qubits=self._qubits, seed=seed)
        simulator.do(self._circuit)
        rows, coins = self._rows(simulator)
        for k, changed in enumerate(self._changed_rows):
            rows[changed] ^= coins[k] & (rows[k] if self._needs_difference[k] else ~rows[k])
        detectors, observables = np.split(rows[self._count :], [self._detectors])
        return _by_shot(detectors, shots), _by_shot(observables, shots)

    def sample(self, shots: int) -> tuple[Packed, Packed]:
        """(Detectors, observables)."""
        parts = [self._sampled(min(self._batch, shots - start)) for start in range(0, shots, self._batch)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
