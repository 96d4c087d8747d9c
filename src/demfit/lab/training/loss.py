"""The cross-entropy of the logical outcomes, and its quadratic approximation in the weights.

For a shot with outcome y = 0 or 1, the decoder gives z = scale * L + bias and P(flip) = p = 1 / (1 + exp(-z)).
Its loss is -ln P(y). With the vector s = dz / d(parameters), summed over shots,

    score = sum (y - p) s             minus the gradient of the loss
    information = sum p (1 - p) s s'  Fisher's, which stands in for the second derivative.

The parameters are the scale, the bias, and then the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from demfit.lab.decoding.groups import GROUP, for_each_group
from demfit.lab.training.trainable import Trainable, Weights
from demfit.support.arrays import Bools, Floats, Packed

_BATCH = 128 * GROUP  # Shots whose slopes are held at once.
Advance = Callable[[int], None]


@dataclass(frozen=True)
class Examples:
    """Shots of one experiment with their outcomes, which have shape (shots,)."""

    decoder: Trainable
    events: Packed
    flipped: Bools

    def __len__(self) -> int:
        return len(self.flipped)

    def part(self, start: int, stop: int) -> Examples:
        return replace(self, events=self.events[start:stop], flipped=self.flipped[start:stop])


class Quadratic(NamedTuple):
    score: Floats
    information: Floats


def _by_groups(batch: Examples, work: Callable[[Trainable, Floats], Floats], width: int) -> Floats:
    """Shape (shots, width), from `work`, which gives shape (GROUP, width) for the decoder and each group's events."""
    result = np.empty((len(batch), width), np.float32)
    for_each_group(batch.events, batch.decoder.template.num_detectors, partial(work, batch.decoder), result)
    return result


def _batches(examples: Examples) -> list[Examples]:
    return [examples.part(start, start + _BATCH) for start in range(0, len(examples), _BATCH)]


def log_odds(experiments: Sequence[Examples], values: Floats, advance: Advance) -> Floats:
    """Shape (shots,): L for the shots of all the experiments, in order."""

    parts: list[Floats] = [np.zeros(0)]
    for examples in experiments:
        for batch in _batches(examples):
            parts.append(_by_groups(batch, lambda decoder, events: decoder.log_odds(values, events)[:, None], 1)[:, 0])
            advance(len(batch))
    return np.concatenate(parts)


def cross_entropy(z: Floats, flipped: Bools) -> Floats:
    """Each shot's loss."""
    return np.logaddexp(0, np.where(flipped, -z, z))


def quadratic(experiments: Sequence[Examples], weights: Weights, advance: Advance) -> Quadratic:
    """The score and the information of all the experiments' shots."""

    def work(decoder: Trainable, events: Floats) -> Floats:
        found = decoder.linearized(weights.values, events)
        slopes = np.nan_to_num(weights.scale * found.slopes, nan=0.0, posinf=0.0, neginf=0.0)
        return np.vstack([found.log_odds, np.ones(GROUP, np.float32), slopes], dtype=np.float32).T

    size = 2 + len(weights.values)
    score = np.zeros(size)
    information = np.zeros((size, size))
    for examples in experiments:
        for batch in _batches(examples):
            slopes = _by_groups(batch, work, size)
            p = expit(np.float32(weights.scale) * slopes[:, 0] + np.float32(weights.bias))
            if not examples.decoder.trains_output:
                slopes[:, :2] = 0
            score += (batch.flipped - p) @ slopes
            slopes *= np.sqrt(p * (1 - p))[:, None]
            information += slopes.T @ slopes
            advance(len(batch))
        examples.decoder.solver.release()
    return Quadratic(score, information)
