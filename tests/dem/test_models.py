import numpy as np
import pymatching
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.moments.lattice import Subsets
from tests import truth

part = st.lists(st.sampled_from([f"D{i}" for i in range(6)] + ["L0", "L1", "L70"]), min_size=1, max_size=4).map(
    " ".join
)
error = st.builds("error({}) {}".format, st.floats(1e-9, 0.9), st.lists(part, min_size=1, max_size=3).map(" ^ ".join))


@given(st.lists(error, min_size=1, max_size=8), st.integers(1, 3))
def test_parser_agrees_with_stim(errors, repeats):
    dem = truth.model(f"detector[a L](1, 2) D0; repeat {repeats} {{; {';'.join(errors)}; shift_detectors(1) 2; }}")
    table = Template.load(dem).table
    found = table.mechanisms.join(table.undetectable)
    keys = zip(sig.to_tuples(found.detectors), sig.to_tuples(found.observables))
    expected = {key: p for key, p in truth.mechanisms(dem).items() if key != ((), ())}
    assert dict(zip(keys, found.p)) == pytest.approx(expected, abs=1e-10)


@given(st.lists(st.frozensets(st.integers(0, 9), min_size=1, max_size=6), min_size=1, max_size=6, unique=True))
def test_subsets_are_complete_and_linked(sets):
    subsets = Subsets.of(sig.from_tuples(map(list, sets)))
    rows = sig.to_tuples(subsets.rows)
    everything = {tuple(d for d in range(10) if mask >> d & 1) for mask in range(1, 1024)}
    assert sorted(rows) == sorted(row for row in everything if any(set(row) <= s for s in sets))
    for row, smaller in zip(rows, subsets.smaller):
        for k in range(len(row) if len(row) > 1 else 0):
            assert rows[smaller[k]] == row[:k] + row[k + 1 :]


@pytest.mark.parametrize("rounds", [2, 3, 8])
@pytest.mark.parametrize("overrides", [{}, {"p2": 1e-4, "coherence_us": 5}])
def test_types_are_found_without_names_or_coordinates(rounds, overrides):
    circuit = demfit.Simulation(rounds=rounds, overrides=overrides).circuit
    lines = str(circuit.detector_error_model()).splitlines()
    types = Template.load(truth.model(";".join(line for line in lines if line.startswith("error")))).splitter.types
    is_x = [point[2] % 1 > 0 for point in circuit.get_detector_coordinates().values()]
    assert len(set(zip(types.tolist(), is_x))) == len(set(types)) == 2


def test_the_fitted_model_is_the_same_model_split_by_type(surface17):
    dem = demfit.fit_exact(surface17.circuit, surface17.circuit).to_dem()
    assert truth.mechanisms(dem) == pytest.approx(truth.mechanisms(surface17.circuit), abs=1e-10)
    where = dem.get_detector_coordinates()
    assert where == surface17.circuit.get_detector_coordinates()
    for line in dem:
        for group in line.target_groups() if line.type == "error" else ():
            times = [where[target.val][2] % 1 for target in group if target.is_relative_detector_id()]
            assert len(times) in (1, 2) and len(set(times)) == 1
    for correlated in (False, True):
        assert pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated).num_fault_ids == 1


def test_a_colour_code_that_stim_cannot_split_keeps_its_hyperedges():
    circuit = truth.generated("color_code:memory_xyz", 7, 4)
    dem = demfit.fit_exact(circuit, circuit).to_dem()
    assert truth.mechanisms(dem) == pytest.approx(truth.mechanisms(circuit), abs=1e-10)
    with pytest.raises(demfit.InputError, match=r"'matching'.*hyperedges"):
        demfit.Decoder(dem, "matching")


@pytest.mark.parametrize("name", ["willow_d3_X_r13", "willow_d7_Z_r13", "sycamore_repetition_d25_r50"])
def test_hardware_circuits_pool(hardware, name):
    template = Template.load(hardware / "circuits" / f"{name}.stim")
    shots = template.circuit.compile_detector_sampler(seed=0).sample(20_000)
    estimate = demfit.fit(template, shots, method="formula")
    assert len(np.unique(estimate.p_raw)) < len(estimate.p_raw) / 2
