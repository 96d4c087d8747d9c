import json

import numpy as np
import pymatching
import pytest

import demfit
from tests import truth


def plant(shots, signatures, p, random):
    for signature in signatures:
        shots[np.ix_(np.flatnonzero(random.random(len(shots)) < p), signature)] ^= True
    return shots


@pytest.fixture(scope="module")
def million(surface17):
    return surface17.sample(1_000_000, seed=21).detectors


def test_planted_signatures_are_found_and_marked(surface17, million):
    random = np.random.default_rng(21)
    planted = {tuple(sorted(random.choice(124, 2 + k % 5, replace=False).tolist())) for k in range(12)}
    estimate = demfit.fit(
        surface17.circuit, iter([plant(million.copy(), sorted(planted), 0.003, random)]), signatures="discover"
    )
    new = set(estimate.signatures) - set(truth.signatures(surface17.circuit))
    assert planted <= new and len(new - planted) <= 1
    for index in map(estimate.index, planted):
        assert estimate.status[index] == "new"
        assert abs(estimate.p_raw[index] - 0.003) < 4.5 * estimate.stderr[index]
    pymatching.Matching.from_detector_error_model(estimate.to_dem(), enable_correlations=True)


def test_without_a_template(surface17, million):
    found = set(demfit.fit(None, million, signatures="discover").signatures)
    real = set(truth.signatures(surface17.circuit))
    assert len(found & real) > 0.95 * len(real)
    assert len(found - real) < 0.025 * len(found)  # The rate is set to 1%, and its standard error is 0.25%.


def test_a_new_signature_enters_as_known_edges_and_helps():
    """Crosstalk flips two data qubits at once. With one more error, that misleads a decoder that lacks it."""
    chain = "error(0.02) D0 L0; error(0.02) D0 D1; error(0.02) D1 D2; error(0.02) D2 D3; error(0.02) D3"
    shots, flips, _ = truth.model(f"{chain}; error(0.05) D0 D1 ^ D2 D3").compile_sampler(seed=0).sample(200_000)
    plain, found = (demfit.fit(truth.model(chain), shots[::2], signatures=s).to_dem() for s in ("template", "discover"))
    assert truth.mechanisms(found)[(0, 1, 2, 3), ()] == pytest.approx(0.05, abs=0.004)  # Five standard errors.
    ours, baseline = (demfit.Decoder(model, "best").decode(shots[1::2]) for model in (found, plain))
    assert demfit.paired_score(ours, baseline, flips[1::2]).fidelity_gain.low > 0


def test_the_command_needs_no_template(cli, tmp_path):
    shots = truth.model("error(0.05) D0 D2 D3; error(0.1) D1").compile_sampler(seed=0).sample(20_000)[0]
    np.savetxt(tmp_path / "shots.01", shots, fmt="%d", delimiter="")
    cli("fit", "--dets", tmp_path / "shots.01", "--signatures", "discover", "--out", tmp_path)
    assert {row["detectors"] for row in truth.read_csv(tmp_path / "signatures.csv")} == {"0 2 3", "1"}
    assert "weights up to 8" in json.loads((tmp_path / "summary.json").read_text())["notes"][0]
