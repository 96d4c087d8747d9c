"""The calibration's numerical parts, each against an independent calculation."""

import numpy as np
import pytest
from scipy import optimize

import demfit
from demfit.circuits.faults import Faults
from demfit.circuits.rounds import readout_geometry
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.lab.calibration.isolated import IsolatedTally, Surroundings
from demfit.lab.calibration.least_squares import bounded_minimum
from demfit.lab.calibration.simulated import TracedSampler
from demfit.noise.map import NoiseMap, attenuations_of
from demfit.noise.reading import merge_into, nested
from demfit.support.arrays import pack

IDEAL = demfit.Simulation(rounds=3).circuit.without_noise()
SHOTS = 100_000


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_minimum_is_scipys(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(40, 25)) + random.normal(size=(40, 1))
    target = 3 * random.normal(size=40)
    low = -random.random(25) * random.integers(2, size=25)
    high = random.random(25)
    expected = optimize.lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-14).x
    assert np.any(np.isclose(expected, low) | np.isclose(expected, high))
    assert bounded_minimum(matrix.T @ matrix, matrix.T @ target, low, high) == pytest.approx(expected, abs=1e-8)


def test_isolated_events_are_those_of_plain_counting():
    device = demfit.Simulation(rounds=3)
    events = device.sample(5001).detectors
    signatures = Template.load(device.circuit).table.signatures
    surroundings = Surroundings.of(signatures, readout_geometry(Faults(IDEAL)))
    tally = IsolatedTally(surroundings)
    for chunk in np.split(events, [1234]):
        tally.add(pack(chunk))

    errors = [set(signature) for signature in sig.to_tuples(signatures)]
    alone = []
    quiet = []
    for signature in sig.to_tuples(surroundings.rows):
        around = set().union(*(error for error in errors if error & set(signature))) - set(signature)
        own = events[~events[:, sorted(around)].any(axis=1)][:, signature]
        alone.append(own.all(axis=1).sum())
        quiet.append((~own).all(axis=1).sum())
    expected = np.bincount(surroundings.pool, alone) / np.bincount(surroundings.pool, quiet)
    assert expected.max() > 0.01
    assert tally.result().value == pytest.approx(expected)


def noisy(noise_map, gate_factor=1.0):
    """(The circuit with uneven depolarizing noise, the attenuations of its terms, whether each is a gate's)."""
    random = np.random.default_rng(0)
    table = {}
    terms = []
    of_gate = []
    for parameter in noise_map.parameters:
        is_gate = parameter.name.startswith("p2")
        p = 0.01 * random.random() * (gate_factor if is_gate else 0.5)
        size = len(parameter.source.paulis)
        merge_into(table, nested(parameter.name, p))
        terms += list(attenuations_of(np.full(size, p / size)))
        of_gate += [is_gate] * size
    return demfit.Simulation(IDEAL, noise=[], overrides=table).circuit, np.array(terms), np.array(of_gate, np.int64)


def exact_events(circuit):
    """The mean number of detection events, from stim's error model."""
    product = np.ones(circuit.num_detectors)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            detectors = [target.val for target in error.targets_copy() if target.is_relative_detector_id()]
            product[detectors] *= 1 - 2 * error.args_copy()[0]
    return np.sum((1 - product) / 2)


@pytest.fixture(scope="module")
def traced():
    noise_map = NoiseMap(Faults(IDEAL))
    _, terms, of_gate = noisy(noise_map)
    return noise_map, TracedSampler(noise_map, terms, of_gate, None).sample(SHOTS, np.random.default_rng(1))


def test_traced_shots_have_stims_pair_moments(traced):
    noise_map, shots = traced
    detectors = np.unpackbits(shots.detectors, axis=1, count=IDEAL.num_detectors, bitorder="little")
    ours = np.hstack([detectors, shots.observables]).astype(float)
    sampler = noisy(noise_map)[0].compile_detector_sampler(seed=2)
    theirs = sampler.sample(SHOTS, append_observables=True).astype(float)
    counts = ours.T @ ours
    expected = theirs.T @ theirs
    assert np.abs((counts - expected) / np.sqrt(counts + expected + 1)).max() < 4.5  # Of 200 pulls.


def test_the_traced_derivative_is_the_finite_difference(traced):
    noise_map, shots = traced
    events = np.bitwise_count(shots.detectors).sum(axis=1)
    derivative = np.cov(events, shots.part_scores[:, 1])[0, 1]
    difference = (exact_events(noisy(noise_map, 1.01)[0]) - exact_events(noisy(noise_map, 0.99)[0])) / 0.02
    assert derivative == pytest.approx(difference, rel=0.035)  # Five standard errors.
