"""The exact distribution of a small circuit's detection events, from its text and dense matrices. It uses no demfit."""

import re
from collections import defaultdict
from functools import reduce

import numpy as np
from scipy.linalg import expm

PAULIS = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
GATES = PAULIS | {"H": np.array([[1, 1], [1, -1]]) / 2**0.5, "S": np.diag([1, 1j]), "S_DAG": np.diag([1, -1j])}
PROJECTORS = np.diag([1, 0]), np.diag([0, 1])
LOWERING = np.array([[0, 1], [0, 0]])


class Run:
    """One density matrix for each record of results so far. Its trace is that record's probability."""

    def __init__(self, qubits):
        self.qubits = qubits
        self.branches = {(): self.on(dict.fromkeys(range(qubits), PROJECTORS[0])).astype(complex)}

    def on(self, matrices):
        return reduce(np.kron, [matrices.get(qubit, PAULIS["I"]) for qubit in range(self.qubits)])

    def channel(self, *kraus):
        self.branches = {key: sum(k @ rho @ k.conj().T for k in kraus) for key, rho in self.branches.items()}

    def gate(self, name, *qubits):
        if name in GATES:
            return self.channel(self.on({qubits[0]: GATES[name]}))
        control, target = qubits
        self.channel(self.on({control: PROJECTORS[0]}) + self.on({control: PROJECTORS[1], target: PAULIS[name[1]]}))

    def rotate(self, theta, product):
        factors = {int(qubit): PAULIS[letter] for letter, qubit in re.findall(r"([XYZ])(\d)", product)}
        self.channel(expm(-0.5j * theta * self.on(factors)))

    def flip(self, letter, p, qubit):
        self.channel((1 - p) ** 0.5 * self.on({}), p**0.5 * self.on({qubit: PAULIS[letter]}))

    def damp(self, gamma, qubit):
        self.channel(self.on({qubit: np.diag([1, (1 - gamma) ** 0.5])}), gamma**0.5 * self.on({qubit: LOWERING}))

    def wait(self, t, t1, t2, qubit):
        """Relaxation, and the pure dephasing that makes the coherence fall as exp(-t / T2)."""
        self.damp(1 - np.exp(-t / t1), qubit)
        self.flip("Z", (1 - np.exp(-t * (1 / t2 - 0.5 / t1))) / 2, qubit)

    def measure(self, qubit, wrong=(0, 0)):
        branches = defaultdict(int)
        for state, projector in enumerate(self.on({qubit: one}) for one in PROJECTORS):
            for record, rho in self.branches.items():
                found = projector @ rho @ projector
                for result, p in ((state, 1 - wrong[state]), (1 - state, wrong[state])):
                    if p * found.trace().real > 1e-14:
                        branches[(*record, result)] += p * found
        self.branches = branches

    def parities(self, groups):
        """P of each pattern of the parities of some groups of results. The first group is the lowest bit."""
        table = np.zeros(2 ** len(groups))
        for record, rho in self.branches.items():
            table[sum(sum(record[k] for k in group) % 2 << bit for bit, group in enumerate(groups))] += rho.trace().real
        return table
