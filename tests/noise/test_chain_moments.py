"""The closed-form moments of leakage, against the sampler and against finite differences."""

import numpy as np
import pytest

from demfit.dem import signatures as sig
from demfit.noise.chain_moments import REJECTED, ChainMoments
from demfit.simulation.device import load_device
from tests import truth

SHOTS = 200_000


def uneven_device(circuit, reject):
    """Leaks and an episode alone, with every parameter drawn at random."""
    settings = {"rounds": 4} if isinstance(circuit, str) else {}
    plain = load_device(circuit, noise=[], overrides={"episodes.A.onset": 0.1}, **settings)
    random = np.random.default_rng(0)
    largest = {"leak_by_qubit": 0.02, "leak_start_by_qubit": 0.03, "leak_jump_by_qubit": 1, "strength": 0.05}
    largest |= {"onset": 0.05, "start": 0.1}
    overrides = {
        parameter.name(plain.faults.names): largest.get(parameter.role.value, 0.5) * random.random()
        for parameter in plain.chains.parameters
    }
    return load_device(circuit, noise=[], overrides=overrides | {"reject": reject}, **settings)


def moments_and_values(device):
    """Sets of one to four detectors and then the empty one, each with every chain."""
    random = np.random.default_rng(1)
    size = device.circuit.num_detectors
    sets = sig.from_tuples([*(random.permutation(size)[: 1 + k % 4].tolist() for k in range(200)), []])
    items = {chain: np.arange(len(sets)) for chain in range(len(device.chains))}
    moments = ChainMoments(device.chains, sets, items, device.chains.rejects(device.model.reject))
    values = np.append(device.chains.values(device.model, device.names), REJECTED)
    values[device.chains.rates[:, 2]] += 1e-9  # Unused qubits neither leak nor seep.
    return sets, moments, values


@pytest.mark.parametrize("reject", ["none", "auxiliary", "data", "both"])
@pytest.mark.parametrize(
    "circuit", ["surface17", truth.generated("surface_code:rotated_memory_x", 3, 4).without_noise()]
)
def test_the_moments_are_the_samplers(circuit, reject):
    """Each of 200 moments, and the kept fraction, is within 4.5 standard errors."""
    device = uneven_device(circuit, reject)
    sets, moments, values = moments_and_values(device)
    logs = moments.evaluate(values).logs.reshape(-1, len(sets)).sum(axis=0)
    leaks = device.leakage.sample(SHOTS, 100 * SHOTS, np.random.default_rng(2))
    signs = 1 - 2 * np.unpackbits(leaks.detectors, axis=1, bitorder="little").T.astype(np.int8)
    sampled = np.array(
        [signs[list(members)].prod(axis=0, dtype=np.int8).mean() for members in sig.to_tuples(sets[:-1])]
    )
    assert sampled.max() < 0.99
    assert np.all(np.abs(np.exp(logs[:-1] - logs[-1]) - sampled) < 4.5 * np.sqrt((1 - sampled**2) / SHOTS))
    assert np.exp(logs[-1]) == pytest.approx(SHOTS / leaks.attempts, abs=4.5 * 0.5 / SHOTS**0.5)


def test_the_jacobian_matches_finite_differences():
    _, moments, values = moments_and_values(uneven_device("surface17", "both"))
    values[-1] = 0.3
    terms = moments.evaluate(values)
    jacobian = terms.jacobian.toarray()
    for column in [*range(0, len(values), 4), len(values) - 1]:
        nudged = values + 1e-7 * (np.arange(len(values)) == column)
        np.testing.assert_allclose(jacobian[:, column], (moments.evaluate(nudged).logs - terms.logs) / 1e-7, atol=2e-5)
