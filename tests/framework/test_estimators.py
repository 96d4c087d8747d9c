"""A user's estimator, and a model from another tool, beside the truth."""

import json
import traceback
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import stim

import demfit
from tests import truth

SMALL = demfit.Simulation(rounds=3)
REPETITION = demfit.Simulation(stim.Circuit.generated("repetition_code:memory", distance=5, rounds=5), noise="uniform")


def formula(template, detectors, factor=1.0):
    estimate = demfit.fit(template, detectors, method="formula", pool="none")
    lines = (
        f"error({max(factor * p, 0)}) {' '.join(f'D{d}' for d in signature)}"
        for signature, p in zip(estimate.signatures, estimate.p_raw)
    )
    return stim.DetectorErrorModel("\n".join(lines))


def as_estimate(template, detectors):
    return demfit.fit(template, detectors, method="formula", pool="none")


def test_the_formula_as_a_users_estimator_gets_the_formulas_figures():
    ours = demfit.validate(SMALL)
    for method, bars in ((formula, "the formula's error bars"), (as_estimate, "own error bars")):
        theirs = demfit.validate(SMALL, method=method)
        assert theirs.outcome == "pass" and theirs.statistics["yardstick"] == bars
        assert method.__name__ in theirs.verdict[0] and bars in theirs.verdict[0].replace("its", "own")
        assert theirs.estimate.signatures == ours.estimate.signatures
        for key in ("rms_error", "pull_spread", "largest_pull"):
            assert theirs.statistics[key] == pytest.approx(ours.statistics[key], rel=2e-3)


def test_correlation_analysis_gets_the_formulas_figures():
    correlation = pytest.importorskip("correlation")

    def package(template, detectors):
        errors = [
            [t.val for t in e.targets_copy() if t.is_relative_detector_id()] for e in template[: template.num_errors]
        ]
        found = correlation.cal_high_order_correlations(detectors, list(map(frozenset, errors)))
        return truth.model("; ".join(f"error({max(found.get(e), 0)}) {' '.join(f'D{d}' for d in e)}" for e in errors))

    ours, theirs = (demfit.validate(REPETITION, method=method) for method in ("formula", package))
    assert theirs.outcome == ours.outcome == "pass"
    assert theirs.statistics["rms_error"] == pytest.approx(ours.statistics["rms_error"], rel=0.01)

    # Inside a heavier error, the package also subtracts subsets that are no signatures, and so has other noise.
    ours, theirs = (demfit.validate(SMALL, method=method) for method in ("formula", package))
    assert theirs.outcome == ours.outcome == "pass"
    heavy = np.array([len(signature) > 3 for signature in ours.estimate.signatures])
    np.testing.assert_allclose(theirs.estimate.p_raw[heavy], ours.estimate.p_raw[heavy].clip(0), atol=1e-6)
    assert theirs.statistics["rms_error"] == pytest.approx(ours.statistics["rms_error"], rel=0.25)


def test_the_template_has_no_trace_of_the_rates_and_the_shots_are_bools():
    seen = []

    def spy(template, detectors):
        seen.append(template.copy())
        assert detectors.dtype == np.bool_ and detectors.shape == (3000, 20)
        return template

    for overrides in ({}, {"p2": 0.03, "p1_by_qubit.D1": 0.02}):
        simulation = demfit.Simulation(rounds=3, overrides=overrides)
        demfit.validate(simulation, 3000, method=spy)
        demfit.fit(simulation.circuit, simulation.sample(3000).detectors, method=spy)
    assert all(template == seen[0] for template in seen)
    assert len({error.args_copy()[0] for error in seen[0] if error.type == "error"}) == 1
    assert seen[0].get_detector_coordinates() == SMALL.circuit.get_detector_coordinates()


def test_a_streaming_estimator_gets_the_circuit_without_its_rates_and_chunks_that_repeat():
    seen = []

    def spy(template, detectors):
        seen.append(template)
        first, second = (np.concatenate(list(detectors)) for _ in "ab")
        assert np.array_equal(first, second) and first.shape == (3000, 3)
        return demfit.fit(template, detectors)

    spy.streams = True
    for p2 in (0.01, 0.03):
        simulation = demfit.Simulation(rounds=3, overrides={"p2": p2})
        demfit.fit(simulation.circuit, iter([simulation.sample(3000).detectors]), method=spy)
    assert isinstance(seen[0], stim.Circuit) and seen[0] == seen[1]


@pytest.mark.parametrize("name", ["formula", "regularized"])
def test_our_methods_give_the_same_through_a_users_way_in(name):
    ours = demfit.validate(SMALL, 50_000, method=name, pool="cycles")
    theirs = demfit.validate(SMALL, 50_000, method=f"demfit.inference.fitting:{name}", pool="cycles")
    assert theirs.outcome == ours.outcome
    assert theirs.statistics["rms_error"] == pytest.approx(ours.statistics["rms_error"], rel=1e-9)


def _spoilt(**changes):
    def spoilt(template, detectors):
        start = as_estimate(template, detectors)
        return replace(start, **{key: factor * getattr(start, key) for key, factor in changes.items()})

    return spoilt


WRONG = {
    "its template": lambda template, detectors: template,
    "20% high": partial(formula, factor=1.2),
    "20% high, with error bars": _spoilt(p_raw=1.2, p_fit=1.2),
    "20% high, with wide error bars": _spoilt(p_raw=1.2, p_fit=1.2, stderr=100),
    "20% high for the decoder alone": _spoilt(p_fit=1.2),
    "no values": _spoilt(p_raw=np.nan),
    "nothing": lambda template, detectors: stim.DetectorErrorModel(),
}


@pytest.mark.parametrize("shots", [300, 10_000, 200_000])
@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.filterwarnings("ignore:.*undefined")
def test_a_wrong_estimator_never_passes(kind, shots):
    result = demfit.validate(SMALL, shots, method=WRONG[kind])
    assert result.outcome in ("fail", "too_few_shots")
    assert result.outcome == "fail" or shots < 200_000 or "wide" in kind


def test_the_template_fails_even_where_the_truth_is_the_placeholder():
    circuit = stim.Circuit("X_ERROR(0.002) 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    result = demfit.validate(demfit.Simulation(circuit), 5_000_000, method=WRONG["its template"])
    assert result.outcome == "fail" and "placeholder" in str(result)


def test_the_manuals_estimator_passes_on_a_repetition_code_and_fails_on_the_surface_code(examples):
    assert demfit.validate(REPETITION, method="my_estimator:pairwise").outcome == "pass"
    assert demfit.validate(SMALL, method="my_estimator:pairwise").outcome == "fail"


def test_the_fitted_model_has_the_estimators_values_the_templates_observables_and_new_signatures():
    template = truth.model("error(0.1) D0 L0; error(0.1) D0 D1; error(0.1) D1; error(0.1) D2; error(0.1) D3")
    shots = template.compile_sampler(seed=0).sample(2000)[0]
    mine = truth.model("error(0.3) D0; error(0.2) D0 D1; error(0.05) D1 ^ D2; error(0.01) D2; error(0.02) D1")
    estimate = demfit.fit(template, shots, method=lambda *_: mine)
    expected = {(0,): 0.3, (0, 1): 0.2, (1, 2): 0.05, (2,): 0.01, (1,): 0.02, (3,): 0}
    assert dict(zip(estimate.signatures, estimate.p)) == pytest.approx(expected, abs=1e-12)
    assert "left out 1 of 6" in str(estimate)
    assert demfit.Decoder(estimate).decode([[1, 0, 0, 0]]).tolist() == [[True]]


def test_options_reach_an_estimator_that_names_them_and_are_refused_otherwise():
    given = []

    def pooling(template, detectors, *, pool):
        given.append(pool)
        return demfit.fit(template, detectors, method="formula", pool=pool)

    long = demfit.Simulation(rounds=8)
    pooled, alone = (demfit.validate(long, 50_000, method=pooling, pool=pool) for pool in ("cycles", "none"))
    assert given == ["cycles", "none"] and pooled.outcome == "pass"
    assert pooled.statistics["pulls"] < alone.statistics["pulls"] / 2
    for option in ({"pool": "cycles"}, {"signatures": "pairs"}, {"remove_drift": True}, {"drift_block": 500}):
        with pytest.raises(demfit.InputError, match=f"has no parameter {next(iter(option))!r}"):
            demfit.validate(SMALL, 1000, method=formula, **option)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda *_: [0.1], "is a list. Return a stim"),
        (lambda *_: truth.model("error(0.1) D99"), "has the detector D99, but the circuit has only 20"),
        (_spoilt(stderr=np.nan), "stderr that is finite"),
        (lambda *given: replace(as_estimate(*given), p_raw=np.zeros(3)), "one value for each signature"),
        ("formual", "Did you mean 'formula'"),
        (3, "is no function"),
    ],
)
def test_a_bad_estimator_is_refused_with_its_cause(method, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.validate(SMALL, 5000, method=method)


BROKEN = "def helper():\n    return 1 / 0\n\n\ndef broken(*_):\n    return helper()\n"


def test_an_exception_keeps_its_type_and_traceback_and_names_the_function(examples):
    Path("oops.py").write_text(BROKEN)
    with pytest.raises(ZeroDivisionError) as raised:
        demfit.validate(SMALL, 1000, method="oops:broken")
    text = "".join(traceback.format_exception(raised.value))
    assert "in helper" in text and "the estimator oops:broken" in text


@pytest.mark.parametrize(
    ("flag", "what"), [("--method", "estimator"), ("--noise", "noise function"), ("--source", "source")]
)
def test_the_command_shows_the_users_part_of_a_traceback_alone(examples, cli, flag, what):
    Path("oops.py").write_text(BROKEN)
    printed = cli("validate", flag, "oops:broken", "--shots", 1000, "--out", "out", code=2)
    assert "line 2, in helper" in printed and "ZeroDivisionError" in printed and f"the {what} oops:broken" in printed
    assert printed.count("  File ") == 2


def test_the_commands_write_an_estimators_result(examples, cli):
    cli("sample", "--rounds", 3, "--shots", 5000, "--out", "run")
    cli("fit", "run", "--method", "my_estimator:pairwise", "--no-report", "--out", "fit")
    assert json.loads(Path("fit/summary.json").read_text())["settings"]["method"] == "my_estimator:pairwise"
    heavy = [row for row in truth.read_csv(Path("fit/signatures.csv")) if row["detectors"].count(" ") > 1]
    assert heavy and {float(row["p_raw"]) for row in heavy} == {0}
    cli("count", "run", "--out", "a.counts")
    assert "needs the single shots" in cli(
        "fit", "--counts", "a.counts", "--method", "my_estimator:pairwise", "--out", "b", code=2
    )


def test_a_model_from_another_tool_is_compared_with_and_without_its_shots(tmp_path):
    shots = SMALL.sample(100_000, seed=5).detectors
    true = SMALL.circuit.detector_error_model(decompose_errors=True)
    assert demfit.compare(true, SMALL).statistics()["passed"] is True
    for factor in (1.0, 1.2):
        model = formula(true, shots, factor)
        model.to_file(tmp_path / "a.dem")
        bare = demfit.compare(tmp_path / "a.dem", SMALL.circuit)
        assert bare.statistics()["passed"] is None and "no error bars" in str(bare)
        assert bare.statistics()["relative_bias"] == pytest.approx(factor - 1, abs=0.01)
        assert sum(total["recovered"] for total in bare.by_class().values()) == pytest.approx(bare.estimate.p_raw.sum())
        for reference in (SMALL, true):
            assert demfit.compare(model, reference, shots=100_000).statistics()["passed"] == (factor == 1)
