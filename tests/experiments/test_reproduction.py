import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import demfit
from analysis.catalogue import FIGURES, asked_for
from analysis.claims import BY_EXPERIMENT, Claim, Stated, above, below
from analysis.site import draw
from experiments import formula, structure
from experiments.__main__ import main
from experiments.study import Study
from tests import truth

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
    assert claims["Best gamma on the device"]["verdict"] == "needs the measured data"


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

    counts = ((0.4, 900), (0.6, 720), (0.8, 700), (1.0, 900))
    rows = [row(errors, gamma=gamma, rounds=16, source="measured") for gamma, errors in counts]
    gain, at_one = BY_EXPERIMENT["gamma_depolarizing"]({"depolarizing": rows})
    assert gain.ours.value == pytest.approx(300 / 99_150)  # Over the mean of the two fidelities, as in the paper.
    assert (gain.verdict, at_one.verdict) == ("agrees", "differs")  # The gain is past its peak at 1, but still there.
    best = next(BY_EXPERIMENT["gamma_device"]({"device_correlated": rows})).ours
    assert (best.value, best.low, best.high) == (0.8, 0.4, 1.0)  # As in a sweep, up to the gammas that are ruled out.

    rows = [
        row(errors, gamma=0.8, noise=noise, distance=distance)
        for noise in ("uniform", "depolarizing")
        for distance, errors in ((3, 900), (7, 600))
    ]
    assert [ours.value for ours in claims_of("distance", {"distance": rows}).values()] == pytest.approx([0.3, 0.3])


def test_the_study_uses_the_public_interface_alone():
    for path in [*ROOT.glob("experiments/*.py"), *ROOT.glob("analysis/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("demfit.")), path
            assert not (isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_"), path
