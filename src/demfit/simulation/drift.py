"""How the error rates change from shot to shot."""

import numpy as np

from demfit.noise.parameters import NoiseModel
from demfit.support.arrays import Floats

RAMP_LEVELS = 32


class Drift:
    """The factor on every rate, for consecutive shots of one acquisition of `total` shots.

    A step and a ramp start again after `total` shots.
    """

    def __init__(self, model: NoiseModel, total: int, random: np.random.Generator) -> None:
        self._model, self._total, self._random = model, total, random
        self._done = 0
        self._switches = int(random.integers(2))
        self._burst_end = 0

    def factors(self, count: int) -> Floats:
        model, index = self._model, self._done + np.arange(count)
        self._done += count
        if model.drift == "telegraph":
            switches = self._switches + np.cumsum(self._random.random(count) < 1 / model.telegraph_shots)
            self._switches = int(switches[-1]) if count else self._switches
            level = 2.0 * (switches % 2) - 1
        else:
            levels = {"none": 1, "step": 2, "ramp": RAMP_LEVELS}[model.drift]
            level = (2.0 * (index % self._total * levels // self._total) - (levels - 1)) / max(levels - 1, 1)
        factor: Floats = 1 + model.drift_amplitude * level
        if model.burst_rate and count:
            starts = self._random.random(count) < model.burst_rate
            end = np.maximum.accumulate(np.where(starts, index + model.burst_shots, self._burst_end))
            self._burst_end = int(end[-1])
            factor[index < end] *= model.burst_scale
        return factor
