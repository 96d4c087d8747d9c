import pytest
import sinter

import demfit
from demfit.sweeps.samplers import SamplerSettings
from tests import truth


def from_name(name):
    return SamplerSettings.read(sinter.comma_separated_key_values(f"{name}.stim"))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("iterate=False,gamma=None,d=3", {}),
        ("iterate=false,gamma=null,effects=none", {}),
        ("decoder=None,calibration_shots=None,method=None,signatures=None,seed=None,effects=None,iterate=0", {}),
        ("iterate=True,gamma=0", {"iterate": True, "gamma": 0.0}),
        ("iterate=1,calibration_shots=1e4", {"iterate": True, "calibration_shots": 10_000}),
        ("pool=none", {"pool": "none"}),
        ("pool=None", {"pool": "none"}),
    ],
)
def test_a_file_name_is_read_as_written(name, expected):
    assert from_name(name) == SamplerSettings(**expected)


@pytest.mark.parametrize("name", ["iterate=maybe", "gamma=high", "seed=1.5", "calibration_shots=-1", "decoder=3"])
def test_a_value_that_cannot_be_read_is_refused(name):
    with pytest.raises(demfit.InputError, match=f"at `{name.partition('=')[0]}`"):
        from_name(name)


def test_the_sampler_reads_its_metadata_that_way():
    metadata = sinter.comma_separated_key_values("decoder=matching,iterate=False,gamma=None.stim")
    task = sinter.Task(circuit=demfit.Simulation(rounds=2).circuit, json_metadata=metadata)
    assert demfit.sinter_decoders()["demfit-sampler"].compiled_sampler_for_task(task).sample(10).shots == 10


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
def test_drift_adds_no_noise_of_its_own():
    circuit = truth.generated("surface_code:rotated_memory_z", 3, 3).without_noise()
    sampler = demfit.sinter_decoders()["demfit-drift"].compiled_sampler_for_task(sinter.Task(circuit=circuit))
    assert not sampler.acquisition.attempt(1000).detectors.any()
    assert sampler.sample(256).errors == 0


def test_effects_are_leakage_and_drift_alone():
    overrides = from_name("effects=leakage+drift").noise_overrides()
    assert overrides["leak_data"] > 0 and overrides["drift"] == "step"
    assert not {"p", "p1", "p2", "misclassification"} & overrides.keys()
    with pytest.raises(demfit.InputError, match="Put that noise in the circuit"):
        from_name("effects=uniform").noise_overrides()
