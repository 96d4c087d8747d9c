"""Templates that know which errors a simulation has, and nothing of how likely they are."""

import numpy as np
import stim

from demfit.circuits.channels import PLACEHOLDER_ONE_QUBIT, PLACEHOLDER_READOUT, PLACEHOLDER_TWO_QUBITS
from demfit.circuits.template import Template
from demfit.circuits.text import exact_lines


def _blind_arguments(instruction: stim.CircuitInstruction) -> list[float]:
    """A typical total for this kind of channel, shared evenly among the errors that it can make."""
    given = instruction.gate_args_copy()
    gate = stim.gate_data(instruction.name)
    is_noise = gate.is_noisy_gate or gate.name == "MPAD"
    if not is_noise or max(given) in (0, 1):  # If nothing happens, or it is certain, that is no rate.
        return list(given)
    total = PLACEHOLDER_TWO_QUBITS if gate.is_two_qubit_gate else PLACEHOLDER_ONE_QUBIT
    if gate.produces_measurements:
        total = PLACEHOLDER_READOUT
    return [total / np.count_nonzero(given) if p else 0.0 for p in given]


def _blind_model(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    blind = stim.DetectorErrorModel()
    for item in dem.flattened():
        if item.type == "error":
            blind.append("error", PLACEHOLDER_ONE_QUBIT, item.targets_copy())
        else:
            blind.append(item)
    return blind


def blinded(truth: Template) -> Template:
    """The same errors, with the same detectors and observables, and placeholders for their probabilities.

    >>> blinded(Template.load(stim.Circuit("X_ERROR(0.3) 0 \\n M 0 \\n DETECTOR rec[-1]"))).table.p.tolist()
    [0.002]
    """
    if truth.circuit is None:
        return Template.load(_blind_model(truth.dem))
    return Template.load(stim.Circuit("\n".join(exact_lines(truth.circuit, _blind_arguments))))
