"""How a circuit is written down changes no result."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

import demfit
from demfit.circuits.operations import circuit_text, operations
from demfit.circuits.template import read_stim_file
from tests import truth

NOISY = truth.generated("surface_code:rotated_memory_x", 3, 4, 0.004)
WITHOUT_TICKS = stim.Circuit(
    "\n".join(
        line for line in str(truth.generated("repetition_code:memory", 3, 5, 0.01)).split("\n") if "TICK" not in line
    )
)
CIRCUITS = [NOISY, NOISY.without_noise(), WITHOUT_TICKS, WITHOUT_TICKS.without_noise()]
TAGS = ["", "", "200", "1e6", "ro(a)", "a\\Cb", "REPEAT 9 {", "}", "error(0.1) D0", "X_ERROR", "# x", "é", "0"]
NO_OPS = ["", "I_ERROR[LEAKAGE] 1", "II_ERROR(0.1) 1 2", "X_ERROR(0) 1", "DEPOLARIZE2[x](0) 1 2", "H", "# error(1) D0"]
NO_OPS += ["SHIFT_COORDS(0, 0)"]


def decorated(circuit, random):
    """The circuit with tags, comments and no-ops, and with its gate layers cut in two."""
    lines = []
    for text in str(circuit).split("\n"):
        text = text.strip()
        name = text.split("(")[0].split()[0]
        rest = text[len(name) :]
        words = rest.split()
        parts = [rest]
        if name in ("H", "CX", "R", "MR", "M", "MX") and "(" not in rest and len(words) >= 4:
            parts = [" " + " ".join(words[:2]), " " + " ".join(words[2:])]
        for part in parts:
            tag = "" if name in ("}", "QUBIT_COORDS") else random.choice(TAGS)
            lines.append(f"{name}{f'[{tag}]' if tag else ''}{part}  # {random.choice(TAGS)} D0")
            lines.append(random.choice(NO_OPS))
            if name in ("H", "CX"):
                lines.append(random.choice(["", "I 1", "I[echo] 1", "I[250] 2", "II 1 2"]))
    return "\n".join(lines)


def results(circuit):
    noise = "leakage+drift"
    simulation = demfit.Simulation(circuit, noise=noise, overrides={"reject": "data", "scale": 1.5})
    sample = simulation.sample(1000)
    estimate = demfit.fit(circuit, sample.detectors)
    return {
        "shots": np.hstack([sample.detectors, sample.observables, sample.leakage_flags]).tolist(),
        "truth": {key: round(p, 12) for key, p in truth.mechanisms(simulation.circuit).items()},
        "fit": dict(zip(estimate.signatures, estimate.p.round(9).tolist())),
        "classes": dict(zip(estimate.signatures, demfit.classify(estimate).classes.tolist())),
        "notes": estimate.notes,
    }


@pytest.fixture(scope="module")
def plain_results():
    return [results(circuit) for circuit in CIRCUITS]


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
@settings(max_examples=16)
@given(st.integers(0, len(CIRCUITS) - 1), st.randoms(use_true_random=True))
def test_tags_comments_and_no_ops_change_nothing(tmp_path_factory, plain_results, which, random):
    path = tmp_path_factory.mktemp("circuit") / "circuit.stim"
    path.write_text(decorated(CIRCUITS[which], random), encoding="utf-8")
    assert results(path) == plain_results[which]


def test_tags_are_kept_and_are_no_noise():
    ideal = stim.Circuit(
        "R 0 1\nTICK\nI_ERROR[LEAKAGE] 1\nI[echo] 1\nCX[a] 0 1\nTICK\nM[ro(a)] 0 1\nDETECTOR[d] rec[-1]"
    )
    simulation = demfit.Simulation(ideal)
    assert {line.tag for line in simulation.circuit} == {"", "LEAKAGE", "echo", "a", "ro(a)", "d"}
    assert simulation.sample(2000).detectors.any()


def test_a_tag_is_no_fault_number():
    """The rate is 0.001, with a standard error of 1e-4. Leakage is on other qubits."""
    busy = "CZ 2 3\nTICK\n" * 60
    circuit = stim.Circuit(f"{busy}MZZ[200](0.001) 0 1\nDETECTOR rec[-1]\nM 2 3")
    shots = demfit.Simulation(circuit, overrides={"leak_by_qubit": {"q2": 0.5, "q3": 0.5}}).sample(100_000)
    assert shots.detectors.mean() == pytest.approx(0.001, abs=4e-4)


@pytest.mark.parametrize("cycle_ns", [2_100_000, 3e10])
def test_any_duration_gives_its_idle_noise(tmp_path, cycle_ns):
    (tmp_path / "slow.toml").write_text(f'extends = "surface17"\ntiming.cycle_ns = {cycle_ns}')
    circuit = demfit.Simulation(tmp_path / "slow.toml", rounds=2, overrides={"coherence_us": cycle_ns / 100}).circuit
    longest = max(line.gate_args_copy()[0] for line in circuit if line.name == "DEPOLARIZE1")
    assert longest == pytest.approx(-np.expm1(-(cycle_ns / 2 - 512) / (10 * cycle_ns)) / 4, rel=1e-4)


def test_qubits_with_one_tag_stay_apart():
    ideal = NOISY.without_noise()
    tagged = stim.Circuit(str(ideal).replace("QUBIT_COORDS", "QUBIT_COORDS[data]"))
    circuit = demfit.Simulation(tagged, noise="heterogeneous").circuit
    assert len({line.gate_args_copy()[0] for line in circuit if line.name == "DEPOLARIZE2"}) == 24
    assert circuit.without_tags() == demfit.Simulation(ideal, noise="heterogeneous").circuit
    by_tag = demfit.Simulation(tagged, overrides={"p1_by_qubit.data": 0.02}).circuit
    assert by_tag.without_tags() == demfit.Simulation(ideal, overrides={"p1": 0.02}).circuit


@pytest.mark.parametrize(("product", "pairs"), [("Z0*Z1", {(0, 1)}), ("Z0*Z1*Z2", {(0, 1), (1, 2)}), ("Z0", set())])
def test_a_rotation_about_a_product_has_two_qubit_noise(product, pairs):
    ideal = stim.Circuit(f"R 0 1 2\nSPP {product}\nM 0 1 2\nDETECTOR rec[-3]\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    simulation = demfit.Simulation(ideal)
    assert {s for s in truth.signatures(simulation.circuit) if len(s) == 2} == pairs
    assert {s for s in demfit.fit(ideal, simulation.sample(500).detectors).signatures if len(s) == 2} == pairs


@pytest.mark.parametrize(
    ("channel", "scale", "expected"),
    [
        ("X_ERROR(1) 0", 1.0001, 1),
        ("X_ERROR(1) 0", 0.8, 1),
        ("X_ERROR(0.9) 0", 1.05, 0.945),
        ("X_ERROR(0.5) 0", 1.0001, 0.5),
        ("X_ERROR(0.3) 0", 3, 0.49995),
        ("PAULI_CHANNEL_1(0.9, 0, 0.1) 0", 2, 0.9),
        ("E(0.1) Z0\nELSE_CORRELATED_ERROR(1) X0", 2, 0.8),
        ("E(0.2) Z0\nELSE_CORRELATED_ERROR(0.25) X0", 2, 0.4),
        ("HERALDED_ERASE(0.4) 0", 2, 0.4),
        ("E[tag with spaces](0.1) X0*X1", 2, 0.2),
        ("E[a (b) c](0.1) Z0*X1*X2\nELSE_CORRELATED_ERROR[d e](0.25) X0*X1", 2, 0.45),
    ],
)
def test_a_scaled_channel_keeps_its_meaning(channel, scale, expected):
    """The tolerance is five standard errors at the most."""
    circuit = stim.Circuit(f"REPEAT 1 {{\n{channel}\n}}\nM 0\nDETECTOR rec[-1]")
    shots = demfit.Simulation(circuit, overrides={"scale": scale}).sample(100_000).detectors
    assert shots.mean() == pytest.approx(expected, abs=0.008 if expected < 1 else 0)


def test_a_tag_with_spaces_is_no_target():
    circuit = stim.Circuit("CZ 0 1\nE[tag with spaces](0.1) X0*X1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    assert [(op.tag, op.targets) for op in operations(circuit) if op.name == "E"] == [("tag with spaces", ["X0", "X1"])]


def test_a_file_is_read_as_what_it_is(tmp_path):
    for name in ("a.stim", "a.dem", "a.txt"):
        (tmp_path / name).write_text("M 0\nDETECTOR(0, 0) rec[-1]  # D0\n")
        assert isinstance(read_stim_file(tmp_path / name), stim.Circuit)
        (tmp_path / name).write_text("detector(0, 0) D0  # rec[-1]\n")
        assert isinstance(read_stim_file(tmp_path / name), stim.DetectorErrorModel)


def test_text_keeps_every_digit_and_target():
    circuit = stim.Circuit(
        "QUBIT_COORDS[a\\Cb](0.8660254037844386, 1234567.5) 0\nREPEAT[r] 2 {\nCX sweep[1] 0\nMPP(1e-7) !X0*Y1 Z2\n"
        "E(0.123456789) X0 Z1\nM !0\nDETECTOR rec[-1]\n}"
    )
    assert stim.Circuit(circuit_text(circuit)) == circuit != stim.Circuit(str(circuit))


def test_counts_accept_their_own_circuit_with_long_coordinates(tmp_path):
    stored = Path(__file__).parents[1] / "stored/v1"
    counts = demfit.Counts(stored / "hexagonal.stim")
    counts.add(stored / "sample/detection_events.b8")
    counts.save(tmp_path / "new.counts")
    for path in (tmp_path / "new.counts", stored / "hexagonal.counts"):
        np.testing.assert_array_equal(demfit.Counts.load(path, stored / "hexagonal.stim").fit().p, counts.fit().p)
        with pytest.raises(demfit.InputError, match="another template"):
            demfit.Counts.load(path, stored / "noisy.stim")


def test_every_noise_file_and_definition_is_hashed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {"base": "p2 = 0.01", "first": "extends = 'base.toml'", "second": "p1 = 0.001"}
    texts |= {"layout": "extends = 'surface17'", "device": "extends = 'layout.toml'"}
    for name, text in texts.items():
        Path(f"{name}.toml").write_text(text)
    cli("sample", "--circuit", "device.toml", "--noise", "first.toml+second.toml", "--shots", 1, "--out", "out")
    hashed = {entry["path"] for entry in json.loads(Path("out/sample.json").read_text())["inputs"]}
    assert hashed == {f"{name}.toml" for name in texts}
