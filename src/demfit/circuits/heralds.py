"""Bringing the heralds of erasures into one form: a heralded channel, with a detector on each of its results."""

from collections import Counter
from dataclasses import dataclass, field, replace

import stim

from demfit.circuits.operations import ACTING, CORRELATED, Kind, Operation, line, operations

_SAME_CHANCE = 1e-4  # Relative. stim's text keeps six digits of each.


def _read_alone(ops: list[Operation]) -> set[int]:
    """The results that a detector reads by themselves."""
    found = set()
    results = 0
    for op in ops:
        results += op.num_results
        if op.name == "DETECTOR" and len(op.targets) == 1:
            found.add(results - op.controlling_results[0])
    return found


def with_herald_detectors(circuit: stim.Circuit) -> stim.Circuit | None:
    """None if each herald has its detector. A new one is at its qubit, and its time counts that qubit's heralds."""
    if "HERALDED" not in str(circuit):
        return None
    ops = operations(circuit)
    read = _read_alone(ops)
    places = circuit.get_final_qubit_coordinates()
    heralds: Counter[int] = Counter()
    lines = []
    results = 0
    for op in ops:
        lines.append(op.text)
        results += op.num_results
        for back, qubit in enumerate(op.qubits if op.is_heralded else [], -len(op.qubits)):
            if results + back not in read:
                place = [*places[qubit][:2], heralds[qubit]] if len(places.get(qubit, [])) > 1 else []
                lines.append(line("DETECTOR", [f"rec[{back}]"], place))
            heralds[qubit] += 1
    return stim.Circuit("\n".join(lines)) if len(lines) > len(ops) else None


@dataclass
class _Erasure:
    """The errors that flip one helper before its next readout: their qubit, and the chance of each Pauli on it."""

    qubit: int | None = None
    chances: dict[str, float] = field(default_factory=lambda: dict.fromkeys("IXYZ", 0.0))

    def channel(self) -> str:
        chances = list(self.chances.values())
        if max(chances) - min(chances) < _SAME_CHANCE * max(chances):
            return line("HERALDED_ERASE", [self.qubit], [sum(chances)])
        return line("HERALDED_PAULI_CHANNEL_1", [self.qubit], chances)


def with_helpers_as_heralds(circuit: stim.Circuit) -> stim.Circuit | None:
    """The same detectors, with a heralded channel in the place of each readout of a helper.

    A *helper* takes part in no gate, and correlated errors flip it along with one other qubit, which then waits until
    the helper is read. The result is None if there is no helper, or if any is used in another way.
    """
    if "E(" not in str(circuit):
        return None
    ops = operations(circuit)
    worked = {qubit for op in ops if op.kind in ACTING and op.name not in ("R", "M", "MR") for qubit in op.qubits}
    helpers = {qubit for op in ops if op.name in CORRELATED for qubit in op.qubits} - worked
    waiting: dict[int, _Erasure] = {}
    none_yet = 1.0  # The chance that no error of this chain has happened.
    lines = []
    for op in ops:
        own = helpers.intersection(op.qubits)
        if op.kind in ACTING and any(erasure.qubit in op.qubits for erasure in waiting.values()):
            return None
        if op.name in CORRELATED and own:
            helper = min(own)
            others = [target for target in op.targets if target != f"X{helper}"]
            erasure = waiting.setdefault(helper, _Erasure())
            if len(others) > 1 or len(own) > 1 or (others and erasure.qubit not in (None, int(others[0][1:]))):
                return None
            none_yet = 1.0 if op.name == "E" else none_yet
            erasure.chances[others[0][0] if others else "I"] += none_yet * op.arguments[0]
            erasure.qubit = int(others[0][1:]) if others else erasure.qubit
            none_yet *= 1 - op.arguments[0]
        elif op.kind is Kind.READOUT and own:
            for qubit, target in zip(op.qubits, op.targets):
                if qubit not in own:
                    lines.append(replace(op, targets=[target]).text)
                elif qubit in waiting and waiting[qubit].qubit is not None:
                    lines.append(waiting.pop(qubit).channel())
                else:
                    return None
        elif own and len(op.groups[0]) > 1:
            return None
        elif not own or set(op.qubits) - own:
            kept = [target for target in op.targets if not (own and int(target) in own)]
            lines.append(replace(op, targets=kept).text)
    return stim.Circuit("\n".join(lines)) if helpers else None
