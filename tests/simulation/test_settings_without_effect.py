"""Every key of a noise model changes the shots, or is named."""

import itertools
import re
import warnings
from functools import cache

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

import demfit
from demfit.noise.parameters import NON_PAULI_KEYS, NoiseModel
from demfit.noise.places import PLACE_KEYS
from demfit.noise.reading import NoiseFiles, key_text
from demfit.simulation.device import load_device
from demfit.support.errors import Severity
from demfit.support.reading import preset_folder
from tests.circuits.examples import bacon_shor, mixed, pair_code, without_ticks

SHOTS = 4000
PRESETS = sorted(path.stem for path in preset_folder("noise_models").glob("*.toml"))
REPETITION = stim.Circuit.generated("repetition_code:memory", distance=2, rounds=3)
CIRCUITS = {
    "repetition": REPETITION,
    "no ticks": without_ticks(REPETITION),
    "pairs": pair_code(3),
    "anticommuting pairs": bacon_shor(3),
    "mixed": mixed(2),
    "one qubit": stim.Circuit("H 0\nTICK\nH 0\nTICK\nM 0 1\nDETECTOR rec[-2]"),
}
KEYS = [key for key in NoiseModel.__struct_fields__ if key not in (*PLACE_KEYS, *NON_PAULI_KEYS)]  # See tests/physics.
# A strong value for each key. Every circuit has the qubits q0 and q1.
VALUES = {
    **dict.fromkeys(("p", "p1", "p2", "readout_flip", "misclassification", "p1_width", "p2_width", "zz"), 0.3),
    **dict.fromkeys(("leak_data", "leak_auxiliary", "leak_partner_flip", "burst_rate"), 0.45),
    **dict.fromkeys(("leak_flag_missed", "leak_flag_false"), 0.1),
    **dict.fromkeys(("seep_data", "seep_auxiliary", "leak_removal", "drift_amplitude"), 0.95),
    **{key: {"q0": 0.4, "q1": 0.4} for key in KEYS if key.endswith("_by_qubit")},
    "leak_jump_by_qubit": {"q0": 1.0, "q1": 1.0},
    "leak_removal_by_qubit": {"q0": 1.0, "q1": 1.0},
    "seep_by_qubit": {"q0": 0.95, "q1": 0.95},
    **{key: {"q0-q1": 0.4} for key in ("p2_by_gate", "misclassification_by_product", "leak_partner_flip_by_gate")},
    "leak_partner_phase_by_gate": {"q0-q1": 0.0},
    "paulis": {"p2_by_gate.q0-q1": {"ZI": 1}},
    "coherence_us": 0.05,
    "t1_us": {"q0": 0.05, "q1": 0.05},
    "t2_us": {"q0": 0.01, "q1": 0.01},
    "idle": "twirl",
    "scale": 0.1,
    "delta": 3.0,
    "device_seed": 4,
    "excess_x_qubit": "q0",
    "excess_x_map": "Z",
    "excess_x_ratio": 5.0,
    "zz_gate": "q0-q1",
    "crosstalk_zz": 0.3,
    "crosstalk": {"q0-q1": {"readout": 0.3}},
    "scale_by_kind": {"gate": 0.1},
    "reject": "both",
    "episodes": {"A": {"onset": 0.5, "strength": {"q0": 0.4}}},
    "drift": "ramp",
    "drift_period": 64,
    "telegraph_shots": 100,
    "growth": 3.0,
    "burst_scale": 5.0,
    "burst_shots": 20,
}
QUIET_LEAK = {
    f"leak_{what}_by_qubit": {"q0": 0.05, "q1": 0.05} for what in ("own_flip", "own_phase", "misread", "readout_flip")
}
BACKGROUNDS = {
    "nothing": {},
    "gates": {"p1": 0.1, "p2": 0.1, "delta": 0.2, "p2_width": 0.2, "drift": "step", "drift_amplitude": 0.5},
    "waits": {"coherence_us": 1.0, "burst_rate": 0.1, "drift": "telegraph", "drift_amplitude": 0.5},
    "leaks": {"leak_data": 0.2, "leak_auxiliary": 0.2} | QUIET_LEAK,
}


def run(circuit, noise):
    """(The shots with their flags, the text of the warnings)."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", demfit.DemfitWarning)
        sample = demfit.Simulation(CIRCUITS[circuit], noise=[], overrides=noise).sample(SHOTS)
    flags = sample.leakage_flags
    flags = np.zeros((SHOTS, CIRCUITS[circuit].num_measurements), bool) if flags is None else flags
    return np.hstack([sample.detectors, sample.observables, flags]), " ".join(str(w.message) for w in caught)


@cache
def without_the_key(circuit, background):
    return run(circuit, BACKGROUNDS[background])[0]


def largest_difference(first, second):
    """Among the means of all bits and of all products of two, in standard errors."""
    ours, theirs = (bits.T.astype(np.float32) @ bits / SHOTS for bits in (first, second))
    mean = (ours + theirs) / 2
    return np.max(np.abs(ours - theirs) / np.sqrt(2 * mean * (1 - mean) / SHOTS + 1e-12))


def test_every_key_has_a_value_here():
    assert VALUES.keys() == set(KEYS)


@pytest.mark.parametrize("key", VALUES)
@settings(max_examples=5)
@given(st.sampled_from(list(CIRCUITS)), st.sampled_from(list(BACKGROUNDS)))
def test_a_key_changes_the_shots_or_is_named(key, circuit, background):
    """A key that is named changes no statistic by 5 standard errors. Any other changes the shots of a seed."""
    noise = BACKGROUNDS[background] | {key: VALUES[key]}
    if key == "t1_us":
        noise["t2_us"] = VALUES[key]
    try:
        shots, said = run(circuit, noise)
    except demfit.InputError as error:
        assert "'q0-q1', no gate of this circuit" in str(error)
        return
    before = without_the_key(circuit, background)
    entries = [key_text(path) for path in NoiseFiles([]).own_settings(noise) if path[0] == key]
    if all(re.search(f" {re.escape(entry)}(,| and| has no| have no)", said) for entry in entries):
        assert largest_difference(shots, before) < 5, said
    else:
        assert not np.array_equal(shots, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"overrides": {"zz": 0.01}}, "zz has no effect: zz_gate is not set"),
        ({"overrides": {"seep_data": 0.1, "reject": "both"}}, "seep_data and reject have no effect: no qubit leaks"),
        ({"overrides": {"drift_amplitude": 0.5}}, 'drift is "none"'),
        ({"noise": "drift", "overrides": {"drift": "telegraph", "drift_period": 9}}, "drift_period has no effect"),
        ({"noise": "device", "overrides": {"p2": 0.02}}, "p2 has no effect: every value comes from p2_by_gate"),
        ({"noise": "device", "overrides": {"p1": 0}}, "every value comes from p1_by_qubit"),
        ({"noise": "device", "overrides": {"coherence_us": 5}}, "every value comes from t1_us and t2_us"),
        ({"noise": "leakage", "overrides": {"leak_removal": 1}}, "no reset meets a leak"),
        ({"noise": "leakage", "reset": True, "overrides": {"leak_removal": 1}}, "a readout that rejects leaks"),
        ({"noise": "leakage", "overrides": {"leak_misread_by_qubit.X1": 0.1}}, "reject drops every run"),
        ({"circuit": CIRCUITS["one qubit"], "overrides": {"p2": 0.1}}, "no two-qubit gate or product measurement"),
        ({"circuit": CIRCUITS["one qubit"], "overrides": {"reset_by_qubit.q0": 0.1}}, "reset_by_qubit.q0 .* no reset"),
        ({"circuit": REPETITION, "overrides": {"t2_us.q0": 1}}, "flip no detector or observable"),
        ({"circuit": pair_code(2), "overrides": {"leak_auxiliary": 0.1}}, "no auxiliary qubit"),
        ({"circuit": stim.Circuit("CX 0 1\nM 0 1\nDETECTOR rec[-1]\n" * 2), "noise": "leakage"}, "no data qubit"),
    ],
)
def test_the_warning_gives_the_reason(arguments, message):
    with pytest.warns(demfit.DemfitWarning, match=message) as caught:
        device = load_device(**({} if "circuit" in arguments else {"rounds": 2}), **arguments)
    assert device.notes == [str(warning.message) for warning in caught]
    assert [note.severity for note in device.notes] == [Severity.WARNING]


def test_presets_are_silent():
    pauli = [name for name in PRESETS if name != "relaxing_device"]  # It is refused beside leakage.
    for names in [*PRESETS, *map("+".join, itertools.permutations(pauli, 2))]:
        assert load_device(rounds=1, noise=names).notes == []
    for circuit, name in itertools.product(CIRCUITS.values(), ["uniform", "leakage", "heterogeneous", "drift"]):
        assert load_device(circuit, noise=name).notes == []
    for name, overrides in [
        ("device+leakage", {"reject": "none", "p2_by_gate.Z3-D5": 0.06}),
        ("drift", {"drift": "telegraph", "p2_by_gate.Z3-D5": 0.04}),
        ("heterogeneous", {"delta": 0}),
        ("uniform", {"p2": 0.015, "p1": 1e-9, "p2_by_gate.Z3-D5": 0.015, "t1_us.D1": float("inf")}),
    ]:
        assert load_device(noise=name, overrides=overrides).notes == []


@pytest.mark.parametrize(
    "command", [["circuit"], ["sample", "--shots", 10], ["validate", "--shots", 500, "--no-report"]]
)
def test_a_command_names_a_key_of_the_users_file_once(cli, tmp_path, command):
    (tmp_path / "mine.toml").write_text('extends = "uniform"\nseep_data = 0.1')
    printed = cli(*command, "--rounds", 2, "--noise", tmp_path / "mine.toml", "--out", tmp_path / "out")
    assert printed.count("Warning: The noise setting seep_data has no effect: no qubit leaks.") == 1
