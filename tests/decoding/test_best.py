from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from demfit.circuits.template import Template
from demfit.decoding import trellis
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
    predicted = decoder.decode(iter([np.array([[d in seen for d in range(7)] for seen in syndromes])]))
    for seen, flips in zip(syndromes, predicted):
        likeliest = max(q for (other, _), q in joint.items() if other == seen)
        assert joint[seen, frozenset(np.flatnonzero(flips).tolist())] >= 0.9999 * likeliest


@pytest.mark.parametrize(
    ("distance", "rounds", "shots", "method"),
    [(3, 8, 20_000, "exact"), (5, 5, 12_000, "beliefs, then exact"), (7, 7, 6000, "belief matching")],
)
def test_each_method_beats_the_next_decoder(distance, rounds, shots, method):
    """Belief matching is about level with our correlated matching, so it is held against plain matching."""
    simulation = demfit.Simulation("rotated", distance=distance, rounds=rounds)
    sample, best = simulation.sample(shots), demfit.Decoder(simulation.circuit, "best")
    assert best._predictor.method == method
    rival = demfit.Decoder(simulation.circuit, "matching" if distance == 7 else "correlated")
    score = demfit.paired_score(best.decode(sample.detectors), rival.decode(sample.detectors), sample.observables)
    assert score.fidelity_gain.low > 0


def test_a_small_colour_code_is_decoded_and_a_large_one_refused():
    circuit = truth.generated("color_code:memory_xyz", 3, 4, 0.001)
    shots, flips = circuit.compile_detector_sampler(seed=0).sample(5000, separate_observables=True)
    assert np.mean(demfit.Decoder(circuit, "best").decode(shots) != flips) < flips.mean() / 3
    with pytest.raises(demfit.InputError, match=r"'best'.*hyperedges"):
        demfit.Decoder(truth.generated("color_code:memory_xyz", 9, 5), "best")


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


def test_the_sweep_in_logarithms_agrees_with_the_compiled_one():
    circuit = truth.generated("surface_code:rotated_memory_z", 3, 2, 0.01)
    template = Template.load(circuit)
    edges = template.splitter.edges
    sweep = trellis.Trellis.of(edges, template.num_detectors, 1, np.zeros((template.num_detectors, 3)))
    events = circuit.compile_detector_sampler(seed=0).sample(trellis.GROUP).T
    odds = np.repeat(edges.p[:, None], trellis.GROUP, axis=1)
    outcomes = sweep.outcomes(odds, events)
    for shot in range(trellis.GROUP):
        kept, flipped = trellis._sweep_in_logarithms(sweep.steps, edges.p, events[:, shot])[:2]
        assert np.exp(flipped - kept) == pytest.approx(outcomes[1, shot] / outcomes[0, shot], rel=1e-4)
