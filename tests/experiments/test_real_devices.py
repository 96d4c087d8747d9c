import numpy as np
import pytest
import stim

import demfit
from experiments.real_devices import DEVICES


def simulated(device, shots):
    return demfit.Simulation(device.circuit, noise=device.noise_file).sample(shots)


@pytest.mark.parametrize("device", DEVICES, ids=lambda device: device.name)
def test_the_rebuilt_circuits_have_distance_3(device):
    noisy = demfit.Simulation(device.circuit, noise="depolarizing").circuit
    assert noisy.num_detectors == 8 * device.rounds
    assert len(noisy.shortest_graphlike_error()) == 3


def effects(circuit):
    """The detectors, by their coordinates, and the observables of each error."""
    points = circuit.get_detector_coordinates()
    model = demfit.Simulation(circuit, noise="depolarizing+misclassification").circuit.detector_error_model(
        approximate_disjoint_errors=True
    )
    return {
        frozenset(
            tuple(points[target.val]) if target.is_relative_detector_id() else "L0" for target in error.targets_copy()
        )
        for error in model.flattened()
        if error.type == "error"
    }


@pytest.mark.parametrize("device", DEVICES, ids=lambda device: device.name)
def test_they_are_the_real_experiments_and_the_stored_noise_gives_their_events(hardware, device):
    assert effects(device.circuit) == effects(stim.Circuit.from_file(hardware / device.folder / "circuit_ideal.stim"))
    events, _ = device.real_shots(hardware)
    assert len(events) == device.shots
    # Each detector's rate, which is 0.05 to 0.3, to 0.015 in the root mean square.
    difference = simulated(device, 20_000).detectors.mean(axis=0) - events[1::2].mean(axis=0)
    assert np.sqrt(np.mean(difference**2)) < 0.015
