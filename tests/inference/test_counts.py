import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import demfit
from tests import truth

SIMULATION = demfit.Simulation(rounds=5)
SHOTS = SIMULATION.sample(6000).detectors
STORED = Path(__file__).parents[1] / "stored"


def assert_same(first, second):
    for name in ("p_raw", "stderr", "p"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def counted(shots, circuit=SIMULATION.circuit, **options):
    counts = demfit.Counts(circuit, **options)
    counts.add(shots)
    return counts


@given(st.lists(st.integers(0, len(SHOTS)), max_size=4).map(sorted), st.booleans())
def test_any_division_gives_the_estimate_of_one_pass(cuts, merge):
    total = demfit.Counts(SIMULATION.circuit)
    for part in np.split(SHOTS, cuts):
        total.merge(counted([part])) if merge else total.add([part])
    assert_same(total.fit(method="formula"), demfit.fit(SIMULATION.circuit, SHOTS, method="formula"))


@pytest.mark.parametrize("signatures", ["template", "pairs", "correlated", [(0, 5), (3,)]])
@pytest.mark.parametrize(
    "template", [SIMULATION.circuit, SIMULATION.circuit.without_noise(), SIMULATION.circuit.detector_error_model()]
)
def test_saving_and_loading(tmp_path, template, signatures):
    counted(SHOTS, template, signatures=signatures).save(tmp_path / "a.counts")
    loaded, direct = demfit.Counts.load(tmp_path / "a.counts").fit(), demfit.fit(template, SHOTS, signatures=signatures)
    assert_same(loaded, direct)
    assert loaded.notes == direct.notes


def test_bad_shots_leave_the_counts_as_they_were():
    counts = counted(SHOTS)
    with pytest.raises(demfit.InputError):
        counts.add([SHOTS, SHOTS[:, 1:]])
    assert_same(counts.fit(), demfit.fit(SIMULATION.circuit, SHOTS))


@pytest.mark.parametrize("other", [{"basis": "X"}, {"noise": "heterogeneous"}])
def test_counts_from_another_template_are_refused(tmp_path, other):
    circuit = demfit.Simulation(rounds=5, **other).circuit
    with pytest.raises(demfit.InputError, match="another template"):
        counted(SHOTS).merge(counted(SHOTS, circuit))
    counted(SHOTS).save(tmp_path / "a.counts")
    with pytest.raises(demfit.InputError, match=r"a\.counts.*another template"):
        demfit.Counts.load(tmp_path / "a.counts", circuit)
    with pytest.raises(demfit.InputError, match="other signatures"):
        counted(SHOTS).merge(counted(SHOTS, signatures="pairs"))


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-40], lambda b: b"", lambda b: b[:900] + bytes(50) + b[950:], lambda b: pickle.dumps({})]
)
def test_a_damaged_file_is_named(tmp_path, damage):
    counted(SHOTS).save(path := tmp_path / "a.counts")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(demfit.InputError, match=r"a\.counts"):
        demfit.Counts.load(path)


def test_the_commands(cli, tmp_path):
    SIMULATION.circuit.to_file(circuit := tmp_path / "c.stim")
    for name, part in (("a", SHOTS[:1001]), ("b", SHOTS[1001:])):
        np.save(tmp_path / f"{name}.npy", part)
        cli("count", "--circuit", circuit, "--dets", tmp_path / f"{name}.npy", "--out", tmp_path / f"{name}.counts")
    cli("count", "--counts", tmp_path / "a.counts", tmp_path / "b.counts", "--out", tmp_path / "all.counts")
    cli("fit", "--counts", tmp_path / "all.counts", "--out", tmp_path / "later")
    cli(
        "fit",
        "--circuit",
        circuit,
        "--dets",
        tmp_path / "a.npy",
        tmp_path / "b.npy",
        "--no-report",
        "--out",
        tmp_path / "now",
    )
    assert (tmp_path / "later/signatures.csv").read_text() == (tmp_path / "now/signatures.csv").read_text()
    assert json.loads((tmp_path / "later/summary.json").read_text())["shots"] == len(SHOTS)


def test_a_file_of_format_version_1_still_opens():
    shots = demfit.read_shots(STORED / "v1.shots.b8", 12)
    estimate = demfit.Counts.load(STORED / "v1.counts").fit(method="formula", pool="none")
    expected = truth.paper_formula(estimate.signatures, shots)
    np.testing.assert_allclose(estimate.p_raw, [expected[s] for s in estimate.signatures], atol=1e-12)
