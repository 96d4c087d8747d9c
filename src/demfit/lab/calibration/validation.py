"""A calibration of simulated shots, beside the device that made them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import stim
from scipy import sparse

from demfit.circuits.classes import CLASSES, causes_of
from demfit.decoding.error_rates import Z95
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.inference.estimate import Estimate, details_of
from demfit.inference.fitting import formula
from demfit.lab.calibration.calibration import Calibrated, fit_device
from demfit.lab.calibration.device_fit import DeviceFit, Errors
from demfit.lab.calibration.stated import Stated
from demfit.moments.counting import SUBSAMPLES
from demfit.noise import sources
from demfit.noise.chains import Role
from demfit.noise.map import count_faults
from demfit.noise.rates import Rates
from demfit.shots.experiment import Experiment
from demfit.shots.layout import PackedShots
from demfit.simulation.device import SimulatedDevice
from demfit.support.arrays import Floats
from demfit.support.errors import InputError
from demfit.validation.agreement import outlier_test, spread_limit, spread_test, t_limit, totals_test

_MEAN_TOLERANCE = 0.1  # Of a mean rate or a class's total, on top of its noise: the prior trades bias for that.
_LEAST_CLASS = 1e-3  # Of all errors. A class with less has no relative error worth the name.

_MOST_TOTALS = len(CLASSES) + 4  # With the mean leak rate and seepage of both kinds of qubit.
_FREEDOM = SUBSAMPLES - 1


@dataclass(frozen=True)
class Total:
    """A true and a recovered sum."""

    true: float
    recovered: float
    stderr: float

    @property
    def passed(self) -> bool:
        error, stderr = np.array([[self.recovered - self.true], [self.stderr]])
        return totals_test([""], error, stderr, t_limit(_MOST_TOTALS, _FREEDOM), _MEAN_TOLERANCE * self.true).passed


@dataclass(frozen=True)
class Recovery:
    """The gate errors, leak rates and seepages that the shots measure, with their true values.

    Attributes:
        truth: All true values by name, also those of the leaks that are not seen.
        means: The mean leak rate and seepage of the data and the auxiliary qubits.
        classes: The total probability of the Pauli errors of each of the paper's classes.
    """

    names: list[str]
    value: Floats
    stderr: Floats
    true: Floats
    truth: dict[str, float]
    means: dict[str, Total]
    classes: dict[str, Total]

    @cached_property
    def pulls(self) -> Floats:
        return (self.value - self.true) / self.stderr

    @property
    def passed(self) -> bool:
        """Whether it passes the three tests of `validation.agreement`."""
        if not len(self.pulls):
            return False
        spread = spread_test("", self.pulls, spread_limit(len(self.pulls), _FREEDOM))
        outlier = outlier_test(self.pulls, self.names.__getitem__, _FREEDOM)
        return (
            spread.passed and outlier.passed and all(t.passed for t in (*self.means.values(), *self.classes.values()))
        )


@contextmanager
def simulated_experiment(circuit: stim.Circuit, shots: PackedShots) -> Iterator[Experiment]:
    """Shots as a lab would bring them: in a file, with the circuit and the rule of rejection."""
    with tempfile.TemporaryDirectory() as scratch:
        events = Path(scratch, "detection_events.b8")
        with events.open("wb") as file:
            file.writelines(packed.tobytes() for packed in shots)
        ideal = Stated.of_circuit(circuit).bare
        yield Experiment(ideal, events, name="the simulation", reject=shots.reject, kept_fraction=shots.kept_fraction)


def _true_values(calibrated: Calibrated, device: SimulatedDevice) -> dict[str, float]:
    """The truth of each gate error, leak rate and seepage, by name."""
    model = device.model
    truth = {"leak_auxiliary": model.leak_auxiliary}
    gate_noise: dict[frozenset[int], list[float]] = {}
    noisy = device.template.faults
    if noisy is not None:
        for gate, p in zip(noisy.gates.locations, noisy.gate_noise.tolist()):
            gate_noise.setdefault(frozenset(gate.qubits), []).append(p)
    for parameter in calibrated.fit.model.noise_map.parameters:
        if parameter.source is sources.GATE2:
            planted = model.zz if frozenset(parameter.qubits) == Rates(model, device.names).zz_gate else 0.0
            truth[parameter.name] = float(np.mean(gate_noise[frozenset(parameter.qubits)])) + planted * model.scale
    for chain, value in zip(device.chains.parameters, device.chains.values(model, device.names).tolist()):
        if chain.role in (Role.LEAK, Role.SEEP):
            truth[chain.name(device.faults.names)] = value
    return truth


def _means(calibrated: Calibrated, device: SimulatedDevice, truth: dict[str, float]) -> dict[str, Total]:
    fit = calibrated.fit
    names = {fit.model.index(p): p.name(device.faults.names) for p in fit.model.leak_parameters}
    means = {}
    for role, word in ((Role.LEAK, "leak"), (Role.SEEP, "seep")):
        for auxiliary, kind in ((False, "data"), (True, "auxiliary")):
            places = fit.model.places(role, auxiliary=auxiliary)
            is_rejected = auxiliary and calibrated.reject in ("auxiliary", "both")
            true = float(np.mean([truth[names[place]] for place in places.tolist()])) if len(places) else 0.0
            if fit.is_fitted(places):
                stderr = fit.errors(fit.model.selection(places)).of_mean()
                means[f"{word}_{kind}"] = Total(true, float(fit.values[places].mean()), stderr)
            elif role is Role.LEAK and true and not is_rejected:
                limits = [leaks.mean for leaks in calibrated.uncertainty.unseen if leaks.auxiliary == auxiliary]
                means[f"{word}_{kind}"] = Total(true, 0.0, max(limits, default=0.0) / Z95)
    return means


def signature_probabilities(fit: DeviceFit, rows: Rows) -> tuple[Floats, Errors]:
    """The probability of the Pauli errors with each signature of the first experiment, and its errors.

    The attenuation a is linear in the parameters, and p = (1 - exp(-a)) / 2 changes by (1/2 - p) da.
    """
    model = fit.model
    crosstalk = model.experiments[0].crosstalk
    signature = sig.find(sig.keys(rows), crosstalk.effects.detector_keys)
    counts = [
        model.noise_map.incidence(rows),
        count_faults(signature, crosstalk.term, (len(rows), len(model.crosstalk))),
    ]
    by_value = sparse.hstack(counts, format="csr") @ model.selection(np.arange(model.first_stray))
    p = sig.probability(by_value @ fit.values)
    return p, fit.errors(sparse.csr_array(by_value.multiply((0.5 - p)[:, None])))


class _CalibrationEstimator:
    """The calibration as an estimator function: its parameters give a probability to each signature."""

    streams = True

    def __call__(self, template: stim.Circuit | stim.DetectorErrorModel, detectors: PackedShots) -> Estimate:
        if not isinstance(template, stim.Circuit):
            raise InputError(
                "The calibration needs the circuit, and not just an error model. Give that as the template."
            )
        with simulated_experiment(template, detectors) as experiment:
            device = fit_device([experiment], reject=None, seed=0).fit
        estimate = formula(template, detectors)
        p, errors = signature_probabilities(device, details_of(estimate).plan.signatures)
        return replace(estimate, p_raw=p, stderr=errors.stderr, p_fit=p, notes=())


calibration = _CalibrationEstimator()


def _classes(calibrated: Calibrated, device: SimulatedDevice) -> dict[str, Total]:
    template = calibrated.runs[0].experiment.template
    rows = template.table.signatures
    causes = causes_of(template, rows)
    if causes is None:
        return {}
    recovered, errors = signature_probabilities(calibrated.fit, rows)
    true = device.template.table.p_of(rows)
    totals = {}
    for name in np.unique(causes.classes).tolist():
        members = np.flatnonzero(causes.classes == name)
        if true[members].sum() > _LEAST_CLASS * true.sum():
            stderr = float(errors.of(1.0 * (causes.classes == name)[None, :]).stderr[0])
            totals[name] = Total(float(true[members].sum()), float(recovered[members].sum()), stderr)
    return totals


def recovery_of(calibrated: Calibrated, device: SimulatedDevice) -> Recovery:
    truth = _true_values(calibrated, device)
    table = calibrated.result.parameters
    rows = [k for k, name in enumerate(table["name"]) if name in truth and table["status"][k] != "standard"]
    names = [table["name"][k] for k in rows]
    return Recovery(
        names,
        np.array(table["value"])[rows],
        np.array(table["stderr"])[rows],
        np.array([truth[name] for name in names]),
        truth,
        _means(calibrated, device, truth),
        _classes(calibrated, device),
    )
