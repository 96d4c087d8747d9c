"""A sinter sampler whose "shot" is one repeat of simulating, fitting and comparing with the truth.

A repeat counts as an error if the 95% interval of the total probability misses the truth.
"""

import time
import warnings
from collections import Counter

import numpy as np
import sinter

from demfit.circuits.template import blinded
from demfit.decoding.error_rates import Z95
from demfit.inference.estimate import Estimate, details_of, estimate
from demfit.lab.calibration.calibration import fit_device
from demfit.lab.calibration.validation import signature_probabilities, simulated_experiment
from demfit.moments.moments import Moments
from demfit.moments.plan import Family, Plan
from demfit.simulation.limit import FactorTally, at_factor, limit_means
from demfit.simulation.sources import Resampled
from demfit.support.errors import DemfitWarning
from demfit.sweeps.recovery_tables import counts_of
from demfit.sweeps.samplers import SamplerSettings, fresh_seed, start_device
from demfit.sweeps.spec import CALIBRATION, LIMIT
from demfit.validation.agreement import Groups, classes_or_weights
from demfit.validation.comparison import Recovered, fit_simulated

_BATCH_SECONDS = 2.0  # Each report is a long line in the job's file, so quick repeats are reported together.


class _CompiledRecovery(sinter.CompiledSampler):  # type: ignore[misc]
    def __init__(self, task: sinter.Task) -> None:
        self._settings = SamplerSettings.read(task.json_metadata)
        self._shots = self._settings.calibration_shots
        self._device = start_device(task, self._settings)
        self._template = blinded(self._device.template)
        self._classes: Groups | None = None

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

    def _fit(self) -> tuple[Recovered, Groups]:
        if self._shots == LIMIT:
            fitted, factors = self._limit()
        else:
            stream = Resampled(self._device, self._shots, fresh_seed())
            fitted = fit_simulated(self._template, stream, self._settings.fit_options())
            factors = stream.factors
        if self._classes is None or self._settings.signatures == Family.DISCOVER:
            self._classes = classes_or_weights(self._template, details_of(fitted).plan.signatures)
        return Recovered.of(fitted, self._device, factors), self._classes

    def _calibrate(self) -> tuple[Recovered, Groups]:
        """The calibration's parameters give a probability to each true signature."""
        device = self._device
        seed = fresh_seed()
        stream = Resampled(device, self._shots, seed)
        with simulated_experiment(device, stream) as recorded:
            fit = fit_device([recorded], reject=None, seed=seed[0]).fit
        rows = self._template.table.signatures
        values, errors = signature_probabilities(fit, rows)
        p_true = at_factor(device, stream.factors.mean(device.model)).table.p_of(rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            pulls = (values - p_true) / errors.stderr
        total_pull = float(np.mean(values - p_true)) / errors.of_mean()
        return Recovered(values, p_true, pulls, total_pull), classes_or_weights(self._template, rows)

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        repeats = 0
        misses = 0
        counts: Counter[str] = Counter()
        while repeats < suggested_shots and (not repeats or time.monotonic() - start < _BATCH_SECONDS):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DemfitWarning)  # The figures count the undefined estimates.
                recovered, classes = self._calibrate() if self._settings.method == CALIBRATION else self._fit()
            counts += counts_of(recovered.figures(classes))
            repeats += 1
            misses += abs(recovered.total_pull) > Z95
        seconds = time.monotonic() - start
        return sinter.AnonTaskStats(shots=repeats, errors=misses, seconds=seconds, custom_counts=counts)


class RecoverySampler(sinter.Sampler):  # type: ignore[misc]
    """Fits by the task's metadata, from a template that has the circuit's errors and not their rates."""

    def compiled_sampler_for_task(self, task: sinter.Task) -> _CompiledRecovery:
        return _CompiledRecovery(task)
