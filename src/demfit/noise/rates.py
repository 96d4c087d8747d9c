"""The error rate of each gate and qubit of one circuit, under one noise model."""

import math
import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import stim

from demfit.circuits.operations import Kind, Operation, qubit_names, qubit_tags
from demfit.circuits.schedule import auxiliary_qubits
from demfit.noise import sources
from demfit.noise.parameters import NoiseModel
from demfit.noise.sources import Source
from demfit.support.arrays import Floats
from demfit.support.errors import InputError, suggest


class Names:
    """Finds the qubits and gates that a noise model names in one circuit."""

    def __init__(self, circuit: stim.Circuit, ops: Sequence[Operation]) -> None:
        self.qubits = qubit_names(circuit)
        self._circuit = circuit
        self._ops = ops
        self._tags = qubit_tags(circuit)
        self._index = {name: qubit for qubit, name in enumerate(self.qubits)}
        self._groups: dict[str, tuple[int, ...]] = {}
        coupled = [qubits for op in ops if op.kind in (Kind.GATE2, Kind.PRODUCT_READOUT) for qubits in op.groups]
        for qubits in dict.fromkeys(coupled):
            for group in (qubits, *pairwise(qubits)):
                self._groups[self.of(group)] = group
                self._groups[self.of(group[::-1])] = group[::-1]
        self._paired = {qubit for group in self._groups.values() for qubit in group}

    @cached_property
    def auxiliary(self) -> set[int]:
        return auxiliary_qubits(list(self._ops))

    @cached_property
    def coordinates(self) -> dict[int, list[float]]:
        return dict(self._circuit.get_final_qubit_coordinates())

    def pair(self, name: str, key: str) -> tuple[int, int]:
        """Any two qubits, in the order of `name`."""
        for cut in (index for index, character in enumerate(name) if character == "-"):
            first, second = name[:cut], name[cut + 1 :]
            if first in self._index and second in self._index and first != second:
                return self._index[first], self._index[second]
        raise InputError(
            f"The noise setting {key} names {name!r}. Join two of this circuit's qubits, as in {self.of([0, 1])}."
        )

    def of(self, qubits: Sequence[int]) -> str:
        return "-".join(self.qubits[qubit] for qubit in qubits)

    def qubit(self, name: str, key: str) -> int:
        if name not in self._index:
            raise InputError(
                f"The noise setting {key} names {name!r}, no qubit of this circuit. {suggest(name, self.qubits)}"
            )
        return self._index[name]

    def gate(self, name: str, key: str) -> tuple[int, ...]:
        """The qubits of a gate or a product, in the order of `name`."""
        if name in self._groups:
            return self._groups[name]
        # One round leaves out a whole parity map, whose gates are no mistake.
        ends = tuple(self._index[end] for end in name.split("-") if end in self._index)
        if len(ends) == 2 and not self._paired.issuperset(ends):
            return ends
        known = list(self._groups)[::2]
        raise InputError(f"The noise setting {key} names {name!r}, no gate of this circuit. {suggest(name, known)}")

    def by_qubit(self, table: Mapping[str, float], key: str, default: float | Floats) -> Floats:
        """A table as one value for each qubit. An entry names a qubit, or a tag that several share."""
        values = np.broadcast_to(default, len(self.qubits)).astype(np.float64)
        for qubit, tag in self._tags.items():
            if tag not in self._index:
                values[qubit] = table.get(tag, values[qubit])
        for name, value in table.items():
            if name in self._index or name not in self._tags.values():
                values[self.qubit(name, key)] = value
        return values


class Rates:
    """The channel at each location. Heterogeneous rates are drawn here, once."""

    def __init__(self, model: NoiseModel, names: Names, seed: int = 0) -> None:
        self.model = model
        self.names = names
        self._seed = seed if model.device_seed is None else model.device_seed
        self._listed = {source: self._table(source) for source in sources.SOURCES}
        self._shares = dict(self._listed_shares(name, shares) for name, shares in model.paulis.items())
        self._totals: dict[tuple[Source, tuple[int, ...]], float] = {}
        self._t1_us = names.by_qubit(model.t1_us, "t1_us", model.coherence_us)
        self._t2_us = names.by_qubit(model.t2_us, "t2_us", model.coherence_us)
        self.misread_0 = names.by_qubit(model.misread_0_by_qubit, "misread_0_by_qubit", model.misread_0)
        self.misread_1 = names.by_qubit(model.misread_1_by_qubit, "misread_1_by_qubit", model.misread_1)
        self.erasure = names.by_qubit(model.erasure_by_qubit, "erasure_by_qubit", math.nan)
        self.crosstalk = {names.pair(name, "crosstalk"): modes for name, modes in model.crosstalk.items()}
        self.zz_gate = frozenset(names.gate(model.zz_gate, "zz_gate")) if model.zz and model.zz_gate else None

    def _table(self, source: Source) -> dict[frozenset[int], float]:
        table = getattr(self.model, source.key)
        if source is sources.GATE2:  # The name of a long product stands for each of its pairs.
            named = [(self.names.gate(name, source.key), p) for name, p in table.items()]
            return {frozenset(pair): p for qubits, p in named for pair in pairwise(qubits)}
        if source is sources.PRODUCT_MISREAD:
            return {frozenset(self.names.gate(name, source.key)): p for name, p in table.items()}
        values = self.names.by_qubit(table, source.key, math.nan).tolist()
        return {frozenset([qubit]): p for qubit, p in enumerate(values) if not math.isnan(p)}

    def _listed_shares(self, name: str, shares: dict[str, float]) -> tuple[tuple[Source, tuple[int, ...]], Floats]:
        key, _, entry = name.partition(".")
        by_key = {source.key: source for source in sources.SOURCES if len(source.paulis) > 1}
        if key not in by_key:
            raise InputError(f"The noise setting paulis names {name!r}, no Pauli channel. {suggest(key, by_key)}")
        source = by_key[key]
        if not shares.keys() <= set(source.paulis) or not any(shares.values()):
            raise InputError(f"The noise setting paulis.{name} needs positive shares of {', '.join(source.paulis)}.")
        qubits = self.names.gate(entry, key) if source is sources.GATE2 else (self.names.qubit(entry, key),)
        listed = np.array([shares.get(pauli, 0.0) for pauli in source.paulis])
        return (source, qubits), listed / listed.sum()

    def total(self, source: Source, qubits: tuple[int, ...]) -> float:
        """The probability of any error of the channel."""
        if (source, qubits) not in self._totals:
            model = self.model
            default = getattr(model, source.default_key) if source.default_key else 0.0
            if source is sources.PRODUCT_MISREAD:
                default = model.readout_flip + model.misclassification
            mean = self._listed[source].get(frozenset(qubits), default)
            width = model.delta * {sources.GATE1: model.p1_width, sources.GATE2: model.p2_width}.get(source, 0.0)
            self._totals[source, qubits] = self._drawn(mean, width, qubits) if width else mean
        return self._totals[source, qubits]

    def _drawn(self, mean: float, width: float, qubits: tuple[int, ...]) -> float:
        """A draw from N(mean, width), repeated until it is a probability.

        Each gate has its own random stream, so its rate does not depend on the rest of the circuit.
        """
        name = "-".join(sorted(self.names.qubits[qubit] for qubit in qubits))
        random = np.random.default_rng([self._seed, zlib.crc32(name.encode())])
        rate = random.normal(mean, width)
        while not 0 < rate <= 0.5:
            rate = random.normal(mean, width)
        return float(rate)

    def is_depolarizing(self, source: Source, qubits: tuple[int, ...]) -> bool:
        return (source, qubits) not in self._shares and (source, qubits[::-1]) not in self._shares

    def shares(self, source: Source, qubits: tuple[int, ...]) -> Floats:
        """Each Pauli's share of the total, in the order of `source.paulis`."""
        if (source, qubits) in self._shares:
            return self._shares[source, qubits]
        if (source, qubits[::-1]) in self._shares:
            return self._shares[source, qubits[::-1]][sources.SWAPPED]
        return np.full(len(source.paulis), 1 / len(source.paulis))

    def channel(self, source: Source, qubits: tuple[int, ...]) -> Floats:
        """The probability of each Pauli, in the order of `source.paulis`."""
        return self.total(source, qubits) * self.shares(source, qubits)

    def relaxation(self, qubit: int, ns: float, *, is_real: bool = False) -> tuple[float, float]:
        """(The probability of X, and of Y; that of Z) from a wait.

        These are the Pauli twirl of relaxation and dephasing:

            p(X) = p(Y) = (1 - exp(-t / T1)) / 4,    p(Z) = (1 - exp(-t / T2)) / 2 - p(X)

        The paper's convention takes the twirl's probability for one Pauli as the total of all three. It does not
        apply to relaxation that `is_real`.
        """
        t1 = float(self._t1_us[qubit])
        t2 = float(self._t2_us[qubit])
        if t2 > 2 * t1:
            name = self.names.qubits[qubit]
            raise InputError(f"The noise settings give {name} T2 = {t2:g} us, over twice its T1 = {t1:g} us. Lower T2.")
        flip = -math.expm1(-ns / 1000 / t1) / 4
        phase = max(-math.expm1(-ns / 1000 / t2) / 2 - flip, 0.0)
        return (flip / 3, phase / 3) if self.model.idle == "paper" and not is_real else (flip, phase)
