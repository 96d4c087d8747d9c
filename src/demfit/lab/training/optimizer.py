"""Fisher scoring with Gaussian priors, on ever more of the shots, checked on shots that are held back.

Each family of weights has a prior of variance v about a centre c, which is zero or what a simulation has taught. Each
batch k of shots is linearized once, at the parameters w_k of its step, and the batches add up:

    w = c + A^-1 sum_k (score_k + information_k (w_k - c)),   with A = sum_k information_k + diag(1 / v).

The variances are those that make the outcomes likeliest (MacKay, Neural Computation 4, 415 (1992)):

    v = sum (w - c)^2 / sum (1 - (A^-1)_ii / v),   both sums over the family.

So a family that does not help stays at its centre, and there is no learning rate or penalty to choose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from demfit.lab.training import loss
from demfit.lab.training.loss import Advance, Examples, Quadratic
from demfit.lab.training.terms import WeightFamily
from demfit.lab.training.trainable import Weights
from demfit.support.arrays import Bools, Floats, Ints, sum_by

SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
"""The part of the training shots that has been used by the end of each step."""

_FEWEST_SHOTS = 4000  # In a step, if there are that many.
_FEW_SHOTS = 16_000  # A step that has no more linearizes them all anew,
_FEW_BITS = 3.2e7  # unless detectors times shots exceed this. Then the time is better spent on new shots.
_STEP_LENGTHS = (1.0, 0.4)
_FIRST_VARIANCE = 0.1**2
_FIRST_VARIANCE_OF_CHANGES = 0.03**2  # About what a simulation has taught.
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
        losses: Shape (held-back shots,), with these parameters.
        untrained_scale: The scale that suits zero weights best.
        score, information: The module's two sums over k.
        steps: The steps that are done, or all of SHARES once training has stopped.
    """

    parameters: Floats
    variances: Floats
    losses: Floats
    untrained_scale: float
    score: Floats
    information: Floats
    steps: int


def weights_of(parameters: Floats) -> Weights:
    return Weights(parameters[2:].astype(np.float32), float(parameters[0]), float(parameters[1]))


def standard_error(differences: Floats) -> float:
    """Of their mean."""
    return float(np.std(differences) / math.sqrt(len(differences)))


def _outcomes(experiments: Sequence[Examples]) -> Bools:
    return np.concatenate([examples.flipped for examples in experiments])


def _count(experiments: Sequence[Examples]) -> int:
    return sum(map(len, experiments))


def _posterior_mode(found: Quadratic, scale: float, variances: Floats, family: Ints) -> tuple[Floats, Floats]:
    """(The parameters after a full step, less their centre; new variances). `scale` is less its centre too."""
    target = found.score.copy()
    target[0] += scale / _OUTPUT_VARIANCES[0]  # The prior of the scale is centred on its present value.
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


def losses_of(experiments: Sequence[Examples], parameters: Floats) -> Floats:
    """Shape (shots,), the cross-entropy of each."""
    weights = weights_of(parameters)
    z = weights.scale * loss.log_odds(experiments, weights.values, _unseen) + weights.bias
    return loss.cross_entropy(z, _outcomes(experiments))


@dataclass(frozen=True)
class Optimizer:
    """Minimizes the cross-entropy of `training`. `family` has shape (weights,). `centre` is by default zero."""

    training: Sequence[Examples]
    held_back: Sequence[Examples]
    family: Ints
    centre: Floats | None = None

    def first_state(self) -> State:
        """The centre. Zero weights get their best scale, so that a mere change of scale never counts as a gain."""
        size = 2 + len(self.family)
        sums = np.zeros(size), np.zeros((0, 0))
        if self.centre is not None:
            variances = np.full(len(WeightFamily), _FIRST_VARIANCE_OF_CHANGES)
            return State(self.centre, variances, losses_of(self.held_back, self.centre), 1.0, *sums, 0)
        parameters = np.zeros(size)
        log_odds = loss.log_odds(self.held_back, weights_of(parameters).values, _unseen)
        flipped = _outcomes(self.held_back)
        best = optimize.minimize_scalar(
            lambda scale: loss.cross_entropy(scale * log_odds, flipped).mean(), bounds=_SCALE_RANGE, method="bounded"
        )
        parameters[0] = best.x
        losses = loss.cross_entropy(best.x * log_odds, flipped)
        return State(parameters, np.full(len(WeightFamily), _FIRST_VARIANCE), losses, float(best.x), *sums, 0)

    def _share(self, step: int) -> float:
        return min(max(SHARES[step], _FEWEST_SHOTS / _count(self.training)), 1.0)

    def _starts_anew(self, step: int) -> bool:
        share = self._share(step)
        shots = share * _count(self.training)
        bits = share * sum(8 * examples.events.size for examples in self.training)  # Eight are packed in each byte.
        return step == 0 or (shots <= _FEW_SHOTS and bits <= _FEW_BITS)

    def _shots_of(self, step: int) -> list[Examples]:
        shares = (0.0 if self._starts_anew(step) else self._share(step - 1), self._share(step))
        return [examples.part(*(math.ceil(share * len(examples)) for share in shares)) for examples in self.training]

    def shots_left(self, state: State) -> int:
        """In the steps to come, if none stops early."""
        return sum(_count(self._shots_of(step)) for step in range(state.steps, len(SHARES)))

    def _step(self, state: State, advance: Advance) -> State:
        """Goes as far as the held-back shots don't object, by more than one standard error."""
        centre = np.zeros(len(state.parameters)) if self.centre is None else self.centre
        offset = state.parameters - centre
        score, information = loss.quadratic(self._shots_of(state.steps), weights_of(state.parameters), advance)
        score += information @ offset
        if not self._starts_anew(state.steps):
            score += state.score
            information += state.information
        mode, variances = _posterior_mode(Quadratic(score, information), offset[0], state.variances, self.family)
        result = replace(state, variances=variances, score=score, information=information, steps=state.steps + 1)
        for length in _STEP_LENGTHS:
            parameters = state.parameters + length * (mode - offset)
            losses = losses_of(self.held_back, parameters)
            change = losses - state.losses
            if change.mean() < standard_error(change):
                return replace(result, parameters=parameters, losses=losses)
        return replace(result, steps=len(SHARES)) if self._share(state.steps) >= 1 / 2 else result

    def finish(self, state: State, advance: Advance, after_step: Callable[[State], None]) -> State:
        """Takes the remaining steps. Stops early once the held-back shots refuse a step on half the others or more."""
        while state.steps < len(SHARES):
            state = self._step(state, advance)
            if state.steps == len(SHARES):  # The sums are large, and of no further use.
                state = replace(state, score=np.zeros(0), information=np.zeros((0, 0)))
            after_step(state)
        return state


def _unseen(_shots: int) -> None:
    """For work that is too short to count as progress."""
