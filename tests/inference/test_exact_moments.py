"""The exact moments of circuits whose errors exclude each other, against a sum over all that can happen."""

from itertools import combinations, product

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import demfit

# Two Bell pairs, so that X and Z on the qubits 0 and 1 each flip a detector: 0 and 1 for X, 2 and 3 for Z.
PREPARE = "R 0 1 2 3\nH 0 1\nCX 0 2 1 3\n"
READ = "\nCX 0 2 1 3\nH 0 1\nM 2 3 0 1\n" + "".join(f"DETECTOR rec[{k}]\n" for k in range(-4, 0))
PAIRS = ["".join(pair) for pair in product("IXYZ", repeat=2)][1:]


def flips(paulis, herald=False):
    return np.array([*(p in "XY" for p in paulis), *(p in "ZY" for p in paulis), herald])


def channels(p):
    """Each as (its text, its errors as (flips, probability)). `p` has 15 probabilities."""
    chain = [p[0], (1 - p[0]) * p[1], (1 - p[0]) * (1 - p[1]) * p[2]]
    return [
        (f"PAULI_CHANNEL_2({', '.join(map(str, p))}) 0 1", list(zip(map(flips, PAIRS), p))),
        (f"PAULI_CHANNEL_1({p[0]}, {p[1]}, {p[2]}) 1", list(zip(map(flips, ("IX", "IY", "IZ")), p))),
        (
            f"E({p[0]}) X0\nELSE_CORRELATED_ERROR({p[1]}) Z0 Y1\nELSE_CORRELATED_ERROR({p[2]}) X0",
            list(zip(map(flips, ("XI", "ZY", "XI")), chain)),
        ),
        (f"DEPOLARIZE1({3 * p[3]}) 0", [(flips(word), p[3]) for word in ("XI", "YI", "ZI")]),
    ]


def heralded(p, erase):
    words = [flips(pauli + "I", True) for pauli in "IXYZ"]
    if erase:
        return f"HERALDED_ERASE({4 * p[0]}) 0", [(word, p[0]) for word in words]
    return f"HERALDED_PAULI_CHANNEL_1({', '.join(map(str, p[:4]))}) 0", list(zip(words, p))


@given(st.lists(st.sampled_from([0.0, 0.001, 0.02, 0.06]), min_size=15, max_size=15), st.booleans(), st.booleans())
def test_the_moments_are_the_sum_over_all_errors(p, erase, sees_phases):
    noise = [*channels(p), heralded(p, erase)]
    circuit = stim.Circuit(PREPARE + "\n".join(text for text, _ in noise) + READ + "DETECTOR rec[-5]")
    seen = [0, 1, 2, 3, 4] if sees_phases else [0, 1, 4]
    if not sees_phases:  # Different errors then have equal signatures.
        circuit = stim.Circuit(
            str(circuit).replace("DETECTOR rec[-2]", "DETECTOR").replace("DETECTOR rec[-1]", "DETECTOR")
        )
    subsets = [subset for size in range(1, 6) for subset in combinations(seen, size)]
    expected = [
        np.prod([1 - 2 * sum(q for bits, q in errors if bits[list(subset)].sum() % 2) for _, errors in noise])
        for subset in subsets
    ]
    assert demfit.exact_moments(circuit, subsets) == pytest.approx(expected, abs=1e-9)


def test_a_circuit_without_noise_has_the_moments_1():
    assert demfit.exact_moments(stim.Circuit(PREPARE + READ), [[0], [1, 2]]).tolist() == [1, 1]
