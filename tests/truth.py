"""Slow, plain references that share no code with the package."""

import csv
import math
from itertools import combinations

import numpy as np
import stim


def generated(code, distance, rounds, p=0.003):
    return stim.Circuit.generated(
        code,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p,
    )


def model(text):
    return stim.DetectorErrorModel(text.replace(";", "\n"))


def model_of(probabilities):
    return model(";".join(f"error({p}) " + " ".join(f"D{d}" for d in s) for s, p in probabilities.items()))


def mechanisms(source):
    """{(detectors, observables): p}, from stim's own instruction objects."""
    dem = source.detector_error_model(approximate_disjoint_errors=True) if isinstance(source, stim.Circuit) else source
    merged = {}
    for error in dem.flattened():
        if error.type == "error":
            detectors, observables = set(), set()
            for target in error.targets_copy():
                if not target.is_separator():
                    (detectors if target.is_relative_detector_id() else observables).symmetric_difference_update(
                        {target.val}
                    )
            key = tuple(sorted(detectors)), tuple(sorted(observables))
            p, q = error.args_copy()[0], merged.get(key, 0)
            merged[key] = p + q - 2 * p * q
    return merged


def signatures(source):
    merged = {}
    for (detectors, _), p in mechanisms(source).items():
        q = merged.get(detectors, 0)
        merged[detectors] = p + q - 2 * p * q
    merged.pop((), None)
    return merged


def true_values(estimate, source):
    truth = signatures(source)
    return np.array([truth.get(signature, 0) for signature in estimate.signatures])


def paper_formula(wanted, shots):
    """eq:corr-to-perr-general, as printed."""
    signs, p = 1 - 2 * shots.astype(float), {}
    for signature in sorted(wanted, key=len, reverse=True):
        n = len(signature)
        numerator = math.prod(
            signs[:, subset].prod(axis=1).mean() ** ((-1) ** (m - 1) * 2.0 ** -(n - 1))
            for m in range(1, n + 1)
            for subset in combinations(signature, m)
        )
        denominator = math.prod(1 - 2 * q for other, q in p.items() if set(other) > set(signature))
        p[signature] = 0.5 - 0.5 * numerator / denominator
    return p


def read_csv(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))
