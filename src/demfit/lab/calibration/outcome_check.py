"""Checking the simulated device's logical errors against the real ones, which no part of the fit has seen.

The default decoder is fitted to even shots and decodes odd ones, as it does on the simulated device. With P the rate
of logical errors, L = -ln(1 - 2 P) grows in proportion to the rounds. So

    ratio = L of the simulated device / L of the real one

is also that of their errors per round. Its logarithm is averaged over the experiments, each by its precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demfit.decoding.error_rates import Z95, Interval
from demfit.diagnostics.findings import Finding
from demfit.lab.calibration.forecast import TRAINING_SHOTS, Run, default_decoder, is_telling, slowness_of
from demfit.shots import streams
from demfit.shots.experiment import has_flips, rounds_of, template_of
from demfit.support.arrays import pack
from demfit.support.errors import InputError

_MOST_MISMATCH = 0.1  # A prediction that is further off is withdrawn,
_SURE = 3.0  # if it is off by so many standard errors.
_FEWEST_ERRORS = 10
_FEWEST_SHOTS = 4000
_BUDGET = 1e7  # Detectors times decoded shots, over all experiments.


def _real_errors(run: Run, budget: float) -> tuple[int, int] | None:
    """(Logical errors, shots), from over the whole acquisition. None if there are no outcomes that can be read."""
    source = run.experiment.whole
    if not (run.decoded.shots and has_flips(source) and streams.can_be_read_again([source, source.flips])):
        return None
    template = template_of(source)
    shots = run.experiment.statistics.shots
    stride = 2 * int(np.ceil(shots / 2 / max(budget / template.num_detectors, TRAINING_SHOTS)))
    training, events, flips = [], [], []
    first = 0
    try:
        for packed, actual in streams.side_by_side(streams.event_chunks(source), streams.flip_chunks(source), ""):
            place = (first + np.arange(len(packed))) % stride
            training.append(packed[place == 0])
            events.append(packed[place == 1])
            flips.append(actual[place == 1])
            first += len(packed)
        decoder = default_decoder(template, training)
        if decoder is None:
            return None
        wanted = max(budget / template.num_detectors, _FEWEST_SHOTS) / slowness_of(decoder)
        scored = slice(None, None, max(int(sum(map(len, events)) / wanted), 1))
        predicted = pack(decoder.decode(np.concatenate(events)[scored], bit_packed=True))
    except InputError:
        return None
    return int(np.any(predicted != np.concatenate(flips)[scored], axis=1).sum()), len(predicted)


def _log_of_attenuation(errors: int, shots: int, most: float) -> tuple[float, float]:
    """(ln L, its variance). A decoder that guesses is wrong in the share `most` of the shots."""
    rate = errors / shots
    attenuation = -np.log1p(-rate / most)
    return float(np.log(attenuation)), float(rate * (1 - rate) / shots / ((most - rate) * attenuation) ** 2)


@dataclass(frozen=True)
class OutcomeCheck:
    """The module's ratio, and the standard error of its logarithm."""

    ratio: float
    stderr: float

    @staticmethod
    def of(runs: list[Run]) -> OutcomeCheck | None:
        """None if no experiment has enough logical errors, both real and simulated.

        The standard error is that of the counts alone. A wrong device is no less wrong for having uncertain rates.
        """
        logs, variances = [], []
        for run in runs:
            real, simulated = _real_errors(run, _BUDGET / len(runs)), run.longest
            observables = run.experiment.template.num_observables
            if real is None or min(real[0], simulated.errors) < _FEWEST_ERRORS:
                continue
            if is_telling(*real, observables) and is_telling(simulated.errors, simulated.shots, observables):
                most = 1 - 0.5**observables
                ours, our_variance = _log_of_attenuation(simulated.errors, simulated.shots, most)
                theirs, their_variance = _log_of_attenuation(*real, most)
                logs.append(ours + np.log(rounds_of(run.experiment.whole) / simulated.rounds) - theirs)
                variances.append(our_variance + their_variance)
        if not logs:
            return None
        precision = 1 / np.array(variances)
        return OutcomeCheck(float(np.exp(np.average(logs, weights=precision))), float(precision.sum() ** -0.5))

    @property
    def is_off(self) -> bool:
        return bool(abs(np.log(self.ratio)) > Z95 * self.stderr)

    @property
    def withdraws(self) -> bool:
        return bool(abs(np.log(self.ratio)) > _SURE * self.stderr and abs(self.ratio - 1) > _MOST_MISMATCH)

    def applied_to(self, predicted: Interval) -> Interval | None:
        """The prediction, with an interval that reaches the real value if that is clearly another. Or none at all."""
        if not self.is_off:
            return predicted
        real, margin = predicted.value / self.ratio, float(np.exp(Z95 * self.stderr))
        widened = Interval(predicted.value, min(predicted.low, real / margin), max(predicted.high, real * margin))
        return None if self.withdraws else widened

    def __str__(self) -> str:
        return (
            f"The simulated device makes {self.ratio:.2f} ± {self.ratio * self.stderr:.2f} times the logical errors "
            "per round of the real shots, whose outcomes were not fitted."
        )

    @property
    def findings(self) -> list[Finding]:
        text = f"{self} So the predicted logical error is withdrawn, and the gains are only a guide."
        details = {"ratio": self.ratio, "stderr": self.ratio * self.stderr}
        return [Finding("prediction_withdrawn", text, details)] if self.withdraws else []
