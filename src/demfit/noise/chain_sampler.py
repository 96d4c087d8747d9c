"""Leakage as a state of each qubit in each shot, on top of stim's Pauli noise.

A qubit leaks and seeps back at constant rates. While it is leaked, each of its gates leaves it in a
random state and dephases the partner, and each readout is random. Leaking does not depend on the
Pauli frame, so these faults are sampled on their own and added to stim's shots by XOR.
"""

import numpy as np
import stim

from demfit.circuits.faults import Faults
from demfit.dem import signatures as sig
from demfit.noise.parameters import NoiseModel
from demfit.simulation.batches import Batch
from demfit.support.arrays import Bools, Floats, Ints, Packed
from demfit.support.kernels import kernel


@kernel
def _leak(
    random: np.random.Generator,
    rates: Floats,
    bounds: Ints,
    time: Floats,
    fault: Ints,
    flag: Ints,
    rejects: Bools,
    effects: Ints,
    partner_flip: float,
    most_attempts: int,
    out: Packed,
) -> tuple[int, int]:
    """Fills `out` with kept shots. Events `bounds[q]` to `bounds[q + 1]` are qubit q's, in time order."""
    kept = attempts = 0
    while kept < len(out) and attempts < most_attempts:
        attempts += 1
        row, rejected = out[kept], False
        for qubit in range(len(rates)):
            event, stop, now = bounds[qubit], bounds[qubit + 1], 0.0
            while event < stop and not rejected:
                now += random.standard_exponential() / rates[qubit, 0]
                if not now <= time[stop - 1]:
                    break
                while time[event] < now:
                    event += 1
                now += random.standard_exponential() / rates[qubit, 1]
                while event < stop and time[event] < now and not rejected:
                    if flag[event] >= 0:
                        rejected = rejects[qubit]
                        row[flag[event] >> 3] |= 1 << (flag[event] & 7)
                    coins = int(random.random() * 8)
                    if partner_flip > 0 and random.random() < partner_flip:
                        coins += 8
                    for k in range(4):
                        if (coins >> k) & 1 and fault[event, k] >= 0:
                            for bit in effects[fault[event, k]]:
                                if bit >= 0:
                                    row[bit >> 3] ^= 1 << (bit & 7)
                    event += 1
        if rejected:
            row[:] = 0
        else:
            kept += 1
    return kept, attempts


class Leakage:
    """Samples what leakage adds to the shots of one circuit."""

    def __init__(self, circuit: stim.Circuit, model: NoiseModel) -> None:
        faults = Faults.of(circuit)
        sizes = (circuit.num_detectors, circuit.num_observables, circuit.num_measurements)
        self._ends = np.cumsum([(size + 7) // 8 for size in sizes])
        observables = faults.effects.observables
        shifted = np.where(observables >= 0, observables + 8 * self._ends[0], -1)
        effects = sig.tidy(np.c_[faults.effects.detectors, shifted])

        # An event's faults: own X, own Z and the partner's Z, each with chance 1/2; the partner's X.
        first = 4 * np.arange(faults.num_gates)[:, None]
        readout = 4 * faults.num_gates + 2 * np.arange(len(faults.readout_qubit))[:, None]
        at_readout = np.c_[readout, readout + 1, np.full((len(readout), 2), -1)]
        fault = np.concatenate([first + np.array([0, 1, 3, 2]), first + np.array([2, 3, 1, 0]), at_readout])
        qubit = np.concatenate([*faults.gate_qubits.T, faults.readout_qubit])
        time = np.concatenate([faults.gate_time, faults.gate_time, faults.readout_time])
        flag = np.concatenate([np.full(2 * faults.num_gates, -1), faults.readout_index + 8 * self._ends[1]])
        order = np.lexsort((time, qubit))
        bounds = np.searchsorted(qubit[order], np.arange(circuit.num_qubits + 1))

        auxiliary = faults.auxiliary
        per_cycle = np.where(
            auxiliary[:, None], [model.leak_auxiliary, model.seep_auxiliary], [model.leak_data, model.seep_data]
        )
        rejects = np.where(auxiliary, model.reject in ("auxiliary", "both"), model.reject in ("data", "both"))
        rates = np.abs(np.log1p(-per_cycle))
        self._tables = (rates, bounds, time[order], fault[order], flag[order], rejects, effects)
        self._partner_flip = float(model.leak_partner_flip)

    def sample(self, shots: int, most_attempts: int, random: np.random.Generator) -> Batch:
        """Stops at `shots` kept runs or `most_attempts` runs, whichever comes first."""
        out = np.zeros((shots, self._ends[-1]), np.uint8)
        kept, attempts = _leak(random, *self._tables, self._partner_flip, most_attempts, out)
        detectors, observables, flags = np.split(out[:kept], self._ends[:2], axis=1)
        return Batch(detectors, observables, flags, attempts)
