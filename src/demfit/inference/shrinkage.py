"""Empirical Bayes for many noisy values that are probably small."""

import numpy as np

from demfit.support.arrays import Floats

_WIDTHS = np.array([0.0, 0.005, 0.012, 0.03, 0.07, 0.15, 0.3, 0.6, 1.5, 5.0, 30.0])
_PSEUDO_COUNTS = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05, 0.02, 0.005, 0.001])
_MOST_FOR_LEARNING = 2000
_STEPS = 40


def shrinkage(residual: Floats, variance: Floats, evidence: float) -> Floats:
    """The share of each relative residual to believe: its posterior mean over itself.

    The true values are taken to come from a mixture of centred normals, whose weights are learnt
    from these residuals by expectation-maximization. The wide components let an outlier through.
    Nothing is believed unless the mixture beats pure noise by `evidence` in log-likelihood.
    """
    total = variance[:, None] + _WIDTHS**2
    log_likelihood = -(residual[:, None] ** 2 / total + np.log(total)) / 2
    log_likelihood -= log_likelihood.max(axis=1, keepdims=True)
    likelihood = np.exp(log_likelihood)
    sample = likelihood[:: 1 + len(likelihood) // _MOST_FOR_LEARNING]
    weights = _PSEUDO_COUNTS / _PSEUDO_COUNTS.sum()
    for _ in range(_STEPS):
        weights = _PSEUDO_COUNTS + weights * (sample.T @ (1 / (sample @ weights)))
        weights /= weights.sum()
    marginal = likelihood @ weights
    gain = np.log(marginal) - log_likelihood[:, 0]
    share: Floats = (likelihood * _WIDTHS**2 / total) @ weights / marginal
    return np.where((gain.sum() > evidence) | (gain > evidence + 2), share, 0.0)
