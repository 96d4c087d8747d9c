from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from tests import truth

effects = st.tuples(st.frozensets(st.integers(0, 6), min_size=1, max_size=4), st.frozensets(st.integers(0, 1)))


@given(st.dictionaries(effects, st.floats(0.001, 0.4), min_size=1, max_size=14))
def test_small_models_are_decoded_by_maximum_likelihood(errors):
    """Brute force gives each outcome's probability; float32 may turn a near tie."""
    joint = {(frozenset(), frozenset()): 1.0}
    for (detectors, flips), p in errors.items():
        after = defaultdict(float)
        for (seen, flipped), q in joint.items():
            after[seen, flipped] += (1 - p) * q
            after[seen ^ detectors, flipped ^ flips] += p * q
        joint = after
    lines = [
        f"error({p}) " + " ".join([*(f"D{d}" for d in ds), *(f"L{k}" for k in ls)]) for (ds, ls), p in errors.items()
    ]
    decoder = demfit.Decoder(truth.model(";".join([*lines, "detector D6", "logical_observable L1"])), "best")
    syndromes = list({seen for seen, _ in joint})
    shots = np.array([[d in seen for d in range(7)] for seen in syndromes])
    predicted = decoder.decode(iter([shots]))
    confident = decoder.decode_with_probabilities(iter([shots]))
    np.testing.assert_array_equal(confident.flips, predicted)
    for seen, flips, p_wrong in zip(syndromes, predicted, confident.p_wrong, strict=True):
        *others, likeliest = sorted(q for (other, _), q in joint.items() if other == seen)
        assert joint[seen, frozenset(np.flatnonzero(flips).tolist())] >= 0.9999 * likeliest
        assert p_wrong == pytest.approx(sum(others) / (sum(others) + likeliest), rel=1e-3, abs=1e-20)


@pytest.mark.parametrize(
    ("distance", "rounds", "scale", "shots", "method"),
    [(3, 8, 1, 20_000, "maximum likelihood"), (5, 5, 1, 5000, "belief propagation"), (7, 5, 0.8, 2500, "an ensemble")],
)
def test_each_method_beats_correlated_matching(distance, rounds, scale, shots, method):
    """On the same shots it makes fewer logical errors, by more than the paired 95% interval."""
    simulation = demfit.Simulation("rotated", distance=distance, rounds=rounds, overrides={"scale": scale})
    sample = simulation.sample(shots)
    ours = demfit.Decoder(simulation.circuit, "best")
    assert ours.method.startswith(method)
    rival = demfit.Decoder(simulation.circuit, "correlated")
    score = demfit.paired_score(ours.decode(sample.detectors), rival.decode(sample.detectors), sample.observables)
    assert score.fidelity_gain.low > 0


def test_a_small_colour_code_needs_no_outside_decoder():
    circuit = truth.generated("color_code:memory_xyz", 3, 4, 0.001)
    shots, flips = circuit.compile_detector_sampler(seed=0).sample(5000, separate_observables=True)
    assert np.mean(demfit.Decoder(circuit, "best").decode(shots) != flips) < flips.mean() / 3
    assert demfit.Decoder(circuit, "best").method == "maximum likelihood"


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_x", "surface_code:unrotated_memory_z"])
def test_the_default_update_beats_the_full_one(code):
    circuit = truth.generated(code, 3, 5, 0.004)
    shots, flips = circuit.compile_detector_sampler(seed=0).sample(300_000, separate_observables=True)
    ours, full = (demfit.Decoder(circuit, gamma=gamma).decode(shots) for gamma in (None, 1))
    assert demfit.paired_score(ours, full, flips).fidelity_gain.low > 0


def test_a_wide_repetition_code_gets_plain_matching():
    circuit = truth.generated("repetition_code:memory", 21, 21, 0.05)
    shots = circuit.compile_detector_sampler(seed=0).sample(500)
    np.testing.assert_array_equal(*(demfit.Decoder(circuit, name).decode(shots) for name in ("best", "matching")))


def test_an_undetectable_error_can_change_the_likeliest_outcome():
    """The odds of no flip, L0 and L1 are 0.11, 0.10 and 0.15. A likely L0 error shares out the last with L0 L1."""
    text = "error(0.1) D0; error(0.09) D0 L0; error(0.13) D0 L1"
    assert demfit.Decoder(truth.model(text), "best").decode([[1]]).tolist() == [[False, True]]
    assert demfit.Decoder(truth.model(f"{text}; error(0.4) L0"), "best").decode([[1]]).tolist() == [[False, False]]
