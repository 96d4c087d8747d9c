import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import demfit
from analysis import tables
from analysis.catalogue import FIGURES, asked_for
from analysis.claims import BY_EXPERIMENT, Claim, Stated, above, below
from analysis.site import draw, draw_on
from demfit.decoding.error_rates import Contest, paper_gamma
from demfit.sweeps.decoding_tables import decoding_tables
from demfit.sweeps.points import interval_in
from demfit.sweeps.spec import Grid
from experiments import formula, structure
from experiments.__main__ import main
from experiments.study import Study, score_rows
from tests import truth
from tests.framework.test_core_alone import paired_table

ROOT = Path(__file__).parents[2]


@pytest.fixture
def reproduce(capsys, monkeypatch):
    """Runs the command in this process, checks its exit code, and returns all that it printed."""
    monkeypatch.syspath_prepend(ROOT)  # For the workers.
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # The command sets it, and later tests must not inherit that.

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["experiments", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            sys.exit(main() or 0)
        printed = "".join(capsys.readouterr())
        assert stop.value.code == code, printed
        return printed

    return run


def test_the_quick_run_gives_every_figure_and_claim(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "experiments", "--quick", "--workers", "1", "--out", tmp_path], cwd=ROOT, check=True
    )
    page = (tmp_path / "index.html").read_text()
    for figure in FIGURES:
        assert f"{figure.name}.png" in page
        assert all((tmp_path / f"figures/{figure.name}.{kind}").stat().st_size > 50 for kind in ("png", "pdf", "csv"))
    claims = {row["claim"]: row for row in truth.read_csv(tmp_path / "claims.csv")}
    assert len(claims) >= 20
    assert all(float(row["low"]) <= float(row["ours"]) <= float(row["high"]) for row in claims.values())
    assert {row["verdict"] for name, row in claims.items() if name.startswith(("Three-node", "Pairwise"))} == {"agrees"}
    assert claims["Signatures of the C class"]["verdict"] == "agrees"
    assert claims["Pauli signatures in a cycle, device's gate order"]["verdict"] == "differs"
    assert claims["Decay of covariance per cycle"]["verdict"] == "input"
    rule = claims["Gamma on the device: the largest that improves at every number of cycles"]
    assert (rule["verdict"], rule["input"], rule["shots"]) == ("needs the measured data", "no", "simulated device")
    ax = Figure().add_subplot()
    assert draw_on(tmp_path, "9a", ax) is ax.figure and ax.images
    with pytest.raises(demfit.InputError, match="takes 2 axes"):
        draw_on(tmp_path, "7", ax)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("9", ["fig:both_matrix a", "fig:both_matrix b"]),
        ("Fig. 9 (b)", ["fig:both_matrix b"]),
        ("fig:1", ["fig:1 a", "fig:1 f"]),
        ("fig:8", ["fig:fidelity"]),
        ("fig_fidelity", ["fig:fidelity"]),
        ("table2", ["tab:correlation-expectations"]),
        ("Table III", ["tab:inferred-probs"]),
        ("leakage", ["study:leakage-classes", "study:leakage-parameters"]),
    ],
)
def test_a_figure_has_its_number_in_the_pdf_and_its_label(name, labels):
    assert [entry.label for entry in asked_for(name)] == labels


def test_only_what_is_asked_for_is_drawn_and_a_quick_figure_says_so(reproduce, tmp_path, monkeypatch):
    reproduce("12", "--quick", "--out", tmp_path)
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"fig_method-numerical-verif"}
    assert asked_for("12")[0].caption.replace("'", "&#39;") in (tmp_path / "index.html").read_text()
    titles = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, *_, **__: titles.append(figure.get_suptitle())
    )
    draw(tmp_path, asked_for("12"))
    assert titles[0].startswith("QUICK RUN") and "Fig. 12" in titles[0]
    with pytest.raises(ValueError, match="micrograph"):
        asked_for("11")


def test_resuming_redrawing_and_measured_shots(reproduce, cli, tmp_path):
    measured, out = tmp_path / "measured", tmp_path / "out"
    cli("sample", "--state", "+", "--rounds", 8, "--shots", 3000, "--out", measured / "state=+,rounds=8")
    reproduce("fig:2", "--measured", measured, "--out", out)
    [path] = (out / "data").iterdir()
    assert {row["source"] for row in json.loads(path.read_text())["tables"]["nodes"]} == {"measured"}
    written = path.stat().st_mtime_ns
    assert "1 of 1 parts are done" in reproduce("graphs", "--measured", measured, "--out", out)
    (out / "figures/fig_2.png").unlink()
    reproduce("--redraw", "--out", out)
    assert (out / "figures/fig_2.png").exists() and path.stat().st_mtime_ns == written
    assert "another --quick" in reproduce("graphs", "--quick", "--out", out, code=2)


@pytest.mark.parametrize(
    ("paper", "ours", "verdict"),
    [
        (Stated("1", 1, 1), (1.1, 0.9, 1.3), "agrees"),
        (Stated("1", 1, 1), (1.2, 1.1, 1.3), "differs"),
        (Stated("1", 1, 1), (0.8, 0.7, 0.9), "differs"),
        (above("more"), (2, 1, 3), "agrees"),
        (above("more"), (1, -1, 3), "inconclusive"),
        (above("more"), (-2, -3, -1), "differs"),
        (below("less"), (2, 1, 3), "differs"),
        (below("less"), (-1, -3, 1), "inconclusive"),
        (below("less"), (-2, -3, -1), "agrees"),
    ],
)
def test_verdicts(paper, ours, verdict):
    assert Claim("", "", paper, demfit.Interval(*ours)).verdict == verdict


def claims_of(name, tables):
    return {claim.text: claim.ours for claim in BY_EXPERIMENT[name](tables)}


def test_the_claims_on_the_formula_have_their_closed_forms():
    """In the three-node example, errors of 0.03, 0.025 and 0.01 flip the nodes 1, 12 and 123."""
    tables = formula.run(Study(True, 0, None), "all")
    ours = claims_of("formula", tables)
    a, b, c = 1 - 2 * np.array([0.03, 0.025, 0.01])
    moments = {"1": a * b * c, "2": b * c, "3": c, "12": a, "23": b, "13": a * b, "123": a * c}
    assert {row["nodes"]: row["correlation"] for row in tables["three_node_moments"]} == pytest.approx(moments)
    # Each pair takes the error on 123 for its own, so each single node has it taken off once too often.
    factors = {"1": a / c, "2": 1 / c, "3": 1 / c, "12": b * c, "23": c, "13": c}
    pairwise = {nodes: (1 - factor) / 2 for nodes, factor in factors.items()}
    assert {row["nodes"]: row["p"] for row in tables["three_node_pairwise"]} == pytest.approx(pairwise)
    matching = "Pairwise estimates: values that match to the last digit"
    assert ours[matching].value == 6
    tables["three_node_pairwise"][1]["p"] += 0.001
    assert claims_of("formula", tables)[matching].value == 5

    p = 0.001
    false_pair = (1 - (1 - 2 * p) / np.hypot(1 - 2 * p, 2 * p)) / 2  # At epsilon = 1.
    assert ours["False pair probability over p squared, at p = 0.001"].value == pytest.approx(false_pair / p**2)
    assert ours["Power of epsilon in the false pair probability"].value == pytest.approx(2, abs=1e-3)
    slope = ours["Recovered over true, 83 random channels"]
    assert abs(slope.value - 1) < slope.high - slope.low < 0.1  # The width is four standard errors.


def test_the_claims_on_the_circuit_count_what_stim_counts():
    ours = claims_of("structure", structure.run(Study(True, 0, None), "all"))
    # One more cycle adds one cycle's signatures.
    for name, order in (("surface17", "device's gate order"), ("surface17_116", "gate order chosen to match")):
        circuits = [demfit.Simulation(name, rounds=rounds, noise="misclassification").circuit for rounds in (6, 7)]
        shorter, longer = (len(truth.signatures(circuit)) for circuit in circuits)
        assert ours[f"Pauli signatures in a cycle, {order}"].value == longer - shorter
    assert ours["Syndrome elements in 16 cycles"].value == 124  # Remm et al.
    assert ours["Two-qubit faults in a cycle"].value == 15 * 24
    assert ours["Signatures of the C class"].value == 4360  # Remm et al.


def test_the_claims_on_decoding_follow_planted_counts():
    def row(errors, **labels):
        return labels | {"shots": 100_000, "errors": errors, "baseline_errors": 1000, "disagreements": 600}

    counts = ((0.0, 1000), (0.4, 900), (0.6, 720), (0.8, 700), (1.0, 900))
    rows = [row(errors, gamma=gamma, rounds=16, source="measured") for gamma, errors in counts]
    rule, best, gain, at_one = BY_EXPERIMENT["gamma_depolarizing"]({"depolarizing": rows})
    assert gain.ours.value == pytest.approx(300 / 99_150)  # Over the mean of the two fidelities, as in the paper.
    assert (gain.verdict, at_one.verdict) == ("agrees", "differs")  # The gain is past its peak at 1, but still there.
    assert (rule.ours.value, best.ours) == (1.0, demfit.Interval(0.8, 0.4, 1.0))

    rows = [
        row(errors, gamma=0.8, noise=noise, distance=distance)
        for noise in ("uniform", "depolarizing")
        for distance, errors in ((3, 900), (7, 600))
    ]
    assert [ours.value for ours in claims_of("distance", {"distance": rows}).values()] == pytest.approx([0.3, 0.3])


def test_both_gammas_are_those_of_a_sweep_on_the_same_counts():
    """Gamma 1 has the fewest errors in all, but loses at two rounds."""
    gammas = [0.0, 0.1, 0.5, 1.0]
    random = np.random.default_rng(0).random(20_000)
    stats, rows = [], []
    for rounds, rates in ((2, (0.1, 0.095, 0.095, 0.105)), (8, (0.3, 0.29, 0.28, 0.25))):
        wrong = random < np.array(rates)[:, None]
        stats.append(paired_table(wrong, gammas, rounds=rounds))
        scores = {gamma: demfit.paired_score(own, wrong[0], 0 * own) for gamma, own in zip(gammas, wrong)}
        rows += score_rows(demfit.GammaScores(scores, (wrong[:, None] != wrong).sum(axis=2)), rounds=rounds)
    [swept] = decoding_tables(stats, Grid(gamma=gammas))["overall_gamma"].rows
    assert (swept["paper_gamma"], swept["pooled_gamma"]) == (0.5, 1.0)
    for name in ("paper_gamma", "pooled_gamma"):
        assert getattr(tables, name)(rows) == interval_in(swept, name)


def test_the_interval_of_the_papers_rule_covers():
    """In truth every gamma up to 0.5 gains at all 8 numbers of rounds, some of them barely."""
    random = np.random.default_rng(0)
    gammas = np.array([0, 0.1, 0.3, 0.5, 0.7, 1])
    gains = np.outer(np.linspace(0.3, 1, 8), [0, 20, 40, 30, 20, 10]) - np.outer(
        np.arange(8) == 0, [0, 0, 0, 0, 10, 60]
    )
    held = []
    for _ in range(300):
        errors = np.rint(5000 - gains + random.normal(0, 10, gains.shape) * (gammas > 0)).astype(int)
        found = paper_gamma(gammas, [Contest(row, np.full(6, 50_000), np.full((6, 6), 100)) for row in errors])
        held.append(found.low <= 0.5 <= found.high and found.low <= found.value <= found.high)
    assert np.mean(held) >= 0.95


def test_measured_and_simulated_shots_are_not_mixed(reproduce, cli, tmp_path):
    for rounds in (2, 4):
        folder = tmp_path / f"measured/state=0,rounds={rounds}"
        cli("sample", "--circuit", "surface17_116", "--rounds", rounds, "--shots", 2000, "--out", folder)
    (tmp_path / "mine.toml").write_text("p2 = 0.01\nreadout_flip = 0.01")
    options = ["9a", "--quick", "--workers", 1, "--measured", tmp_path / "measured", "--out", tmp_path / "out"]
    reproduce(*options, "--noise", tmp_path / "mine.toml", "--figures", "svg")
    rows = truth.read_csv(tmp_path / "out/figures/fig_both_matrix_a.csv")
    assert {(row["rounds"], row["source"]) for row in rows} == {("2", "measured"), ("4", "measured")}
    shots = {row["shots"] for row in truth.read_csv(tmp_path / "out/claims.csv")}
    assert shots == {"measured device; |0>; cycles 2, 4", "measured device; |0>; cycles 4"}
    assert (tmp_path / "out/figures/fig_both_matrix_a.svg").exists()
    (tmp_path / "mine.toml").write_text("p2 = 0.02")
    assert "files have changed" in reproduce(*options, code=2)


def test_the_study_uses_the_public_interface_alone():
    for path in [*ROOT.glob("experiments/*.py"), *ROOT.glob("analysis/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("demfit.")), path
            assert not (isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_"), path
