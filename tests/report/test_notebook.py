"""Results as a notebook shows them, chained into each other, and as tables for pandas."""

import base64
import io
import re

import numpy as np
import pandas
import pytest
from matplotlib import image, pyplot
from matplotlib.figure import Figure

import demfit
from demfit.lab.scoring import plots as score_plots
from demfit.lab.scoring.tables import where
from demfit.report.page import render

SPEC = """
max_shots = 200
paired = true
[grid]
rounds = [2]
gamma = [0.0, 0.8]
"""


@pytest.fixture(scope="module")
def simulation():
    return demfit.Simulation(rounds=6, noise="excess_x", overrides={"excess_x_ratio": 5})


@pytest.fixture(scope="module")
def sample(simulation):
    return simulation.sample(30_000, seed=1)


@pytest.fixture(scope="module")
def results(simulation, sample, tmp_path_factory):
    """Each with a phrase of its verdict."""
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "spec.toml").write_text(SPEC)
    estimate = demfit.fit(sample)
    small = demfit.Simulation(rounds=2).sample(2000)
    return {
        "30,000 simulated shots": sample,
        "by the regularized fit": estimate,
        "agree with the truth": demfit.compare(estimate, simulation),
        "PASS": demfit.validate(simulation, 100_000),
        "xy_imbalance": demfit.diagnose(estimate, sample),
        "Signatures by class": demfit.classify(estimate),
        "the decoder expects": demfit.Decoder(demfit.fit(small), "best").decode_with_probabilities(small),
        "Fewest logical errors": demfit.score(small, decoders=["matching", "correlated"]),
        "Predicted logical error per round": demfit.calibrate(small),
        "gamma": demfit.sweep(folder / "spec.toml", folder / "out", workers=1),
    }


def test_every_result_prints_briefly_and_shows_its_verdict_and_a_plot(results):
    for phrase, result in results.items():
        assert len(repr(result)) < 120 and "\n" not in repr(result)
        assert phrase in str(result) and len(str(result)) < 2000
        html = result._repr_html_()
        assert phrase in html and "`" not in html
        pixels = image.imread(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', html)[1])))
        assert (pixels[..., :3] < 0.9).any(axis=2).mean() > 0.005
    assert not pyplot.get_fignums()


def test_inputs_and_decoders_print_in_one_line(simulation, sample):
    raw = demfit.Measurements(simulation.circuit, np.zeros((5, simulation.circuit.num_measurements), bool))
    for thing in (
        simulation,
        sample.experiment,
        raw,
        demfit.Counts(simulation.circuit),
        demfit.Decoder(simulation.circuit),
    ):
        assert re.fullmatch(r"<[^\n]{10,100}>", repr(thing))


def test_a_users_text_stays_text_in_a_notebook_and_commands_are_set_as_code():
    small = demfit.Simulation(rounds=1).sample(200)
    named = demfit.Experiment(small.experiment.circuit, small.detectors, small.observables, name="<script>`a<b`")
    html = demfit.train(named, decoder="correlated", simulated_shots=0)._repr_html_()
    assert "&lt;script&gt;<code>a&lt;b</code>" in html and "<script" not in html
    page = render(title="", subtitle="", verdict=["Run `demfit fit`."], notes=["See `pool`."], provenance={})
    assert "<code>demfit fit</code>" in page and "<code>pool</code>" in page


def test_every_table_is_a_data_frame_whose_numbers_are_numbers(results):
    _, estimate, comparison, validation, diagnosis, _, _, card, calibration, sweep = results.values()
    tables = [estimate.to_table(), comparison.by_class(), validation.statistics["tests"]]
    tables += [*diagnosis.tables.values(), *sweep.tables.values(), card.decoders, card.series, card.pairs]
    tables += [calibration.parameters, calibration.combinations, calibration.components, calibration.experiments]
    for table in tables:
        frame = pandas.DataFrame(table)
        assert len(frame.columns)
        for name in frame.select_dtypes("object", exclude="string"):
            assert not any(isinstance(cell, float) and cell == cell for cell in frame[name]), name


def test_a_sample_is_fitted_without_its_truth(simulation, sample):
    blind = demfit.fit(simulation.circuit.without_noise(), sample.detectors)
    assert np.array_equal(demfit.fit(sample).p, blind.p)
    assert np.array_equal(demfit.fit(simulation.circuit, sample).p, demfit.fit(simulation.circuit, sample.detectors).p)
    with pytest.raises(demfit.InputError, match="has no circuit"):
        demfit.fit(demfit.Sample(sample.detectors, sample.observables, None, 1.0))


def test_a_simulation_is_compared_as_its_circuit_with_a_warning_if_it_has_more(simulation, sample):
    estimate = demfit.fit(sample)
    assert np.array_equal(
        demfit.compare(estimate, simulation).p_true, demfit.compare(estimate, simulation.circuit).p_true
    )
    with pytest.warns(demfit.DemfitWarning, match="Pauli noise alone"):
        demfit.compare(estimate, demfit.Simulation(rounds=4, noise="leakage"))


def test_an_estimate_decodes_as_its_model_and_brings_its_circuit_for_flags():
    leaky = demfit.Simulation(rounds=3, noise="leakage", overrides={"reject": "none", "leak_auxiliary": 0.05})
    estimate, fresh = demfit.fit(leaky.sample(5000, seed=1)), leaky.sample(500, seed=2)
    by_hand = demfit.Decoder(estimate.to_dem(), circuit=leaky.circuit)
    with_flags = by_hand.decode(fresh.detectors, flags=fresh.leakage_flags)
    assert np.array_equal(demfit.Decoder(estimate).decode(fresh), with_flags)
    assert not np.array_equal(demfit.Decoder(estimate).decode(fresh.detectors), with_flags)


@pytest.mark.parametrize("name", ["classes", "covariance", "x_against_y", "recovered"])
def test_a_plot_needs_no_axes(results, name):
    result = results["agree with the truth" if name == "recovered" else "xy_imbalance"]
    ax = getattr(demfit.plots, name)(result)
    assert ax.has_data() and ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)
    given = Figure().add_subplot()
    assert getattr(demfit.plots, name)(result, given) is given


def test_the_names_of_outliers_do_not_overlap():
    table = {"p_x": [0.02] * 5, "p_y": [0.01] * 5, "sigma": [9.0] * 5, "outlier": [True] * 5, "qubit": list("ABCDE")}
    table |= {"stderr_x": [0.001] * 5, "stderr_y": [0.001] * 5}
    ax = demfit.plots.x_against_y(demfit.Diagnosis((), {"xy": table}, ()), Figure(figsize=(5.4, 3.9)).add_subplot())
    ax.figure.draw_without_rendering()
    boxes = [super(type(text), text).get_window_extent() for text in ax.texts]
    assert len(boxes) == 5 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_regularized_fit_plots_no_negative_total():
    sample = demfit.Simulation(rounds=8, noise="leakage", overrides={"reject": "none", "leak_data": 0.01}).sample(
        20_000
    )
    diagnosis = demfit.diagnose(demfit.fit(sample))
    assert diagnosis.tables["classes"]["p"].min() < 0
    assert demfit.plots.classes(diagnosis, Figure().add_subplot()).dataLim.ymin >= 0


@pytest.mark.filterwarnings("ignore:.* estimates are undefined")
def test_the_lines_of_a_score_stay_below_a_fidelity_of_one():
    """The error per round grows here, which gives the fitted line an intercept above 1."""
    runs = [demfit.Simulation(rounds=rounds, overrides={"growth": 0.3}).sample(2000) for rounds in (2, 4, 8)]
    card = demfit.score(runs, decoders="matching", halves="odd")
    lines = [row for row in card.series if row["series"] != "all"]
    assert lines[0]["intercept"] > 0
    ax = Figure().add_subplot()
    score_plots.decay(where(card.experiments, half="odd"), lines, score_plots.styles(["matching"]), ax)
    assert ax.dataLim.ymax <= 1 and ax.get_ylim()[1] <= 1
