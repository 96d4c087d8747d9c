"""Carrying a noise model over to another circuit on the same chip.

A model with `places` knows its qubits by their coordinates. Its entries go to the circuit's qubits at those places.
A qubit or gate that it has not seen takes the entries of one that it has, drawn at random among those of the same
role: data or auxiliary. All entries are rates of one operation, so they hold however many operations a qubit has.
"""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from demfit.circuits.faults import Faults, Place
from demfit.circuits.operations import qubit_places
from demfit.noise import sources
from demfit.noise.map import parameters_of
from demfit.support.errors import Note, Severity

PLACE_KEYS = ("places", "auxiliary_qubits")
_PAULI_KEYS = [source.key for source in sources.SOURCES]

Table = dict[str, Any]
Names = tuple[str, ...]


def places_table(circuits: list[Faults]) -> Table:
    """The keys that say where the qubits of some circuits are. They are none if a circuit does not tell."""
    each = [qubit_places(faults.circuit, faults.used) for faults in circuits]
    if not all(each):
        return {}
    names = circuits[0].names
    places = {qubit: place for own in each for qubit, place in own.items()}
    auxiliary = np.any([faults.auxiliary for faults in circuits], axis=0)
    return {
        "places": {names[qubit]: list(place) for qubit, place in sorted(places.items())},
        "auxiliary_qubits": [names[qubit] for qubit in sorted(places) if auxiliary[qubit]],
    }


def parts_of_entry(entry: str, known: Iterable[str]) -> Names:
    """The names that an entry joins, which may have hyphens of their own. It is empty if they are not all known.

    >>> parts_of_entry("a-1-b", ["a-1", "b"])
    ('a-1', 'b')
    """
    if entry in known:
        return (entry,)
    for cut in (index for index, character in enumerate(entry) if character == "-"):
        if entry[:cut] in known and (rest := parts_of_entry(entry[cut + 1 :], known)):
            return (entry[:cut], *rest)
    return ()


class _Carrier:
    """Finds, for each entry that a circuit needs, the entry of a model that stands for it.

    Attributes:
        drawn: The circuit's qubits and gates for which one had to be drawn.
    """

    def __init__(self, table: Table, here: Table, seed: int) -> None:
        self._known = table["places"]
        self._was_auxiliary = set(table.get("auxiliary_qubits", []))
        self._is_auxiliary = set(here["auxiliary_qubits"])
        self._seed = seed
        at = {tuple(np.round(place, 4).tolist()): name for name, place in self._known.items()}
        self.old_name = {
            name: old
            for name, place in here["places"].items()
            if (old := at.get(tuple(place))) and (old in self._was_auxiliary) == (name in self._is_auxiliary)
        }
        self._new_name = {old: name for name, old in self.old_name.items()}
        self.drawn: set[frozenset[str]] = set()

    def renamed(self, entry: str) -> str | None:
        """None if the circuit lacks one of its qubits."""
        names = [self._new_name.get(old, "") for old in parts_of_entry(entry, self._known)]
        return "-".join(names) if names and all(names) else None

    def _donor(self, part: Names, listed: dict[Names, str]) -> Names | None:
        """Each part ranks the donors in an order of its own, so that it takes all its entries from one if it can."""
        roles = sorted(name in self._is_auxiliary for name in part)
        alike = [old for old in listed if sorted(name in self._was_auxiliary for name in old) == roles]
        return min(alike, key=lambda old: self._rank(part, old), default=None)

    def _rank(self, part: Names, donor: Names) -> float:
        words = [zlib.crc32("-".join(sorted(names)).encode()) for names in (part, donor)]
        return float(np.random.default_rng([self._seed, *words]).random())

    def sources(self, entries: Iterable[str], parts: list[Names], *, directed: bool, fill: bool) -> dict[str, str]:
        """The model's entry for each of the parts. With `fill`, one is drawn also where a known qubit lacks it."""
        listed = {parts_of_entry(entry, self._known): entry for entry in entries}
        found = {}
        for part in parts:
            old: Names | None = tuple(self.old_name.get(name, "") for name in part)
            if not directed and old and old[::-1] in listed:
                old, part = old[::-1], part[::-1]
            if old not in listed and (fill or not all(old or ())):
                alike = {k: v for k, v in listed.items() if not directed or self._same_role(k[:1], part[:1])}
                old = self._donor(part, alike)
                if old:
                    self.drawn.add(frozenset(part))
                    part = part if self._same_role(old[:1], part[:1]) else part[::-1]
            if old in listed:
                found["-".join(part)] = listed[old]
        return found

    def _same_role(self, old: Names, new: Names) -> bool:
        return bool(self._was_auxiliary.intersection(old)) == bool(self._is_auxiliary.intersection(new))


def _parts_by_key(faults: Faults) -> Callable[[str], list[Names]]:
    """The entries that each table can have on a circuit."""
    by_key: dict[str, list[Names]] = {key: [] for key in _PAULI_KEYS}
    for parameter in parameters_of([faults]):
        by_key[parameter.source.key].append(tuple(faults.names[qubit] for qubit in parameter.qubits))
    pairs = dict.fromkeys(pair.qubits for pair in faults.locations(Place.PRODUCT_PAIR))
    gates = by_key[sources.GATE2.key] + [tuple(faults.names[qubit] for qubit in pair) for pair in pairs]
    both_ways = gates + [gate[::-1] for gate in gates]
    qubits: list[Names] = [(faults.names[qubit],) for qubit in faults.used]
    return lambda key: by_key.get(key, both_ways if key.endswith("_by_gate") else qubits)


def carried_over(table: Table, faults: Faults, seed: int) -> tuple[Table, list[Note]]:
    """The keys of a noise model in the names of this circuit. Without places on both sides, they stay as they are."""
    here = places_table([faults]) if table.get("places") else {}
    if not here:
        text = "The circuit does not give each qubit a place of its own, so the noise model's qubits go by their names."
        return table, [Note(text, Severity.WARNING)] if table.get("places") else []
    parts = _parts_by_key(faults)
    gates = {frozenset(parts_of_entry(entry, table["places"])) for entry in table.get(sources.GATE2.key, {})}
    if here["places"] == table["places"] and gates == set(map(frozenset, parts(sources.GATE2.key))):
        return table, []

    carrier = _Carrier(table, here, seed)
    paulis: Table = {}

    def carried(key: str, entries: Table) -> Table:
        is_pauli = key in _PAULI_KEYS
        found = carrier.sources(entries, parts(key), directed=not is_pauli, fill=is_pauli or key.endswith("_by_gate"))
        shares = table.get("paulis", {})
        paulis.update(
            {f"{key}.{new}": shares[f"{key}.{old}"] for new, old in found.items() if f"{key}.{old}" in shares}
        )
        return {new: entries[old] for new, old in found.items()}

    result = table | here
    for key, value in table.items():
        if key.endswith(("_by_qubit", "_by_gate", "_by_product")) or key in ("t1_us", "t2_us"):
            result[key] = carried(key, value)
        elif key == "episodes":
            result[key] = {
                name: one | {"strength": carried(key, one.get("strength", {}))} for name, one in value.items()
            }
        elif key == "crosstalk":
            result[key] = {new: modes for entry, modes in value.items() if (new := carrier.renamed(entry))}
        elif key in ("zz_gate", "excess_x_qubit"):
            result[key] = carrier.renamed(value) or ""
    result["paulis"] = paulis
    return result, _note(carrier, len(faults.used), len(parts(sources.GATE2.key)))


def _note(carrier: _Carrier, qubits: int, gates: int) -> list[Note]:
    if not carrier.drawn:
        return []
    unseen_gates = sum(len(part) == 2 for part in carrier.drawn)
    text = (
        f"The noise model has not seen {qubits - len(carrier.old_name)} of this circuit's {qubits} qubits and "
        f"{unseen_gates} of its {gates} gates. The rates that it lacks are drawn from its own parts of the same role, "
        "and another seed draws others."
    )
    return [Note(text, Severity.WARNING)]
