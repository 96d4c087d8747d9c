"""The statistics on which real and simulated shots are compared."""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.lab.calibration.long_runs import crosses
from demfit.moments.counting import Tally
from demfit.support.arrays import Floats, Ints, Packed, pack, sum_by

_LONGEST_LAG = 12


@dataclass(frozen=True)
class ShotStatistics:
    """Plain statistics of the shots of one experiment.

    Attributes:
        histogram: The number of shots with 0, 1, 2, ... events, before any seam. Only simulated leaks last across it.
        rates: How often each detector fires.
        covariance: Between the detectors of one site at 1, 2, ... cycles apart, averaged over sites and cycles.
    """

    histogram: Ints
    rates: Floats
    covariance: Floats

    @property
    def shots(self) -> int:
        return int(self.histogram.sum())

    @property
    def mean(self) -> float:
        """Of the number of events in a shot."""
        return float(np.average(np.arange(len(self.histogram)), weights=self.histogram))

    @property
    def spread(self) -> float:
        """The standard deviation of the number of events in a shot."""
        return float(np.sqrt(np.average((np.arange(len(self.histogram)) - self.mean) ** 2, weights=self.histogram)))


class StatisticsTally:
    """Gathers `ShotStatistics` from one chunk of shots after another. `long_runs` says what the `seam` is."""

    def __init__(self, grid: Geometry, seam: int = 0) -> None:
        self._size = len(grid.site)
        sites = np.repeat(np.arange(len(grid.qubits))[:, None], 2, axis=1)
        pairs = [grid.shifted(sites, (0, lag)) for lag in range(1, _LONGEST_LAG + 1)]
        pairs = [rows[~crosses(rows, seam)] for rows in pairs]
        self._pairs = np.concatenate(pairs)
        self._lag = np.repeat(np.arange(_LONGEST_LAG), [len(rows) for rows in pairs])
        self._tally = Tally(sig.stack(np.arange(self._size)[:, None], self._pairs), by_subsample=False)
        is_before_seam = np.arange(self._size) < (seam or self._size)  # Without a seam, all detectors are.
        self._before_seam = pack(is_before_seam[None])
        self._histogram = np.zeros(self._size + 1, np.int64)

    @property
    def shots(self) -> int:
        return self._tally.shots

    def add(self, packed: Packed) -> None:
        self._tally.add(packed)
        events = np.bitwise_count(packed & self._before_seam).sum(axis=1, dtype=np.int64)
        self._histogram += np.bincount(events, minlength=self._size + 1)

    def result(self) -> ShotStatistics:
        odd = self._tally.totals / self._tally.shots
        rates = odd[: self._size]
        first, second = rates[self._pairs].T
        covariance = (first + second - odd[self._size :]) / 2 - first * second
        return ShotStatistics(
            self._histogram, rates, sum_by(self._lag, covariance) / np.maximum(np.bincount(self._lag), 1)
        )
