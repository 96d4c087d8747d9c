import numpy as np
import pytest
import stim

import demfit
from tests import truth

HEAVY = {"leak_data": 0.04, "leak_auxiliary": 0.06, "seep_data": 0.3, "seep_auxiliary": 0.5, "leak_partner_flip": 0.2}


def assert_same_moments(first, second):
    """All means of a bit or a product of two agree within 5 standard errors."""
    means = [bits.T.astype(np.float32) @ bits / len(bits) for bits in (first, second)]
    average = (means[0] * len(first) + means[1] * len(second)) / (len(first) + len(second))
    stderr = np.sqrt(average * (1 - average) * (1 / len(first) + 1 / len(second)))
    assert np.all(np.abs(means[0] - means[1]) <= 5 * stderr)


def plain_simulation(circuit, shots, random):
    """A Pauli frame and a leaked flag for each qubit and shot, stepped through the circuit gate by gate.

    A CZ with a leaked qubit does not happen. It leaves that qubit random, and dephases the partner.
    """
    x, z, leaked = np.zeros((3, circuit.num_qubits, shots), bool)
    is_data = np.arange(circuit.num_qubits)[:, None] < 9
    per_tick = [
        -np.log1p(-np.where(is_data, HEAVY[f"{k}_data"], HEAVY[f"{k}_auxiliary"])) / 16 for k in ("leak", "seep")
    ]
    results, flags, detectors = [], [], []

    def coin(p=0.5):
        return random.random(shots) < p

    for op in circuit:
        targets, p = [t.value for t in op.targets_copy()], [*op.gate_args_copy(), 0][0]
        if op.name == "TICK":
            leaked ^= random.random(leaked.shape) < np.where(leaked, per_tick[1], per_tick[0])
        elif op.name == "H":
            x[targets], z[targets] = z[targets], x[targets]
        elif op.name == "CZ":
            for a, b in zip(targets[::2], targets[1::2]):
                works = ~leaked[a] & ~leaked[b]
                z[a], z[b] = z[a] ^ (x[b] & works), z[b] ^ (x[a] & works)
                for own, partner in ((a, b), (b, a)):
                    x[own] ^= leaked[own] & coin()
                    z[own] ^= leaked[own] & coin()
                    z[partner] ^= leaked[own] & coin()
                    x[partner] ^= leaked[own] & coin(HEAVY["leak_partner_flip"])
        elif op.name.startswith("DEPOLARIZE"):
            size = int(op.name[-1])
            for group in np.reshape(targets, (-1, size)):
                pauli = coin(p) * random.integers(1, 4**size, shots)
                for k, qubit in enumerate(group):
                    x[qubit] ^= pauli >> 2 * k & 1 > 0
                    z[qubit] ^= pauli >> 2 * k & 2 > 0
        elif op.name == "X_ERROR":
            x[targets] ^= random.random((len(targets), shots)) < p
        elif op.name == "M":
            for qubit in targets:
                results.append(np.where(leaked[qubit], coin(), x[qubit] ^ coin(p)))
                flags.append(leaked[qubit].copy())
                x[qubit] ^= leaked[qubit] & coin()
        elif op.name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            detectors.append(np.logical_xor.reduce([results[k] for k in targets]))
    return np.transpose(detectors), np.transpose(flags)


@pytest.mark.parametrize("reject", ["none", "auxiliary", "data", "both"])
def test_agrees_with_a_plain_simulation(reject):
    simulation = demfit.Simulation(rounds=3, noise="leakage", overrides=HEAVY | {"reject": reject})
    events, flags = plain_simulation(simulation.circuit, 100_000, np.random.default_rng(0))
    checked = {"none": slice(0), "auxiliary": slice(-9), "data": slice(-9, None), "both": slice(None)}[reject]
    kept = ~flags[:, checked].any(axis=1)
    sample = simulation.sample(100_000)
    assert_same_moments(np.c_[sample.detectors, sample.observables, sample.leakage_flags], np.c_[events, flags][kept])
    assert sample.kept_fraction == pytest.approx(kept.mean(), abs=0.01)


def test_without_leakage_the_sampler_is_stims():
    simulation = demfit.Simulation(rounds=4, noise="leakage", overrides={"leak_data": 1e-300, "leak_auxiliary": 0})
    sample = simulation.sample(100_000)
    assert (sample.kept_fraction, sample.leakage_flags.any()) == (1, False)
    assert_same_moments(sample.detectors, simulation.circuit.compile_detector_sampler(seed=5).sample(100_000))


def test_leakage_on_a_stim_circuit_with_cx_gates():
    circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=6)
    quiet = {"p": 0, "misclassification": 0, "leak_auxiliary": 0, "leak_data": 0.05, "reject": "none"}
    sample = demfit.Simulation(circuit, noise="depolarizing+leakage", overrides=quiet).sample(2000)
    assert not sample.leakage_flags[:, :12].any()
    assert sample.detectors[sample.leakage_flags.any(axis=1)].mean() > 3 * sample.detectors.mean() / 2 > 0


def test_covariance_decays_at_the_seepage_rate():
    """Over 64 cycles the ends of the run matter little. The fit's standard error is about 0.005."""
    events = demfit.Simulation(noise="leakage", rounds=64).sample(60_000).detectors[:, 4:-8].astype(np.float32)
    events -= events.mean(axis=0)
    lags = np.arange(3, 12)
    covariance = [np.einsum("ij,ij->j", events[:, 8 * lag :], events[:, : -8 * lag]).mean() for lag in lags]
    assert np.exp(np.polyfit(lags, np.log(covariance), 1)[0]) == pytest.approx(0.89, abs=0.02)


@pytest.fixture(scope="module")
def leaky_run():
    simulation = demfit.Simulation(noise="leakage")
    return simulation.circuit, simulation.sample(400_000).detectors


@pytest.mark.parametrize(("signatures", "ratio"), [("template", 1.75), ("correlated", 0.69)])
def test_t_prime_is_75_percent_too_high_without_the_c_class_and_31_too_low_with_it(leaky_run, signatures, ratio):
    """The paper's method does not recover T' under leakage: a long leak lies in both kinds of window, and is
    taken off twice.

    The ratios are those of `python -m benchmarks leakage`, good to 0.01. These shots give a standard
    error of 0.016, and the tolerance is three times both together.
    """
    circuit, shots = leaky_run
    estimate = demfit.fit(circuit, shots, method="formula", signatures=signatures)
    t_prime = demfit.classify(estimate).classes == "T'"
    true = truth.true_values(estimate, circuit)
    assert estimate.p_raw[t_prime].sum() / true[t_prime].sum() == pytest.approx(ratio, abs=0.06)


def test_hopeless_rejection_is_refused():
    with pytest.raises(demfit.InputError, match="reject=none"):
        demfit.Simulation(noise="leakage", rounds=150).sample(100)
