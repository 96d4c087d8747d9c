"""The circuit, example signatures, and counts: fig:1, fig:syndrome-all-examples, fig:operations, fig:3 c."""

import numpy as np
import stim

import demfit
from experiments.study import DEFAULT_CIRCUIT, Row, Study, Tables

PARTS = ("all",)
_CYCLE = 7  # In the middle of the 16, far from both ends.
_PAULIS_PER_GATE = 15
_ORDERS = ("surface17_116", "surface17")


def _names(circuit: stim.Circuit) -> dict[int, str]:
    return {op.targets_copy()[0].value: op.tag for op in circuit if op.name == "QUBIT_COORDS"}


def _members(circuit: stim.Circuit, detectors: tuple[int, ...] | list[int], **labels: object) -> list[Row]:
    at = {tuple(place): _names(circuit)[qubit] for qubit, place in circuit.get_final_qubit_coordinates().items()}
    points = circuit.get_detector_coordinates(detectors).values()
    return [labels | {"stabilizer": at[x, y], "cycle": t} for x, y, t in points]


def _operations(circuit: stim.Circuit) -> list[Row]:
    names = _names(circuit)
    tick = 0
    rows = []
    for op in circuit:
        if op.name == "TICK":
            tick += 1
        for group in op.target_groups() if op.name in ("R", "H", "Y", "CZ", "M") else ():
            rows.append({"tick": tick, "gate": op.name, "first": names[group[0].value], "last": names[group[-1].value]})
    return rows


def _faults(circuit: stim.Circuit, estimate: demfit.Estimate, classes: list[str], qubit_name: str) -> list[Row]:
    """X and Z on one qubit, before each of its gates in one middle cycle and after the last."""
    ideal = circuit.without_noise()
    names = _names(circuit)
    qubit = next(index for index, name in names.items() if name == qubit_name)
    gates = []  # (The position in the circuit, the partner) of its gates in the Z parity maps.
    for position, op in enumerate(ideal):
        if op.name != "CZ":
            continue
        for pair in op.target_groups():
            partners = [names[target.value] for target in pair if target.value != qubit]
            if len(partners) == 1 and not partners[0].startswith("X"):
                gates.append((position, partners[0]))
    per_cycle = len({partner for _, partner in gates})
    gates = gates[_CYCLE * per_cycle : (_CYCLE + 1) * per_cycle]
    first_position, first_partner = gates[0]
    places = [(first_position, f"before {first_partner}")]
    places += [(position + 1, f"after {partner}") for position, partner in gates]
    rows = []
    for index, place in places:
        for pauli in "XZ":
            faulty = ideal[:index] + stim.Circuit(f"{pauli}_ERROR(1) {qubit}") + ideal[index:]
            fired = np.flatnonzero(faulty.compile_detector_sampler(seed=0).sample(1)[0]).tolist()
            labels = {
                "fault": f"{pauli} on {qubit_name} {place}",
                "class": classes[estimate.index(fired)] if fired else "none",
            }
            rows += _members(circuit, fired, **labels) or [labels | {"stabilizer": "", "cycle": None}]
    return rows


def run(study: Study, part: str) -> Tables:
    tables: Tables = {"counts": []}
    # These figures name the qubits of the paper's chip, so another code gets those of the default order.
    drawn = study.circuit if study.circuit in _ORDERS else DEFAULT_CIRCUIT
    for name in sorted(_ORDERS, key=drawn.__eq__):
        circuit = demfit.Simulation(name, noise="misclassification").circuit
        estimate = demfit.fit_exact(circuit, circuit, signatures="correlated")
        known = demfit.classify(estimate)
        pauli = (known.cycle // 1 == _CYCLE) & (known.classes != "C")
        single_y = pauli & np.isin(known.classes, ["SY", "STY", "HY"])
        gates = [
            sum(row["gate"] == "CZ" for row in _operations(demfit.Simulation(name, rounds=n).circuit)) for n in (2, 3)
        ]
        tables["counts"].append(
            {
                "circuit": name,
                "detectors": circuit.num_detectors,
                "pauli_signatures": int(pauli.sum()),
                "c_signatures": len(set(known.shape[known.classes == "C"])),
                "classes": len(set(known.classes)),
                "heaviest_y": max(len(estimate.signatures[k]) for k in np.flatnonzero(single_y)),
                "two_qubit_faults": _PAULIS_PER_GATE * (gates[1] - gates[0]),
            }
        )
    classes = known.classes.tolist()
    tables["examples"] = []
    tables["windows"] = []
    for label in dict.fromkeys(sorted(known.classes[pauli].tolist(), key=len)):
        fitting = [estimate.signatures[k] for k in np.flatnonzero(pauli & (known.classes == label))]
        usual = max(fitting, key=lambda members: len(members) if len(members) < 5 else 0)
        tables["examples"] += _members(circuit, usual, **{"class": label})
    starting = [estimate.signatures[k] for k in np.flatnonzero((known.classes == "C") & (known.cycle == 4))]
    for label, key in (("one auxiliary qubit", lambda s: (s[-1] - s[0], len(s))), ("one data qubit", len)):
        tables["windows"] += _members(circuit, max(starting, key=key), window=label)
    tables["faults"] = [row for qubit in ("D5", "Z2") for row in _faults(circuit, estimate, classes, qubit)]
    places = circuit.get_final_qubit_coordinates()
    tables["layout"] = [{"qubit": name, "x": places[q][0], "y": places[q][1]} for q, name in _names(circuit).items()]
    short = demfit.Simulation(drawn, rounds=4, state="+").circuit.without_noise()
    return tables | {"operations": _operations(short), "circuit": [{"text": str(short)}]}
