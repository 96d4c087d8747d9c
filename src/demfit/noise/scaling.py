"""Multiplying the probabilities of noise channels by a factor."""

from collections.abc import Sequence

import stim

from demfit.circuits.channels import six_digits
from demfit.circuits.text import line, words_after_arguments

# The total probability at which a channel leaves nothing of its input. It is 1/2 for a flip.
_FULLY_MIXING = {
    "DEPOLARIZE1": 3 / 4,
    "PAULI_CHANNEL_1": 3 / 4,
    "DEPOLARIZE2": 15 / 16,
    "PAULI_CHANNEL_2": 15 / 16,
    "HERALDED_ERASE": 1.0,
    "HERALDED_PAULI_CHANNEL_1": 1.0,
    "I_ERROR": 1.0,
    "II_ERROR": 1.0,
}
_JUST_UNDER = 0.9999  # Leaves room for rounding to six digits, and keeps every moment positive.


def scaled_probabilities(name: str, probabilities: Sequence[float], factor: float) -> tuple[float, ...]:
    """A channel's probabilities times `factor`, in the same proportions.

    A rate that rises stops at complete randomness. A channel that is past that point already stops
    at certainty. One that is certain is an operation and not a rate, so it stays as it is.

    >>> [round(scaled_probabilities("X_ERROR", [p], 2)[0], 3) for p in (0.1, 0.3, 0.5, 0.6, 1)]
    [0.2, 0.5, 0.5, 1.0, 1]
    """
    total = sum(probabilities)
    if total == 0 or total > 1 - 1e-12:
        return tuple(probabilities)
    mixing = _FULLY_MIXING.get(name, 1 / 2)
    limit = max(total, _JUST_UNDER * (mixing if total <= mixing else 1.0))
    factor = min(factor, limit / total)
    return tuple(p * factor for p in probabilities)


def _scaled_chain(conditional: list[float], factor: float) -> list[float]:
    """The arguments of an E and its ELSE_CORRELATED_ERRORs, with each error's own probability scaled.

    An argument is the error's probability given that no earlier one happened. An argument of 1
    takes whatever the earlier ones leave, and still does.
    """
    absolute = []
    left = 1.0
    for p in conditional:
        absolute.append(left * p if p < 1 else 0.0)
        left *= 1 - p
    factor = min(factor, 1 / sum(absolute)) if any(absolute) else factor
    result = []
    left = 1.0
    for given, p in zip(conditional, absolute):
        result.append(min(p * factor / left, 1.0) if given < 1 and left > 0 else given)
        left *= 1 - result[-1]
    return result


def _scaled_lines(circuit: stim.Circuit, factor: float) -> list[str]:
    items = list(circuit)
    in_chains: dict[int, float] = {}
    lines = []
    for index, item in enumerate(items):
        if isinstance(item, stim.CircuitRepeatBlock):
            lines.append(line("REPEAT", [item.repeat_count, "{"], tag=item.tag))
            lines += [*_scaled_lines(item.body_copy(), factor), "}"]
            continue
        stop = index + 1
        while item.name == "E" and stop < len(items) and items[stop].name == "ELSE_CORRELATED_ERROR":
            stop += 1
        if stop > index + 1:
            chain = [member.gate_args_copy()[0] for member in items[index:stop]]
            in_chains = dict(enumerate(_scaled_chain(chain, factor), index))
        arguments = item.gate_args_copy()
        if not arguments:
            lines.append(str(item))
            continue
        if index in in_chains:
            arguments = [six_digits(in_chains[index])]
        elif stim.gate_data(item.name).is_noisy_gate or item.name == "MPAD":
            changed = scaled_probabilities(item.name, arguments, factor)
            arguments = arguments if list(changed) == arguments else [six_digits(p) for p in changed]
        lines.append(line(item.name, words_after_arguments(item), arguments, item.tag))
    return lines


def scaled(circuit: stim.Circuit, factor: float) -> stim.Circuit:
    """A noisy circuit with the probability of every error multiplied by `factor`."""
    return circuit if factor == 1 else stim.Circuit("\n".join(_scaled_lines(circuit, factor)))
