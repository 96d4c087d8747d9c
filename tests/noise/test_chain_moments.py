"""The closed-form moments of leakage, against the sampler, a sum over all paths, and finite differences."""

import itertools

import numpy as np
import pytest
import stim
from scipy.linalg import expm

from demfit.dem import signatures as sig
from demfit.noise.chain_moments import REJECTED, ChainMoments
from demfit.simulation.device import load_device
from tests import truth
from tests.circuits.examples import bacon_shor, mixed

SHOTS = 200_000
SURFACE = truth.generated("surface_code:rotated_memory_x", 3, 4).without_noise()


def uneven_device(circuit, reject):
    """Leaks and an episode alone, with every parameter drawn at random."""
    settings = {"rounds": 4} if isinstance(circuit, str) else {}
    plain = load_device(
        circuit, noise=[], overrides={"episodes.A.onset": 0.1, "leak_removal": 0.5}, warn=False, **settings
    )
    random = np.random.default_rng(0)
    largest = {"leak_by_qubit": 0.02, "leak_start_by_qubit": 0.03, "leak_jump_by_qubit": 1, "strength": 0.05}
    largest |= {"onset": 0.05, "start": 0.1, "leak_removal_by_qubit": 1}
    if not isinstance(circuit, str) and circuit.num_qubits < 6:
        largest |= {"leak_by_qubit": 0.3, "leak_start_by_qubit": 0.3}
    overrides = {
        parameter.name(plain.faults.names): largest.get(parameter.role.value, 0.5) * random.random()
        for parameter in plain.chains.parameters
    }
    return load_device(circuit, noise=[], overrides=overrides | {"reject": reject}, warn=False, **settings)


def moments_and_values(device):
    """Sets of one to four detectors and then the empty one, each with every chain."""
    random = np.random.default_rng(1)
    size = device.circuit.num_detectors
    sets = sig.from_tuples([*(random.permutation(size)[: 1 + k % 4].tolist() for k in range(200)), []])
    items = {chain: np.arange(len(sets)) for chain in range(len(device.chains))}
    moments = ChainMoments.of(device.chains, sets, items, device.chains.rejects(device.model.reject))
    values = np.append(device.chains.values(device.model, device.names), REJECTED)
    return sets, moments, values


@pytest.mark.parametrize(
    ("circuit", "reject"),
    [
        *itertools.product(["surface17", SURFACE], ["none", "auxiliary", "data", "both"]),
        (bacon_shor(4), "data"),
        (mixed(3), "none"),
        (mixed(3), "both"),
    ],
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
    assert sampled.max() < 0.995
    assert np.all(np.abs(np.exp(logs[:-1] - logs[-1]) - sampled) < 4.5 * np.sqrt((1 - sampled**2) / SHOTS))
    assert np.exp(logs[-1]) == pytest.approx(SHOTS / leaks.attempts, abs=4.5 * 0.5 / SHOTS**0.5)


def sum_over_paths(chains, chain, values, detectors, rejects):
    """The moment from every history of one chain: its state at each row of the table, and which resets work."""
    start, leak, seep = values[chains.rates[chain]]
    leak, seep = -np.log1p(-leak), -np.log1p(-seep)

    def factor(fault, strength):
        is_odd = fault >= 0 and len(detectors & set(chains.effects.detectors[fault].tolist())) % 2
        return 1 - 2 * values[strength] if is_odd else 1

    paths = [(1 - start, 0, 0), (start, 1, 1)]  # A weight, the state, and the state at the previous event.
    w, g, r = values[chains.timing[chain]]
    then = np.zeros(3)
    for event in range(*chains.bounds[chain : chain + 2]):
        now = np.array([chains.time[event], *chains.clocks[event]])
        a = leak * (now - then) @ [1 - w, w, 0]
        b = seep * (now - then) @ [(1 - g) * (1 - r), g, (1 - g) * r]
        moves = expm(np.array([[-a, a], [b, -b]]))
        then = now
        paths = [(weight * moves[z, new], new, before) for weight, z, before in paths for new in (0, 1)]
        if chains.removal[event] >= 0:
            works = values[chains.removal[event]]
            paths = [path for w, z, before in paths for path in [(w * works, 0, 0), (w * (1 - works), z, before)]]
            continue
        jump = factor(chains.jump_fault[event], chains.jump_strength[event])
        faults = np.prod(list(map(factor, chains.fault[event], chains.strength[event])))
        faults *= not (rejects and chains.result[event] >= 0)
        paths = [(weight * jump ** (z != before) * faults**z, z, z) for weight, z, before in paths]
    return sum(weight for weight, _, _ in paths)


@pytest.mark.parametrize("reject", ["none", "both"])
def test_the_moments_are_the_sum_over_all_paths(reject):
    layers = ["R 0 1 2", "MZZ 0 1\nDETECTOR rec[-1]", "R 1", "R 1", "CX 0 2", "MR 2\nDETECTOR rec[-1]", "CX 1 2"]
    layers += ["M 0 1 2\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nDETECTOR rec[-3]"]
    device = uneven_device(stim.Circuit("\nTICK\n".join(layers)), reject)
    chains = device.chains
    sets = [members for size in range(4) for members in itertools.combinations(range(5), size)]
    rejects = chains.rejects(reject)
    moments = ChainMoments.of(chains, sig.from_tuples(sets), dict.fromkeys(range(4), np.arange(len(sets))), rejects)
    values = np.append(chains.values(device.model, device.names), REJECTED)
    expected = [sum_over_paths(chains, k, values, set(members), rejects[k]) for k in range(4) for members in sets]
    np.testing.assert_allclose(np.exp(moments.evaluate(values).logs), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("circuit", "every", "is_frozen"), [("surface17", 4, False), (mixed(2), 1, False), (mixed(2), 1, True)]
)
def test_the_jacobian_matches_finite_differences(circuit, every, is_frozen):
    device = uneven_device(circuit, "both")
    _, moments, values = moments_and_values(device)
    if is_frozen:  # Nothing leaks or seeps.
        values[device.chains.rates[:, 1:]] = 0
    values[-1] = 0.3
    terms = moments.evaluate(values)
    jacobian = terms.jacobian.toarray()
    for column in [*range(0, len(values), every), len(values) - 1]:
        nudged = values + 1e-7 * (np.arange(len(values)) == column)
        np.testing.assert_allclose(jacobian[:, column], (moments.evaluate(nudged).logs - terms.logs) / 1e-7, atol=2e-5)
