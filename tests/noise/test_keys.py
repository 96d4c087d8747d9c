"""A noise file, an override and a sweep's grid take the same TOML."""

import pytest

import demfit
from demfit.noise.reading import load_noise, parse_overrides
from demfit.sweeps.samplers import SamplerSettings
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks

SHARES = {"paulis": {"p2_by_gate.Z2-D5": {"ZZ": 3, "XI": 1}}}
EPISODE = {"episodes": {"a.b": {"onset": 0.1, "strength": {"D1": 0.2}}}}


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (['paulis."p2_by_gate.Z2-D5" = {ZZ = 3, XI = 1}'], SHARES),
        (["paulis . 'p2_by_gate.Z2-D5'.ZZ=3", '"paulis"."p2_by_gate.Z2-D5"."XI" = 1  # a = b'], SHARES),
        (['paulis = {"p2_by_gate.Z2-D5" = {ZZ = 3, XI = 1}}'], SHARES),
        (["paulis.p2_by_gate.Z2-D5 = {ZZ = 3, XI = 1}"], SHARES),
        (['p2_by_gate."Z3-D5" = 0.04'], {"p2_by_gate": {"Z3-D5": 0.04}}),
        (['"p2_by_gate.Z3-D5" = 0.04'], {"p2_by_gate": {"Z3-D5": 0.04}}),
        (['episodes."a.b" = {onset = 0.1, strength.D1 = 0.2}'], EPISODE),
        (['episodes."a.b".onset = 0.1', 'episodes."a.b".strength = {"D1" = 0.2}'], EPISODE),
    ],
)
def test_a_line_means_the_same_everywhere(tmp_path, lines, expected):
    wanted = load_noise("uniform", expected)
    assert wanted != load_noise("uniform", {})
    assert load_noise("uniform", parse_overrides(lines)) == wanted
    (tmp_path / "noise.toml").write_text("\n".join(['extends = "uniform"', *lines]))
    assert load_noise(tmp_path / "noise.toml", {}) == wanted

    path = tmp_path / "spec.toml"
    path.write_text("\n".join(["max_shots = 1", "[grid]", "rounds = 2", "decoder = 'matching'", "[grid.set]", *lines]))
    [task] = make_tasks(load_spec(path), path)
    assert task.circuit == demfit.Simulation(rounds=2, overrides=expected).circuit
    assert load_noise([], SamplerSettings.read(task.json_metadata).noise_overrides()).episodes == wanted.episodes


def test_a_quoted_name_may_hold_any_character():
    overrides = parse_overrides(['t1_us."a=b" = 20', "t1_us.'c.d'=30", "t1_us.e.f=40", "t1_us.it's=50"])
    assert load_noise([], overrides).t1_us == {"a=b": 20, "c.d": 30, "e.f": 40, "it's": 50}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("p2", "expected KEY=VALUE"),
        ("=1", "expected KEY=VALUE"),
        ("t1_us={D1 = 1", "not valid TOML"),
        ('"p2=0.1', "unknown key"),
        ("p2.D1=0.1", "p2"),
        ("episodes=[{A = {onset = 0.1}}]", "episodes"),
        ("episodes.A.onsett=0.1", "onsett"),
        ('paulis."p2_by_gate.Z2-D5"=3', "paulis"),
    ],
)
def test_a_wrong_line_is_refused(line, message):
    with pytest.raises(demfit.InputError, match=message):
        load_noise([], parse_overrides([line]))
