"""Intervals for a user's source whose shots are not independent, as when it has a drift of its own.

Each batch is one call of the source, and so independent of the others. Let batch b have e_b errors in n_b shots, and
let r be the error rate of all. The variance of all errors is then the sum of (e_b - r n_b)^2, whatever goes on within a
batch. Over the binomial variance, that is the *design effect* D (Kish, Survey Sampling, 1965). Intervals are then those
of D times fewer shots and errors. The sums that D needs are custom counts of the task.
"""

from collections import Counter
from fractions import Fraction

import sinter
from scipy import special

from demfit.decoding.error_rates import Z95

FEWEST_BATCHES = 32
"""That a task of a source is cut into, so that their scatter can be measured."""

_PREFIX = "batches/"
_SUMS = ("e", "n", "ee", "en", "nn", "nnnn")
_FALSE_ALARM = 0.001
_FEWEST_ERRORS = 30  # With fewer, the sum of squares is far from chi-squared.


def counts_of(errors: int, shots: int) -> Counter[str]:
    """Those of one batch."""
    terms = (errors, shots, errors**2, errors * shots, shots**2, shots**4)
    return +Counter({_PREFIX + name: term for name, term in zip(_SUMS, terms)})


def design_effect(stats: sinter.TaskStats) -> float:
    """D if the batches scatter significantly more than independent shots would, and else 1.

    D is itself measured on few batches, so it is raised as Student's t widens an interval.
    """
    e, n, ee, en, nn, nnnn = (stats.custom_counts[_PREFIX + name] for name in _SUMS)
    if min(e, n - e) < _FEWEST_ERRORS or nn == n**2:
        return 1.0
    rate = Fraction(e, n)
    freedom = max(nn**2 / nnnn - 1, 1)  # Of a sum of squares with unequal weights, by Satterthwaite's rule.
    binomial = rate * (1 - rate) * (n - Fraction(nn, n))
    effect = float((ee - 2 * rate * en + rate**2 * nn) / binomial)
    if special.chdtrc(freedom, effect * freedom) > _FALSE_ALARM:
        return 1.0
    return effect * float(special.stdtrit(freedom, 0.975) / Z95) ** 2
