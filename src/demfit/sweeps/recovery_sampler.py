"""A sinter sampler whose "shot" is one repeat of simulating, fitting and comparing with the truth.

A repeat counts as an error if the 95% interval of the total probability misses the truth.
"""

import time
import warnings
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sinter

from demfit.circuits.classes import Groups, classes_or_weights
from demfit.circuits.template import blinded
from demfit.inference.estimate import Estimate, details_of, estimate
from demfit.likelihood.bound import bound_beside
from demfit.moments.moments import Moments
from demfit.moments.plan import Family, Plan
from demfit.simulation.drift import DriftTiming, timed
from demfit.simulation.limit import FactorTally, at_factor, limit_means
from demfit.simulation.sources import SimulatedShots
from demfit.support.errors import DemfitWarning
from demfit.sweeps.recovery_tables import counts_of
from demfit.sweeps.samplers import SamplerSettings, fresh_seed, start_device
from demfit.sweeps.spec import LIMIT
from demfit.validation.comparison import ALL, Comparison, compare, fit_simulated, misses_total, recovery_figures

_BATCH_SECONDS = 2.0  # Each report is a long line in the job's file, so quick repeats are reported together.


class _CompiledRecovery(sinter.CompiledSampler):  # type: ignore[misc]
    def __init__(self, task: sinter.Task, folder: Path | None) -> None:
        self._settings = SamplerSettings.read(task.json_metadata)
        self._shots = self._settings.calibration_shots
        self._device = start_device(task, self._settings, folder)
        self._fit_settings = self._settings.fit_settings(folder)
        self._template = blinded(self._device.template)
        self._classes: Groups | None = None
        self._classified = self._template.table.signatures

    def handles_throttling(self) -> bool:
        return True

    def _limit(self) -> tuple[Estimate, FactorTally]:
        """The formula on the exact moments."""
        model = self._device.model
        plan = Plan.of(self._template, self._settings.signatures or Family.TEMPLATE)
        factors = FactorTally.long_run(model)
        blocks = factors.without_drift(model, leave_out_bursts=True) if self._settings.remove_drift else factors.blocks
        moments = Moments.exact(limit_means(self._device, plan.subsets.rows, blocks))
        return estimate(plan, moments, method="formula", pool="none"), factors

    def _fit(self) -> tuple[Comparison, dict[str, dict[str, float]]]:
        """(The comparison, its figures). The truth is the Pauli noise at the mean rates of the shots."""
        cost = {}
        if self._shots == LIMIT:
            fitted, factors = self._limit()
        else:
            stream = SimulatedShots(self._device, self._shots, fresh_seed())
            start = time.process_time()
            with nullcontext() if self._fit_settings.estimator.is_closed_form else stream.kept():
                fitted = fit_simulated(self._template, stream, self._fit_settings)
            cost["fit_seconds"] = max(time.process_time() - start - stream.cpu_seconds, 0.0)
            factors = stream.factors
        signatures = details_of(fitted).plan.signatures
        if self._classes is None or not np.array_equal(signatures, self._classified):
            self._classes, self._classified = classes_or_weights(self._template, signatures), signatures
        comparison = compare(fitted, at_factor(self._device, factors.mean(self._device.model)))
        figures = recovery_figures(comparison, self._classes, bound_beside(fitted, self._device))
        figures[ALL] |= cost
        return comparison, figures

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        repeats = 0
        misses = 0
        counts: Counter[str] = Counter()
        while repeats < suggested_shots and (not repeats or time.monotonic() - start < _BATCH_SECONDS):
            with warnings.catch_warnings(), timed(DriftTiming.FROM_ANYWHERE):
                warnings.simplefilter("ignore", DemfitWarning)  # The figures count the undefined estimates.
                comparison, figures = self._fit()
            counts += counts_of(figures)
            repeats += 1
            misses += misses_total(comparison)
        seconds = time.monotonic() - start
        return sinter.AnonTaskStats(shots=repeats, errors=misses, seconds=seconds, custom_counts=counts)


@dataclass(frozen=True)
class RecoverySampler(sinter.Sampler):  # type: ignore[misc]
    """Fits by the task's metadata, from a template that has the circuit's errors and not their rates."""

    folder: Path | None = None

    def compiled_sampler_for_task(self, task: sinter.Task) -> _CompiledRecovery:
        return _CompiledRecovery(task, self.folder)
