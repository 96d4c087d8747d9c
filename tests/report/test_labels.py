import stim
from matplotlib.figure import Figure

import demfit
from tests import truth


def test_long_qubit_names_get_short_distinct_labels():
    circuit = stim.Circuit()
    for instruction in truth.generated("surface_code:rotated_memory_z", 3, 5).flattened():
        if instruction.name == "QUBIT_COORDS":
            [target] = instruction.targets_copy()
            tag = f"{'fridge=left;' * 8}qubit={target.value}{';owner=lab' * 8}"
            instruction = stim.CircuitInstruction("QUBIT_COORDS", [target], instruction.gate_args_copy(), tag=tag)
        circuit.append(instruction)
    shots = circuit.compile_detector_sampler(seed=0).sample(2000)
    diagnosis = demfit.diagnose(demfit.fit(circuit, shots), shots)
    axes = Figure().subplots(3)
    demfit.plots.detection(diagnosis, axes[0])
    demfit.plots.covariance(diagnosis, axes[1])
    demfit.plots.chip(diagnosis, axes[2])
    for texts in (axes[0].get_legend().get_texts(), axes[1].get_yticklabels(), axes[2].texts):
        labels = {text.get_text() for text in texts}
        assert len(labels) == 8
        assert max(map(len, labels)) <= 7
