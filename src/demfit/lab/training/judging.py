"""Whether one set of weights decodes better than another, on shots that neither was fitted to or chosen by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from demfit.decoding.compiled import predict
from demfit.lab.decoding.likelihood import OutcomeDecoder
from demfit.lab.training.loss import Examples, cross_entropy
from demfit.lab.training.optimizer import losses_of, standard_error, weights_of
from demfit.lab.training.trainable import Method
from demfit.lab.training.trained import untrained
from demfit.support.arrays import Bools, Floats

_FEWEST_ERRORS = 10  # With fewer, a decoder lowers the loss merely by being overconfident.
_SMALLEST_P = 1e-13  # Of an outcome, as in log_odds.py.


@dataclass(frozen=True)
class Performance:
    """Both have shape (shots,). `mistakes` is 1 where the decoder is wrong, and else 0."""

    losses: Floats
    mistakes: Floats

    @staticmethod
    def of_chances(p_flip: Floats, flipped: Bools) -> Performance:
        log_odds = logit(p_flip)
        return Performance(cross_entropy(log_odds, flipped), ((log_odds > 0) != flipped).astype(np.float64))

    @staticmethod
    def of(decoder: str, experiments: Sequence[Examples], parameters: Floats) -> Performance:
        """With zero weights, the mistakes are those of the untrained decoder itself."""
        weights = weights_of(parameters)
        is_trained = weights.values.any()
        losses, mistakes = [], []
        for examples in experiments:
            trainable = examples.decoder
            predictor = trainable.predictor(weights) if is_trained else untrained(decoder, trainable.template)
            if isinstance(predictor, OutcomeDecoder):  # One pass gives both.
                predicted = predictor.predict_with_probabilities(examples.events)
                wrong = predicted.flips[:, 0] != examples.flipped
                p_wrong = np.maximum(predicted.p_wrong, _SMALLEST_P)
                z = (1.0 if is_trained else weights.scale) * np.log(p_wrong / (1 - p_wrong))
                losses.append(cross_entropy(z, wrong))
                mistakes.append(wrong)
                continue
            losses.append(losses_of([examples], parameters))
            start = 0
            while start < len(examples):
                batch = examples.part(start, start + predictor.batch)
                mistakes.append(predict(predictor, batch.events)[:, 0] != batch.flipped)
                start += len(batch)
        return Performance(np.concatenate(losses), np.concatenate(mistakes).astype(np.float64))


@dataclass(frozen=True)
class Judgement:
    """Two decoders on the same shots."""

    method: Method
    before: Performance
    after: Performance

    @property
    def has_enough_errors(self) -> bool:
        return bool(self.before.mistakes.sum() >= _FEWEST_ERRORS)

    @property
    def helped(self) -> bool:
        """The loss must fall by a standard error. Counts of errors are noisier, so they must only not rise by two.

        Beyond the trellis the untrained `best` is another method, whose loss is unknown, so there the errors must fall.
        """
        gain = self.before.losses - self.after.losses
        rise = self.after.mistakes - self.before.mistakes
        allowed_rise = (-1 if self.method is Method.BELIEFS_THEN_MATCHING else 2) * standard_error(rise)
        return bool(self.has_enough_errors and gain.mean() > standard_error(gain) and rise.mean() <= allowed_rise)

    @property
    def harmed(self) -> bool:
        """Whether the outcomes become less likely (the loss rises), or the errors rise by over two standard errors."""
        loss_rises = self.has_enough_errors and self.after.losses.sum() > self.before.losses.sum()
        rise = self.after.mistakes - self.before.mistakes
        return bool(loss_rises or rise.mean() > 2 * standard_error(rise))

    def figures(self, shots: str) -> str:
        """A sentence. `shots` says which they are."""
        gain = self.before.losses - self.after.losses
        return (
            f"On {len(gain):,} {shots} the log-loss went from {self.before.losses.mean():.4f} to "
            f"{self.after.losses.mean():.4f} (a gain of {gain.mean():.4f} ± {standard_error(gain):.4f}), and the "
            f"logical errors from {self.before.mistakes.sum():,.0f} to {self.after.mistakes.sum():,.0f}."
        )

    def verdict(self, shots: str, otherwise: str) -> str:
        """The sentences for the user. `otherwise` says what happens if training did not help."""
        if not self.has_enough_errors:
            reason = (
                f"there are too few logical errors to show that training helps (it takes {_FEWEST_ERRORS} held back)"
            )
            return f"{reason}, so {otherwise}. {self.figures(shots)}"
        outcome = "training helped" if self.helped else f"training did not help, so {otherwise}"
        return f"{outcome}. {self.figures(shots)}"
