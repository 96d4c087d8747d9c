import pytest

from demfit.lab.calibration import forecast


@pytest.fixture(autouse=True, scope="module")
def short_forecast():
    """Simulating the device takes much of a small calibration's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forecast, "_MOST_SHOTS", 16_000)
        patch.setattr(forecast, "TRAINING_SHOTS", 8192)
        yield
