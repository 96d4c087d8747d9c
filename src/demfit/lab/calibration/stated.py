"""What a calibration takes from a circuit's own noise: its heralded channels, and its rounds without noise.

No rate is taken from it, unless a herald has no detector to measure it by.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import stim

from demfit.circuits.faults import Faults, NoisySpan
from demfit.circuits.operations import ACTING, READOUTS, Kind, Operation, has_noise, operations
from demfit.circuits.schedule import cycle_times
from demfit.shots.experiment import Experiment, circuit_of, faults_of
from demfit.support.arrays import Floats

_JUST_AFTER = 1e-6  # Cycles.


@dataclass(frozen=True)
class Stated:
    """One experiment's circuit, as far as it is known before any shot.

    Attributes:
        faults: All that can go wrong, in the rounds that have noise.
        bare: The circuit with no other noise than its heralded channels.
        heralds: For each qubit with such a channel, the detectors that read one of its heralds and nothing else.
    """

    faults: Faults
    bare: stim.Circuit
    heralds: dict[int, list[int]]

    @staticmethod
    def of(experiment: Experiment) -> "Stated":
        return Stated._of(circuit_of(experiment), faults_of(experiment))

    @staticmethod
    def of_circuit(circuit: stim.Circuit) -> "Stated":
        return Stated._of(circuit, Faults(circuit.without_noise()))

    @staticmethod
    def _of(circuit: stim.Circuit, faults: Faults) -> "Stated":
        ops = operations(circuit) if has_noise(circuit) else []
        has_heralds = any(op.is_heralded for op in ops)
        if ops and not (span := _noisy_span(ops)).is_whole:
            faults = Faults(faults.circuit, span)
        elif not has_heralds:
            faults = _without_empty_layers(faults)
        if not has_heralds:
            return Stated(faults, faults.circuit, {})
        kept = [op for op in ops if op.kind is not Kind.NOISE or op.is_heralded]
        lines = [(replace(op, arguments=[]) if op.kind in READOUTS else op).text for op in kept]
        return Stated(faults, stim.Circuit("\n".join(lines)), _herald_detectors(ops))

    def erasure_rates(self, rates: Floats) -> dict[int, float]:
        """The mean of those detectors' `rates`, for each qubit that has any."""
        return {qubit: float(rates[detectors].mean()) for qubit, detectors in self.heralds.items() if detectors}


def _without_empty_layers(faults: Faults) -> Faults:
    """A circuit with noise often has layers of its own for it. They must not change when each gate happens."""
    kept = []
    is_empty = True
    for op in faults.ops:
        if op.kind is not Kind.NO_OP and not (op.kind is Kind.TICK and is_empty):
            kept.append(op)
        is_empty = op.kind is Kind.TICK or (is_empty and op.kind not in ACTING)
    if len(kept) >= len(faults.ops):
        return faults
    return Faults(stim.Circuit("\n".join(op.text for op in kept)))


def _noisy_span(ops: list[Operation]) -> NoisySpan:
    """The times in cycles between which the noise lies, if a whole round at the start or at the end has none.

    A circuit that gives its gates no noise anywhere says nothing by giving them none in one round.
    """
    times = np.array(cycle_times(ops))
    noisy = [k for k, op in enumerate(ops) if op.kind is Kind.NOISE or (op.kind in READOUTS and any(op.arguments))]
    interactions = [k for k, op in enumerate(ops) if op.kind in (Kind.GATE2, Kind.PRODUCT_READOUT)]
    readouts = [k for k, op in enumerate(ops) if op.kind in READOUTS]
    if not any(ops[k].name.endswith("2") or ops[k].kind is Kind.PRODUCT_READOUT for k in noisy):
        return NoisySpan()
    start, end = times[noisy[0]], times[noisy[-1]]
    before = [k for k in interactions if times[k] < start]
    after = [k for k in interactions if times[k] > end]
    first_read = [times[k] for k in readouts if before and k >= before[0] and times[k] < start]
    last_read = [k for k in readouts if after and k >= after[0]]
    start = float(max(first_read)) + _JUST_AFTER if first_read else -np.inf
    end = float(times[after[0]]) - _JUST_AFTER if last_read else np.inf

    # A circuit may put the idling between two rounds at the end of the one, or at the start of the other.
    gates: dict[int, list[int]] = defaultdict(list)
    for k in interactions:
        for qubit in ops[k].qubits:
            gates[qubit].append(k)
    errors = {qubit: k for k in noisy for qubit in ops[k].qubits}
    first_errors = {qubit: k for k in reversed(noisy) for qubit in ops[k].qubits}
    of_idling = {}
    for qubit in gates.keys() & errors.keys():
        if inside := [k for k in gates[qubit] if start <= times[k] <= end]:
            earlier = max((times[k] + _JUST_AFTER for k in gates[qubit] if k < inside[0]), default=start)
            idles_last = times[errors[qubit]] > times[inside[-1]] or end == np.inf
            of_idling[qubit] = (
                earlier if first_errors[qubit] < inside[0] else start,
                end if idles_last else times[inside[-1]],
            )
    return NoisySpan(start, end, of_idling)


def _herald_detectors(ops: list[Operation]) -> dict[int, list[int]]:
    found: dict[int, list[int]] = defaultdict(list)
    qubit_of_result: list[int] = []
    detector = 0
    for op in ops:
        qubit_of_result += op.qubits if op.is_heralded else [-1] * op.num_results
        if op.is_heralded:
            found.update({qubit: found[qubit] for qubit in op.qubits})
        elif op.name == "DETECTOR":
            read = [qubit_of_result[-back] for back in op.controlling_results]
            if len(read) == 1 and read[0] >= 0:
                found[read[0]].append(detector)
            detector += 1
    return dict(found)
