"""How the error rates of a simulated device change from shot to shot."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto

import numpy as np

from demfit.noise.parameters import NoiseModel
from demfit.support.arrays import Floats, Ints

_RAMP_LEVELS = 32  # Each level costs a compiled sampler, and finer steps don't show.
_LEVELS = {"none": 1, "step": 2, "ramp": _RAMP_LEVELS, "sine": _RAMP_LEVELS}
_LONGEST_PERIOD = 1 << 20  # In any longer one, all levels have the same share too.


class DriftTiming(Enum):
    """When in the course of the drift the shots are taken."""

    FROM_THE_START = auto()  # One after the other, as in one acquisition.
    FROM_ANYWHERE = auto()  # The same, from a random moment. Such acquisitions are independent and alike.
    EACH_ANYWHERE = auto()  # Each at a random moment of its own. Such shots are independent and alike.


_timing = ContextVar("timing", default=DriftTiming.FROM_THE_START)


@contextmanager
def timed(timing: DriftTiming) -> Iterator[None]:
    """Applies to each acquisition that begins inside this block, also to one that a user's source begins."""
    token = _timing.set(timing)
    try:
        yield
    finally:
        _timing.reset(token)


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
        timing = _timing.get() if model.drifts else DriftTiming.FROM_THE_START
        self._shares = long_run_shares(model) if timing is DriftTiming.EACH_ANYWHERE else None
        if timing is DriftTiming.FROM_ANYWHERE:
            self._shots_done = int(random.integers(model.drift_period or 1))
            if model.burst_rate:
                last_burst = self._shots_done - int(random.geometric(model.burst_rate))
                self._burst_end = last_burst + model.burst_shots

    def factors(self, count: int) -> Floats:
        """The factors of the next `count` shots."""
        if not count:
            return np.zeros(0)
        if self._shares is not None:
            return self._random.choice(list(self._shares), count, p=list(self._shares.values()))
        shot = self._shots_done + np.arange(count)
        self._shots_done += count
        if self._model.drift == "telegraph":
            level = self._telegraph_levels(count)
        else:
            level = _periodic_levels(self._model.drift, shot, self._period)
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


def _periodic_levels(shape: str, shot: Ints, period: int) -> Floats:
    levels = _LEVELS[shape]
    stair = shot % period * levels // period
    if shape == "sine":
        return np.sin(2 * np.pi * (stair + 0.5) / levels).round(12)  # Equal levels then share a sampler.
    return np.asarray((2.0 * stair - (levels - 1)) / max(levels - 1, 1))


def long_run_shares(model: NoiseModel) -> dict[float, float]:
    """The share of the shots that have each factor, in a run without end.

    >>> long_run_shares(NoiseModel(drift="telegraph", drift_amplitude=0.5))
    {0.5: 0.5, 1.5: 0.5}
    """
    period = min(model.drift_period or _RAMP_LEVELS, _LONGEST_PERIOD)
    is_telegraph = model.drift == "telegraph"
    levels = np.array([-1.0, 1.0]) if is_telegraph else _periodic_levels(model.drift, np.arange(period), period)
    in_burst = 1 - (1 - model.burst_rate) ** model.burst_shots
    shares: dict[float, float] = defaultdict(float)
    for factor, count in Counter((1 + model.drift_amplitude * levels).tolist()).items():
        shares[factor] += count / len(levels) * (1 - in_burst)
        shares[factor * model.burst_scale] += count / len(levels) * in_burst
    return dict(shares)


def memory_shots(model: NoiseModel) -> float:
    """The shots after which the drift has shown all that it does. 0 if any acquisition shows that.

    >>> memory_shots(NoiseModel(drift="sine", drift_amplitude=0.5, drift_period=300, burst_rate=0.001))
    1000.0
    """
    cycle = 2 * model.telegraph_shots if model.drift == "telegraph" else model.drift_period or 0
    swings = model.drift != "none" and model.drift_amplitude > 0
    return float(max(cycle if swings else 0, 1 / model.burst_rate if model.burst_rate else 0))
