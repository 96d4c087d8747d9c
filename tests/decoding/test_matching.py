import numpy as np
import pymatching
import pytest

import demfit
from tests import truth


@pytest.mark.parametrize("name", ["matching", "correlated"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_likelier_observable_wins(name, order):
    dem = truth.model(";".join(["error(0.001) D0 D1 L0", "error(0.1) D0 D1"][::order]))
    assert demfit.Decoder(dem, name).decode([[True, True]]).tolist() == [[False]]
    assert pymatching.Matching(demfit.fit_exact(dem, dem).to_dem()).decode([1, 1]).tolist() == [0]


def test_agrees_with_pymatching_on_our_split(surface17):
    """Ties and rounding of weights may turn 0.5% of shots, and errors of three edges 2%."""
    dem = demfit.fit_exact(surface17.circuit, surface17.circuit).to_dem()
    shots = surface17.sample(5000).detectors
    peer = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
    assert np.mean(demfit.Decoder(dem, "matching").decode(shots) != peer.decode_batch(shots)) < 0.005
    assert (
        np.mean(demfit.Decoder(dem, gamma=1).decode(shots) != peer.decode_batch(shots, enable_correlations=True)) < 0.02
    )


def test_no_shots(surface17):
    assert demfit.Decoder(surface17.circuit).decode(np.zeros((0, 124), bool)).shape == (0, 1)


@pytest.mark.parametrize("name", ["matching", "correlated", "paper", "best"])
def test_a_detector_that_no_error_flips_is_named_and_ignored(name):
    with pytest.warns(demfit.DemfitWarning, match="D1"):
        assert demfit.Decoder(truth.model("error(0.1) D0 L0; detector D1"), name).decode([[True, True]]).all()
