"""The map from noise parameters to faults to signatures, with its Jacobian.

A parameter is the total probability of one Pauli channel, such as `p2_by_gate.Z2-D5`. It acts at
every location of its gate or qubit. Each of its Paulis is a *term*, with an attenuation as an
independent error. Attenuations add, so the last step of the map is linear:

    a(signature) = sum over terms of (the term's faults with that signature) * a(term)

The noise pass writes the same channels at the same locations, so stim samples what this describes.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from demfit.circuits.faults import Faults, FaultTable
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.noise import sources
from demfit.noise.rates import Rates
from demfit.noise.sources import Source
from demfit.support.arrays import Floats, Ints

# --- A Pauli channel as independent errors, and back.
#
# A channel applies at most one Pauli, P with probability p(P). The same channel arises if each Pauli
# happens independently, with attenuation a(P) = -ln(1 - 2 q(P)), provided that both have the same
# eigenvalue for every Pauli Q:
#
#     1 - 2 * sum of p(P) = exp(-sum of a(P)),    both sums over the P that anticommute with Q
#
# Arrays hold a channel's 1, 3 or 15 Paulis in their last axis, in the order of `FaultTable.product_keys`.


@cache
def _anticommutes(size: int) -> Floats:
    """A 1 where the row's Pauli anticommutes with the column's, up to an order of the rows that changes nothing."""
    index = np.arange(1, size + 1)
    return np.asarray(np.bitwise_count(index[:, None] & index) % 2, np.float64)


def attenuations_of(probabilities: Floats) -> Floats:
    """The attenuation of each independent Pauli.

    >>> (-np.expm1(-attenuations_of(np.full(3, 0.1))) / 2).round(4).tolist()
    [0.1127, 0.1127, 0.1127]
    """
    matrix = _anticommutes(probabilities.shape[-1])
    return np.asarray(-np.log1p(-2 * probabilities @ matrix) @ np.linalg.inv(matrix))


def probabilities_of(attenuations: Floats) -> Floats:
    """The inverse of `attenuations_of`."""
    matrix = _anticommutes(attenuations.shape[-1])
    return np.asarray(-np.expm1(-attenuations @ matrix) / 2 @ np.linalg.inv(matrix))


def attenuation_slopes(probabilities: Floats) -> Floats:
    """Shape (Paulis, Paulis) for one channel: the derivative of each row's attenuation by each column's probability."""
    matrix = _anticommutes(len(probabilities))
    eigenvalues = 1 - 2 * probabilities @ matrix
    return np.asarray(np.linalg.solve(matrix, 2 * matrix / eigenvalues[:, None]))


# --- The map from noise parameters to faults to signatures, with its Jacobian.


@dataclass(frozen=True)
class Parameter:
    """One entry of a table of a noise model. A gate's qubits are in the order of its first use."""

    source: Source
    qubits: tuple[int, ...]
    entry: str

    @property
    def name(self) -> str:
        return f"{self.source.key}.{self.entry}"


def parameters_of(circuits: list[Faults], of_sources: tuple[Source, ...] = sources.SOURCES) -> list[Parameter]:
    """The parameters that act in any of some circuits on one device."""
    found: dict[tuple[Source, frozenset[int]], Parameter] = {}
    for source in of_sources:
        for faults in circuits:
            for qubits in dict.fromkeys(location.qubits for location in faults.locations(source.place)):
                entry = "-".join(faults.names[qubit] for qubit in qubits)
                found.setdefault((source, frozenset(qubits)), Parameter(source, qubits, entry))
    return list(found.values())


@dataclass(frozen=True)
class PauliFaults:
    """Every Pauli of every location of one source. Each array has shape (locations, Paulis).

    Attributes:
        term: The term that gives its attenuation.
        product: Its column in `table.product_keys`.
    """

    table: FaultTable
    term: Ints
    product: Ints

    def signatures(self, signatures: Rows) -> Ints:
        """The row of `signatures` that each one flips, or -1."""
        return np.take_along_axis(self.table.signatures(sig.keys(signatures)), self.product, axis=1)


class NoiseMap:
    """The map for one circuit. Circuits on one device can share their list of parameters, and so their terms."""

    def __init__(self, faults: Faults, parameters: list[Parameter] | None = None) -> None:
        self.faults = faults
        self.parameters = parameters_of([faults]) if parameters is None else parameters
        sizes = [len(parameter.source.paulis) for parameter in self.parameters]
        self.term_bounds = np.cumsum([0, *sizes])
        """The terms of parameter k are `term_bounds[k]` up to `term_bounds[k + 1]`."""

    @property
    def num_terms(self) -> int:
        return int(self.term_bounds[-1])

    def terms_of(self, parameter: int) -> slice:
        return slice(self.term_bounds[parameter], self.term_bounds[parameter + 1])

    @cached_property
    def pauli_faults(self) -> dict[Source, PauliFaults]:
        """The first step of the map: which faults each term causes."""
        number = {(p.source, frozenset(p.qubits)): index for index, p in enumerate(self.parameters)}
        found = {}
        for source in dict.fromkeys(parameter.source for parameter in self.parameters):
            table = self.faults.at(source.place)
            if source is sources.GATE2:  # A gate's error also follows the measurement of a product on its qubits.
                table = self.faults.interactions({qubits for owner, qubits in number if owner is source})
            owner = np.array([number[source, frozenset(location.qubits)] for location in table.locations], np.int64)
            pauli = np.tile(np.arange(len(source.paulis)), (len(table), 1))
            if source is sources.GATE2:
                first_qubit = np.array([parameter.qubits[0] for parameter in self.parameters])
                pauli[table.qubits[:, 0] != first_qubit[owner]] = sources.SWAPPED
            product = np.tile(source.products, (len(table), 1))
            if source is sources.READOUT_FLIP:  # A reset undoes the flip, which leaves only the wrong result.
                resets = [self.faults.ops[location.operation].resets for location in table.locations]
                product[np.array(resets, np.bool_)] = sources.MISREAD.products
            found[source] = PauliFaults(table, self.term_bounds[owner, None] + pauli, product)
        return found

    def incidence(self, signatures: Rows) -> sparse.csr_array:
        """Shape (signatures, terms): how many of each term's faults have each signature."""
        total = sparse.csr_array((len(signatures), self.num_terms))
        for faults in self.pauli_faults.values():
            total += count_faults(faults.signatures(signatures), faults.term, total.shape)
        return total

    def channels(self, rates: Rates) -> list[Floats]:
        """The probability of each Pauli of each parameter."""
        return [rates.channel(parameter.source, parameter.qubits) for parameter in self.parameters]

    def attenuations(self, rates: Rates, signatures: Rows) -> Floats:
        """The attenuation of each signature. Noise that is no parameter here, such as `t1_us`, is left out."""
        terms = np.concatenate([attenuations_of(channel) for channel in self.channels(rates)])
        return np.asarray(self.incidence(signatures) @ terms)

    def jacobian(self, rates: Rates, signatures: Rows) -> sparse.csr_array:
        """Shape (signatures, parameters): the derivative of `attenuations`, at fixed shares of the Paulis."""
        slopes = []
        for parameter, channel in zip(self.parameters, self.channels(rates)):
            shares = rates.shares(parameter.source, parameter.qubits)
            slopes.append((attenuation_slopes(channel) @ shares)[:, None])
        return sparse.csr_array(self.incidence(signatures) @ sparse.block_diag([sparse.coo_array(s) for s in slopes]))


def count_faults(
    signature: Ints, column: Ints, shape: tuple[int, int], weight: Floats | float = 1.0
) -> sparse.csr_array:
    """The total weight of the faults with each signature and column. Faults whose signature is -1 are skipped."""
    seen = signature >= 0
    weights = np.broadcast_to(weight, signature.shape)[seen]
    return sparse.csr_array((weights, (signature[seen], np.broadcast_to(column, signature.shape)[seen])), shape)


def own_gate_noise(faults: Faults, signatures: Rows) -> sparse.csr_array:
    """Shape (signatures, gates): what each gate adds to each attenuation, by the circuit's own noise.

    This is the Jacobian of weak depolarizing noise, times the probability that the circuit has at each location.
    """
    noise_map = NoiseMap(faults, parameters_of([faults], (sources.GATE2,)))
    shape = (len(signatures), len(noise_map.parameters))
    if not noise_map.parameters:
        return sparse.csr_array(shape)
    gates = noise_map.pauli_faults[sources.GATE2]
    size = len(sources.GATE2.paulis)
    slope = attenuation_slopes(np.zeros(size)) @ np.full(size, 1 / size)
    own = slice(len(faults.gates))  # Measured products come after them.
    weight = faults.gate_noise[:, None] * slope
    return count_faults(gates.signatures(signatures)[own], gates.term[own] // size, shape, weight)
