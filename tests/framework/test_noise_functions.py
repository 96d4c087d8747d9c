"""A user's function as the noise."""

import numpy as np
import pytest
import stim

import demfit
from tests import truth

IDEAL = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=4)


def flips(circuit, p=0.03):
    return stim.Circuit(str(circuit).replace("\nMR", f"\nX_ERROR({p}) 0 2 4\nMR"))


def test_a_function_alone_gets_the_ideal_circuit_and_its_result_is_the_truth():
    simulation = demfit.Simulation(IDEAL, noise=flips)
    assert simulation.circuit == flips(IDEAL)
    result = demfit.validate(simulation, 400_000)
    assert result.outcome == "pass"
    np.testing.assert_allclose(result.comparison.p_true, truth.true_values(result.estimate, flips(IDEAL)))
    assert result.comparison.p_true.max() == pytest.approx(0.03)


def test_a_function_after_a_preset_gets_its_circuit_and_may_change_it_in_place():
    seen = []

    def append(circuit):
        seen.append(circuit.copy())
        circuit.insert(
            [op.name for op in circuit].index("M"), stim.CircuitInstruction("X_ERROR", [0, 2, 4, 6, 8], [0.3])
        )
        return circuit

    device = demfit.Simulation(rounds=2, noise="device")
    both = demfit.Simulation(rounds=2, noise=["device", append])
    assert seen == [device.circuit] and len(both.circuit) == len(device.circuit) + 1
    assert both.sample(5000).detectors.mean() > 1.1 * device.sample(5000).detectors.mean()
    assert both.settings["noise"][0] == "device" and both.settings["noise"][1].endswith("append")


def test_our_own_noise_is_such_a_function():
    def ours(circuit):
        return demfit.Simulation(circuit, noise="heterogeneous").circuit

    direct, plugged = (demfit.Simulation(IDEAL, noise=noise) for noise in ("heterogeneous", ours))
    np.testing.assert_array_equal(direct.sample(500).detectors, plugged.sample(500).detectors)


@pytest.mark.parametrize("noise", [flips, ["depolarizing", flips]], ids=["alone", "after a preset"])
def test_scale_multiplies_the_functions_noise_once(noise):
    simulation = demfit.Simulation(IDEAL, noise=noise, overrides={"scale": 2})
    assert "X_ERROR(0.06) 0 2 4" in str(simulation.circuit)


@pytest.mark.parametrize("noise", [[flips, "leakage"], ["uniform", flips, "leakage"]], ids=["first", "between"])
def test_leakage_acts_on_top(noise):
    sample = demfit.Simulation(IDEAL, noise=noise, overrides={"reject": "none", "leak_data": 0.05}).sample(2000)
    assert sample.leakage_flags.mean() > 0.01


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([flips, "uniform"], "flips has added noise already.*Put a preset first"),
        (["depolarizing", flips, "uniform"], "Put a preset first"),
        (lambda circuit: None, "returned NoneType"),
        (lambda circuit: stim.Circuit("H 0"), "without detectors"),
        (3.5, "no preset, file or function"),
        ("no_such_module:noise", "can't be loaded"),
        ("json:no_such_name", "has no 'no_such_name'"),
    ],
)
def test_bad_noise_is_refused_with_its_cause(noise, message):
    with pytest.raises(demfit.InputError, match=message):
        demfit.Simulation(IDEAL, noise=noise)


def test_an_edited_module_is_read_again(examples, tmp_path):
    before = demfit.Simulation(rounds=2, noise="my_noise:zz_after_cz").circuit
    (tmp_path / "my_noise.py").write_text(examples["my_noise.py"].replace("0.004", "0.005"))
    after = demfit.Simulation(rounds=2, noise="my_noise:zz_after_cz").circuit
    assert "E(0.004)" in str(before) and "E(0.005)" in str(after)


@pytest.mark.parametrize("basis", ["X", "Z"])
@pytest.mark.parametrize("distance", [3, 5])
def test_the_xzzx_code_has_its_stabilizers_and_its_distance(distance, basis):
    circuit = demfit.Simulation("xzzx", distance=distance, rounds=3, basis=basis).circuit
    assert len(circuit.shortest_graphlike_error()) == distance
    places = circuit.get_final_qubit_coordinates()
    between_maps = sum(op.name == "TICK" for op in circuit[: [op.name for op in circuit].index("M")])
    words = set()
    for regions in circuit.detecting_regions(targets=["D"]).values():
        for tick, pauli in regions.items():
            qubits = sorted(set(pauli.pauli_indices()) & set(range(distance**2)), key=lambda qubit: places[qubit][::-1])
            if tick == between_maps and len(qubits) == 4:
                words.add("".join("IXYZ"[pauli[qubit]] for qubit in qubits))
    assert words == {"XZZX"}


def test_hooks_along_the_logical_operator_bring_the_real_distance(tmp_path, recwarn):
    def definition(x, z):
        path = tmp_path / "order.toml"
        path.write_text(f"extends = 'rotated'\n[corner_order]\nX = {x.split()}\nZ = {z.split()}\n")
        return demfit.Simulation(path, distance=5, rounds=4)

    definition("NW NE SW SE", "NW SW NE SE")
    assert not recwarn.list
    with pytest.warns(demfit.DemfitWarning, match="distance is 3 in the Z basis, though .* 5 qubits"):
        assert len(definition("NW SW NE SE", "NW NE SW SE").circuit.shortest_graphlike_error()) == 3
