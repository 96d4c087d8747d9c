"""The models that a task decodes with, or starts its fit from."""

import numpy as np
import sinter

from demfit.circuits.blinding import blinded
from demfit.circuits.template import Template
from demfit.dem import signatures as sig


def task_model(task: sinter.Task) -> Template:
    """The task's error model, which may be wrong on purpose. The circuit stands for one that is bare, or its own."""
    own = Template.load(task.circuit)
    if task.detector_error_model is None or not task.detector_error_model.num_errors:
        return own
    given = Template.load(task.detector_error_model)
    return own if own.is_same(given) else given


def generic_template(model: Template) -> Template | None:
    """The circuit with placeholder noise after every operation, as a lab has it. None if it would mislead a fit.

    It does so if it lacks one of the model's errors, such as a herald. It also does if it adds an error with the same
    detectors and other observables, such as the misreading of a perfect measurement: no fit can tell those apart.
    """
    if model.circuit is None:
        return None
    generic = Template.load(model.circuit.without_noise())
    true = model.table.mechanisms
    offered = generic.table.mechanisms
    lacks_one = np.any(sig.find(offered.effect_keys, true.effect_keys) < 0)
    is_added = sig.find(true.effect_keys, offered.effect_keys) < 0
    has_true_detectors = sig.find(true.detector_keys, offered.detector_keys) >= 0
    return None if lacks_one or np.any(is_added & has_true_detectors) else generic


def template_for_decoding(model: Template) -> Template:
    """A template without the model's rates."""
    return generic_template(model) or blinded(model)
