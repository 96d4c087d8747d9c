"""The appendices on the formula: fig:method-numerical-verif, the three-node tables, and the drift example."""

import numpy as np
import stim

import demfit
from experiments.study import Study, Tables, rows_of

PARTS = ("all",)
_THREE_NODES = stim.DetectorErrorModel("error(0.03) D0 \n error(0.025) D0 D1 \n error(0.01) D0 D1 D2")
_SUBSETS = [(0,), (1,), (2,), (0, 1), (1, 2), (0, 2), (0, 1, 2)]


def _drift_example(study: Study, p: float, epsilon: float) -> dict[str, float]:
    """Two independent errors step together from p (1 - epsilon) to p (1 + epsilon), and so seem to be a pair."""
    halves = [
        stim.DetectorErrorModel(f"error({q}) D0 \n error({q}) D1") for q in (p * (1 - epsilon), p * (1 + epsilon))
    ]
    signatures = [(0, 1), (0,), (1,)]
    seed = study.seed(f"drift {p} {epsilon}")
    count = 200_000 if study.quick else 5_000_000
    shots = [half.compile_sampler(seed=seed + k).sample(count)[0] for k, half in enumerate(halves)]
    plain, corrected = (
        demfit.fit(halves[1], shots, method="formula", pool="none", signatures=signatures, drift_block=block)
        for block in (None, 50_000)
    )
    exact = demfit.fit_exact(halves[1], halves, signatures=signatures).p_raw[0]
    return {
        "p": p,
        "epsilon": epsilon,
        "exact": exact,
        "sampled": plain.p_raw[0],
        "stderr": plain.stderr[0],
        "corrected": corrected.p_raw[0],
    }


def run(study: Study, part: str) -> Tables:
    channels = demfit.random_channels(12, 83, seed=study.seed("channels"))
    estimate = demfit.fit(
        channels, channels.compile_sampler(seed=study.seed("shots")).sample(100_000)[0], method="formula"
    )
    recovered = {
        "weight": list(map(len, estimate.signatures)),
        "p_true": estimate.p_template,
        "p": estimate.p_raw,
        "stderr": estimate.stderr,
    }
    nodes = ["".join(str(node + 1) for node in subset) for subset in _SUBSETS]
    pairwise = demfit.fit_exact(_THREE_NODES, _THREE_NODES, signatures=_SUBSETS[:6])
    error = pairwise.p_raw - demfit.compare(pairwise, _THREE_NODES).p_true
    return {
        "channels": rows_of(recovered),
        "three_node_moments": rows_of({"nodes": nodes, "correlation": demfit.exact_moments(_THREE_NODES, _SUBSETS)}),
        "three_node_pairwise": rows_of({"nodes": nodes[:6], "p": pairwise.p_raw, "error": error}),
        "drift": [
            _drift_example(study, p, epsilon) for p in (0.001, 0.05) for epsilon in np.geomspace(0.125, 1, 4).tolist()
        ],
    }
