"""What the template or the mask predicts is no finding."""

import numpy as np
import pytest
import stim

import demfit
from tests import truth


@pytest.mark.parametrize(
    "name",
    [
        "heavy_hex_d5",
        "lattice_surgery_cnot",
        "middle_out_colour_d5",
        "superdense_colour_d3",
        "transversal_cnot_d3",
        "willow_d3_X_r13",
    ],
)
def test_clean_shots_of_public_circuits(hardware, name):
    """`python -m benchmarks findings` adds the larger circuits."""
    circuit = stim.Circuit.from_file(hardware / "circuits" / f"{name}.stim")
    counts = demfit.Counts(circuit)
    shots = circuit.compile_detector_sampler(seed=1).sample(100_000, bit_packed=True)
    counts.add(shots, bit_packed=True)
    for pool in ("none", "cycles"):
        estimate = counts.fit(method="formula", pool=pool)
        assert 0.9 < demfit.compare(estimate, circuit).pulls.std() < 1.1
    assert demfit.diagnose(estimate, shots, bit_packed=True, quick=True).findings == ()


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_z", "color_code:memory_xyz", "surface17"])
def test_an_exact_fit_has_no_finding(surface17, code):
    circuit = surface17.circuit if code == "surface17" else truth.generated(code, 3, 5)
    assert demfit.diagnose(demfit.fit_exact(circuit, circuit)).findings == ()


def test_biased_noise_is_a_finding_only_if_the_template_lacks_it():
    plain = demfit.Simulation(rounds=6).circuit
    biased = stim.Circuit()
    for instruction in plain.flattened():
        biased.append(instruction)
        if instruction.name == "CZ":
            biased.append("X_ERROR", instruction.targets_copy(), 0.003)
    shots = biased.compile_detector_sampler(seed=0).sample(100_000)
    assert demfit.diagnose(demfit.fit(biased, shots, method="formula")).findings == ()
    for template in (plain, plain.without_noise()):
        findings = demfit.diagnose(demfit.fit(template, shots, method="formula")).findings
        assert "xy_imbalance" in [finding.kind for finding in findings]


def test_a_selected_detector_gets_a_note_and_a_dead_one_a_finding(cli, tmp_path):
    model = truth.model(";".join(f"error(0.05) D{d}" for d in range(10)))
    shots = model.compile_sampler(seed=0).sample(5000)[0]
    shots[:, 3] = False
    keep = ~shots[:, 9]
    estimate = demfit.fit(model, shots, keep=keep)
    diagnosis = demfit.diagnose(estimate, shots, keep=keep)
    assert [finding.details["detectors"] for finding in diagnosis.findings] == [[3]]
    assert any(note.startswith("The mask selects on detector D9.") for note in diagnosis.notes)
    assert any("probably selects" in note for note in demfit.diagnose(estimate, keep=keep).notes)

    model.to_file(tmp_path / "m.dem")
    np.save(tmp_path / "d.npy", shots)
    np.save(tmp_path / "k.npy", keep)
    inputs = ["--dem", tmp_path / "m.dem", "--dets", tmp_path / "d.npy", "--keep", tmp_path / "k.npy"]
    assert "The mask selects on detector D9" in cli("fit", *inputs, "--out", tmp_path / "fit", "--no-report")
