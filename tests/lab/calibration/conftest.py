import pytest

from demfit.lab.calibration import forecast, resampling


@pytest.fixture(autouse=True, scope="module")
def short_forecast():
    """Simulating the device and resampling take most of a small calibration's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forecast, "_MOST_SHOTS", 16_000)
        patch.setattr(forecast, "TRAINING_SHOTS", 8192)
        patch.setattr(resampling, "FEWEST_REPLICAS", 2)
        patch.setattr(resampling, "MOST_REPLICAS", 2)
        yield
