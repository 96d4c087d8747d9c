"""Time and memory of the command on heavy signatures, and its own estimate of that memory. It needs Linux."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim

from benchmarks.measure import SURFACE, Cost, Row, cost, stim_code, timed

_RELEASE = "5c0b56a"


def _arguments(template: stim.Circuit | stim.DetectorErrorModel, shots: int, folder: str) -> list[str]:
    """Writes the template and its shots, and returns the arguments of the default `demfit fit`."""
    template.to_file(f"{folder}/template")
    if isinstance(template, stim.Circuit):
        flag = "--circuit"
        events = template.compile_detector_sampler(seed=1).sample(shots, bit_packed=True)
    else:
        flag = "--dem"
        events, _, _ = template.compile_sampler(seed=1).sample(shots, bit_packed=True)
    events.tofile(f"{folder}/shots.b8")
    return ["-m", "demfit", "fit", flag, f"{folder}/template", "--dets", f"{folder}/shots.b8", "--out", f"{folder}/fit"]


def _cost(arguments: list[str], *prefix: str) -> Cost:
    return cost(*prefix, sys.executable, *arguments)


def _estimate(name: str, arguments: list[str], used: Cost) -> Row:
    """The size in the command's refusal, over the peak that it takes when it may."""
    environment = os.environ | {"DEMFIT_MEMORY_GB": "0.01"}
    refusal = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False)
    estimated = float(re.findall(r"needs about ([\d.]+) GB", refusal.stderr)[0])
    detail = f"{estimated:.2f} GB / {used.gigabytes:.2f} GB"
    return Row(f"{name}: estimated / measured memory", estimated / used.gigabytes, "in 0.85..1.25", detail)


def _bicycle(circuit: stim.Circuit, folder: str) -> Iterator[Row]:
    name = "144-qubit code"
    arguments = _arguments(circuit, 10_000, folder)
    few = _cost(arguments)
    yield Row(f"{name}: memory / 1.5 GB", few.gigabytes / 1.5, "<= 1", f"{few.gigabytes:.2f} GB, 10,000 shots")
    yield _estimate(name, arguments, few)

    release = os.environ.get("DEMFIT_RELEASE")
    if release:
        before = _cost(arguments, "env", f"PYTHONPATH={Path(release, 'src')}")
        yield timed(f"{name}: CPU time / that of {_RELEASE}", few.cpu_seconds, before.cpu_seconds, "<= 0.5")
    else:
        print(f"The time is left out: set DEMFIT_RELEASE to a checkout of {_RELEASE}.", file=sys.stderr)

    many = _cost(_arguments(circuit, 200_000, folder))
    detail = f"{many.gigabytes:.2f} GB / {few.gigabytes:.2f} GB"
    yield Row(f"{name}: memory, 200,000 / 10,000 shots", many.gigabytes / few.gigabytes, "<= 1.1", detail)


def _errors_of_weight_16() -> stim.DetectorErrorModel:
    random = np.random.default_rng(0)
    lines = [f"error(0.01) D{detector}" for detector in range(400)]
    lines += ["error(0.003) " + " ".join(f"D{d}" for d in random.choice(400, 16, replace=False)) for _ in range(50)]
    return stim.DetectorErrorModel("\n".join(lines))


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _cost(_arguments(stim_code(SURFACE, 3, 5), 10_000, folder))  # Compiles.
        path = Path(os.environ.get("DEMFIT_DATA", "."), "circuits/bivariate_bicycle_144.stim")
        if path.is_file():
            yield from _bicycle(stim.Circuit.from_file(path), folder)
        else:
            print("The 144-qubit code is left out: set DEMFIT_DATA to the folder with circuits/.", file=sys.stderr)

        for name, template, options in (
            ("50 errors of weight 16", _errors_of_weight_16(), []),
            ("the same, with drift blocks", _errors_of_weight_16(), ["--drift-block", "5000"]),
            ("d=15, 15 rounds", stim_code(SURFACE, 15, 15), []),
            ("d=5, 500 rounds, the formula", stim_code(SURFACE, 5, 500), ["--method", "formula"]),
            ("d=5, 12 rounds, the C class", stim_code(SURFACE, 5, 12), ["--signatures", "correlated"]),
        ):
            arguments = _arguments(template, 10_000, folder) + options
            yield _estimate(name, arguments, _cost(arguments))
