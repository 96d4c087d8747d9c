"""The trellis against a sum over every set of errors."""

import itertools

import numpy as np
import pytest

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.lab.decoding.groups import GROUP
from demfit.lab.decoding.trellis import Trellis
from demfit.lab.decoding.trellis_steps import NONE
from tests import truth

MODEL = truth.model(
    "error(0.1) D0 L0; error(0.1) D0 D1; error(0.1) D1 D2; error(0.1) D2 D3 L1; error(0.1) D3 D4; error(0.1) D4 D5;"
    "error(0.1) D5; error(0.1) D0 D2 D3; error(0.1) D2 D4 L0 L1; error(0.1) D2; error(0.1) D1 D2 D3 D4 L1"
)


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_outcomes_are_the_sum_over_all_sets_of_errors(scale):
    """Each shot has odds of its own. At the small scale, float32 underflows and logarithms take over."""
    errors = Template.load(MODEL).table.mechanisms
    trellis = Trellis.of(errors, 6, 2, None)
    closings = trellis.steps[trellis.steps[:, 2] != NONE]
    assert {error == NONE for error in closings[:, 0]} == {False, True}  # With a carrier and without.

    random = np.random.default_rng(0)
    odds = scale * random.uniform(0.01, 1, (len(errors), GROUP))
    events = random.integers(0, 2, (6, GROUP))
    outcomes = trellis.outcomes(odds, events)

    happened = np.array(list(itertools.product([0, 1], repeat=len(errors))))
    caused = happened @ sig.incidence(errors.detectors, 6) % 2
    outcome = (happened @ sig.incidence(errors.observables, 2) % 2) @ [1, 2]
    for shot in range(GROUP):
        products = np.where(happened, odds[:, shot], 1).prod(axis=1)
        fits = (caused == events[:, shot]).all(axis=1)
        expected = np.bincount(outcome[fits], products[fits], minlength=4)
        assert outcomes[:, shot] / outcomes[:, shot].sum() == pytest.approx(expected / expected.sum(), abs=1e-5)
        assert trellis.log_outcomes(odds[:, shot], events[:, shot]) == pytest.approx(np.log(expected))


def test_the_compiled_pass_agrees_with_logarithms_on_a_long_wide_model():
    """Without its rescaling, the compiled pass would lose these shots, and fall back on logarithms itself."""
    circuit = truth.generated("surface_code:rotated_memory_z", 3, 30, 0.01)
    template = Template.load(circuit)
    errors = template.table.mechanisms
    trellis = Trellis.of(errors, template.num_detectors, 1, template.geometry)
    events = circuit.compile_detector_sampler(seed=0).sample(GROUP).T
    odds = np.repeat(errors.p[:, None] / 10, GROUP, axis=1)
    expected = [trellis.log_outcomes(odds[:, shot], events[:, shot]) for shot in range(3)]
    assert np.max(expected) < np.log(1e-15)  # The total below which a shot counts as lost.
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Trellis, "log_outcomes")
        outcomes = trellis.outcomes(odds, events)
    for shot, (kept, flipped) in enumerate(expected):
        assert outcomes[1, shot] / outcomes[0, shot] == pytest.approx(np.exp(flipped - kept), rel=1e-3)
