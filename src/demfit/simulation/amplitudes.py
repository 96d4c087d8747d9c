"""Sampling rotations, and the relaxation of superpositions, with the simulator symft.

It keeps the amplitudes of as few *active* qubits as it can, and each one doubles its time. It has no damping, so that
is a circuit on one spare qubit: turn the spare by 2 asin(sqrt(gamma)) if the qubit is 1, let it flip the qubit, and
reset it. Misreads that depend on the state are added to its results.
"""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation, line
from demfit.circuits.physics import BiasedReadout, Damping, Rotation, Step
from demfit.support.arrays import Packed
from demfit.support.errors import InputError

_MOST_ACTIVE_QUBITS = 26  # Their amplitudes take a gigabyte.
_AMPLITUDES_AT_ONCE = 1 << 35  # Times the steps. That is some seconds.
_MOST_SHOTS_AT_ONCE = 1 << 16
_LARGEST_TABLE = 1 << 22  # Bytes.


def _damping_lines(step: Damping, spare: int) -> Iterator[str]:
    turns = math.asin(math.sqrt(step.gamma)) / math.pi  # symft counts in half turns.
    yield from (f"R_Y({turns!r}) {spare}", f"R_PAULI({-turns!r}) Z{step.qubit}*Y{spare}")
    yield from (f"CX {spare} {step.qubit}", f"R {spare}")
    left = math.sqrt(1 - step.gamma)
    if step.coherence < left and not step.is_classical:
        yield f"Z_ERROR({(1 - step.coherence / left) / 2!r}) {step.qubit}"


def symft_lines(steps: Sequence[Step], spare: int) -> Iterator[str]:
    """Without detectors, which stim works out, and without gates under sweep bits, which are all 0."""
    for step in steps:
        if isinstance(step, Rotation):
            yield f"R_PAULI({step.theta / math.pi!r}) {'*'.join(step.factors)}"
        elif isinstance(step, Damping):
            yield from _damping_lines(step, spare)
        elif isinstance(step, BiasedReadout):
            yield step.op.text
        elif step.num_results or (step.qubits and not any(target.startswith("sweep") for target in step.targets)):
            yield line(step.name, step.targets, step.arguments)


def _biased_results(steps: Sequence[Step]) -> list[tuple[int, bool, tuple[float, float]]]:
    """Each such result's number, whether the circuit inverts it, and its chances to be wrong."""
    found = []
    results = 0
    for step in steps:
        if isinstance(step, BiasedReadout):
            found += [(results + k, target.startswith("!"), step.wrong) for k, target in enumerate(step.op.targets)]
            results += step.op.num_results
        elif isinstance(step, Operation):
            if step.kind is Kind.GATE1 and {results - back for back in step.controlling_results} & {
                f[0] for f in found
            }:
                raise InputError(
                    "A result with misread_0 or misread_1 controls a gate. That can't be simulated together with "
                    'rotations or relaxation = "all". Use misclassification.'
                )
            results += step.num_results
    return found


class _Parities:
    """Turns packed results into (detectors, observables).

    stim's converter takes half as long as symft's fastest sampling. The map is linear, so for a small circuit its
    answer to each value of each byte is kept, and those answers are added up.
    """

    def __init__(self, circuit: stim.Circuit) -> None:
        self._converter = circuit.compile_m2d_converter()
        self._split = -(-circuit.num_detectors // 8)
        self._tables = []
        size = -(-circuit.num_measurements // 8)
        self._of_zeros = self._by_stim(np.zeros((1, size), np.uint8))
        for byte in range(size if 256 * size * self._split <= _LARGEST_TABLE else 0):
            results = np.zeros((256, size), np.uint8)
            results[:, byte] = np.arange(256) % (1 << min(circuit.num_measurements - 8 * byte, 8))
            self._tables.append(self._by_stim(results) ^ self._of_zeros)

    def _by_stim(self, results: Packed) -> Packed:
        return np.hstack(self._converter.convert(measurements=results, separate_observables=True, bit_packed=True))

    def __call__(self, results: Packed) -> tuple[Packed, Packed]:
        both = np.repeat(self._of_zeros, len(results), axis=0) if self._tables else self._by_stim(results)
        for table, values in zip(self._tables, results.T):
            both ^= table.take(values, axis=0)
        return both[:, : self._split], both[:, self._split :]


class AmplitudeSampler:
    """Samples any steps. `circuit` is their twirl.

    Attributes:
        shots_at_once: So many take some seconds.
    """

    def __init__(self, circuit: stim.Circuit, steps: Sequence[Step], seed: int) -> None:
        try:
            import symft
        except ImportError:
            raise InputError(
                "Rotations, and relaxation outside readouts, need the package symft. Install demfit[physics]."
            ) from None
        self._random = np.random.default_rng(seed)
        self._biased = _biased_results(steps)
        self._parities = _Parities(circuit)
        lines = list(symft_lines(steps, circuit.num_qubits))
        try:
            self._sampler = symft.Circuit("\n".join(lines)).compile_sampler(batch=True)
        except (symft.SymFTError, MemoryError, ValueError) as error:
            raise InputError(f"symft can't simulate this noise ({error}). Put it on fewer qubits.") from None
        active = self._sampler.max_active_qubits
        if active > _MOST_ACTIVE_QUBITS:
            raise InputError(
                f"This noise needs the amplitudes of {active} qubits at once, and the limit is {_MOST_ACTIVE_QUBITS}. "
                'Put rotations on fewer qubits, or use a smaller code or relaxation = "after_readout".'
            )
        self.shots_at_once = min(max((_AMPLITUDES_AT_ONCE >> active) // len(lines), 1), _MOST_SHOTS_AT_ONCE)

    def seconds_per_shot(self) -> float:
        """From a short trial, which leaves the seed's shots as they are."""
        shots = max(self.shots_at_once // 128, 1)
        start = time.perf_counter()
        self._sampler.sample(shots, seed=0, bit_packed=True)
        return (time.perf_counter() - start) / shots

    def sample(self, shots: int) -> tuple[Packed, Packed]:
        """(Detectors, observables)."""
        seed = int(self._random.integers(1 << 63))
        results = np.array(self._sampler.sample(shots, seed=seed, bit_packed=True), np.uint8)
        for number, is_inverted, wrong in self._biased:
            state = (results[:, number // 8] >> number % 8 & 1) ^ is_inverted
            results[:, number // 8] ^= (self._random.random(shots) < np.take(wrong, state)) * np.uint8(1 << number % 8)
        return self._parities(results)
