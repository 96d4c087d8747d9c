"""Noise that is not Pauli, as it stands in a stim circuit.

Each such effect is written as its Pauli twirl, with a tag that says what it really is. So stim, and all that reads an
error model, sees the twirl. Only the samplers read the tags. The size is in the probabilities alone, so that `scale`
and drift act on it as on any other noise:

    E[TWIRL_OF_ROTATION(+)](p) Z0 Z1                    exp(-i theta Z0 Z1 / 2), with p = sin^2(theta / 2)
    PAULI_CHANNEL_1[TWIRL_OF_DAMPING](px, px, pz) 0     1 decays to 0 with gamma = 4 px; dephasing makes up the rest
    M[TWIRL_OF_MISREAD(b)](p) 0                         1 is misread with p (1 + b), and 0 with p (1 - b)

The tags of tsim and Bloqade, such as `I[R_X(theta=0.3*pi)]`, are turned into these when a circuit is loaded.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import stim

from demfit.circuits.channels import Channel, Misread, channel_lines
from demfit.circuits.operations import ACTING, Kind, Operation, line, operations, target_word, words_after_arguments
from demfit.support.errors import InputError

_ROTATION = "TWIRL_OF_ROTATION"
_DAMPING = "TWIRL_OF_DAMPING"
_MISREAD = "TWIRL_OF_MISREAD"
_ANY_TWIRL = re.compile(r"\[TWIRL_OF_[^\]]*\]\(")


def has_physics(circuit: stim.Circuit) -> bool:
    """Whether any of its noise stands for an effect that is not Pauli."""
    return bool(_ANY_TWIRL.search(str(circuit)))


def has_rotations(circuit: stim.Circuit | None) -> bool:
    return circuit is not None and f"E[{_ROTATION}" in str(circuit)


def is_twirl(op: Operation) -> bool:
    return op.kind is Kind.NOISE and op.tag.startswith((_ROTATION, _DAMPING))


def rotation(factors: Sequence[str], theta: float) -> Channel:
    """exp(-i theta P / 2), where P is the product of factors such as `Z0`."""
    theta = math.remainder(theta, 2 * math.pi)
    return Channel("E", (math.sin(theta / 2) ** 2,), factors, f"{_ROTATION}({'-' if theta < 0 else '+'})")


def damping(qubits: Sequence[int | str], flip: float, phase: float) -> Channel:
    """Relaxation and dephasing whose twirl has X and Y with the probability `flip`, and Z with `phase`."""
    return Channel("PAULI_CHANNEL_1", (flip, flip, phase), qubits, _DAMPING)


def misread(of_zero: float, of_one: float) -> Misread:
    """A readout that is wrong with one probability for 0, and another for 1."""
    total = of_zero + of_one
    return Misread(total / 2, "" if of_zero == of_one else f"{_MISREAD}({(of_one - of_zero) / total:.6g})")


# --- The tags of other packages.


_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_TURNS = rf"{_NUMBER}\*\s*pi\s*"
_REMARK = r"(?::.*)?"  # tsim keeps a user's own tag after a colon.
_ABOUT_AN_AXIS = re.compile(rf"R_([XYZ])\(\s*theta\s*={_TURNS}\){_REMARK}")
_ABOUT_A_PRODUCT = re.compile(rf"R_(?:PAULI|XX|YY|ZZ)\(\s*theta\s*={_TURNS}\){_REMARK}")
_U3 = re.compile(rf"U3\(\s*theta\s*={_TURNS},\s*phi\s*={_TURNS},\s*lambda\s*={_TURNS}\){_REMARK}")
_T_GATE = re.compile(rf"T{_REMARK}")
_DAMPED = re.compile(rf"AMPLITUDE_DAMPING\(\s*gamma\s*={_NUMBER}\){_REMARK}")
_MAY_HAVE_TAGS = re.compile(rf"^\s*(?:I|I_ERROR|S|S_DAG|SPP|SPP_DAG)\[|\[{_MISREAD}[^\]]*\] ", re.MULTILINE)


def _rotations(item: stim.CircuitInstruction, theta: float, axis: str = "") -> Iterator[Channel]:
    """One for each qubit about `axis`, or else for each product."""
    for group in item.target_groups():
        angle = -theta if item.name.endswith("_DAG") else theta
        for target in group:
            if target.is_inverted_result_target:
                angle = -angle
        factors = [axis + target_word(target).lstrip("!") for target in group]
        if len({target.value for target in group}) < len(group):
            raise InputError(f"`{item}` has a qubit twice in one product. Multiply it out.")
        yield rotation(factors, angle)


def _twirls(item: stim.CircuitInstruction) -> list[Channel] | None:
    """What an instruction with a known tag does. None if it has none."""
    name, tag = item.name, item.tag
    if item.gate_args_copy() or not tag:
        return None
    if name == "I" and (match := _ABOUT_AN_AXIS.fullmatch(tag)):
        return list(_rotations(item, math.pi * float(match[2]), match[1]))
    if name == "I" and (match := _U3.fullmatch(tag)):
        theta, phi, lambda_ = (math.pi * float(turns) for turns in match.groups())
        turns = ((lambda_, "Z"), (theta, "Y"), (phi, "Z"))
        return [rotation([f"{axis}{qubit.value}"], angle) for qubit in item.targets_copy() for angle, axis in turns]
    if name in ("SPP", "SPP_DAG") and (match := _ABOUT_A_PRODUCT.fullmatch(tag)):
        return list(_rotations(item, math.pi * float(match[1])))
    if name in ("S", "S_DAG", "SPP", "SPP_DAG") and _T_GATE.fullmatch(tag):
        return list(_rotations(item, math.pi / 4, "" if name.startswith("SPP") else "Z"))
    if name == "I_ERROR" and (match := _DAMPED.fullmatch(tag)) and 0 <= (gamma := float(match[1])) <= 1:
        return [damping([qubit.value for qubit in item.targets_copy()], gamma / 4, (1 - math.sqrt(1 - gamma)) ** 2 / 4)]
    return None


def _twirled_lines(circuit: stim.Circuit) -> Iterator[str]:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            yield line("REPEAT", [item.repeat_count, "{"], tag=item.tag)
            yield from (*_twirled_lines(item.body_copy()), "}")
        elif (channels := _twirls(item)) is not None:
            yield from channel_lines(channel for channel in channels if any(channel.probabilities))
        elif item.gate_args_copy():
            yield line(item.name, words_after_arguments(item), item.gate_args_copy(), item.tag)
        elif item.tag.startswith(_MISREAD):  # stim's `without_noise` has left the tag behind.
            yield str(stim.CircuitInstruction(item.name, item.targets_copy()))
        else:
            yield str(item)


def with_twirls(circuit: stim.Circuit) -> stim.Circuit:
    """The circuit with other packages' tags in the form above. A tagged rotation is an error as a whole.

    >>> print(with_twirls(stim.Circuit("I[R_X(theta=-0.5*pi)] 0")))
    E[TWIRL_OF_ROTATION(-)](0.5) X0
    """
    if not _MAY_HAVE_TAGS.search(str(circuit)):
        return circuit
    twirled = stim.Circuit("\n".join(_twirled_lines(circuit)))
    return circuit if twirled == circuit else twirled


_TAGGED = re.compile(
    r"^\s*(?!QUBIT_COORDS|DETECTOR|OBSERVABLE_INCLUDE|TICK|REPEAT)(\w+)\[([^\]]*)\](\(?)", re.MULTILINE
)
_SAYS_A_SIZE = re.compile(r"\b(?:theta|phi|gamma|angle|t1|t2)\s*=|^(?:R_[A-Z]+|R[XYZ]+|U3)\s*\(", re.IGNORECASE)
_NAMES_AN_EFFECT = re.compile(r"damping|leak|seep|loss|relax|rotation|kraus", re.IGNORECASE)
_OURS = {
    "E": re.compile(rf"{_ROTATION}\([+-]\)"),
    "PAULI_CHANNEL_1": re.compile(_DAMPING),
    **dict.fromkeys(
        ("M", "MX", "MY", "MR", "MRX", "MRY"), re.compile(rf"{_MISREAD}\(-?(?:1|0(?:\.\d+)?|[\d.]+e-\d+)\)")
    ),
}


def check_tags(circuit: stim.Circuit, source: object) -> None:
    """Refuses a circuit from `with_twirls` that still has a tag which looks like physics.

    A name without any number, as in `I_ERROR[LEAKAGE]`, states no noise and is only a label.
    """
    for name, tag, arguments in dict.fromkeys(_TAGGED.findall(str(circuit))):
        is_broken = tag.startswith("TWIRL_OF_") and not (name in _OURS and _OURS[name].fullmatch(tag))
        is_effect = tag in ("T", "T_DAG") or (_NAMES_AN_EFFECT.search(tag) and re.search(r"[\d(]", tag + arguments))
        if is_broken or _SAYS_A_SIZE.search(tag) or (is_effect and name in ("I", "II", "I_ERROR", "II_ERROR")):
            raise InputError(
                f"{source}: the tag in `{name}[{tag}]` looks like physics that demfit can't simulate. It reads "
                "I[R_X(theta=0.1*pi)], SPP[R_PAULI(theta=0.1*pi)], S[T] and I_ERROR[AMPLITUDE_DAMPING(gamma=0.1)]. "
                "Write it so, or remove the tag."
            )


# --- The effects that a sampler reads from the tags.


class Rotation(NamedTuple):
    """exp(-i theta P / 2), for the product P of the factors."""

    factors: list[str]
    theta: float


class Damping(NamedTuple):
    """1 decays to 0 with the probability `gamma`, and the coherence between them shrinks by the factor `coherence`.

    `is_classical` says that the qubit is in 0 or in 1 at that moment, and in no superposition.
    """

    qubit: int
    gamma: float
    coherence: float
    is_classical: bool


class BiasedReadout(NamedTuple):
    """A readout without its errors, and the probability that it misreads 0, and 1."""

    op: Operation
    wrong: tuple[float, float]


Step = Operation | Rotation | Damping | BiasedReadout


def settled_qubits(ops: Sequence[Operation]) -> Iterator[set[int]]:
    """Before each operation: the qubits that were reset or read in the Z basis, and have had no gate since."""
    settled: set[int] = set()
    for op in ops:
        yield settled
        if op.name in ("M", "MR", "R"):
            settled = settled | set(op.qubits)
        elif (op.kind in ACTING and op.kind is not Kind.IDLE) or op.tag.startswith(_ROTATION):
            settled = settled - set(op.qubits)


def steps_of(circuit: stim.Circuit) -> list[Step]:
    """The circuit with the real effects in the place of their twirls. Waits in a row become one."""
    ops = operations(circuit)
    steps: list[Step] = []
    waiting: dict[int, tuple[int, Damping]] = {}
    for op, settled in zip(ops, settled_qubits(ops)):
        if op.kind is Kind.NO_OP:
            continue
        if op.tag == _DAMPING:
            flip, _, phase = op.arguments
            for qubit in op.qubits:
                place, earlier = waiting.get(qubit, (len(steps), Damping(qubit, 0.0, 1.0, qubit in settled)))
                gamma = 1 - (1 - earlier.gamma) * max(1 - 4 * flip, 0.0)
                merged = earlier._replace(gamma=gamma, coherence=earlier.coherence * (1 - 2 * (flip + phase)))
                steps[place : place + 1] = [merged]
                waiting[qubit] = place, merged
            continue
        for qubit in op.qubits:
            waiting.pop(qubit, None)
        if op.tag.startswith(_ROTATION):
            theta = 2 * math.asin(math.sqrt(op.arguments[0]))
            steps.append(Rotation(op.targets, -theta if "-" in op.tag else theta))
        elif op.tag.startswith(_MISREAD) and op.arguments:
            p, bias = op.arguments[0], float(op.tag[len(_MISREAD) + 1 : -1])
            bare = Operation(op.kind, op.name, op.targets, op.qubits)
            steps.append(BiasedReadout(bare, (min(p * (1 - bias), 1.0), min(p * (1 + bias), 1.0))))
        else:
            steps.append(op)
    return steps
