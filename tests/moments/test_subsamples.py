"""Dealing shots to the subsamples by their content."""

import numpy as np
import pytest

from demfit.moments.counting import SUBSAMPLES
from demfit.moments.subsamples import order_by_content
from demfit.support.arrays import pack


def subsample_of(packed):
    return np.argsort(order_by_content(packed)) % SUBSAMPLES


def test_most_shots_keep_their_subsample_if_a_few_are_left_out():
    packed = pack(np.random.default_rng(1).random((20_000, 100)) < 0.2)
    assert np.mean(subsample_of(packed)[200:] == subsample_of(packed[200:])) > 0.9


@pytest.mark.parametrize(("detectors", "p"), [(3, 0.05), (70, 0.01), (200, 0.3)])
def test_subsamples_scatter_as_random_ones_do_even_if_most_shots_are_equal(detectors, p):
    """Over 20 samples, the ratio of the variances has a standard error of at most 0.025."""
    ratios = []
    for seed in range(20):
        bits = np.random.default_rng(seed).random((100 * SUBSAMPLES, detectors)) < p
        order = order_by_content(pack(bits))
        assert sorted(order) == list(range(len(bits)))
        counts = bits[order].reshape(100, SUBSAMPLES, detectors).sum(axis=0)
        ratios.append(counts.var(axis=0, ddof=1).mean() / (100 * p * (1 - p)))
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
