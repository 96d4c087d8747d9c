"""Running the calibrated device: its statistics, its logical errors, and each component's share in them.

With P the chance of a logical error in a run, L = -ln(1 - 2 P) grows in proportion to the rounds. A
component's *share* is d ln(L) / d ln(its errors), with the decoder held fixed. The shares add up to
more than 1, because a logical error takes several faults.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from demfit.calibration.components import Components
from demfit.calibration.counted import Counted
from demfit.calibration.device_file import noise_model_of
from demfit.calibration.fitting import DeviceFit
from demfit.calibration.statistics import ShotStatistics, StatisticsTally
from demfit.decoding.decoder import Decoder
from demfit.inference.fitting import fit as fit_signatures
from demfit.noise.map import NoiseMap
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.traced import TracedSampler
from demfit.support.arrays import Floats, pack
from demfit.support.errors import DemfitWarning, InputError

# Detectors times shots, over all experiments. It measures the share of one gate of a distance-3 code to 20%.
_BUDGET = 3e7
_FEWEST_SHOTS = 10_000
_MOST_SHOTS = 400_000
_ENOUGH_ERRORS = 20_000  # Logical errors of one experiment. They measure such a share to 10%.
_TRAINING_SHOTS = 20_000  # For the decoder's own model.
_CHUNK = 4096
_RANDOM = 7.0  # The attenuation of a flip whose probability is within 0.001 of 1/2.
# Beyond distance 5 or so, matching costs more than all else. This many events take it some seconds.
_MOST_DECODED_EVENTS = 4e6


@dataclass(frozen=True)
class Run:
    """One experiment on the simulated device.

    Attributes:
        decoded: How many of its shots were decoded. Zero if no fast decoder takes the circuit.
        slope: Shape (components,): dP / d ln(the component's errors).
    """

    experiment: Counted
    statistics: ShotStatistics
    decoded: int
    errors: int
    slope: Floats
    slope_variance: Floats


def shots_to_simulate(experiments: list[Counted]) -> int:
    """For each experiment."""
    detectors = sum(len(experiment.grid.site) for experiment in experiments)
    return int(np.clip(_BUDGET / detectors, _FEWEST_SHOTS, _MOST_SHOTS))


def _sampler(
    fit: DeviceFit, noise_map: NoiseMap, components: Components, broken: set[tuple[int, ...]]
) -> TracedSampler:
    """The device as fitted. The readout of a broken qubit is random."""
    terms = fit.values[: noise_map.num_terms].copy()
    for number, parameter in enumerate(noise_map.parameters):
        if parameter.source.paulis == ("misread",) and parameter.qubits in broken:
            terms[noise_map.terms_of(number)] = _RANDOM
    leakage = SimulatedDevice.of(noise_map.faults.circuit, noise_model_of(fit)).leakage
    return TracedSampler(noise_map, terms, components.of_term, leakage)


def _decoder(experiment: Counted, sampler: TracedSampler, random: np.random.Generator) -> Decoder | None:
    """The default decoder with the default fit, as a lab would use them. None if it can't decode the circuit."""
    if not experiment.template.num_observables or not experiment.template.splitter.complete:
        return None
    training = (sampler.sample(_CHUNK, random).detectors for _ in range(_TRAINING_SHOTS // _CHUNK))
    with warnings.catch_warnings(action="ignore", category=DemfitWarning):
        try:
            return Decoder(fit_signatures(experiment.template, training, bit_packed=True).to_dem())
        except InputError:
            return None


def _run(
    experiment: Counted,
    sampler: TracedSampler,
    components: Components,
    shots: int,
    random: np.random.Generator,
    most_events: float,
) -> Run:
    decoder = _decoder(experiment, sampler, random)
    tally = StatisticsTally(experiment.grid)
    decoded = errors = 0
    sums, squares, sums_if_failed = np.zeros((3, len(components.listed)))
    for _ in range(-(-shots // _CHUNK)):
        chunk = sampler.sample(_CHUNK, random)
        tally.add(chunk.detectors)
        if decoder is None or decoded * experiment.statistics.mean > most_events:
            continue
        failed = np.any(pack(decoder.decode(chunk.detectors, bit_packed=True)) != chunk.observables, axis=1)
        scores = chunk.part_scores
        if len(components.chains):
            scores = np.hstack([scores, chunk.chain_scores[:, components.chains]])
        decoded += len(failed)
        errors += int(failed.sum())
        sums += scores.sum(axis=0)
        squares += np.sum(scores**2, axis=0)
        sums_if_failed += scores[failed].sum(axis=0)
        if errors >= _ENOUGH_ERRORS:
            break
    count = max(decoded, 1)
    rate = errors / count
    covariance = sums_if_failed / count - rate * sums / count
    # A rare fault that often causes a failure adds its own counting noise to that of chance coincidences.
    variance = (
        rate * (1 - rate) * (squares / count - (sums / count) ** 2) + np.abs(covariance) * (1 - 2 * rate)
    ) / count
    return Run(experiment, tally.result(), decoded, errors, covariance, np.abs(variance))


def run_experiments(
    fit: DeviceFit,
    experiments: list[Counted],
    components: Components,
    broken: set[tuple[int, ...]],
    seed: int,
    advance: Callable[[int], None],
) -> list[Run]:
    random = np.random.default_rng([seed, 0])
    shots = shots_to_simulate(experiments)
    runs = []
    for experiment, noise_map in zip(experiments, fit.model.noise_maps):
        sampler = _sampler(fit, noise_map, components, broken)
        runs.append(_run(experiment, sampler, components, shots, random, _MOST_DECODED_EVENTS / len(experiments)))
        advance(1)
    return runs


@dataclass(frozen=True)
class Shares:
    """Each component's share in the logical error per round, with its standard error from the simulation."""

    value: Floats
    stderr: Floats


def scored(runs: list[Run]) -> list[Run]:
    """The runs that tell the error per round. A single round has no bulk, and a hopeless run no information."""
    useful = [run for run in runs if 0 < run.errors < 0.49 * run.decoded]
    return [run for run in useful if run.experiment.rounds > 1] or useful


def shares_of(runs: list[Run]) -> Shares:
    """The mean of dL / L over the runs, each by its precision."""
    slopes = []
    variances = []
    for run in runs:
        rate = run.errors / run.decoded
        to_share = 2 / (1 - 2 * rate) / -np.log1p(-2 * rate)
        slopes.append(to_share * run.slope)
        variances.append(to_share**2 * run.slope_variance)
    precision = 1 / np.sum(variances, axis=1)
    precision /= precision.sum()
    return Shares(precision @ np.array(slopes), np.sqrt(precision**2 @ np.array(variances)))
