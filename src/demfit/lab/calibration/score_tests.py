"""Rao's score test: whether a fit would gain from one more cause, without fitting it.

A cause that changes the observations along a column c would lower the cost by u^2 / s, at the size u / s, where

    u = c' (pulls)                 is its score,
    s = c' c - c' J a              is its information, once the other unknowns have followed it by a = inverse(H) J' c.

The noise of u is that of the sandwich in `device_fit`: (c - J a)' e - (R a)' n. Its significance is u over that noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.least_squares import gram
from demfit.support.arrays import Floats, Ints

_RIDGE = 1e-10  # Of c' c. With less information than this, a column only repeats what is fitted already.


@dataclass
class Scores:
    """Those of some columns.

    Attributes:
        information: Shape (columns, columns), with s on its diagonal.
        noise: Shape (columns, shares): independent shares in the error of each score.
    """

    score: Floats
    information: Floats
    noise: Floats

    @property
    def stderr(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", self.noise, self.noise)) + 1e-150)

    @property
    def sigmas(self) -> Floats:
        return self.score / self.stderr

    @property
    def own_information(self) -> Floats:
        return np.maximum(np.diag(self.information), 1e-150)

    @property
    def size(self) -> Floats:
        return self.score / self.own_information

    def sweep(self, column: int) -> None:
        """Makes them the scores after this column is fitted too. Its own becomes zero."""
        follows = self.information[:, column] / self.own_information[column]
        self.score = self.score - follows * self.score[column]
        self.noise -= np.outer(follows, self.noise[column])
        self.information -= np.outer(follows, self.information[column])
        self.score[column] = 0


class LinearizedFit:
    """A fit near its optimum. Unknowns that rest on a bound stay there."""

    def __init__(self, fit: DeviceFit) -> None:
        self.fit = fit
        optimum = self._optimum = fit.optimum
        self._free = np.flatnonzero((optimum.x > optimum.prior.low) & (optimum.x < optimum.prior.high))
        self._factor = linalg.cho_factor(optimum.curvature[self._free][:, self._free], check_finite=False)

    def solve(self, slopes: Floats) -> Floats:
        """inverse(H) @ slopes"""
        moves = np.zeros(slopes.shape)
        moves[self._free] = linalg.cho_solve(self._factor, slopes[self._free], check_finite=False)
        return moves

    def overlaps(self, columns: sparse.csc_array) -> Floats:
        """J' c for each column."""
        return np.asarray((sparse.csr_array(columns.T) @ self._optimum.jacobian).toarray().T)

    @cached_property
    def _left_over(self) -> tuple[Floats, Floats]:
        """The pulls and the subsamples, less what the unknowns follow."""
        optimum = self._optimum
        pulls = optimum.pulls - optimum.jacobian @ self.solve(optimum.slope)
        subsamples = optimum.subsamples - optimum.jacobian @ self.solve(optimum.subsample_slopes)
        return pulls, subsamples * np.sqrt(self.fit.dispersion)

    def most_sigmas(self, columns: sparse.csc_array) -> Floats:
        """The significance of each column if the prior had no noise. That is an upper bound, and quick."""
        score, subsamples = (columns.T @ own for own in self._left_over)
        return np.asarray(score / (np.linalg.norm(subsamples, axis=1) + 1e-150))

    def scores(self, columns: sparse.csc_array) -> Scores:
        overlaps = self.overlaps(columns)
        follows = self.solve(overlaps)
        own = gram(sparse.csr_array(columns))
        information = own - overlaps.T @ follows + np.diag(_RIDGE * np.diag(own))
        score, subsamples = (columns.T @ own for own in self._left_over)
        return Scores(score, information, np.hstack([subsamples, (self._optimum.prior.rows @ follows).T]))

    def stderr(self, combinations: Floats, own_rows: Ints) -> Floats:
        """That of each column's combination of the unknowns, without the noise of one row of the prior, or of -1."""
        influence = self.solve(combinations)
        by_row = self._optimum.prior.rows @ influence
        by_row[own_rows[own_rows >= 0], np.flatnonzero(own_rows >= 0)] = 0
        from_shots = np.sum((influence.T @ self._optimum.subsample_slopes) ** 2, axis=1)
        return np.asarray(np.sqrt(self.fit.dispersion * from_shots + np.sum(by_row**2, axis=0)))
