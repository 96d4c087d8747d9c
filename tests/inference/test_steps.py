"""Each step from shots to attenuations, beside a plain twin."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import demfit
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE
from demfit.inference import residuals
from demfit.inference.discovery import discoveries
from demfit.inference.formula import solve
from demfit.inference.pooling import pool_cycles
from demfit.moments import moments
from demfit.moments.counting import Tally, count
from demfit.moments.lattice import SubsetLists
from demfit.moments.moments import Uncertain, sum_noise
from demfit.moments.pair_tests import dependence_sigmas
from demfit.moments.plan import Plan
from demfit.support.arrays import pack
from demfit.support.errors import Severity
from tests import truth

MODEL = truth.model(
    "error(0.02) D0 D1 D2 D3 D4; error(0.05) D0 D1 D2; error(0.03) D1 D2; error(0.04) D2; error(0.1) D5"
)
PLAN = Plan.of(Template.load(MODEL), "template")
SUBSETS = sig.to_tuples(PLAN.subsets.rows)
SHOTS = MODEL.compile_sampler(seed=0).sample(64 * 20)[0]
PARITY = np.array([SHOTS[:, subset].sum(axis=1) % 2 for subset in SUBSETS])


def test_a_tally_counts_parities_by_subsample_however_the_shots_are_cut():
    pieces = [pack(piece) for piece in np.split(SHOTS, [7, 100, 101])]
    expected = PARITY.reshape(len(SUBSETS), -1, 64).sum(axis=1)
    np.testing.assert_array_equal(count(PLAN.subsets.rows, pieces).odd, expected)
    np.testing.assert_array_equal(count(PLAN.subsets.rows, pieces, by_subsample=False).totals, PARITY.sum(axis=1))
    joined = Tally(PLAN.subsets.rows)
    for piece in pieces:
        joined.extend(count(PLAN.subsets.rows, [piece]).odd, len(piece))
    np.testing.assert_array_equal(joined.odd, expected)


def test_the_noise_of_moments_is_the_covariance_of_their_subsamples():
    found = moments.from_tally(count(PLAN.subsets.rows, [pack(SHOTS)]))
    by_subsample = (1 - 2 * PARITY).reshape(len(SUBSETS), -1, 64).mean(axis=1)
    mean = by_subsample.mean(axis=1)
    np.testing.assert_allclose(found.mean, mean)
    each_alone = SubsetLists(np.arange(len(SUBSETS) + 1), np.arange(len(SUBSETS), dtype=np.int32))
    noise = found.summed_noise(each_alone, np.ones(len(SUBSETS), np.int8))
    np.testing.assert_allclose(noise @ noise.T, np.cov(by_subsample / mean[:, None]) / 64, atol=1e-15)


def test_solving_leaves_the_moments_as_they_were():
    found = moments.from_tally(count(PLAN.subsets.rows, [pack(SHOTS)]))
    first = solve(PLAN, found).noise.copy()
    np.testing.assert_array_equal(solve(PLAN, found).noise, first)
    with pytest.raises(ValueError, match="read-only"):
        found.mean[0] = 0


def test_blocks_take_out_the_bias_of_the_logarithm():
    """In blocks of 128 shots at m = 1/2 the bias of ln m is -0.012. The tolerance is four standard errors."""
    odd = np.random.default_rng(0).binomial(2, 0.25, (20, 2000, 64))
    tallies = [Tally(np.zeros((2000, 1))) for _ in odd]
    for tally, block in zip(tallies, odd):
        tally.extend(block, 128)
    mean = moments.within_blocks(map(moments.from_tally, tallies)).mean
    assert np.log(mean).mean() == pytest.approx(np.log(0.5), abs=0.003)


def test_the_moebius_transform_and_the_subtraction_are_their_equations():
    values = np.random.default_rng(0).normal(size=(len(SUBSETS), 3))
    minus_log_m = dict(zip(SUBSETS, values.copy()))
    g = {}
    for s in SUBSETS:
        terms = [(-1) ** size * -minus_log_m[b] for size in range(1, len(s) + 1) for b in combinations(s, size)]
        g[s] = 2.0 ** (1 - len(s)) * sum(terms)
    PLAN.moebius_transform(values)
    np.testing.assert_allclose(values, [g[s] for s in SUBSETS], atol=1e-12)

    a = {}
    for s in sorted(SUBSETS, key=len, reverse=True):
        a[s] = g[s] - sum(a[t] for t in SUBSETS[: len(PLAN)] if set(s) < set(t))
    PLAN.subtract_supersets(values)
    np.testing.assert_allclose(values, [a[s] for s in SUBSETS], atol=1e-12)


def test_sums_of_noise_are_a_matrix_product():
    random = np.random.default_rng(0)
    noise = random.normal(size=(12, 5))
    factor = random.normal(size=10)
    group = np.arange(10) % 3
    np.testing.assert_allclose(sum_noise(noise, factor, group), (np.eye(3)[group].T * factor) @ noise[:10])


def test_the_pair_test_is_the_g_test():
    expected = stats.chi2_contingency([[30, 70], [120, 780]], lambda_="log-likelihood").statistic
    sigmas = dependence_sigmas(np.array([30.0, 5.0]), np.full(2, 100.0), np.full(2, 150.0), 1000)
    np.testing.assert_allclose(sigmas**2, [expected, 0], atol=1e-9)


@pytest.mark.parametrize("tests", [40, 4000])
def test_discoveries_follow_benjamini_and_hochberg(tests):
    sigmas = np.linspace(6, 0, 40)
    p = stats.t.sf(sigmas, 63)
    last = max(rank for rank in range(1, 41) if p[rank - 1] <= 0.01 * rank / tests)
    assert discoveries(sigmas, tests, 10_000).tolist() == [True] * last + [False] * (40 - last)


def test_two_independent_residuals_are_blended_by_their_precisions():
    plain = Uncertain(np.array([0.0]), np.array([[2.0, 0.0]]))
    recursive = Uncertain(np.array([1.0]), np.array([[0.0, 1.0]]))
    for doubt, share in [(0.0, 4 / 5), (3.0, 1 / 2)]:
        mixed, _ = residuals.blended(plain, recursive, np.array([0]), np.array([doubt]))
        assert mixed.value[0] == pytest.approx(share)


def test_an_estimate_stays_within_four_errors_of_the_data_and_above_zero():
    """An error of 0.001 in p is one of 0.002 in the attenuation."""
    prior = np.full(3, 0.1)
    residual = np.array([0.005, 0.05, -0.1])
    change = residuals.bounded(np.array([0, 0, -0.1]), residual, prior, np.arange(3), np.full(3, 0.001))
    np.testing.assert_allclose(prior + change, [0.1, 0.142, 0.0005])


def test_only_undefined_estimates_make_a_note_a_warning():
    with pytest.warns(demfit.DemfitWarning):
        estimate = demfit.fit(truth.model("error(0.1) D0"), [[0], [1]])
    assert {note.severity: "undefined" in note for note in estimate.notes} == {
        Severity.NOTE: False,
        Severity.WARNING: True,
    }


def test_a_departure_too_small_for_one_signature_is_seen_in_its_shape():
    """Each of 100 residuals is one standard error, and their sum is ten."""
    index = np.arange(100)
    residual = Uncertain(np.full(100, 0.001), 0.001 * np.eye(100))
    prior = np.full(100, 0.01)

    def accepted(labels, doubt):
        groupings = [residuals.ResidualGroups(labels, coarsest=True)]
        return residuals.shrunk(residual, prior, np.full(100, doubt), groupings, index, 1e9).mean.value

    together = np.zeros(100, int)
    np.testing.assert_allclose(accepted(together, 0), 0.001, rtol=0.03)
    assert accepted(index, 0).max() < 0.0003
    assert not accepted(together, 0.001**2).any()  # A doubt is common to the members, and does not average out.


def test_weak_members_of_the_c_class_are_significant_together():
    """Each pair is three standard errors, under the threshold of about 4.5 for one alone."""
    plan = Plan.of(Template.load(demfit.Simulation(rounds=8).circuit), "correlated")
    start, stop = plan.template.geometry.span(plan.signatures)
    index = np.flatnonzero(~plan.in_template & (plan.signature_weight == 2) & (stop - start == 3 * TICKS_PER_CYCLE))
    measured = Uncertain(np.full(len(index), 0.003), 0.001 * np.eye(len(index)))
    found = residuals.new_signatures(plan, np.arange(len(plan)), index, measured, 1e9)
    assert len(index) > 10 and not found.significant.any()
    np.testing.assert_allclose(found.a, 0.003)


def test_one_event_is_what_one_more_shot_does():
    """The first-order value agrees with a second fit to 2%."""
    before, after = (
        solve(PLAN, moments.from_tally(count(PLAN.subsets.rows, [pack(shots)])))
        for shots in (SHOTS, np.vstack([SHOTS, np.ones(6, bool)]))
    )
    expected = np.maximum(np.abs(after.g - before.g) / 2, 1 / len(SHOTS))
    np.testing.assert_allclose(before.one_event, expected, rtol=0.02)


def test_the_template_stands_in_for_an_undefined_superset():
    plan = Plan.of(Template.load(truth.model("error(0.1) D0 D1; error(0.2) D0")), "template")
    exact = {(0,): 0.8 * 0.6, (1,): 0.0, (0, 1): 0.6}  # D1 fires half the time.
    solution = solve(plan, moments.Moments.exact(np.array([exact[s] for s in sig.to_tuples(plan.subsets.rows)])))
    assert solution.undefined[:2].tolist() == [True, False] and solution.approximate[1]
    assert solution.a[1] == pytest.approx(-np.log(0.6))
    assert np.linalg.norm(solution.noise[1]) == pytest.approx(-np.log(0.8))


def test_an_inverted_detector_changes_only_its_own_signature():
    shots = SHOTS.copy()
    shots[:, 2] ^= True
    plain = demfit.fit(MODEL, SHOTS, method="formula")
    inverted = demfit.fit(MODEL, shots, method="formula")
    expected = plain.p_raw.copy()
    expected[plain.index([2])] = 1 - expected[plain.index([2])]
    np.testing.assert_allclose(inverted.p_raw, expected, atol=1e-12)


def test_the_noise_of_an_attenuation_is_its_response_to_that_of_the_moments():
    found = moments.from_tally(count(PLAN.subsets.rows, [pack(SHOTS)]))
    solution = solve(PLAN, found)
    moved = solve(PLAN, moments.Moments.exact(found.mean * np.exp(-_noise_by_definition(PARITY)[:, 0])))
    np.testing.assert_allclose((moved.a - solution.a)[: len(PLAN)], solution.noise[:, 0], atol=1e-12)


def _noise_by_definition(parity):
    """Each subsample's share in the error of -ln m, from the parities of each set in each shot."""
    by_subsample = (1 - 2 * parity).reshape(len(parity), -1, 64).mean(axis=1)
    return (1 - by_subsample / by_subsample.mean(axis=1, keepdims=True)) / np.sqrt(64 * 63)


def test_an_unexplained_subset_gets_the_error_bar_of_the_whole_transform():
    template = truth.model("error(0.02) D0 D1 D2 D3; error(0.03) D0 D1 D2; error(0.03) D0")
    shots = (template + truth.model("error(0.05) D1 D2")).compile_sampler(seed=0).sample(64 * 50)[0]
    plan = Plan.of(Template.load(template), "template")
    subsets = sig.to_tuples(plan.subsets.rows)
    noise = _noise_by_definition(np.array([shots[:, subset].sum(axis=1) % 2 for subset in subsets]))
    plan.moebius_transform(noise)
    plan.subtract_supersets(noise)
    suspects = solve(plan, moments.from_tally(count(plan.subsets.rows, [pack(shots)])), find_suspects=True).suspects
    assert subsets.index((1, 2)) in suspects.subsets and len(suspects.subsets) < 4
    np.testing.assert_allclose(suspects.variance, np.sum(noise[suspects.subsets] ** 2, axis=1))


@pytest.mark.parametrize("alternating", [False, True])
def test_subsamples_count_on_past_sixteen_bits(alternating):
    """Each subsample gets 72,000 shots. If they alternate, the subsamples of the first set drift that far apart."""
    chunk = np.random.default_rng(0).random((64 * 6000, 2)) < 0.97
    if alternating:
        chunk[::2, 0] = False
    rows = sig.from_tuples([(0,), (1,), (0, 1)])
    parity = np.array([chunk[:, 0], chunk[:, 1], chunk[:, 0] ^ chunk[:, 1]])
    expected = 12 * parity.reshape(3, -1, 64).sum(axis=1)
    tally = count(rows, [pack(chunk)] * 12)
    np.testing.assert_array_equal(tally.odd, expected)
    tally.extend(tally, tally.shots)
    tally.add(pack(chunk))
    np.testing.assert_array_equal(tally.totals, 25 * parity.sum(axis=1))
    lists = SubsetLists(np.array([0, 2]), np.array([0, 2], np.int32))
    divisor = np.array([1.0, 5.0, 0.5])
    divisor.setflags(write=False)
    summed = tally.weighted_sums(lists, np.array([1, 1, -1], np.int8), divisor)
    np.testing.assert_allclose(summed[0], (expected[0] - 2 * expected[2]) * 25 / 12)


def test_the_doubt_of_shrinking_a_signature_reaches_its_subsets(monkeypatch):
    inherited = []
    blended = residuals.blended
    shrunk = residuals.shrunk

    def record(plain, recursive, pool, doubt):
        inherited.append(doubt.tolist())
        return blended(plain, recursive, pool, doubt)

    monkeypatch.setattr(residuals, "blended", record)
    monkeypatch.setattr(residuals, "shrunk", lambda *args: shrunk(*args)._replace(doubt=np.ones(len(args[0]))))
    demfit.fit(MODEL, SHOTS)
    assert inherited == [[0], [1], [2], [3, 0]]  # D2 lies in three signatures, and D5 in none.


def test_a_pooled_fit_groups_by_shape_pool_cycle_and_signature(surface17):
    plan = Plan.of(Template.load(surface17.circuit), "template")
    pooling = pool_cycles(
        plan, solve(plan, moments.from_tally(count(plan.subsets.rows, [pack(np.eye(124, dtype=bool))])))
    )
    shape, pool, cycle, alone = residuals.groupings_of(plan, pooling, np.ones(len(plan), bool))
    assert len(set(shape.labels)) < len(set(pool.labels)) < len(set(alone.labels)) == len(plan)
    assert 10 < len(set(cycle.labels)) <= 17  # The circuit has 16 cycles.
