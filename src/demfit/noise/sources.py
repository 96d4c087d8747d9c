"""The sources of Pauli noise: which table of a noise model acts at which kind of location."""

from dataclasses import dataclass

from demfit.circuits.faults import ONE_QUBIT_PAULIS, TWO_QUBIT_PAULIS, Place


@dataclass(frozen=True)
class Source:
    """A table of a noise model, whose entries are the total probability of a channel.

    Attributes:
        key: The table's key in a noise file.
        default_key: The key of the value for entries that it lacks, if there is one.
        paulis: The names of the channel's errors.
        products: Each error's column in `FaultTable.product_keys`.
    """

    key: str
    default_key: str | None
    place: Place
    paulis: tuple[str, ...]
    products: tuple[int, ...]


GATE2 = Source("p2_by_gate", "p2", Place.GATE2, TWO_QUBIT_PAULIS, tuple(range(15)))
GATE1 = Source("p1_by_qubit", "p1", Place.GATE1, ONE_QUBIT_PAULIS, (0, 1, 2))
READOUT_FLIP = Source("readout_flip_by_qubit", "readout_flip", Place.READOUT, ("flip",), (2,))
MISREAD = Source("misclassification_by_qubit", "misclassification", Place.READOUT, ("misread",), (0,))
PRODUCT_MISREAD = Source("misclassification_by_product", None, Place.PRODUCT_READOUT, ("misread",), (0,))
RESET = Source("reset_by_qubit", None, Place.RESET, ("flip",), (0,))
IDLE_1Q = Source("idle_1q_by_qubit", None, Place.IDLE_1Q, ONE_QUBIT_PAULIS, (0, 1, 2))
IDLE_2Q = Source("idle_2q_by_qubit", None, Place.IDLE_2Q, ONE_QUBIT_PAULIS, (0, 1, 2))
IDLE_READOUT = Source("idle_readout_by_qubit", None, Place.IDLE_READOUT, ONE_QUBIT_PAULIS, (0, 1, 2))

IDLING = (IDLE_1Q, IDLE_2Q, IDLE_READOUT)
SOURCES = (GATE2, GATE1, READOUT_FLIP, MISREAD, PRODUCT_MISREAD, RESET, *IDLING)

SWAPPED = [TWO_QUBIT_PAULIS.index(pauli[::-1]) for pauli in TWO_QUBIT_PAULIS]
"""Where each two-qubit Pauli goes when the qubits are named in the other order."""
