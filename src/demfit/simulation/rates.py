"""The error rate of each gate and qubit of one circuit, under one noise model."""

import math
import zlib

import numpy as np

from demfit.simulation.noise_model import NoiseModel
from demfit.support.errors import InputError, suggest


class Rates:
    """Looks rates up by qubit index. Heterogeneous rates are drawn here, once."""

    def __init__(self, model: NoiseModel, names: list[str], pairs: set[tuple[int, int]], seed: int) -> None:
        self.model, self.names = model, names
        self._seed = seed if model.device_seed is None else model.device_seed
        self._gates = {
            f"{names[a]}-{names[b]}": frozenset(pair) for pair in sorted(pairs) for a, b in (pair, pair[::-1])
        }
        for key in ("p1_by_qubit", "readout_flip_by_qubit", "misclassification_by_qubit", "t1_us", "t2_us"):
            for name in getattr(model, key):
                self.qubit(name, key)
        listed = {self.gate(name, "p2_by_gate"): p for name, p in model.p2_by_gate.items()}
        self.p1 = [self._drawn(model.p1_by_qubit.get(name, model.p1), model.p1_width, name) for name in names]
        self.p2 = {
            gate: self._drawn(listed.get(gate, model.p2), model.p2_width, "-".join(sorted(names[q] for q in gate)))
            for gate in map(frozenset, pairs)
        }
        self.readout_flip = [model.readout_flip_by_qubit.get(name, model.readout_flip) for name in names]
        self.misclassification = [model.misclassification_by_qubit.get(name, model.misclassification) for name in names]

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
        t1, t2 = model.t1_us.get(name, model.coherence_us), model.t2_us.get(name, model.coherence_us)
        if t2 > 2 * t1:
            raise InputError(f"The noise settings give {name} T2 = {t2:g} us, over twice its T1 = {t1:g} us. Lower T2.")
        flip = -math.expm1(-ns / 1000 / t1) / 4
        phase = max(-math.expm1(-ns / 1000 / t2) / 2 - flip, 0.0)
        return (flip / 3, phase / 3) if model.idle == "paper" else (flip, phase)
