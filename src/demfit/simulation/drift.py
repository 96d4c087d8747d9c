"""How the error rates change from shot to shot."""

import numpy as np

from demfit.noise.parameters import NoiseModel
from demfit.support.arrays import Floats, Ints

RAMP_LEVELS = 32  # Each level costs a compiled sampler, and finer steps don't show.
_LEVELS = {"none": 1, "step": 2, "ramp": RAMP_LEVELS, "sine": RAMP_LEVELS}


class Drift:
    """The factor on every rate, for consecutive shots.

    The factor is 1 + amplitude * level, with a level from -1 to 1, times the scale of any burst. A step, a ramp and a
    sine start again after the model's `drift_period`, or after `period` shots if it has none.
    """

    def __init__(self, model: NoiseModel, period: int, random: np.random.Generator) -> None:
        self._model = model
        self._period = model.drift_period or period
        self._random = random
        self._shots_done = 0
        self._switches = int(random.integers(2))
        self._burst_end = 0

    def factors(self, count: int) -> Floats:
        """The factors of the next `count` shots."""
        if not count:
            return np.zeros(0)
        shot = self._shots_done + np.arange(count)
        self._shots_done += count
        level = self._telegraph_levels(count) if self._model.drift == "telegraph" else self._periodic_levels(shot)
        factor = 1 + self._model.drift_amplitude * level
        if self._model.burst_rate:
            starts = self._random.random(count) < self._model.burst_rate
            end = np.maximum.accumulate(np.where(starts, shot + self._model.burst_shots, self._burst_end))
            self._burst_end = int(end[-1])
            factor[shot < end] *= self._model.burst_scale
        return factor

    def _telegraph_levels(self, count: int) -> Floats:
        switches = self._switches + np.cumsum(self._random.random(count) < 1 / self._model.telegraph_shots)
        self._switches = int(switches[-1])
        return np.where(switches % 2 == 1, 1.0, -1.0)

    def _periodic_levels(self, shot: Ints) -> Floats:
        levels = _LEVELS[self._model.drift]
        stair = shot % self._period * levels // self._period
        if self._model.drift == "sine":
            return np.sin(2 * np.pi * (stair + 0.5) / levels).round(12)  # Equal levels then share a sampler.
        return np.asarray((2.0 * stair - (levels - 1)) / max(levels - 1, 1))
