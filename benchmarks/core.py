"""The core beside the release before it had a lab on top: the time of its commands, and the files that they cross."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import DEMFIT, Row, cost, earlier_demfit, timed

RELEASE = "4848ad1"
_REPEATS = 9
_SPEC = "paired = true\nmax_shots = 20000\n[grid]\nrounds = [4, 8]\ngamma = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]\n"

# A file is crossed if one of its functions runs, other than while a module is imported.
_COUNT_FILES = """
import inspect, pathlib, sys, threading, demfit
root, crossed = str(pathlib.Path(demfit.__file__).parent), set()

def is_our_function(frame):
    return frame.f_code.co_filename.startswith(root) and frame.f_code.co_flags & inspect.CO_OPTIMIZED

def watch(frame, event, _):
    if event == "call" and is_our_function(frame):
        caller = frame
        while caller and is_our_function(caller):
            caller = caller.f_back
        if not (caller and caller.f_code.co_filename.startswith(root)):
            crossed.add(frame.f_code.co_filename)

sys.setprofile(watch)
threading.setprofile(watch)
demfit.validate(demfit.Simulation(rounds=4), 20_000, out=sys.argv[1] or None)
files = [path for path in pathlib.Path(root).rglob("*.py") if "lab" not in path.relative_to(root).parts]
print(len(crossed), sum(len(path.read_text().splitlines()) for path in files))
"""


def _sizes(command: tuple[str, ...], out: str) -> list[int]:
    """(The files that a validation crosses, the lines outside the lab)."""
    printed = subprocess.check_output([*command[:-2], "-c", _COUNT_FILES, out], text=True)
    return list(map(int, printed.split()))


def run() -> Iterator[Row]:
    with earlier_demfit(RELEASE) as earlier, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "spec.toml").write_text(_SPEC)
        cost(*DEMFIT, "sample", "--shots", 500_000, "--out", folder / "run")
        commands: dict[str, list[object]] = {
            "`validate`": ["validate"],
            "`fit`": ["fit", folder / "run"],
            "`fit --no-report`": ["fit", folder / "run", "--no-report"],
            "A sweep of gamma": ["sweep", folder / "spec.toml"],
        }
        for title, words in commands.items():
            times: dict[tuple[str, ...], list[float]] = {DEMFIT: [], earlier: []}
            for _ in range(_REPEATS):
                for command, taken in times.items():
                    shutil.rmtree(folder / "out", ignore_errors=True)
                    taken.append(cost(*command, *words, "--out", folder / "out").seconds)
            yield timed(f"{title}: time, now / before", min(times[DEMFIT]), min(times[earlier]), "<= 1")
        for title, out in (("with its page", str(folder / "page")), ("without", "")):
            (files, lines), (files_before, lines_before) = (_sizes(command, out) for command in (DEMFIT, earlier))
            yield Row(
                f"Files that a validation crosses, {title}", files / files_before, "<= 0.5", f"{files} / {files_before}"
            )
        yield Row(
            "Lines of the core / of the whole library before", lines / lines_before, "", f"{lines:,} / {lines_before:,}"
        )
