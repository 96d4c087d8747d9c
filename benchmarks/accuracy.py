"""The regularized fit beside the formula, and discovery beside the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

import demfit
from benchmarks.measure import SURFACE, Row, stim_code


def _rms(template: Any, truth: stim.Circuit, shots: Any, **options: Any) -> float:
    """Over the truth's signatures. The formula's own value counts for it, unclipped."""
    estimate = demfit.fit(template, shots, bit_packed=True, **options)
    p_true = demfit.compare(estimate, truth).p_true
    p = estimate.p_raw if estimate.method == "formula" else estimate.p
    return float(np.sqrt(np.nanmean((p - p_true)[p_true > 0] ** 2)))


def _ratio(name: str, count: int, seeds: int, target: str, top: dict[str, Any], bottom: dict[str, Any]) -> Row:
    """The RMS error of a fit with the options `top`, over that with `bottom`, on the same shots."""
    uniform = demfit.Simulation().circuit
    ratios = []
    for seed in range(seeds):
        truth = demfit.Simulation(noise="heterogeneous", seed=seed).circuit
        shots = truth.compile_detector_sampler(seed=seed).sample(count, bit_packed=True)
        ours, theirs = (
            _rms(truth=truth, shots=shots, **({"template": uniform} | options)) for options in (top, bottom)
        )
        ratios.append(ours / theirs)
    return Row(
        f"RMS error, {count:,} shots: {name}",
        float(np.mean(ratios)),
        target,
        f"{min(ratios):.2f} to {max(ratios):.2f} over {seeds} seeds",
    )


def _discovery() -> Iterator[Row]:
    """Plants 12 signatures of weight 2 to 6 in a million shots, and looks for them."""
    simulation = demfit.Simulation()
    model = demfit.fit_exact(simulation.circuit, simulation.circuit)
    known = set(model.signatures)
    likely = {signature for signature, p in zip(model.signatures, model.p_raw) if p > 0.001}
    found = []
    false = []
    recall = []
    for seed in range(10):
        shots = simulation.sample(1_000_000, seed=seed).detectors
        planted: set[tuple[int, ...]] = set()
        random = np.random.default_rng(seed)
        recall.append(len(likely & set(demfit.fit(None, shots, signatures="discover").signatures)) / len(likely))
        while len(planted) < 12:
            weight = 2 + len(planted) % 5
            signature = tuple(sorted(random.choice(shots.shape[1], weight, replace=False).tolist()))
            if signature not in known:
                planted.add(signature)
        for signature in sorted(planted):
            shots[np.ix_(np.flatnonzero(random.random(len(shots)) < 0.003), np.array(signature))] ^= True
        new = set(demfit.fit(simulation.circuit, shots, signatures="discover").signatures) - known
        found.append(len(new & planted))
        false.append(len(new - planted))
    yield Row("discovery: planted signatures found", min(found) / 12, ">= 1", "the worst of 10 seeds")
    yield Row("discovery: false signatures", max(false), "<= 1", f"the worst of 10 seeds; {sum(false)} in all")
    yield Row("discovery without a template: signatures found", min(recall), ">= 0.95", "the worst of 10 seeds")


def _pulls() -> Iterator[Row]:
    circuits = {"surface17": demfit.Simulation().circuit, "surface code": stim_code(SURFACE, 5, 10)}
    for name, code, distance in (
        ("repetition code", "repetition_code:memory", 15),
        ("colour code", "color_code:memory_xyz", 5),
    ):
        circuits[name] = stim_code(code, distance, 10)
    for name, circuit in circuits.items():
        shots = [circuit.compile_detector_sampler(seed=seed).sample(200_000, bit_packed=True) for seed in range(10)]
        for pool in ("none", "cycles"):
            fits = (demfit.fit(circuit, part, bit_packed=True, method="formula", pool=pool) for part in shots)
            pulls = np.concatenate([demfit.compare(estimate, circuit).pulls for estimate in fits])
            yield Row(
                f"spread of pulls: {name}, pool {pool}", float(pulls.std()), "", f"mean {pulls.mean():+.2f}, 10 seeds"
            )


def run() -> Iterator[Row]:
    yield from _pulls()
    formula = {"method": "formula"}
    uniform = demfit.Simulation().circuit
    yield _ratio("regularized / formula", 10_000, 10, "<= 0.5", {}, formula)
    yield _ratio("regularized / formula", 10_000_000, 3, "<= 1", {}, formula)
    for name, template in (
        ("three times too low", demfit.Simulation(overrides={"scale": 1 / 3}).circuit),
        ("without noise", uniform.without_noise()),
        ("an error model, not a circuit", uniform.detector_error_model()),
    ):
        yield _ratio(
            f"regularized / formula, template {name}",
            10_000,
            10,
            "",
            {"template": template},
            formula | {"template": template},
        )
    with_c = {"signatures": "correlated"}
    yield _ratio("with / without C, regularized", 200_000, 5, "<= 1.1", with_c, {})
    yield _ratio("with / without C, formula", 200_000, 5, "", with_c | formula, formula)
    yield from _discovery()
