import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, ROOT], check=True)
    code = "import demfit.cli; print(demfit.__file__); demfit.cli.run('validate --rounds 3 --out out'.split())"
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith(str(site))
    assert "PASS" in printed


def test_many_first_runs_at_once_from_an_install_that_cannot_be_written(tmp_path):
    """A file in the place of each __pycache__ stops even root from caching there."""
    site = tmp_path / "site"
    shutil.copytree(ROOT / "src/demfit", site / "demfit", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    code = (
        "import demfit, stim; from demfit.moments.counting import _transpose;"
        "fit = demfit.fit(stim.DetectorErrorModel('error(0.1) D0'), [[1], [0], [0], [0]], method='formula');"
        "print(round(fit.p[0], 6), sum(_transpose.stats.cache_hits.values()))"
    )
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def start(cache):
        environment = inherited | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
        return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)

    (tmp_path / "no_home").touch()
    first = [start(tmp_path / name) for name in ("cache", "cache", "cache", "no_home")]
    assert [process.communicate()[0].split()[0] for process in first] == ["0.25"] * 4
    assert start(tmp_path / "cache").communicate()[0].split() == ["0.25", "1"]
