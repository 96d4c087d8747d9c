"""The statistics by themselves, against known truth."""

import numpy as np
import pytest
import stim

import demfit
from demfit.drift.bursts import in_bursts
from demfit.drift.search import DriftSearch, Regions
from demfit.support.arrays import pack
from tests import truth

INDEPENDENT = ";".join(f"error(0.1) D{d}" for d in range(40))


def diagnosis(template, shots):
    return demfit.diagnose(demfit.fit(template, shots, method="formula"), shots, quick=True)


@pytest.mark.parametrize("mean", [0.05, 10])
def test_steady_or_drifting_events_have_no_burst(mean):
    random = np.random.default_rng(0)
    assert not in_bursts(random.poisson(mean, 50_000)).any()
    assert not in_bursts(random.poisson(mean * np.linspace(0.5, 2, 50_000))).any()


def test_bursts_are_masked_and_little_else():
    planted = np.zeros(50_000, bool)
    for start in (0, 7000, 7300, 24_990, 49_950):
        planted[start : start + 50] = True
    found = in_bursts(np.random.default_rng(0).poisson(np.where(planted, 50, 10)))
    assert found[planted].all()
    assert found.sum() < 1.5 * planted.sum()


def test_a_search_in_several_stretches_keeps_its_shots_and_bursts(monkeypatch):
    monkeypatch.setattr("demfit.drift.search._STRETCH_SHOTS", 7000)
    shots = np.random.default_rng(0).random((32_000, 64)) < 0.15
    shots[20_100:20_140] = True
    search = DriftSearch(Regions.of_sites(np.arange(64) // 8))
    for chunk in np.array_split(pack(shots), 25):
        search.add(chunk)
    [burst] = search.bursts
    assert burst.start <= 20_100 < 20_140 <= burst.stop < burst.start + 100
    assert search.quiet_shots == 32_000 - (burst.stop - burst.start)
    assert search.patterns() == []  # The burst is not taken for drift.


def test_drift_of_one_detector_against_another_is_found():
    p = np.full((40_000, 40), 0.1)
    p[20_000:, :2] = [0.13, 0.07]
    [finding] = diagnosis(truth.model(INDEPENDENT), np.random.default_rng(0).random(p.shape) < p).findings
    assert finding.details["stabilizer"] in ("detector D0", "detector D1")


def test_the_formula_by_block_follows_a_step():
    p = np.repeat([0.05, 0.15], 16_000)[:, None]
    blocks = diagnosis(truth.model(INDEPENDENT), np.random.default_rng(0).random((len(p), 40)) < p).tables["blocks"]
    np.testing.assert_allclose(blocks["p_1"], 40 * p[::1000, 0], atol=0.3)  # Four standard errors.


def test_the_decay_of_a_markov_chain_is_recovered():
    """A chain that keeps its state with probability 0.8, and else draws it afresh, has a covariance of 0.8^lag."""
    random = np.random.default_rng(0)
    shots = random.random((40_000, 16)) < 0.1
    for cycle in range(1, 16):
        stays = random.random(len(shots)) < 0.8
        shots[stays, cycle] = shots[stays, cycle - 1]
    template = truth.model(";".join(f"error(0.1) D{t}; detector(0, 0, {t}) D{t}" for t in range(16)))
    details = diagnosis(template, shots).findings[0].details
    assert details["decay_per_cycle"] == pytest.approx(0.8, abs=4 * details["decay_stderr"])
    assert details["decay_stderr"] < 0.01
    assert details["covariance"] == pytest.approx(0.09 * 0.8**3, rel=0.05)


def test_blocks_share_a_fit_where_each_would_cost_too_much(monkeypatch):
    """A shared value is the formula's on those blocks' shots, however the chunks are cut."""
    model = stim.DetectorErrorModel("error(0.05) D0 D1 D2\nerror(0.05) D0 D1\nerror(0.1) D0")
    shots = model.compile_sampler(seed=0).sample(8000)[0]
    monkeypatch.setattr("demfit.diagnostics.survey._MOST_MOMENTS", 4 * 7)  # Four fits of the seven subsets.
    diagnosis = demfit.diagnose(demfit.fit(model, shots), np.array_split(shots, 3), quick=True)
    expected = np.repeat([demfit.fit(model, part).p_raw for part in np.split(shots, 4)], 8, axis=0)
    blocks = diagnosis.tables["blocks"]
    np.testing.assert_allclose(np.transpose([blocks[name] for name in ("p_3_up", "p_2", "p_1")]), expected)
    assert any("neighbours share" in note for note in diagnosis.notes)
