"""Every decoder on probabilities from 0 to 1, on impossible shots, and on models that say little."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import pymatching
import pytest
import sinter
import stim
from hypothesis import given
from hypothesis import strategies as st

import demfit
from demfit.circuits.template import Template
from demfit.decoding.preparation import with_ruled_out_faults
from tests import truth

every_decoder = pytest.mark.parametrize("name", ["matching", "correlated", "paper", "best"])
ANY_P = st.sampled_from([0, 1e-200, 1e-110, 1e-31, 1e-13, 0.01, 0.2, 0.5, 0.7, 0.9, 1 - 1e-9, 1])
EFFECTS = st.tuples(st.frozensets(st.integers(0, 4), max_size=4), st.frozensets(st.integers(0, 1)))


def model_of(errors):
    lines = ["detector D4", "logical_observable L1"]
    for (detectors, flips), p in errors.items():
        targets = [f"D{index}" for index in detectors] + [f"L{index}" for index in flips]
        lines.append(f"error({p!r}) {' '.join(targets)}")
    return truth.model(";".join(lines))


def exact_distribution(errors):
    """The probability of each (events, flips) that can happen, in rational numbers."""
    joint = {(frozenset(), frozenset()): Fraction(1)}
    for (detectors, flips), p in errors.items():
        after = defaultdict(Fraction)
        for (seen, flipped), q in joint.items():
            after[seen, flipped] += (1 - Fraction(p)) * q
            after[seen ^ detectors, flipped ^ flips] += Fraction(p) * q
        joint = {key: q for key, q in after.items() if q}
    return joint


@given(st.dictionaries(EFFECTS, ANY_P, min_size=1, max_size=9))
def test_best_is_maximum_likelihood_at_any_p_and_refuses_the_impossible(errors):
    joint = exact_distribution(errors)
    decoder = demfit.Decoder(model_of(errors), "best")
    possible = {seen for seen, _ in joint}
    varying = frozenset.union(*possible) - frozenset.intersection(*possible)
    for bits in itertools.product([False, True], repeat=5):
        seen = frozenset(np.flatnonzero(bits).tolist())
        if seen in possible:
            flips = frozenset(np.flatnonzero(decoder.decode([bits])).tolist())
            likeliest = max(q for (other, _), q in joint.items() if other == seen)
            assert joint.get((seen, flips), 0) / likeliest > 0.9999  # float32 may turn a near tie.
        elif seen - varying == frozenset.intersection(*possible):
            with pytest.raises(demfit.InputError, match="shot 0 "):
                decoder.decode([bits])


@every_decoder
@pytest.mark.parametrize(
    "rates",
    [
        (0.9, 0.9, 0.1),
        (0.99, 0.3, 0.8, 0.05),
        (1, 0.1, 0.2),
        (0, 0.9, 0.2),
        (0.5, 0.1, 0.2),
        (1e-110, 0.1, 0.2),
        (1e-110, 1e-120, 1e-100, 1e-125, 1e-90, 1e-140, 1e-113),
        (1e-320, 0.1, 0.2),
    ],
)
def test_a_chain_at_any_p(name, rates):
    """A shot of a repetition code has two explanations, each the other's complement."""
    size = len(rates) - 1
    targets = ["D0 L0", *(f"D{index} D{index + 1}" for index in range(size - 1)), f"D{size - 1}"]
    model = truth.model(";".join(f"error({p!r}) {target}" for p, target in zip(rates, targets)))

    def likelihood(happened):
        return math.prod(Fraction(p) if on else 1 - Fraction(p) for p, on in zip(rates, happened))

    patterns = np.array(list(itertools.product([False, True], repeat=len(rates))))
    likelier = np.array([pattern for pattern in patterns if likelihood(pattern) > likelihood(~pattern)])
    predicted = demfit.Decoder(model, name).decode(likelier[:, 1:] ^ likelier[:, :-1])
    np.testing.assert_array_equal(predicted[:, 0], likelier[:, 0])


@every_decoder
def test_the_sinter_plugin_agrees_with_pymatching_above_one_half(name):
    model = truth.model("error(0.9) D0 L0; error(0.9) D0 D1; error(0.1) D1")
    shots = np.arange(4, dtype=np.uint8)[:, None]
    compiled = demfit.sinter_decoders()[f"demfit-{name}"].compile_decoder_for_dem(dem=model)
    expected = pymatching.Matching(model).decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True)
    np.testing.assert_array_equal(compiled.decode_shots_bit_packed(bit_packed_detection_event_data=shots), expected)


@every_decoder
@pytest.mark.parametrize(("distance", "rounds"), [(3, 3), (5, 4), (7, 5)])
def test_a_certain_error_in_a_surface_code_changes_no_verdict(name, distance, rounds):
    """With 1 - p for one p, the same noise gives shots and flips that differ by that error."""
    model = truth.generated("surface_code:rotated_memory_z", distance, rounds).detector_error_model().flattened()
    index = next(i for i, line in enumerate(model) if line.type == "error" and "L0" in str(line))
    targets = model[index].targets_copy()
    turned = model.copy()
    turned.append("error", 1, targets)
    shots = model.compile_sampler(seed=0).sample(32)[0]
    shifted = shots.copy()
    shifted[:, [target.val for target in targets if target.is_relative_detector_id()]] ^= True
    expected = ~demfit.Decoder(model, name).decode(shots)
    np.testing.assert_array_equal(demfit.Decoder(turned, name).decode(shifted), expected)


@every_decoder
@pytest.mark.parametrize("p", [1e-110, 1e-300])
def test_a_tiny_error_beside_correlated_ones(name, p):
    model = truth.model(f"error(0.1) D0 L0; error(0.1) D0 L0 ^ D1; error(0.1) D1; error({p}) D1 D2; error({p}) D3")
    assert demfit.Decoder(model, name).decode([[1, 0, 1, 1], [0, 1, 1, 0]]).tolist() == [[True], [False]]


def test_a_model_above_one_half_is_not_exported_wrongly(tmp_path, cli):
    (tmp_path / "a.dem").write_text("error(0.9) D0 L0")
    (tmp_path / "a.01").write_text("1\n")
    files = ["--dem", tmp_path / "a.dem", "--dets", tmp_path / "a.01", "--out", tmp_path / "out.01"]
    assert "above 1/2" in cli("decode", *files, "--export-model", tmp_path / "out.dem", code=2)
    assert not list(tmp_path.glob("out.*"))


@every_decoder
@pytest.mark.parametrize(
    "text", ["error(0.1) D0 D1 L0", "error(0.1) D0 D1 L0; error(0) D0", "error(0.1) D0 L0 ^ D1", "error(0.9) D0 D1"]
)
def test_an_impossible_shot_is_named_by_its_place_in_the_input(name, text):
    shots = np.zeros((20_000, 2), bool)
    shots[[5, 17_001, 17_003], 0] = True
    with pytest.raises(demfit.InputError, match=r"events of shot 17001 \(counting from 0\).*same circuit"):
        demfit.Decoder(truth.model(text), name).decode(np.split(shots, 4), keep=np.arange(20_000) > 10)


@every_decoder
def test_a_circuit_without_noise_gets_a_warning(name):
    circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=2)
    with pytest.warns(demfit.DemfitWarning, match="no noise"):
        demfit.Decoder(circuit, name)
    with pytest.warns(demfit.DemfitWarning, match="no noise"):
        demfit.gamma_model(circuit)


@every_decoder
@pytest.mark.parametrize(("text", "flip"), [("error(0.1) L0", 0), ("error(0.9) L0", 1), ("logical_observable L0", 0)])
@pytest.mark.parametrize("detectors", [0, 2])
def test_sinter_decodes_a_model_without_detectable_errors(name, text, flip, detectors):
    model = truth.model(f"{text}; detector D{detectors - 1}" if detectors else text)
    compiled = demfit.sinter_decoders()[f"demfit-{name}"].compile_decoder_for_dem(dem=model)
    shots = np.zeros((3, math.ceil(detectors / 8)), np.uint8)
    assert compiled.decode_shots_bit_packed(bit_packed_detection_event_data=shots).tolist() == [[flip]] * 3


def test_sinter_collects_a_circuit_without_detectors():
    """The rate is 0.1 with a standard error of 0.007; the tolerance is over five of those."""
    task = sinter.Task(circuit=stim.Circuit("X_ERROR(0.1) 0 \n M 0 \n OBSERVABLE_INCLUDE(0) rec[-1]"))
    options = {"decoders": ["demfit-correlated"], "custom_decoders": demfit.sinter_decoders()}
    (stats,) = sinter.collect(num_workers=1, tasks=[task], max_shots=2000, **options)
    assert stats.errors / stats.shots == pytest.approx(0.1, abs=0.04)


def sums_of(signatures):
    sums = {frozenset()}
    for signature in signatures:
        sums |= {other ^ signature for other in sums}
    return sums


def signatures_of(template):
    return [frozenset(row[row >= 0].tolist()) for row in template.table.mechanisms.detectors]


def template_of(signatures):
    lines = ["error(0.1) " + " ".join(f"D{detector}" for detector in signature) for signature in signatures]
    return Template.load(stim.DetectorErrorModel("\n".join([*lines, "detector D5"])))


FEW_SIGNATURES = st.lists(st.frozensets(st.integers(0, 5), min_size=1, max_size=4), min_size=1, max_size=5)


@given(FEW_SIGNATURES, FEW_SIGNATURES)
def test_a_model_gains_only_the_faults_that_it_rules_out(errors, faults):
    touched = frozenset().union(*errors)
    seen = [fault & touched for fault in faults]
    found = signatures_of(with_ruled_out_faults(template_of(errors), template_of(faults).table.mechanisms))
    assert sums_of(found) == sums_of(errors + seen)
    assert not (set(found) - set(errors)) & sums_of(errors)
