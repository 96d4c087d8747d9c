"""Empirical Bayes for many noisy values that are probably small.

Each measured value is x = t + noise of a known variance v. The true values t are taken to come from a mixture of
centred normals, with fixed widths w_k and proportions pi_k that are learnt from all the x. Then

    P(k | x) is proportional to pi_k Normal(x; 0, v + w_k^2),
    posterior mean of t = x * sum over k of P(k | x) w_k^2 / (v + w_k^2).

The narrow components pull a value to zero, and the wide ones let an outlier through.
"""

import numpy as np

from demfit.support.arrays import Floats

# The values are relative residuals, so the widths run from "exactly right" to "wrong many times over", in steps
# of about two where the data can tell them apart.
WIDTHS = np.array([0.0, 0.005, 0.012, 0.03, 0.07, 0.15, 0.3, 0.6, 1.5, 5.0, 30.0])
# Added to each component's count. They keep every component possible, and together weigh about as much as one value.
PSEUDO_COUNTS = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05, 0.02, 0.005, 0.001])
_MOST_FOR_LEARNING = 2000  # Values. An even sample of this many is plenty for eleven proportions.
_STEPS = 40
_EXTRA_EVIDENCE_ALONE = 2.0  # In log-likelihood, for a value that has to stand out by itself.


def _learnt_proportions(likelihood: Floats) -> Floats:
    """Expectation-maximization: pi_k becomes proportional to its pseudo-count plus the sum over x of P(k | x)."""
    stride = 1 + len(likelihood) // _MOST_FOR_LEARNING
    sample = likelihood[::stride]
    proportions = PSEUDO_COUNTS / PSEUDO_COUNTS.sum()
    for _ in range(_STEPS):
        marginal = sample @ proportions
        counts = PSEUDO_COUNTS + proportions * (sample.T @ (1 / marginal))
        proportions = counts / counts.sum()
    return np.asarray(proportions)


def shrinkage(residual: Floats, variance: Floats, evidence: float) -> Floats:
    """The shrinkage factor of each value x: the posterior mean of t divided by x, from 0 to 1.

    Args:
        residual: Shape (n,), the measured values x.
        variance: Shape (n,), the variance v of each one's noise.
        evidence: The least gain in log-likelihood, summed over the values, of the mixture over pure noise. Short
            of it, all factors are zero, except those of values that pass a higher bar alone.
    """
    total_variance = variance[:, None] + WIDTHS**2
    log_likelihood = -(residual[:, None] ** 2 / total_variance + np.log(total_variance)) / 2
    log_likelihood -= log_likelihood.max(axis=1, keepdims=True)  # Only ratios matter, and this avoids underflow.
    likelihood = np.exp(log_likelihood)

    proportions = _learnt_proportions(likelihood)
    marginal = likelihood @ proportions
    factor = (likelihood * WIDTHS**2 / total_variance) @ proportions / marginal

    gain = np.log(marginal) - log_likelihood[:, 0]  # The component of width 0 is pure noise.
    if gain.sum() > evidence:
        return np.asarray(factor)
    return np.where(gain > evidence + _EXTRA_EVIDENCE_ALONE, factor, 0.0)
