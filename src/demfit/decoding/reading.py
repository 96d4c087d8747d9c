"""The choices that Remm et al. leave open in their decoder. docs/methods/decoding.md describes them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.inference.estimate import Estimate, details_of
from demfit.support.arrays import Keys
from demfit.support.errors import InputError, option
from demfit.support.reading import read_csv

FLOOR = 1e-12


def _no_keys() -> Keys:
    return np.zeros(0, np.uint64)


@dataclass(frozen=True)
class Reading:
    """One answer to each choice, with the signatures that it needs to know.

    Attributes:
        estimates: The unclipped estimate of each signature, by its key.
        y_keys: Those of a Y error on one qubit.
    """

    negative: str = "raise"
    combine: str = "largest"
    correlate: str = "all"
    estimates: Mapping[int, float] = field(default_factory=dict)
    y_keys: Keys = field(default_factory=_no_keys)

    @staticmethod
    def of(choices: Mapping[str, str], model: object, circuit: stim.Circuit | None) -> Reading:
        """`model` is what the user gave to `Decoder`."""
        return Reading(
            choices["negative"],
            choices["combine"],
            choices["correlate"],
            {} if choices["negative"] == "raise" else _estimates(model),
            _no_keys() if choices["correlate"] == "all" else _y_errors(circuit),
        )


def _estimates(model: object) -> dict[int, float]:
    """A fitted model has only positive probabilities, so this takes the fit itself, or its table."""
    if isinstance(model, Estimate):
        return dict(zip(sig.keys(details_of(model).plan.signatures).tolist(), model.p_raw.tolist()))
    table = Path(model).with_name("signatures.csv") if isinstance(model, str | os.PathLike) else None
    if table is None or not table.is_file() or Path(str(model)).name != "model.dem":
        raise InputError(
            f"{option('negative')} needs the estimates behind the model. Give the Estimate, or the path of the "
            "model.dem in a fit's folder."
        )
    try:
        rows = [row for row in read_csv(table) if "p_raw" in row]
        keys = sig.keys(sig.from_tuples([tuple(map(int, str(row["detectors"]).split())) for row in rows]))
        return {key: float(row["p_raw"]) for key, row in zip(keys.tolist(), rows)}
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{table}: it is not as a fit writes it. Fit again.") from None


def _y_errors(circuit: stim.Circuit | None) -> Keys:
    """On each qubit, after each of its operations."""
    if circuit is None:
        raise InputError(f"{option('correlate', 'y')} needs the circuit. Give it as {option('circuit')} too.")
    lines = []
    for instruction in circuit.without_noise().flattened():
        assert isinstance(instruction, stim.CircuitInstruction)
        lines.append(str(instruction))
        qubits = {target.qubit_value for target in instruction.targets_copy()} - {None}
        if qubits and instruction.name not in ("QUBIT_COORDS", "MPAD"):
            lines.append(f"Y_ERROR(0.01) {' '.join(map(str, qubits))}")
    return sig.keys(Template.load(stim.Circuit("\n".join(lines))).table.signatures)
