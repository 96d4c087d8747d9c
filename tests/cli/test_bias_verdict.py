"""Under drift the formula is biased by an amount that follows from stim's error models alone."""

import json
import math
import re
from itertools import combinations

import numpy as np
import pytest

import demfit
from tests import truth

AMPLITUDE = 0.9


def formula_on_a_mixture(wanted, models):
    """The paper's formula for infinitely many shots, of which each model gives an equal share."""

    def moment(subset):
        return np.mean(
            [math.prod(1 - 2 * p for s, p in model.items() if len(subset.intersection(s)) % 2) for model in models]
        )

    p = {}
    for signature in sorted(wanted, key=len, reverse=True):
        n = len(signature)
        subsets = [set(subset) for m in range(1, n + 1) for subset in combinations(signature, m)]
        product = math.prod(moment(subset) ** ((-1) ** (len(subset) - 1) / 2 ** (n - 1)) for subset in subsets)
        supersets = math.prod(1 - 2 * q for other, q in p.items() if set(other) > set(signature))
        p[signature] = (1 - product / supersets) / 2
    return np.array([p[signature] for signature in wanted])


def test_the_verdict_gives_the_bias_of_a_step_in_all_rates(cli, tmp_path):
    """The tolerances are four standard errors, and half a unit of a printed figure."""
    options = ["--rounds", 4, "--noise", "drift", "--set", f"drift_amplitude={AMPLITUDE}", "--no-report", "--strict"]
    printed = cli("validate", *options, "--out", tmp_path)
    assert printed.startswith("BIAS: No independent error model is the truth under drift.")
    classes = json.loads((tmp_path / "summary.json").read_text())["validation"]["classes"]

    nominal = demfit.Simulation(rounds=4).circuit
    halves = [demfit.Simulation(rounds=4, overrides={"scale": 1 + step}).circuit for step in (-AMPLITUDE, AMPLITUDE)]
    listed = demfit.fit_exact(nominal, nominal)  # Only for the signatures and their classes.
    labels = demfit.classify(listed).classes
    true = truth.true_values(listed, nominal)
    expected = formula_on_a_mixture(listed.signatures, [truth.signatures(half) for half in halves])
    for name, total in classes.items():
        assert total["true"] == pytest.approx(true[labels == name].sum())
        assert total["recovered"] == pytest.approx(expected[labels == name].sum(), abs=4 * total["stderr"])

    [line] = [line for line in printed.splitlines() if line.startswith("Bias by class")]
    shown = {name: int(percent) / 100 for name, percent in re.findall(r"(\S+) ([+-]\d+)%", line)}
    assert len(shown) >= 2
    assert list(shown.values()) == sorted(shown.values(), key=abs, reverse=True)
    for name, bias in shown.items():
        total = classes[name]
        tolerance = 4 * total["stderr"] / total["true"] + 0.005
        assert bias == pytest.approx(expected[labels == name].sum() / total["true"] - 1, abs=tolerance)
