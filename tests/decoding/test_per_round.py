"""The rounds of a circuit, and the error per round."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sinter
import stim
from matplotlib.figure import Figure

import demfit
from demfit.decoding.per_round import fit_per_round
from demfit.lab.scoring import plots as score_plots
from demfit.shots.experiment import rounds_of
from tests import truth

PUBLIC_ROUNDS = {
    "bivariate_bicycle_72": 6,
    "heavy_hex_d5": 15,
    "middle_out_colour_d5": 10,
    "superdense_colour_d3": 3,
    "sycamore_repetition_d25_r50": 50,
    "willow_d3_X_r13": 13,
}


def walking(rounds):
    """Data and auxiliary qubits trade places in every round, so each is read in every other."""
    text = "R 0 1 2 3 4 5\n"
    for t in range(rounds):
        a, b, c = (qubit + t % 2 for qubit in (0, 2, 4))
        text += (
            f"X_ERROR(0.03) {a} {b} {c}\nCX {a} {a + 1} {b} {b + 1} {b} {a + 1} {c} {b + 1}\nMR(0.03) {a + 1} {b + 1}\n"
        )
        text += "".join(f"DETECTOR rec[{k - 2}]" + (f" rec[{k - 4}]\n" if t else "\n") for k in (0, 1))
        text += "SWAP 0 1 2 3 4 5\n"
    text += "M 0 2 4\nDETECTOR rec[-3] rec[-2] rec[-5]\nDETECTOR rec[-2] rec[-1] rec[-4]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    return stim.Circuit(text)


def one_auxiliary_qubit(rounds):
    """It measures both stabilizers in turn."""
    text = "R 0 1 2 3\n"
    for t in range(rounds):
        for k in (0, 1):
            text += f"X_ERROR(0.01) 0 1 2\nCX {k} 3 {k + 1} 3\nMR 3\nDETECTOR rec[-1]{' rec[-3]' if t else ''}\n"
    text += "M 0 1 2\nDETECTOR rec[-3] rec[-2] rec[-5]\nDETECTOR rec[-2] rec[-1] rec[-4]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    return stim.Circuit(text)


def stability(rounds):
    text = "RX 0 1 2 3\nR 4 5 6 7\n"
    for t in range(rounds):
        text += "X_ERROR(0.02) 0 1 2 3\nCX 0 4 1 5 2 6 3 7 1 4 2 5 3 6 0 7\nMR(0.08) 4 5 6 7\n"
        text += "".join(f"DETECTOR rec[{k - 4}] rec[{k - 8}]\n" for k in range(4 if t else 0))
    return stim.Circuit(text + "OBSERVABLE_INCLUDE(0) rec[-1] rec[-2] rec[-3] rec[-4]")


def experiment(circuit, shots=2000):
    return demfit.Experiment(
        circuit, *circuit.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    )


@pytest.mark.parametrize("schedule", [walking, one_auxiliary_qubit])
@pytest.mark.parametrize("rounds", [4, 12])
def test_the_rounds_that_ran_are_counted_and_the_assumption_is_named(schedule, rounds):
    with pytest.warns(demfit.DemfitWarning, match=f"taken to have {rounds} rounds"):
        assert rounds_of(demfit.Experiment(schedule(rounds), [])) == rounds
    assert rounds_of(demfit.Experiment(schedule(rounds), [], rounds=7)) == 7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rounds", [1, 2, 7])
def test_usual_schedules_need_no_warning(rounds):
    circuits = [demfit.Simulation(rounds=rounds, reset=reset).circuit for reset in (False, True)]
    circuits.append(truth.generated("surface_code:rotated_memory_x", 3, rounds))
    assert [rounds_of(demfit.Experiment(circuit, [])) for circuit in circuits] == [rounds] * 3


def test_a_stability_experiment_has_no_error_per_round():
    card = demfit.score([experiment(stability(rounds)) for rounds in (3, 5)], decoders=["matching"])
    assert all(math.isnan(row["error_per_round"]) for row in card.series)
    assert any("no memory" in note for note in card.notes)


@pytest.mark.parametrize("observables", [1, 2, 12])
@pytest.mark.parametrize("rate", [1e-4, 0.1, 0.45])
def test_one_experiment_agrees_with_sinter(observables, rate):
    expected = sinter.shot_error_rate_to_piece_error_rate(rate, pieces=9, values=observables)
    found = demfit.error_per_cycle([9], [round(rate * 10**6)], [10**6], observables=observables)
    assert found.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("observables", [1, 3])
def test_the_gradient_is_that_of_the_fit(observables):
    rounds = np.array([1, 3, 6, 12])
    errors = np.rint(10**9 * (1 - ((1 + 0.95 * 0.96**rounds) / 2) ** observables))
    fit = fit_per_round(rounds, errors, [10**9] * 4, observables)
    assert fit.epsilon == pytest.approx(1 - 0.98**observables, rel=1e-4)
    for k, step in enumerate(np.eye(4) * 10**6):
        change = fit_per_round(rounds, errors + step, [10**9] * 4, observables).epsilon - fit.epsilon
        assert change / 1e-3 == pytest.approx(fit.gradient[k], abs=0.003)


def test_score_and_error_per_cycle_are_one_fit():
    runs = [experiment(truth.generated("repetition_code:memory", 3, rounds, 0.04)) for rounds in (1, 3, 6)]
    card = demfit.score(runs, decoders=["matching"], halves="odd")
    counts = ([row[key] for row in card.experiments] for key in ("rounds", "errors", "shots"))
    expected = demfit.error_per_cycle(*counts)
    assert card.series[0]["error_per_round"] == expected.value


def test_the_plotted_line_of_several_observables_meets_its_points():
    def two_memories(rounds):
        noisy_rounds = "X_ERROR(0.05) 0 1\nCX 2 3\nMR(0.01) 3\nDETECTOR rec[-1]\n" * rounds
        return stim.Circuit(noisy_rounds + "M 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-2]")

    runs = [replace(experiment(two_memories(rounds)), rounds=rounds) for rounds in (3, 12)]
    card = demfit.score(runs, decoders=[Guessing()], halves="odd")
    ax = Figure().add_subplot()
    score_plots.decay(card.experiments, card.series, score_plots.styles(["Guessing"]), ax)
    points, line = ax.lines
    assert points.get_ydata() == pytest.approx([0.9**3, 0.9**12], abs=0.07)  # Three standard errors.
    assert line.get_ydata()[-1] == pytest.approx(points.get_ydata()[-1], rel=1e-4)  # Two points fix the fit.


class Guessing(sinter.Decoder, sinter.CompiledDecoder):
    """Predicts no flip, and discards the shots whose first detector fired."""

    def compile_decoder_for_dem(self, *, dem):
        self.width = (dem.num_observables + 7) // 8
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        return np.hstack([np.zeros((len(events), self.width), np.uint8), events[:, :1] & 1])


def test_a_sinter_decoders_discards_are_counted():
    run = experiment(truth.generated("repetition_code:memory", 3, 3, 0.04), 5000)
    decoder = demfit.Decoder(run.circuit, Guessing())
    assert not decoder.decode(run).any() and decoder.discarded == np.flatnonzero(run.shots[:, 0]).tolist()
    assert demfit.score(run, decoders=[Guessing()]).decoders[0]["discards"] == run.shots[:, 0].sum()
    metadata = {"decoder": "tests.decoding.test_per_round:Guessing"}
    sampler = demfit.sinter_decoders()["demfit-sampler"]
    stats = sampler.compiled_sampler_for_task(sinter.Task(circuit=run.circuit, json_metadata=metadata)).sample(256)
    assert 0 < stats.discards < 80  # About 20 are due.


@pytest.mark.filterwarnings("ignore::demfit.DemfitWarning")
@pytest.mark.parametrize("name", [*PUBLIC_ROUNDS, "transversal_cnot_d3"])
def test_public_circuits_agree_with_sinter(hardware, name):
    circuit = stim.Circuit.from_file(hardware / f"circuits/{name}.stim")
    run = experiment(circuit, 400)
    flips = np.random.default_rng(0).random(run.flips.shape) < 0.02
    [row] = demfit.score(demfit.Experiment(circuit, run.shots, flips), decoders=[Guessing()], halves="odd").series
    expected = math.nan
    if name in PUBLIC_ROUNDS:
        pieces = {"pieces": PUBLIC_ROUNDS[name], "values": circuit.num_observables}
        expected = sinter.shot_error_rate_to_piece_error_rate(flips[1::2].any(axis=1).mean(), **pieces)
    assert row["error_per_round"] == pytest.approx(expected, rel=1e-4, nan_ok=True)
