"""Makes the manual's pictures again: `python -m benchmarks.pictures`. It needs Chromium, and the `hardware` run."""

import base64
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import demfit
from benchmarks.hardware import SCORES
from benchmarks.measure import DEMFIT
from benchmarks.paper import finished_run
from benchmarks.stored import DOCS

_PAGE_HEIGHTS = {"fit": 795, "calibration": 905, "scores": 1330}  # Pixels, by the tutorial's folder.


def _tutorial(folder: str) -> None:
    text = (DOCS / "tutorials/calibrate.md").read_text("utf-8").replace("\\\n", "")
    for arguments in re.findall(r"^demfit (.*)", text, re.MULTILINE):
        subprocess.run([*DEMFIT, *shlex.split(arguments)], cwd=folder, check=True)
    for name, height in _PAGE_HEIGHTS.items():
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--disable-background-networking"]
        options += [f"--window-size=1100,{height}", f"--screenshot={DOCS / 'images' / name}.png"]
        subprocess.run(["chromium", *options, Path(folder, name, "report.html").as_uri()], check=True)


def _copy_plot(page: Path, title: str, name: str) -> None:
    pattern = rf'<img alt="{title}[^"]*" src="data:image/png;base64,([^"]*)"'
    [encoded] = re.findall(pattern, page.read_text("utf-8"))
    (DOCS / "images" / name).write_bytes(base64.b64decode(encoded))


def _recovered(folder: str) -> None:
    demfit.validate(demfit.Simulation(rounds=4, noise="device"), 2_000_000, out=Path(folder, "results"))
    _copy_plot(Path(folder, "results", "report.html"), "Recovered against true", "recovered.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _tutorial(folder)
        _recovered(folder)
    _copy_plot(SCORES / "bZ_d5" / "report.html", "Reliability", "reliability.png")
    for path in (DOCS / "images").iterdir():
        if path.name.startswith(("fig_", "study_")):
            shutil.copy(finished_run() / "figures" / path.name, path)


if __name__ == "__main__":
    main()
