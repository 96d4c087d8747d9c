"""The error rate of each gate and qubit of one circuit, under one noise model."""

import math
import zlib

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation
from demfit.circuits.qubits import qubit_names, qubit_tags
from demfit.noise.parameters import NoiseModel
from demfit.support.errors import InputError, suggest


class Rates:
    """Looks rates up by qubit index. Heterogeneous rates are drawn here, once."""

    def __init__(self, model: NoiseModel, ideal: stim.Circuit, ops: list[Operation], seed: int) -> None:
        self.model = model
        self.names = qubit_names(ideal)
        self._tags = qubit_tags(ideal)
        self._seed = seed if model.device_seed is None else model.device_seed
        pairs = sorted({pair for op in ops if op.kind is Kind.GATE2 for pair in op.pairs})
        self._gates = {}
        for first, second in pairs:
            self._gates[f"{self.names[first]}-{self.names[second]}"] = frozenset((first, second))
            self._gates[f"{self.names[second]}-{self.names[first]}"] = frozenset((first, second))

        p1 = self._by_qubit("p1_by_qubit", model.p1)
        self.p1 = [self._drawn(mean, model.p1_width, name) for mean, name in zip(p1, self.names)]
        self.readout_flip = self._by_qubit("readout_flip_by_qubit", model.readout_flip)
        self.misclassification = self._by_qubit("misclassification_by_qubit", model.misclassification)
        self._t1_us = self._by_qubit("t1_us", model.coherence_us)
        self._t2_us = self._by_qubit("t2_us", model.coherence_us)
        listed = {self.gate(name, "p2_by_gate"): p for name, p in model.p2_by_gate.items()}
        self.p2 = {}
        for gate in map(frozenset, pairs):
            name = "-".join(sorted(self.names[qubit] for qubit in gate))
            self.p2[gate] = self._drawn(listed.get(gate, model.p2), model.p2_width, name)
        self.zz_gate = self.gate(model.zz_gate, "zz_gate") if model.zz else None

    def _by_qubit(self, key: str, default: float) -> list[float]:
        """One value for each qubit. A table names a qubit, or a tag that several share."""
        table = getattr(self.model, key)
        for name in table.keys() - set(self._tags.values()):
            self.qubit(name, key)
        shared = [table.get(self._tags.get(qubit), default) for qubit in range(len(self.names))]
        return [table.get(name, value) for name, value in zip(self.names, shared)]

    def qubit(self, name: str, key: str) -> int:
        if name not in self.names:
            raise InputError(
                f"The noise setting {key} names {name!r}, no qubit of this circuit. {suggest(name, self.names)}"
            )
        return self.names.index(name)

    def gate(self, name: str, key: str) -> frozenset[int]:
        if name not in self._gates:
            # One round leaves out a whole parity map, whose gates are no mistake.
            ends = [self.names.index(end) for end in name.split("-") if end in self.names]
            if len(ends) == 2 and not all(any(end in gate for gate in self._gates.values()) for end in ends):
                return frozenset(ends)
            known = list(self._gates)[::2]
            raise InputError(f"The noise setting {key} names {name!r}, no gate of this circuit. {suggest(name, known)}")
        return self._gates[name]

    def _drawn(self, mean: float, width: float, name: str) -> float:
        """A draw from N(mean, delta * width), repeated until it is a probability.

        Each gate has its own random stream, so its rate does not depend on the rest of the circuit.
        """
        if not self.model.delta * width:
            return mean
        random = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
        while not 0 < (rate := random.normal(mean, self.model.delta * width)) <= 0.5:
            pass
        return float(rate)

    def idle(self, qubit: int, ns: float) -> tuple[float, float]:
        """(The probability of X, and of Y; that of Z) from idling.

        These are the Pauli twirl of relaxation and dephasing. The paper's convention takes the
        twirl's probability for one Pauli as the total of all three.
        """
        model, name = self.model, self.names[qubit]
        t1 = self._t1_us[qubit]
        t2 = self._t2_us[qubit]
        if t2 > 2 * t1:
            raise InputError(f"The noise settings give {name} T2 = {t2:g} us, over twice its T1 = {t1:g} us. Lower T2.")
        flip = -math.expm1(-ns / 1000 / t1) / 4
        phase = max(-math.expm1(-ns / 1000 / t2) / 2 - flip, 0.0)
        return (flip / 3, phase / 3) if model.idle == "paper" else (flip, phase)
