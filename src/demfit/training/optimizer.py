"""Fisher scoring with Gaussian priors, on ever more of the shots, checked on shots that are held back.

Each family of weights has a prior of mean 0 and variance v. From parameters w0, one step goes to

    w = A^-1 (score + information w0),   with A = information + diag(1 / v).

The variances are those that make the outcomes likeliest (MacKay, Neural Computation 4, 415 (1992)):

    v = sum w^2 / sum (1 - (A^-1)_ii / v),   both sums over the family.

So a family that does not help shrinks to nothing, and there is no learning rate or penalty to choose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.training import loss
from demfit.training.loss import Advance, Examples, Quadratic
from demfit.training.terms import WeightFamily
from demfit.training.trainable import Weights

SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
"""The part of the training shots that each step uses. The first steps only need to get near."""

_FEWEST_SHOTS = 4000  # In a step, if there are that many.
_STEP_LENGTHS = (1.0, 0.4)
_FIRST_VARIANCE = 0.1**2
_VARIANCE_RANGE = (0.005**2, 1.0)
_OUTPUT_VARIANCES = (100.0, 0.1**2)  # The scale is free, and the bias small.
_VARIANCE_UPDATES = 3  # In each step.
_SCALE_RANGE = (0.1, 3.0)


@dataclass(frozen=True)
class State:
    """All that is needed to go on after a step.

    Attributes:
        parameters: The scale, the bias and the weights.
        variances: Shape (families,).
        losses, untrained_losses: Shape (held-back shots,), with these parameters and with zero weights.
        steps: The steps that are done, or all of SHARES once training has stopped.
    """

    parameters: Floats
    variances: Floats
    losses: Floats
    untrained_losses: Floats
    steps: int


def weights_of(parameters: Floats) -> Weights:
    return Weights(parameters[2:].astype(np.float32), float(parameters[0]), float(parameters[1]))


def standard_error(differences: Floats) -> float:
    """Of their mean."""
    return float(np.std(differences) / math.sqrt(len(differences)))


def _outcomes(experiments: Sequence[Examples]) -> Bools:
    return np.concatenate([examples.flipped for examples in experiments])


def _share_of(experiments: Sequence[Examples], share: float) -> list[Examples]:
    share = max(share, _FEWEST_SHOTS / sum(map(len, experiments)))
    return [examples.part(0, math.ceil(share * len(examples))) for examples in experiments]


def _posterior_mode(found: Quadratic, parameters: Floats, variances: Floats, family: Ints) -> tuple[Floats, Floats]:
    """(The parameters after a full step, the new variances)."""
    target = found.score + found.information @ parameters
    target[0] += parameters[0] / _OUTPUT_VARIANCES[0]  # The prior of the scale is centred on its present value.
    for update in range(_VARIANCE_UPDATES + 1):
        prior = np.concatenate([_OUTPUT_VARIANCES, variances[family]])
        factor = linalg.cholesky(found.information + np.diag(1 / prior), lower=True, check_finite=False)
        mode = linalg.cho_solve((factor, True), target, check_finite=False)
        if update < _VARIANCE_UPDATES:
            inverse, _ = linalg.lapack.dtrtri(factor, lower=True)
            determined = 1 - np.einsum("ij,ij->j", inverse, inverse) / prior
            squares = sum_by(family, mode[2:] ** 2, len(WeightFamily))
            counts = sum_by(family, determined[2:], len(WeightFamily))
            variances = np.clip(squares / np.maximum(counts, 1e-9), *_VARIANCE_RANGE)
    return mode, variances


@dataclass(frozen=True)
class Optimizer:
    """Minimizes the cross-entropy of `training`. `family` has shape (weights,)."""

    training: Sequence[Examples]
    held_back: Sequence[Examples]
    family: Ints

    def _held_back_losses(self, parameters: Floats, advance: Advance) -> Floats:
        weights = weights_of(parameters)
        z = weights.scale * loss.log_odds(self.held_back, weights.values, advance) + weights.bias
        return loss.cross_entropy(z, _outcomes(self.held_back))

    def first_state(self) -> State:
        """Zero weights with their best scale, so that a mere change of scale never counts as a gain."""
        parameters = np.zeros(2 + len(self.family))
        log_odds = loss.log_odds(self.held_back, weights_of(parameters).values, _unseen)
        flipped = _outcomes(self.held_back)
        best = optimize.minimize_scalar(
            lambda scale: loss.cross_entropy(scale * log_odds, flipped).mean(), bounds=_SCALE_RANGE, method="bounded"
        )
        parameters[0] = best.x
        losses = loss.cross_entropy(best.x * log_odds, flipped)
        return State(parameters, np.full(len(WeightFamily), _FIRST_VARIANCE), losses, losses, 0)

    def shots_left(self, state: State) -> int:
        """In the steps to come, if none stops early."""
        return sum(len(examples) for share in SHARES[state.steps :] for examples in _share_of(self.training, share))

    def _step(self, state: State, advance: Advance) -> State:
        """Goes as far as the held-back shots don't object, by more than one standard error."""
        shots = _share_of(self.training, SHARES[state.steps])
        found = loss.quadratic(shots, weights_of(state.parameters), advance)
        mode, variances = _posterior_mode(found, state.parameters, state.variances, self.family)
        result = replace(state, variances=variances, steps=state.steps + 1)
        for length in _STEP_LENGTHS:
            parameters = state.parameters + length * (mode - state.parameters)
            losses = self._held_back_losses(parameters, _unseen)
            change = losses - state.losses
            if change.mean() < standard_error(change):
                result = replace(result, parameters=parameters, losses=losses)
                break
        saw_most = 2 * sum(map(len, shots)) >= sum(map(len, self.training))
        if saw_most and result.parameters is state.parameters:
            return replace(result, steps=len(SHARES))
        return result

    def finish(self, state: State, advance: Advance, after_step: Callable[[State], None]) -> State:
        """Takes the remaining steps. Stops early once the held-back shots refuse a step on half the others or more."""
        while state.steps < len(SHARES):
            state = self._step(state, advance)
            after_step(state)
        return state


def _unseen(_shots: int) -> None:
    """For work that is too short to count as progress."""
