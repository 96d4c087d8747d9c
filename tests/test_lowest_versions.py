"""The lower bounds in pyproject.toml, installed and run. It takes minutes and needs a package index."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDED_TO_RUN = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["slurm"]

# Between them: every command, a page, a sweep with its plots, and submitit's local executor.
TESTS = [
    "tests/cli",
    "tests/release",
    "tests/support",
    "tests/sweeps/test_metadata.py",
    "tests/sweeps/test_sweeps.py::test_a_job_array_through_submitits_local_executor",
]

# The package's exports are loaded on first use, as lazy_loader does it.
LAZY_EXPORTS = """
import demfit, lazy_loader
assert all(getattr(demfit, name) is not None for name in demfit.__all__)
assert callable(lazy_loader.attach_stub)
"""


def test_every_dependency_has_a_lower_bound():
    assert [requirement for requirement in NEEDED_TO_RUN if ">=" not in requirement] == []


@pytest.mark.skipif(not os.environ.get("DEMFIT_TEST_LOWEST"), reason="set DEMFIT_TEST_LOWEST=1 to install and run them")
def test_the_lowest_versions_work(tmp_path):
    for_tests = [name for name in PROJECT["optional-dependencies"]["test"] if not name.startswith("qiskit")]
    requirements = NEEDED_TO_RUN + for_tests
    pins = [requirement.replace(">=", "==") for requirement in requirements]
    python = tmp_path / "venv/bin/python"
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "kernels")  # Another numba would evict the checkout's cache.

    def run(*command):
        subprocess.run(command, cwd=ROOT, env=environment, check=True)

    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ROOT, *pins)
    run(python, "-c", LAZY_EXPORTS)
    run(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'tests'}", *TESTS)
