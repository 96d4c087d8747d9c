"""Writing stim circuits without loss.

Circuits are read through stim's objects alone. They are written as text, which stim takes in forty
times faster than one instruction object after another. stim's own text keeps six digits of each
number, which would move a coordinate such as sqrt(3) / 2.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import stim

from demfit.support.errors import InputError


def _in_brackets(tag: str) -> str:
    """A tag as stim writes it, with its special characters escaped."""
    if not tag:
        return ""
    if tag.isalnum():
        return f"[{tag}]"
    return str(stim.CircuitInstruction("TICK", tag=tag)).removeprefix("TICK")


@lru_cache(maxsize=4096)
def _in_parentheses(arguments: tuple[float, ...]) -> str:
    if not all(map(math.isfinite, arguments)):
        raise InputError(f"The circuit has the coordinates {arguments}. Give it finite ones.")
    numbers = [repr(float(value)).removesuffix(".0") for value in arguments]
    return f"({', '.join(numbers)})" if numbers else ""


def line(name: str, targets: Iterable[object], arguments: Sequence[float] = (), tag: str = "") -> str:
    """One instruction, with every digit of its arguments.

    >>> line("M", [0, "!1"], [0.123456789], "a]")
    'M[a\\\\C](0.123456789) 0 !1'
    """
    return " ".join([name + _in_brackets(tag) + _in_parentheses(tuple(arguments)), *map(str, targets)])


def target_word(target: stim.GateTarget) -> str:
    """Such as `3`, `!X3`, `rec[-1]` or `sweep[0]`."""
    if target.is_measurement_record_target:
        return f"rec[{target.value}]"
    if target.is_sweep_bit_target:
        return f"sweep[{target.value}]"
    sign = "!" if target.is_inverted_result_target else ""
    pauli = "" if target.is_qubit_target else target.pauli_type
    return f"{sign}{pauli}{target.value}"


def target_words(instruction: stim.CircuitInstruction, count: int) -> list[str]:
    """`target_word` of all `count` targets of an instruction without products. stim writes them ten times faster."""
    return str(instruction).rsplit(" ", count)[1:]


def words_after_arguments(instruction: stim.CircuitInstruction) -> list[str]:
    """The targets of an instruction that has arguments, as stim writes them."""
    return str(instruction).rpartition(")")[2].split()


def exact_lines(circuit: stim.Circuit, arguments_of: Callable[[stim.CircuitInstruction], Sequence[float]]) -> list[str]:
    """The circuit with its loops, and with every digit of the arguments that the function gives each instruction."""
    lines = []
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            lines.append(line("REPEAT", [item.repeat_count, "{"], tag=item.tag))
            lines += [f"    {inner}" for inner in exact_lines(item.body_copy(), arguments_of)]
            lines.append("}")
        elif item.gate_args_copy():
            lines.append(line(item.name, words_after_arguments(item), arguments_of(item), item.tag))
        else:
            lines.append(str(item))
    return lines


def circuit_text(circuit: stim.Circuit) -> str:
    """Text that stim reads back as exactly this circuit. It is stim's own wherever that loses nothing."""
    usual = str(circuit)
    if stim.Circuit(usual) == circuit:
        return usual
    return "\n".join(exact_lines(circuit, stim.CircuitInstruction.gate_args_copy))
