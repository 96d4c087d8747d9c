"""The Cramér-Rao bound: no unbiased estimator has a smaller standard error than

    stderr(S) = sqrt(inverse(F)(S, S) / shots),    F(S, T) = sum over the syndromes x of dP(x)/dp(S) dP(x)/dp(T) / P(x).

The Fisher matrix F is a sum over the detectors, of what each tells once all earlier ones are known. For a small
circuit that is exact. For a large one, each detector is given only its closest earlier ones (`windows`).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import stim
from scipy import sparse

from demfit.circuits.classes import classes_or_weights
from demfit.circuits.template import Template, TemplateLike
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.estimate import Estimate, details_of
from demfit.likelihood.information import Information
from demfit.likelihood.windows import Chain
from demfit.moments.plan import Family
from demfit.report.shown import Shown
from demfit.report.style import BLUE, finish
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.sources import ShotSource, device_of
from demfit.support.arrays import Floats, sum_by
from demfit.support.errors import DemfitWarning, InputError, option
from demfit.support.machine import MAX_WEIGHT, check_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_EXACT = 22
"""Detectors. The exact bound then takes seconds, and each one more doubles that."""

_LARGEST_EXACT = 26
_WINDOW = 16  # Detectors. With 14, the bound of a large surface code comes out 5% too high.
_MOST_REPORTED = 30_000  # Signatures, and:
_DENSEST_REPORTED = 30  # Signatures for each detector. Beyond these, the bound would take minutes.
_LARGEST_P = 0.4999  # At 1/2, the attenuation is infinite.


@dataclass(frozen=True, eq=False, repr=False)
class Bound(Shown):
    """The smallest standard errors that an unbiased estimator can have, from `bound`. Arrays have shape (signatures,).

    Attributes:
        p_true: The true probability of each signature.
        stderr: The bound on the standard error of each.
        num_shots: The number of shots that it is for. It falls as their square root.
        exact: False if it is the approximation for large circuits.
    """

    p_true: Floats
    stderr: Floats
    num_shots: float
    exact: bool
    _template: Template = field(kw_only=True)
    _information: Information = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Bound for {len(self.stderr):,} signatures at {self.num_shots:,.0f} shots>"

    def _lines(self) -> Sequence[str]:
        return [
            f"With {self.num_shots:,.0f} shots, no unbiased estimator of these {len(self.stderr):,} probabilities has "
            f"an RMS error below {self.rms:.2e}. That bound is {'exact' if self.exact else 'approximate'}."
        ]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        ax.loglog(self.p_true, self.stderr, ".", ms=3, color=BLUE)
        finish(ax, "True probability", "Smallest standard error")

    @cached_property
    def signatures(self) -> list[tuple[int, ...]]:
        """A list with the detectors of each signature, as an ascending tuple."""
        return sig.to_tuples(self._template.table.signatures)

    @property
    def rms(self) -> float:
        """The root mean square of `stderr`: what an estimator's RMS error is held to."""
        return float(np.sqrt(np.mean(self.stderr**2)))

    def by_class(self) -> dict[str, dict[str, float]]:
        """The bound for each class, or for each weight if the circuit gives no classes.

        Returns:
            For each by name: its total probability `true`, the bound `stderr` on that total, and `rms`, the root mean
            square of its signatures' bounds.
        """
        names, number, _ = classes_or_weights(self._template, self._template.table.signatures)
        slopes = (number[:, None] == np.arange(len(names))) * (0.5 - self.p_true)[:, None]  # Of p, by the attenuation.
        moves, _ = self._information.solve(slopes, sparse.eye_array(len(number), format="csr"), tolerance=1e-4)
        stderr = np.sqrt(np.sum(slopes * moves, axis=0) / self.num_shots)
        rms = np.sqrt(sum_by(number, self.stderr**2) / np.bincount(number))
        true = sum_by(number, self.p_true)
        return {
            name: {"true": float(true[k]), "stderr": float(stderr[k]), "rms": float(rms[k])}
            for k, name in enumerate(names)
        }

    def to_table(self) -> dict[str, Any]:
        """The bound as a table, ready for `pandas.DataFrame`.

        Returns:
            The columns `detectors`, `p_true` and `stderr`, with a row for each signature.
        """
        return {"detectors": sig.to_text(self._template.table.signatures), "p_true": self.p_true, "stderr": self.stderr}


def _bound_of(truth: Template, shots: float, exact: bool | None = None) -> Bound:
    exact = truth.num_detectors <= MOST_EXACT if exact is None else exact
    p_true = truth.table.p
    p = np.minimum(np.minimum(p_true, 1 - p_true), _LARGEST_P)  # An error that always happens hides nothing.
    signatures = sig.to_tuples(truth.table.signatures)
    if max(map(len, signatures)) > MAX_WEIGHT:
        raise InputError(
            f"{truth.source}: an error flips more than {MAX_WEIGHT} detectors, which is too many to bound."
        )
    chain = Chain(signatures, p, truth.num_detectors, steps=3)
    check_room(len(p) * 40_000, f"The bound for {truth.source}", "use fewer rounds")
    information = Information.of(list(chain.exact() if exact else chain.with_corrections(_WINDOW)), sig.attenuation(p))
    try:
        variances = information.variances()
    except np.linalg.LinAlgError:  # Under very strong noise, the corrections can take away more than there is.
        information = Information.of(list(chain.for_fitting(_WINDOW)), sig.attenuation(p))
        variances = information.variances()
    stderr = (0.5 - p) * np.sqrt(variances / shots)
    return Bound(p_true, stderr, shots, exact, _template=truth, _information=information)


@lru_cache(maxsize=8)
def _of_one_shot(model: str) -> tuple[Rows, Floats]:
    """(The signatures, their bounds), for an error model's text. The points of a sweep share it."""
    truth = Template.load(stim.DetectorErrorModel(model))
    return truth.table.signatures, _bound_of(truth, 1).stderr


def bound_beside(estimate: Estimate, device: SimulatedDevice) -> Floats:
    """The bound for each of an estimate's signatures, as a validation reports it.

    It is NaN for a true zero. All are NaN if the truth is no error model, if the estimate is of the totals of edges, or
    if the bound would take minutes.
    """
    truth, plan = device.template, details_of(estimate).plan
    is_model = device.is_pauli and not (device.model.leaks or device.model.drifts or truth.exclusive_errors is not None)
    is_quick = len(truth.table.p) <= min(_MOST_REPORTED, max(_DENSEST_REPORTED * truth.num_detectors, 1000))
    is_light = truth.table.signatures.shape[1] <= _WINDOW
    if not (is_model and is_quick and is_light) or plan.family == Family.PAIRS or np.isinf(estimate.num_shots):
        return np.full(len(plan), np.nan)
    signatures, stderr = _of_one_shot(str(truth.dem))
    position = sig.find(sig.keys(signatures), sig.keys(plan.signatures))
    return np.asarray(np.append(stderr, np.nan)[position] / np.sqrt(estimate.num_shots))


def bound(simulation: ShotSource | TemplateLike, shots: float, *, exact: bool | None = None) -> Bound:
    """The Cramér-Rao bound: the smallest standard error that an unbiased estimator can have, for each signature.

    It is for an estimator that knows the signatures and nothing of their rates. One that pools over rounds, or that has
    a prior, can do better.

    Args:
        simulation: A `Simulation` or another source, a noisy circuit or an error model, or the path of one.
        shots: The number of shots.
        exact: Whether to sum over all syndromes. By default that is done for up to 22 detectors.

    Returns:
        The bound for each of the true `signatures`.

    >>> round(float(bound(stim.DetectorErrorModel("error(0.2) D0"), 100).stderr[0]), 4)  # The binomial error.
    0.04
    """
    if isinstance(shots, bool) or not isinstance(shots, int | float | np.number) or not 0 < shots < np.inf:
        raise InputError(f"The shots must be a positive number, but are {shots!r}.")
    beyond = []
    if hasattr(simulation, "sample"):
        device = device_of(simulation)  # type: ignore[arg-type]
        effects = {"leakage": device.model.leaks, "drift": device.model.drifts, "its real physics": not device.is_pauli}
        beyond = [name for name, is_there in effects.items() if is_there]
        simulation = device.template
    truth = Template.load(simulation)
    if truth.guessed or not len(truth.table.p):
        raise InputError(
            f"{truth.source}: no error in it flips a detector, so there is nothing to bound. Give it noise."
        )
    if exact and truth.num_detectors > _LARGEST_EXACT:
        raise InputError(
            f"{truth.source}: the exact bound takes up to {_LARGEST_EXACT} detectors, and it has "
            f"{truth.num_detectors}. Drop {option('exact', True)}."
        )
    if beyond:
        message = (
            f"This is the bound of the Pauli noise alone. With {' and '.join(beyond)}, the truth is no error model."
        )
        warnings.warn(message, DemfitWarning, stacklevel=2)
    return _bound_of(truth, shots, exact)
