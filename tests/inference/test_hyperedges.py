"""Planted hyperedges: that the model keeps them on request, with the right observables."""

import json
import warnings

import numpy as np
import pytest
import stim

import demfit
from tests import truth

# A repetition code of distance 7 in one round. L0 is its first qubit, and L1 its last.
CHAIN = "; ".join(["error(0.03) D0 L0", *(f"error(0.03) D{d} D{d + 1}" for d in range(5)), "error(0.03) D5 L1"])
TEMPLATE = truth.model(CHAIN)
TRUE = truth.model(f"{CHAIN}; error(0.02) D1 D3 D5 L1; error(0.02) D0 D2 D4 L1")  # Neither splits into edges.


def sample(model, shots=60_000, seed=1):
    return model.compile_sampler(seed=seed).sample(shots)[:2]


def effects(model):
    """The observables and the probability of each set of detectors, however `^` splits it."""
    found = {}
    for error in model.flattened():
        if error.type == "error":
            flipped = set()
            for target in error.targets_copy():
                flipped ^= {str(target)} - {"^"}
            detectors = " ".join(sorted(name for name in flipped if name[0] == "D"))
            found[detectors] = (" ".join(sorted(name for name in flipped if name[0] == "L")), error.args_copy()[0])
    return found


def kept(estimate):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = estimate.to_dem(keep_hyperedges=True)
    return effects(model), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["regularized", "formula"])
@pytest.mark.parametrize("flips", ["", "L0", "L1", "L0 L1"])
def test_the_outcomes_give_a_hyperedge_its_observables(flips, method):
    """The tolerance on p is over five standard errors."""
    events, outcomes = sample(truth.model(f"{CHAIN}; error(0.02) D0 D2 D4 {flips}"))
    estimate = demfit.fit(TEMPLATE, events, signatures="discover", observables=outcomes, method=method)
    found, warning = kept(estimate)
    assert found["D0 D2 D4"] == (flips, pytest.approx(0.02, abs=0.004)) and not warning
    assert found["D0"] == ("L0", pytest.approx(0.03, abs=0.005))
    assert "D0 D2 D4" not in effects(estimate.to_dem())


def test_a_signature_inside_others_is_not_given_their_observables():
    template = truth.model(f"{CHAIN}; error(0.05) D0 D2 D4 D5 L0")
    events, outcomes = sample(template + truth.model("error(0.01) D0 D2 D4; error(0.04) D0 D1 D2 D4 L0"))
    found, _ = kept(demfit.fit(template, events, signatures="discover", observables=outcomes))
    assert (found["D0 D2 D4"][0], found["D0 D1 D2 D4"][0]) == ("", "L0")


def test_without_outcomes_the_shortest_products_decide_and_a_warning_says_so():
    chain = "; ".join(["error(0.03) D0 L0", *(f"error(0.03) D{d} D{d + 1}" for d in range(8)), "error(0.03) D8"])
    planted = "error(0.02) D1 D2 D3 D5; error(0.02) D1 D6 D7 L0; error(0.02) D0 D4 D8"
    events, _ = sample(truth.model(f"{chain}; {planted}"))
    found, warning = kept(demfit.fit(truth.model(chain), events, signatures="discover"))
    assert found["D1 D2 D3 D5"][0] == "" and found["D1 D6 D7"][0] == "L0"
    assert "D0 D4 D8" not in found  # It takes five errors.
    assert "For 2 of 3 new signatures, the observables are assumed" in warning and "leaves out 1 of 3" in warning


def test_products_that_disagree_decide_nothing():
    ring = "error(0.03) D0 L0; error(0.03) D0 D1; error(0.03) D1 D2; error(0.03) D2"
    events, _ = sample(truth.model(f"{ring}; error(0.02) D0 D2"))
    found, warning = kept(demfit.fit(truth.model(ring), events, signatures="discover"))
    assert "D0 D2" not in found and "leaves out 1 of 1" in warning


def test_an_observable_that_flips_half_the_time_decides_nothing():
    events, outcomes = sample(truth.model(f"{CHAIN}; error(0.02) D1 D3 D5 L1; error(0.5) L0"))
    estimate = demfit.fit(TEMPLATE, events, signatures="discover", observables=outcomes)
    found, warning = kept(estimate)
    assert "gave the observables of 0 of 1" in " ".join(estimate.notes) and "assumed" in warning
    assert found["D1 D3 D5"][0] == "L1"


def test_errors_that_differ_only_in_observables_are_noted():
    events, outcomes = sample(truth.model(f"{CHAIN}; error(0.02) D0 D2 D4 L0; error(0.01) D0 D2 D4"))
    estimate = demfit.fit(TEMPLATE, events, signatures="discover", observables=outcomes)
    assert kept(estimate)[0]["D0 D2 D4"][0] == "L0" and "different observables" in " ".join(estimate.notes)


def test_the_model_for_matching_follows_the_outcomes():
    """A new edge enters once its observables are known. A product of edges with other observables does not."""
    events, outcomes = sample(truth.model(f"{CHAIN}; error(0.02) D1 D4 L0; error(0.02) D0 D1 D3 D4 L1"))
    blind = effects(demfit.fit(TEMPLATE, events, signatures="discover").to_dem())
    assert "D1 D4" not in blind and blind["D0 D1 D3 D4"][0] == ""
    found = effects(demfit.fit(TEMPLATE, events, signatures="discover", observables=outcomes).to_dem())
    assert found["D1 D4"][0] == "L0" and "D0 D1 D3 D4" not in found


def test_the_outcomes_alone_give_a_whole_model_its_observables():
    events, outcomes = sample(TRUE)
    bare = stim.DetectorErrorModel("detector D5\nlogical_observable L1")
    found, _ = kept(demfit.fit(bare, events, signatures="discover", observables=outcomes))
    assert {key: found[key][0] for key in effects(TRUE)} == {key: value[0] for key, value in effects(TRUE).items()}


def test_given_signatures_packed_chunks_and_a_mask():
    events, outcomes = sample(TRUE)
    keep = np.arange(len(events)) % 3 == 0
    outcomes[~keep] ^= True  # These shots would reverse every verdict.
    events, outcomes = (np.packbits(bits, axis=1, bitorder="little") for bits in (events, outcomes))
    estimate = demfit.fit(
        TEMPLATE,
        iter(np.array_split(events, 7)),
        signatures=list(truth.signatures(TRUE)),
        observables=iter(np.array_split(outcomes, 3)),
        keep=keep[:, None],
        bit_packed=True,
    )
    assert kept(estimate)[0]["D0 D2 D4"][0] == "L1" and estimate.num_shots == keep.sum()


def test_the_kept_model_decodes_as_well_as_the_truth():
    """Of some 1,100 errors without outcomes, a sixth remain. All figures are on the same fresh shots."""
    template, true = (truth.model(str(model).replace("\n", ";").replace(" L1", "")) for model in (TEMPLATE, TRUE))
    true += truth.model("error(0.02) D1 D2 D4 L0")
    events, outcomes = sample(true)
    estimate = demfit.fit(template, events, signatures="discover", observables=outcomes)
    blind = demfit.fit(template, events, signatures="discover")
    events, outcomes = sample(true, 30_000, seed=2)
    default, with_hyperedges, ideal = (
        np.sum(demfit.Decoder(model, "best").decode(events) != outcomes)
        for model in (blind.to_dem(), estimate.to_dem(keep_hyperedges=True), true)
    )
    assert with_hyperedges < default / 3 and with_hyperedges < 1.15 * ideal


def test_bad_outcomes_are_refused():
    events, outcomes = sample(TRUE, 1000)
    with pytest.raises(demfit.InputError, match="expected 1000 shots, but found 999"):
        demfit.fit(TEMPLATE, events, signatures="discover", observables=outcomes[1:])
    with pytest.raises(demfit.InputError, match="has no observables"):
        demfit.fit(None, events, signatures="discover", observables=outcomes)
    assert "only for new signatures" in demfit.fit(TEMPLATE, events, observables=outcomes, method="formula").notes[0]


@pytest.mark.parametrize("appended", [False, True])
def test_the_command_keeps_hyperedges_on_request(cli, tmp_path, appended):
    events, outcomes = sample(TRUE, 20_000)
    TEMPLATE.to_file(tmp_path / "template.dem")
    for name, bits in (("dets", np.hstack([events, outcomes]) if appended else events), ("obs", outcomes)):
        stim.write_shot_data_file(data=bits, path=tmp_path / f"{name}.01", format="01", num_detectors=bits.shape[1])
    arguments = ["fit", "--dem", tmp_path / "template.dem", "--dets", tmp_path / "dets.01", "--out", tmp_path / "fit"]
    arguments += ["--no-report", *(["--appended-observables"] if appended else ["--obs", tmp_path / "obs.01"])]
    assert "Add --signatures discover" in cli(*arguments, "--keep-hyperedges")
    assert "leaves out 2 new signatures" in cli(*arguments, "--signatures", "discover")
    assert "keeps 2 new signatures" in cli(*arguments, "--signatures", "discover", "--keep-hyperedges")
    found = effects(stim.DetectorErrorModel.from_file(tmp_path / "fit/model.dem"))
    assert found["D0 D2 D4"][0] == found["D1 D3 D5"][0] == "L1"
    table = {row["detectors"]: float(row["p"]) for row in truth.read_csv(tmp_path / "fit/signatures.csv")}
    assert table["0 2 4"] == pytest.approx(found["D0 D2 D4"][1])
    assert json.loads((tmp_path / "fit/summary.json").read_text())["settings"]["keep_hyperedges"]


SMALL = "error(0.02) D0 L0; error(0.02) D0 D1; error(0.02) D1 D2; error(0.02) D2"


@pytest.mark.parametrize("template", [SMALL, SMALL.replace(" L0", "").replace("D0 D1", "D0 D1 L0")])
def test_a_pair_across_the_code_acts_like_the_bulk_wherever_the_observable_is(template):
    """The boundary edges keep their rate, within five standard errors."""
    flips = "L0" * ("D1 L0" in template)
    events, _ = sample(truth.model(f"{template}; error(0.1) D0 D2 {flips}"))
    with pytest.warns(demfit.DemfitWarning, match="opposite boundaries"):
        model = demfit.fit(truth.model(template), events, signatures="discover").to_dem()
    found = effects(model)
    assert found["D0 D2"] == (flips, pytest.approx(0.1, abs=0.01)) and "^" not in str(model)
    assert found["D0"][1] == pytest.approx(0.02, abs=0.004) and found["D2"][1] == pytest.approx(0.02, abs=0.004)


def test_the_outcomes_overrule_the_bulk():
    events, outcomes = sample(truth.model(f"{SMALL}; error(0.1) D0 D2 L0"))
    with warnings.catch_warnings(action="error"):
        model = demfit.fit(truth.model(SMALL), events, signatures="discover", observables=outcomes).to_dem()
    assert demfit.Decoder(model).decode(np.array([[True, False, True]]))[0, 0]


def test_signatures_that_are_left_out_give_their_probability_back():
    """One shot in fifty is random. The search then finds heavy signatures, whose observables are unknown."""
    circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=5, after_clifford_depolarization=0.02)
    events = circuit.compile_detector_sampler(seed=1).sample(200_000)
    events[::50] = np.random.default_rng(1).random(events[::50].shape) < 0.5
    estimate = demfit.fit(circuit, events, signatures="discover")
    found, warning = kept(estimate)
    plain = effects(estimate.to_dem())
    assert "leaves out" in warning
    assert {key: found[key][1] for key in plain} == pytest.approx({key: p for key, (_, p) in plain.items()}, rel=0.1)
