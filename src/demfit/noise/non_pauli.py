"""Where the keys of a noise model put rotations and residual ZZ, as the tagged channels of `circuits/physics.py`."""

import math
from collections.abc import Mapping
from itertools import product

import stim

from demfit.circuits.channels import Channel
from demfit.circuits.operations import Kind, Operation
from demfit.circuits.physics import rotation
from demfit.noise.parameters import NoiseModel
from demfit.noise.rates import Names
from demfit.support.errors import InputError

EVERYWHERE = "all"
Angles = Mapping[str, float]


def _gate(name: str) -> stim.GateData:
    try:
        gate = stim.gate_data(name)
    except IndexError:
        gate = None
    if gate is None or not gate.is_unitary or gate.name in ("I", "II", "SPP", "SPP_DAG"):
        raise InputError(f"The noise setting rotations names {name!r}, no gate of stim. Name one such as H, Y or CZ.")
    return gate


def _about_one_axis(angles: Angles) -> Angles:
    """Turns about X, then Y, then Z, which together turn about the axis whose components `angles` gives."""
    if len(angles) < 2:
        return angles
    from scipy.spatial.transform import Rotation

    return dict(zip("XYZ", Rotation.from_rotvec([angles.get(axis, 0.0) for axis in "XYZ"]).as_euler("xyz").tolist()))


class CoherentErrors:
    """The rotations of one model on one circuit."""

    def __init__(self, model: NoiseModel, names: Names) -> None:
        self._after_gates: dict[tuple[str, tuple[int, ...]], Angles] = {}
        for name, entries in model.rotations.items():
            gate = _gate(name)
            size = 2 if gate.is_two_qubit_gate else 1
            axes = ["".join(letters) for letters in product("IXYZ", repeat=size)][1:]
            for entry, angles in entries.items():
                key = f"rotations.{name}"
                if unknown := set(angles) - set(axes):
                    raise InputError(f"The noise setting {key} has the axis {min(unknown)!r}. Use {', '.join(axes)}.")
                qubits: tuple[int, ...] = ()
                if entry != EVERYWHERE:
                    qubits = names.gate(entry, key) if size == 2 else (names.qubit(entry, key),)
                self._after_gates[gate.name, qubits] = _about_one_axis(angles) if size == 1 else angles
        self._zz = {names.pair(name, "residual_zz"): angle for name, angle in model.residual_zz.items()}
        self._zz_khz = {names.pair(name, "residual_zz_khz"): khz for name, khz in model.residual_zz_khz.items()}

    def _after_gate(self, name: str, qubits: tuple[int, ...]) -> list[Channel]:
        """An entry for these qubits, in either order, wins over the one for all."""
        for entry, ordered in ((qubits, qubits), (qubits[::-1], qubits[::-1]), ((), qubits)):
            if (name, entry) in self._after_gates:
                return [
                    rotation([f"{letter}{qubit}" for letter, qubit in zip(axis, ordered) if letter != "I"], angle)
                    for axis, angle in self._after_gates[name, entry].items()
                ]
        return []

    def after(self, op: Operation) -> list[Channel]:
        """The rotations that follow a gate, or a layer that takes time.

        A frequency zeta shifts the level 11, so in a time t it turns about ZZ by pi zeta t. The rest of that shift
        is a detuning of each qubit, which is taken to be calibrated away.
        """
        if op.kind is Kind.TICK and op.duration_ns:
            angles = [*self._zz.items()]
            angles += [(pair, math.pi * khz * op.duration_ns * 1e-6) for pair, khz in self._zz_khz.items()]
            return [rotation([f"Z{first}", f"Z{second}"], angle) for (first, second), angle in angles]
        if op.kind in (Kind.GATE1, Kind.GATE2) and len(op.targets) == len(op.qubits) and self._after_gates:
            return [channel for qubits in op.groups for channel in self._after_gate(op.name, qubits)]
        return []
