"""A device model that is fitted with some causes, and the errors of its values.

The fit weighs each observation by its own variance, and ignores that they are correlated. The *sandwich* estimate
(Huber 1967; White 1982) makes up for that. With H the curvature of the cost, a change e of the observations and a
change n of the prior's rows move the unknowns by

    dx = inverse(H) (J' e + R' n)

The 64 subsamples are samples of e, with all their correlations, and each n is a standard normal number.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from demfit.lab.calibration.causes import Causes, parts_of
from demfit.lab.calibration.device_model import DeviceModel, Parts
from demfit.lab.calibration.least_squares import Optimum
from demfit.lab.calibration.unknowns import Unknowns
from demfit.moments.counting import SUBSAMPLES
from demfit.support.arrays import Floats, Ints, sum_by

MOSTLY_PRIOR = 0.5
"""With this share of a variance from the prior, the shots don't determine the value by itself."""

_SUBSAMPLE_CORRECTION = (SUBSAMPLES - 1) / (
    SUBSAMPLES - 5
)  # The weights come from the same subsamples, which shrinks the sandwich.
_SHARED_DEGREES = 4.0  # The degrees of freedom that a value's scatter between runs borrows from the others.


def _norms(shares: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", shares, shares)))


@dataclass(frozen=True)
class Errors:
    """Independent shares in the errors of some quantities, a row for each. Their squares add up to the variance.

    Attributes:
        shots: From the sampling noise, the scatter between runs, and the causes that other shots would have brought.
        peers: From the scatter of each part around its peers, as far as the shots don't resolve it.
        plausible: From the wide priors, and from the leaks that are too rare to be seen.
        choice: From the other causes that would explain the shots about as well.
    """

    shots: Floats
    peers: Floats
    plausible: Floats
    choice: Floats

    def of(self, combinations: sparse.csr_array | Floats) -> "Errors":
        """The errors of linear combinations, one for each row."""
        return Errors(*(combinations @ share for share in (self.shots, self.peers, self.plausible, self.choice)))

    def of_mean(self) -> float:
        """The standard error of the mean of all rows."""
        return float(self.of(np.full((1, len(self.shots)), 1 / len(self.shots))).stderr[0])

    @cached_property
    def prior(self) -> Floats:
        """All but `shots`."""
        return np.hstack([self.peers, self.plausible, self.choice])

    @cached_property
    def stderr(self) -> Floats:
        return np.hypot(_norms(self.shots), _norms(self.prior))

    @property
    def if_alike(self) -> Floats:
        """The standard errors on a device whose parts are all like their peers."""
        return np.hypot(_norms(self.shots), _norms(self.plausible))

    @property
    def from_prior(self) -> Floats:
        """The prior's share in each variance. Near 1, the shots don't determine the value."""
        return np.asarray((_norms(self.prior) / np.maximum(self.stderr, 1e-150)) ** 2)


@dataclass(frozen=True)
class DeviceFit:
    """The values of a device model under some causes.

    Attributes:
        unseen: Shape (values, kinds of qubit): how far the values would move if leaks were just too rare to be seen.
        choice: Shape (values, rival causes): how far they would move under each, times the root of its probability.
        resampled: Shape (values, replicas): the `moves` of `resampling.Replicas`.
        stalled: Whether the search for causes stopped for lack of progress, with a misfit left.
    """

    model: DeviceModel
    causes: Causes
    unknowns: Unknowns
    optimum: Optimum
    converged: bool
    unseen: Floats | None = None
    choice: Floats | None = None
    resampled: Floats | None = None
    stalled: bool = False

    @cached_property
    def values(self) -> Floats:
        return self.unknowns.values(self.optimum.x)

    @property
    def parts(self) -> Parts:
        return parts_of(self.causes)

    @property
    def pulls(self) -> Floats:
        """(Observed - predicted) / standard error, for the pooled moments."""
        return self.optimum.pulls[: len(self.model.data.value)]

    @property
    def misfit(self) -> float:
        """Chi-squared per observation."""
        return float(np.mean(self.pulls**2)) - self.model.data.added / len(self.pulls)

    @property
    def is_good(self) -> bool:
        """Whether it explains the observations.

        With errors from 64 subsamples, a right model has chi-squared 1.03 each.
        """
        return bool(self.misfit < 1.1 + 6 / np.sqrt(len(self.pulls)))

    @property
    def dispersion(self) -> float:
        """The factor on the variance from the subsamples. A model that does not fit has less certain parameters."""
        return _SUBSAMPLE_CORRECTION * (1.0 if self.is_good else self.misfit)

    @property
    def rejects_data(self) -> bool:
        return bool(self.values[self.model.rejection])

    def is_fitted(self, places: Ints) -> bool:
        return bool(np.any(self.unknowns.of_value[places] >= 0))

    @cached_property
    def residuals(self) -> list[Floats]:
        """Observed less predicted, for each experiment by itself."""
        return self.model.residuals(self.values, self.parts)

    @cached_property
    def _inverse(self) -> Floats:
        curvature = self.optimum.curvature
        scale = np.diag(curvature) ** -0.5
        return np.asarray(linalg.inv(curvature * scale * scale[:, None]) * scale * scale[:, None])

    @cached_property
    def _to_slope(self) -> sparse.csr_array:
        """From a change in the pooled observations to J' e."""
        pooled = len(self.pulls)
        return sparse.csr_array(self.optimum.jacobian[:pooled].T.multiply(self.optimum.problem.weight[:pooled]))

    @cached_property
    def _by_run(self) -> Floats:
        """Shape (runs, unknowns, 1 + subsamples): how a run's residuals and its subsamples move the unknowns."""
        weighted = self._to_slope
        runs = zip(self.model.experiments, self.model.summing, self.residuals)
        slopes = [weighted @ (add @ np.column_stack([own, one.observations.data.subsamples])) for one, add, own in runs]
        return np.asarray(self._inverse @ np.array(slopes))

    def _between_runs(self, slopes: sparse.csr_array) -> Floats:
        """For each row, the scatter of the runs' results over what their shots explain: Birge's ratio, squared.

        A few runs measure it poorly, so each ratio is drawn towards the mean of all (Smyth 2004).
        """
        if len(self.model.experiments) == 1:
            return np.ones(slopes.shape[0])
        moves = np.array([slopes @ own for own in self._by_run])
        move, variance = moves[..., 0], np.sum(moves[..., 1:] ** 2, axis=2) + 1e-300
        share = variance / variance.sum(axis=0)
        degrees = 1 / np.sum(share**2, axis=0) - 1
        expected = np.sum(variance * (1 - share), axis=0) + 1e-300
        ratio = np.sum((move - share * move.sum(axis=0)) ** 2, axis=0) / expected * (degrees > 0.1)
        mean = degrees @ ratio / max(degrees.sum(), 1e-9)
        return np.asarray((_SHARED_DEGREES * mean + degrees * ratio) / (_SHARED_DEGREES + degrees))

    def errors(self, combinations: sparse.csr_array) -> Errors:
        """The errors of linear combinations of the values, one for each row. They should be of one kind."""
        slopes = sparse.csr_array(combinations @ self.unknowns.slopes)
        influence = slopes @ self._inverse
        dispersion = np.maximum(self.dispersion, self._between_runs(slopes))
        shots = np.sqrt(dispersion)[:, None] * (influence @ self.optimum.subsample_slopes)
        if self.resampled is not None:
            shots = np.hstack([shots, combinations @ self.resampled])
        prior = self.optimum.prior
        by_row = (prior.rows @ influence.T).T
        unseen, choice = (
            np.zeros((len(shots), 0)) if moves is None else combinations @ moves for moves in (self.unseen, self.choice)
        )
        return Errors(shots, by_row[:, prior.among_peers], np.hstack([by_row[:, ~prior.among_peers], unseen]), choice)

    def wander(self, combinations: sparse.csr_array) -> Floats:
        """The variance that each row has from the blocks of runs that drift, beyond that of their sampling noise."""
        influence = sparse.csr_array(combinations @ self.unknowns.slopes) @ self._inverse
        excess = np.zeros(len(influence))
        for experiment, summing in zip(self.model.experiments, self.model.summing):
            if (blocks := experiment.observations.blocks) is not None:
                for sign, shares in ((1, blocks), (-1, experiment.observations.data.subsamples)):
                    excess += sign * _norms(influence @ (self._to_slope @ (summing @ shares))) ** 2
        return np.maximum(excess, 0)

    def unresolved(self, change: Floats) -> Floats:
        """The part of a change in the true values that the prior would keep the fit from following."""
        slopes = self.unknowns.slopes
        moves = slopes.T @ change / np.maximum(slopes.sum(axis=0), 1)
        members = np.flatnonzero(self.unknowns.scatter > 0)
        means, family = np.unique(self.unknowns.parent[members], return_inverse=True)
        moves[means] = sum_by(family, moves[members]) / np.bincount(family)
        rows = self.optimum.prior.rows
        return np.asarray(slopes @ (self._inverse @ (rows.T @ (rows @ moves))))
