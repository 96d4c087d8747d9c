"""Each comparison is Pearson's test on the whole distribution. It fails by chance once in a million."""

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import demfit
from tests.physics.density_matrix import Run

pytest.importorskip("symft")
SHOTS = 60_000
INVERSES = {"H": "H", "S": "S_DAG", "X": "X", "CX": "CX", "CZ": "CZ"}


def agrees(sample, table):
    bits = np.hstack([sample.detectors, sample.observables])
    counts = np.bincount(bits @ (1 << np.arange(bits.shape[1])), minlength=len(table))
    due = table * len(bits)
    often = due > 20
    counts, due = np.append(counts[often], counts[~often].sum()), np.append(due[often], due[~often].sum())
    return stats.chi2.sf(np.sum((counts - due) ** 2 / np.maximum(due, 3)), len(due)) > 1e-6


def twirled(simulation):
    return demfit.Simulation(simulation.circuit.without_tags(), noise=[])


def add_noise(channel, run, random):
    """Applies one random instance of a channel, and returns its line."""
    first, second = random.choice(run.qubits, 2, replace=False)
    size = round(random.uniform(0.1, 0.4) * random.choice([-1, 1]), 3)
    a, b = random.choice(list("XYZ"), 2)
    dagger = random.choice(["", "_DAG"])
    sign = -1 if dagger else 1
    if channel == "rotation":
        run.rotate(np.pi * size, f"{a}{first}")
        return f"I[R_{a}(theta={size}*pi)] {first}"
    if channel == "product":
        inverted = random.choice(["", "!"])
        run.rotate(np.pi * size * sign * (-1 if inverted else 1), f"{a}{first}{b}{second}")
        return f"SPP{dagger}[R_PAULI(theta={size}*pi)] {inverted}{a}{first}*{b}{second}"
    if channel == "T":
        run.channel(run.on({first: np.diag([1, np.exp(sign * 0.25j * np.pi)])}))
        return f"S{dagger}[T] {first}"
    if channel == "U3":
        c, s, phi, lam = np.cos(np.pi * size / 2), np.sin(np.pi * size / 2), np.exp(0.2j * np.pi), np.exp(-0.3j * np.pi)
        run.channel(run.on({first: np.array([[c, -lam * s], [phi * s, phi * lam * c]])}))
        return f"I[U3(theta={size}*pi, phi=0.2*pi, lambda=-0.3*pi)] {first}"
    if channel == "damping":
        run.damp(abs(size), first)
        return f"I_ERROR[AMPLITUDE_DAMPING(gamma={abs(size)})] {first}"
    run.flip(a, abs(size) / 4, first)
    return f"{a}_ERROR({abs(size) / 4}) {first}"


def random_circuit(channels, qubits, seed):
    """Random gates and then their inverses, so that each qubit ends in 0. Noise follows every gate."""
    random = np.random.default_rng(seed)
    names = ["H", "X", *random.choice(list(INVERSES), 2 * qubits)]
    gates = [(name, random.choice(qubits, 1 + name.startswith("C"), replace=False)) for name in names]
    run, lines = Run(qubits), []
    for name, targets in gates + [(INVERSES[name], targets) for name, targets in reversed(gates)]:
        run.gate(name, *targets)
        lines += [f"{name} {' '.join(map(str, targets))}", add_noise(random.choice(channels), run, random)]
    lines += [f"M {qubit}\nDETECTOR rec[-1]" for qubit in range(qubits)]
    order = [int(f"{state:0{qubits}b}"[::-1], 2) for state in range(2**qubits)]
    return demfit.Simulation(stim.Circuit("\n".join(lines)), noise=[]), run.branches[()].diagonal().real[order]


CHANNELS = ["rotation", "product", "T", "U3", "damping"]


@pytest.mark.parametrize("channel", CHANNELS)
@settings(max_examples=5)
@given(qubits=st.integers(2, 7), seed=st.integers(0, 10**6))
def test_random_circuits_with_each_tag(channel, qubits, seed):
    simulation, table = random_circuit([channel, channel, "pauli"], qubits, seed)
    assert agrees(simulation.sample(SHOTS), table)


@pytest.mark.parametrize("channels", [*([channel] for channel in CHANNELS), CHANNELS], ids="+".join)
def test_the_twirl_fails_where_the_real_noise_passes(channels):
    cases = [random_circuit(channels, 3, seed) for seed in range(3)]
    assert all(agrees(simulation.sample(SHOTS), table) for simulation, table in cases)
    assert sum(agrees(twirled(simulation).sample(SHOTS), table) for simulation, table in cases) <= 1


# Two data qubits, in 1 and 0, whose parity is read three times without reset. Layers last as on the paper's device.
ROUND = [("H", 2), ("CZ", 0, 2), ("CZ", 1, 2), ("H", 2), ("M", 2)]
LAYERS = [("X", 0), *ROUND * 3]
MICROSECONDS = {"X": 0.04, "H": 0.04, "CZ": 0.098, "M": 0.4}
GROUPS = [[0], [1], [0, 2], [1, 2, 3, 4], [3]]
WITHOUT_NOISE = 0b10001
CIRCUIT = stim.Circuit(
    "R 0 1 2\n"
    + "".join(f"{name} {' '.join(map(str, qubits))}\nTICK\n" for name, *qubits in LAYERS)
    + "M 0 1\n"
    + "".join(f"DETECTOR {' '.join(f'rec[{k - 5}]' for k in group)}\n" for group in GROUPS[:-1])
    + "OBSERVABLE_INCLUDE(0) rec[-2]"
)


def exact(keys):
    run = Run(3)
    wrong = keys.get("misread_0", 0), keys.get("misread_1", 0)
    for name, *qubits in LAYERS:
        t = MICROSECONDS[name]
        run.measure(2, wrong) if name == "M" else run.gate(name, *qubits)
        if name == "H" and "rotations.H.all.X" in keys:
            vector = keys["rotations.H.all.X"] * np.array([[0, 1], [1, 0]]) + keys["rotations.H.all.Z"] * np.diag(
                [1, -1]
            )
            angle = np.hypot(keys["rotations.H.all.X"], keys["rotations.H.all.Z"])
            run.channel(run.on({2: np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * vector / angle}))
        if qubits == [0, 2]:
            run.rotate(keys.get("rotations.CZ.q2-q0.ZX", 0), "Z2X0")
            run.rotate(keys.get("rotations.CZ.q2-q0.IX", 0), "X0")
        for qubit in range(3):
            if keys.get("relaxation") == "all" and (qubit not in qubits or name == "M"):
                run.wait(t, keys["t1_us.q0"] if qubit == 0 else keys["coherence_us"], keys["coherence_us"], qubit)
            elif keys.get("relaxation") == "after_readout" and qubit == 2 and name == "M":
                run.damp(1 - np.exp(-t / keys["t1_us.q2"]), 2)
        run.rotate(np.pi * keys.get("residual_zz_khz.q0-q2", 0) * t / 1000 + keys.get("residual_zz.q0-q2", 0), "Z0Z2")
    run.measure(0, wrong)
    run.measure(1, wrong)
    return run.parities(GROUPS)[np.arange(32) ^ WITHOUT_NOISE]


KEYS = {
    "misreads": {"misread_0": 0.02, "misread_1": 0.2},
    "decay": {"relaxation": "after_readout", "t1_us.q2": 2.0, "t2_us.q2": 3.0},
    "relaxation": {"relaxation": "all", "coherence_us": 3.0, "t1_us.q0": 5.0},
    "axis": {"rotations.H.all.X": 0.5, "rotations.H.all.Z": -0.4},
    "pair": {"rotations.CZ.q2-q0.ZX": 0.6, "rotations.CZ.q2-q0.IX": 0.4},
    "zz": {"residual_zz_khz.q0-q2": 600.0, "residual_zz.q0-q2": 0.1},
}


@pytest.mark.filterwarnings("ignore:The noise setting t2_us")
@pytest.mark.parametrize("parts", [*KEYS, "misreads+decay", "misreads+relaxation+axis+pair+zz"])
def test_each_key_of_a_noise_file(parts):
    keys = {key: value for part in parts.split("+") for key, value in KEYS[part].items()}
    simulation = demfit.Simulation(CIRCUIT, noise=[], overrides=keys)
    assert agrees(simulation.sample(SHOTS), exact(keys))
    assert not agrees(twirled(simulation).sample(SHOTS), exact(keys))
