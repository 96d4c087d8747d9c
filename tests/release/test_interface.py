"""A program written against a release keeps working."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

import demfit
from tests.release.interface import interface

RELEASES = sorted((Path(__file__).parents[1] / "stored").glob("*/interface.json"))
# "auto" is "correlated" wherever that was the default and did well, as a test below shows.
WIDENED = {"'auto'": "'correlated'", "auto": "correlated"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """Why a call that fitted the parameters `old` may not fit `new`. Empty if every call still does."""
    by_name = {parameter["name"]: parameter for parameter in new}
    reasons = []
    for position, parameter in enumerate(old):
        now = by_name.pop(parameter["name"], None)
        if now is None:
            reasons.append(f"{parameter['name']} is gone")
        elif parameter["kind"] != "KEYWORD_ONLY" and (now["kind"], new.index(now)) != (parameter["kind"], position):
            reasons.append(f"{parameter['name']} has moved")
        elif parameter["default"] not in (None, now["default"], WIDENED.get(now["default"])):
            reasons.append(f"{parameter['name']} has another default")
    return reasons + [f"{name} is new and required" for name, now in by_name.items() if now["default"] is None]


def test_the_check_sees_each_kind_of_break():
    first = {"name": "a", "kind": "POSITIONAL_OR_KEYWORD", "default": None}
    second = {"name": "b", "kind": "POSITIONAL_OR_KEYWORD", "default": "1"}
    assert breaks([first], [first, second]) == []
    assert breaks([first, second], [first]) == ["b is gone"]
    assert breaks([second], [first, second]) == ["b has moved", "a is new and required"]
    assert breaks([second], [second | {"default": "2"}]) == ["b has another default"]


def test_every_name_and_argument_stays(released):
    now = interface()["python"]
    assert released["python"].keys() <= now.keys()
    for name, parameters in released["python"].items():
        assert (now[name] is None) == (parameters is None), name
        assert breaks(parameters or [], now[name] or []) == [], name


def test_every_flag_stays(released):
    now = interface()["commands"]
    for flag, before in released["commands"].items():
        default = now[flag]["default"]
        assert before["default"] in (default, WIDENED.get(str(default), default)), flag
        assert now[flag] | {"required": before["required"], "default": before["default"]} == before, flag
    commands = {flag.split()[0] for flag in released["commands"]}
    required = {flag for flag, form in now.items() if form["required"] and flag.split()[0] in commands}
    assert required <= {flag for flag, form in released["commands"].items() if form["required"]}


def test_every_sinter_plugin_stays(released):
    assert set(released["sinter"]) <= demfit.sinter_decoders().keys()


def test_attributes_of_instances_and_kinds_of_values_stay():
    simulation = demfit.Simulation(rounds=2)
    shots = simulation.sample(500).detectors
    estimate = demfit.fit(simulation.circuit.without_noise(), shots)
    decoder = demfit.Decoder(simulation.circuit, "paper")
    assert (decoder.name, decoder.gamma) == ("paper", 0.09)
    assert {"circuit", "seed", "distance", "rounds", "basis", "state", "reset", "noise"} <= simulation.settings.keys()
    for notes in (estimate.notes, demfit.diagnose(estimate).notes):
        assert isinstance(notes, tuple) and notes and all(isinstance(note, str) for note in notes)
    assert isinstance(estimate.signatures[0], tuple) and isinstance(estimate.status, np.ndarray)
    assert list(estimate.to_table())[:8] == [
        "detectors",
        "p_raw",
        "stderr",
        "p",
        "status",
        "p_fit",
        "p_template",
        "pool",
    ]
    assert issubclass(demfit.InputError, ValueError) and issubclass(demfit.DemfitWarning, UserWarning)


@pytest.mark.parametrize("gamma", [None, 0.3])
def test_the_default_decoder_of_a_surface_code_stays(gamma):
    simulation = demfit.Simulation(rounds=3)
    shots = simulation.sample(2000).detectors
    default = demfit.Decoder(simulation.circuit, gamma=gamma)
    assert (default.name, default.gamma) == ("correlated", gamma)
    named = demfit.Decoder(simulation.circuit, "correlated", gamma=gamma)
    np.testing.assert_array_equal(default.decode(shots), named.decode(shots))


@pytest.mark.parametrize(
    "homes", [path.with_name("homes.json") for path in RELEASES], ids=lambda path: path.parent.name
)
def test_every_public_name_is_still_in_the_module_that_had_it(homes):
    for module, names in json.loads(homes.read_text()).items():
        for name in names:
            assert getattr(importlib.import_module(module), name) is getattr(demfit, name)
