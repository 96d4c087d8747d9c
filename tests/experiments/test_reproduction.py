import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import demfit
from analysis.claims import POSITIVE, Claim
from analysis.site import FIGURES
from tests import truth

ROOT = Path(__file__).parents[2]


def reproduce(*arguments, code=0):
    done = subprocess.run(
        [sys.executable, "-m", "experiments", *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == code, done.stderr
    return done.stdout + done.stderr


def test_the_quick_run_gives_every_figure_and_claim(tmp_path):
    reproduce("--quick", "--out", tmp_path)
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


def test_resuming_redrawing_and_measured_shots(cli, tmp_path):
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
        (("1", 1, 1), (1.1, 0.9, 1.3), "agrees"),
        (("1", 1, 1), (1.2, 1.1, 1.3), "differs"),
        (POSITIVE, (2, 1, 3), "agrees"),
        (POSITIVE, (1, -1, 3), "differs"),
    ],
)
def test_verdicts(paper, ours, verdict):
    assert Claim("", "", paper, demfit.Interval(*ours)).verdict == verdict


def test_the_study_uses_the_public_interface_alone():
    for path in [*ROOT.glob("experiments/*.py"), *ROOT.glob("analysis/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("demfit.")), path
            assert not (isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_"), path
