"""The names and places of a circuit's qubits."""

from collections import Counter
from collections.abc import Iterable

import stim


def qubit_tags(circuit: stim.Circuit) -> dict[int, str]:
    """The tag on each qubit's QUBIT_COORDS, for those that have one."""
    tags: dict[int, str] = {}
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            tags |= qubit_tags(item.body_copy())
        elif item.name == "QUBIT_COORDS" and item.tag:
            tags |= {target.value: item.tag for target in item.targets_copy()}
    return tags


def qubit_places(circuit: stim.Circuit, qubits: Iterable[int]) -> dict[int, tuple[float, ...]]:
    """The coordinates of these qubits, to four decimals. It is empty unless each has a place of its own."""
    coordinates = circuit.get_final_qubit_coordinates()
    places = {qubit: tuple(round(x, 4) for x in coordinates.get(qubit, [])) for qubit in qubits}
    return places if all(places.values()) and len(set(places.values())) == len(places) else {}


def qubit_names(circuit: stim.Circuit) -> list[str]:
    """A name of its own for each qubit: its tag on QUBIT_COORDS, or else `q` and its index.

    A tag is no name if it would also name another qubit.

    >>> qubit_names(stim.Circuit("QUBIT_COORDS[A](0) 0 \\n QUBIT_COORDS[data](1) 1 2 \\n QUBIT_COORDS[q1](2) 3"))
    ['A', 'q1', 'q2', 'q3']
    """
    names = [f"q{qubit}" for qubit in range(circuit.num_qubits)]
    tags = qubit_tags(circuit)
    uses = Counter(tags.values())
    named = {qubit: tag for qubit, tag in tags.items() if uses[tag] == 1}
    while True:
        numbered = {name for qubit, name in enumerate(names) if qubit not in named}
        clashing = [qubit for qubit, tag in named.items() if tag in numbered]
        if not clashing:
            return [named.get(qubit, name) for qubit, name in enumerate(names)]
        for qubit in clashing:
            del named[qubit]
