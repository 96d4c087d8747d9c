"""A quick, seeded part of `python -m benchmarks.fuzz`."""

import sys

import pytest

from benchmarks import fuzz


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_damaged_file_of_any_kind_is_read_or_refused():
    pytest.importorskip("qiskit_ibm_runtime", reason="it writes one of the files")
    _, names, outcomes = zip(*(line.split(" ", 2) for line in fuzz.outcomes(0, 300, minutes=10)))
    assert set(outcomes) == {"read", "refused"}
    assert len(outcomes) == 300 and len(set(names)) > 25
