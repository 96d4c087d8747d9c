"""Time and memory of the commands, at their start and as shots and signatures grow. It needs Linux or macOS."""

import compileall
import json
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import demfit
from benchmarks.measure import DEMFIT, Cost, Row, cost, data, python, seconds, timed

_SHOTS = (1_000_000, 10_000_000)


def _fit(folder: str, *simulation: object) -> tuple[Cost, int]:
    """(The default `demfit fit` with its diagnosis and page, its number of signatures)."""
    python("-m", "demfit", "sample", *simulation, "--out", folder)
    files = ["--circuit", f"{folder}/circuit.stim", "--dets", f"{folder}/detection_events.b8", "--out", folder]
    return cost(*DEMFIT, "fit", *files), json.loads(Path(folder, "summary.json").read_text())["signatures"]


def _wait(*command: object) -> float:
    return seconds(lambda: subprocess.run(list(map(str, command)), check=True, capture_output=True), 1)


def _start_up(out: str) -> Iterator[Row]:
    folder = data("sycamore/surface_code_bZ_d5_r11_center_5_5")
    if folder is None:
        return
    fit = [*DEMFIT, "fit", "--circuit", folder / "circuit_noisy.stim", "--dets", folder / "detection_events.b8"]
    fit += ["--out", out]
    compileall.compile_dir(Path(demfit.__file__).parent, quiet=1)  # As pip does, and as it has done for the peers.
    _wait(*fit)  # Compiles.
    times: dict[str, list[float]] = defaultdict(list)
    for run in range(7):  # In turns, since a machine's speed drifts.
        times["imports"].append(_wait(sys.executable, "-c", "import stim, pymatching"))
        times["first"].append(_wait("env", f"NUMBA_CACHE_DIR={out}/cache{run}", *fit))
        times["later"].append(_wait(*fit))
        times["no page"].append(_wait(*fit, "--no-report"))
    typical = {name: statistics.median(values) for name, values in times.items()}
    for name, title, target in (
        ("first", "first fit of Sycamore d5 r11 / importing stim and pymatching", "<= 10"),
        ("later", "later fits / the same", "<= 4"),
        ("no page", "later fits, `--no-report` / the same", "<= 3"),
    ):
        yield timed(title, typical[name], typical["imports"], target)


def _growth_with_shots(folder: str) -> Iterator[Row]:
    costs: dict[str, list[Cost]] = {"fit": [], "decode": [], "validate": []}
    _fit(folder, "--shots", 1000)  # Compiles.
    for shots in _SHOTS:
        costs["fit"].append(_fit(folder, "--shots", shots)[0])
        files = ["--dets", f"{folder}/detection_events.b8", "--obs", f"{folder}/obs_flips_actual.b8"]
        model = ["--dem", f"{folder}/model.dem"]
        costs["decode"].append(cost(*DEMFIT, "decode", *model, *files, "--out", f"{folder}/flips.01"))
        costs["validate"].append(cost(*DEMFIT, "validate", "--shots", shots, "--out", f"{folder}/validation"))
    for command, (few, many) in costs.items():
        yield timed(f"`{command}`: time, ten million / one million shots", many.seconds, few.seconds, "<= 11")
        detail = f"{many.megabytes:.0f} MB / {few.megabytes:.0f} MB"
        yield Row(f"`{command}`: memory, the same", many.megabytes / few.megabytes, "<= 1.1", detail)


def _growth_with_signatures(folder: str) -> Iterator[Row]:
    for sizes in (((15, 15), (9, 9)), ((5, 1000), (5, 200))):
        (large, signatures), (small, fewer) = (
            _fit(folder, "--circuit", "rotated", "--distance", distance, "--rounds", rounds, "--shots", 100_000)
            for distance, rounds in sizes
        )
        name, smaller = (f"d={distance}, {rounds} rounds" for distance, rounds in sizes)
        growth = signatures / fewer
        detail = f"{large.megabytes:.0f} MB, {signatures:,} signatures"
        yield Row(f"{name}: memory / 4 GB", large.megabytes / 4000, "<= 1", detail)
        detail = f"{large.seconds:.0f} s and {small.seconds:.0f} s"
        yield Row(f"{name}: time per signature, over {smaller}", large.seconds / small.seconds / growth, "", detail)
        detail = f"{large.megabytes:.0f} MB and {small.megabytes:.0f} MB"
        yield Row(f"{name}: memory per signature, the same", large.megabytes / small.megabytes / growth, "", detail)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _start_up(folder)
        yield from _growth_with_shots(folder)
        yield from _growth_with_signatures(folder)
