"""Drift with a short period, and shots whose order is not that of time."""

from functools import cache

import numpy as np
import pytest

import demfit
from demfit.drift.periods import find_folding
from tests.inference.test_drift import FORMULA, errors, memory, mixed, rms

SHOTS = 100_000
TIME = np.arange(SHOTS)


def fitted(level):
    """With the rates 50% down, as they are, or 50% up, for a level of 0, 1 or 2."""
    shots = mixed([memory(factor) for factor in (0.5, 1, 1.5)], level)
    return demfit.fit(memory(), shots, remove_drift=True, **FORMULA)


@cache
def calm_error():
    return rms(errors(fitted(np.ones(SHOTS, int)), memory()))


def square_wave(period, phase=0):
    return ((TIME / period + phase) % 1 < 0.5).astype(int)


@pytest.mark.parametrize("period", [2, 8, 7.37, 64])
def test_a_short_period_is_named_and_removed(period):
    """Left in, it makes the error five times a calm device's. One run scatters by a tenth."""
    estimate = fitted(2 * square_wave(period))
    assert estimate.drift[0]["period_shots"] == pytest.approx(period, rel=1e-3)
    assert rms(errors(estimate, memory())) < 1.4 * calm_error()


def test_so_is_one_whose_phase_begins_anew_in_each_job():
    phase = np.random.default_rng(0).random(SHOTS // 2000)[TIME // 2000]
    assert rms(errors(fitted(2 * square_wave(6, phase)), memory())) < 1.5 * calm_error()


def test_what_can_not_be_removed_is_said():
    two_periods = fitted(square_wave(np.pi) + square_wave(10.3))
    assert any("could not be removed" in note for note in two_periods.notes)
    telegraph = fitted(2 * (np.cumsum(np.random.default_rng(0).random(SHOTS) < 1 / 3) % 2))
    assert any("too fast" in note for note in telegraph.notes)


def test_calm_shots_and_slow_drift_are_not_folded():
    random = np.random.default_rng(0)
    for shots in (1000, 5000, 50_000):
        for rate in (0.002, 0.5, 0.5 + 0.3 * square_wave(1000)[:shots, None]):
            assert not any(find_folding(random.poisson(rate, (shots, 8))) for _ in range(10))


def test_a_period_is_a_finding_and_needs_no_more_shots_once_it_is_removed():
    drift = {"drift": "step", "drift_amplitude": 0.1, "drift_period": 32}
    simulation = demfit.Simulation(rounds=3, overrides=drift)
    assert demfit.validate(simulation, 52_000, remove_drift=True).outcome == "pass"
    shots = simulation.sample(52_000).detectors
    findings = demfit.diagnose(demfit.fit(simulation.circuit, shots), shots).findings
    assert [round(finding.details["period"]) for finding in findings if finding.kind == "drift"] == [32]


def sorted_in_jobs(size, key):
    bits = memory().compile_sampler(seed=1).sample(60_000)
    return np.concatenate([job[key(job)] for job in np.split(bits, len(bits) // size)])


def by_last_bit(job):
    return np.lexsort(job.T)


@pytest.mark.parametrize("size", [20, 10_000])
@pytest.mark.parametrize("key", [by_last_bit, lambda job: np.lexsort(job.T[::-1]), lambda job: job.sum(1).argsort()])
def test_measurements_that_are_sorted_job_by_job_are_refused(size, key):
    with pytest.raises(demfit.InputError, match="no order in time"):
        demfit.fit(memory(), demfit.Measurements(memory(), sorted_in_jobs(size, key)), remove_drift=True)


def test_their_detection_events_alone_are_refused_or_bring_a_warning():
    def fit(size, key):
        converter = memory().compile_m2d_converter()
        events, _ = converter.convert(measurements=sorted_in_jobs(size, key), separate_observables=True)
        return demfit.fit(memory(), events, remove_drift=True, **FORMULA)

    with pytest.raises(demfit.InputError, match="no order in time"):
        fit(1000, by_last_bit)
    assert any("were sorted" in note for note in fit(20, lambda job: np.lexsort(job.T[::-1])).notes)


def test_a_pass_gives_the_share_that_was_tested():
    result = demfit.validate(demfit.Simulation(rounds=6, noise="depolarizing", overrides={"p": 0.012}))
    true, untested = result.statistics["true_signatures"], result.statistics["untested"]
    assert untested and result.verdict[0].startswith("PASS")
    assert f"{true - untested} of {true} true probabilities" in result.verdict[0]
