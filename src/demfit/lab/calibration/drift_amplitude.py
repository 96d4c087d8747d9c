"""The drift that was taken out of the observations, as one amplitude for the simulated device."""

from dataclasses import dataclass

import numpy as np

from demfit.dem import signatures as sig
from demfit.drift.record import MeasuredDrift, measured
from demfit.lab.calibration.device_fit import DeviceFit

_LARGEST_AMPLITUDE = 0.9


@dataclass(frozen=True)
class DeviceDrift:
    """The Pauli errors change by `amplitude` times their mean, as a root mean square.

    It gives the detection events of the whole chip the scatter that they have, wherever the rates really change.

    Attributes:
        wander: How far the amplitude differs from run to run, if the drift is a random process. With the correlation
            time T, a run of N shots has seen only N / T of its values, so that is amplitude * sqrt(T / (2 N)).
        strongest: The pattern with the largest change at any one place, which is of the `experiment` of that name.
    """

    amplitude: float
    stderr: float
    wander: float
    strongest: MeasuredDrift
    experiment: str


def drift_of(fit: DeviceFit) -> DeviceDrift | None:
    """The squares of the patterns' amplitudes add up, and are averaged over the shots of all experiments."""
    model = fit.model
    shots = np.array([experiment.statistics.shots for experiment in model.experiments])
    squares = []
    errors = []
    wanders = []
    patterns = []
    for experiment, incidence, weight in zip(model.experiments, model.incidences, shots / shots.sum()):
        singles = experiment.sets[: len(experiment.grid.site)]
        moments = np.where(experiment.broken | experiment.unreached, 0, 1 - 2 * experiment.statistics.rates)
        pauli = sig.weights(experiment.signatures) @ (incidence @ fit.values[: model.noise_map.num_terms])
        all_over_pauli = max(-np.log(moments[moments > 0]).sum() / max(pauli, 1e-12), 1)
        for removed in experiment.drifts:
            _, first = np.unique(removed.pattern.regions.of_detector, return_index=True)
            sites = [experiment.grid.qubits[site] for site in experiment.grid.site[first]]
            drift = measured(removed, singles, moments, ["-".join(model.names[q] for q in site) for site in sites])
            if not drift.bursts:
                squares.append(weight * (drift.size * all_over_pauli) ** 2)
                errors.append(2 * squares[-1] * removed.relative_error)
                wanders.append(squares[-1] * np.sqrt(2 * drift.correlation_shots / experiment.statistics.shots))
                patterns.append((weight * drift.local_size**2, drift, experiment.name))
    if not sum(squares):
        return None
    amplitude = float(np.sqrt(sum(squares)))
    _, strongest, name = max(patterns, key=lambda pattern: pattern[0])
    stderr, wander = (float(np.linalg.norm(of_squares)) / (2 * amplitude) for of_squares in (errors, wanders))
    return DeviceDrift(min(amplitude, _LARGEST_AMPLITUDE), stderr, wander, strongest, name)
