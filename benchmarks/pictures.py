"""Makes the manual's pictures again: `python -m benchmarks.pictures`. It needs Chromium, and the `hardware` run."""

import base64
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.hardware import SCORES
from benchmarks.measure import DEMFIT
from benchmarks.paper import finished_run
from benchmarks.stored import DOCS

_PAGE_HEIGHTS = {"fit": 795, "calibration": 860, "scores": 1110}  # Pixels, by the walk-through's folder.


def _walk_through(folder: str) -> None:
    text = (DOCS / "walk-through.md").read_text("utf-8").replace("\\\n", "")
    for arguments in re.findall(r"^demfit (.*)", text, re.MULTILINE):
        subprocess.run([*DEMFIT, *shlex.split(arguments)], cwd=folder, check=True)
    for name, height in _PAGE_HEIGHTS.items():
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--disable-background-networking"]
        options += [f"--window-size=1100,{height}", f"--screenshot={DOCS / 'images' / name}.png"]
        subprocess.run(["chromium", *options, Path(folder, name, "report.html").as_uri()], check=True)


def _confidence() -> None:
    """Two plots of the page that the `hardware` benchmark has left."""
    page = (SCORES / "bZ_d5" / "report.html").read_text("utf-8")
    for title in ("Reliability", "Discarding"):
        [encoded] = re.findall(rf'<img alt="{title}[^"]*" src="data:image/png;base64,([^"]*)"', page)
        (DOCS / "images" / f"{title.lower()}.png").write_bytes(base64.b64decode(encoded))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _walk_through(folder)
    _confidence()
    for name in re.findall(r"\(images/(.*?)\)", (DOCS / "reproduction.md").read_text("utf-8")):
        shutil.copy(finished_run() / "figures" / name, DOCS / "images")


if __name__ == "__main__":
    main()
