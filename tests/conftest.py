import itertools
import os
from pathlib import Path

import pytest
from hypothesis import settings

import demfit
from demfit.cli import run as run_command
from demfit.lab.calibration import resampling
from demfit.lab.decoding.outside import is_installed
from demfit.sweeps import recovery_sampler, samplers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Parallel workers and the tests' subprocesses inherit this. They fill the cores already, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def seeded_sweeps(monkeypatch):
    """Sweeps draw fresh entropy. In this process they count instead, so that a test has the same shots each time."""
    count = itertools.count()
    for module in (samplers, recovery_sampler):
        monkeypatch.setattr(module, "fresh_seed", lambda: [next(count)])


@pytest.fixture(autouse=True, scope="session")
def few_replicas():
    """Each replica repeats a calibration's whole search for causes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "FEWEST_REPLICAS", 2)
        patch.setattr(resampling, "MOST_REPLICAS", 2)
        yield


@pytest.fixture(scope="session")
def hardware():
    folder = os.environ.get("DEMFIT_DATA")
    if not folder or not Path(folder, "sycamore").is_dir():
        pytest.skip("set DEMFIT_DATA to a folder with Google's data in sycamore/ and circuits/")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its exit code, and returns all that it printed."""

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            run_command([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert stop.value.code == code, printed
        return printed

    return run


@pytest.fixture(scope="session")
def surface17():
    return demfit.Simulation()


@pytest.fixture(scope="session")
def outside_decoders():
    for package in ("tesseract_decoder", "chromobius", "ldpc"):
        if not is_installed(package):
            pytest.skip("install the extra `decoders`")
