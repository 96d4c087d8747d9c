"""The manual's tables on the sweeps in experiments/sweeps. They keep their folders in results/, and resume there."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import demfit
from benchmarks.stored import DOCS, Cells
from demfit.lab.calibration.result import rows_of
from experiments import paper_device

ROOT = Path(__file__).parents[1]
_CASES = {"Neither": (0, 0), "Leaks of 0.002": (0.002, 0), "Drift of 40%": (0, 0.4), "Both": (0.002, 0.4)}


def sweep_rows(spec: str, table: str, picture: str | None = None) -> list[dict[str, Any]]:
    """A table of a sweep. Its `picture` goes into the manual."""
    out = ROOT / "results" / spec
    columns = demfit.sweep(ROOT / "experiments/sweeps" / f"{spec}.toml", out).tables[table]
    if picture:
        shutil.copy(out / picture, DOCS / "images" / f"{spec}.png")
    return rows_of(columns)


def _method(row: dict[str, Any]) -> str:
    with_c = " with C" if row["signatures"] == "correlated" else ""
    return f"{row['method']}{with_c}{', drift removed' if row['remove_drift'] else ''}"


def _cell(sampled: dict[str, Any], limit: dict[str, Any]) -> str:
    text = f"{1e4 * sampled['rms_error']:.1f}; {sampled['relative_bias']:+.1%}; {sampled['coverage']:.0%}"
    shots = limit.get("bias_overtakes_at")
    return f"{text}; from {shots:.0e}".replace("e+0", "e").replace("e+", "e") if shots else text


def formula_holds() -> Iterator[Cells]:
    rows = sweep_rows("formula_holds", "recovery", "bias.png") + sweep_rows("other_methods", "recovery")
    at = {(_method(r), r["leak_data"], r["drift_amplitude"], r["calibration_shots"]): r for r in rows}
    for method in dict.fromkeys(map(_method, rows)):
        cells = {
            name: _cell(at[method, *case, 200_000], at.get((method, *case, math.inf), {}))
            for name, case in _CASES.items()
        }
        yield {"Method": method} | cells


def device() -> Iterator[Cells]:
    for tuned, plain in zip(*(paper_device.figures(noise, 600_000) for noise in ("paper_device", "simulated_device"))):
        ours = {"`paper_device`": paper_device.text_of(tuned.ours), "`simulated_device`": f"{plain.ours.value:.3g}"}
        yield {"Figure": tuned.name, "Papers": tuned.paper} | ours


def larger_code() -> Iterator[Cells]:
    devices = ROOT / "experiments/devices"
    lab = demfit.Simulation("rotated", distance=3, rounds=12, noise=devices / "lab.toml")
    out = ROOT / "results/lab"
    demfit.calibrate(demfit.Experiment(lab.circuit.without_noise(), lab.sample(1_000_000).detectors), out=out)
    shutil.copy(out / "device.toml", devices / "lab_calibrated.toml")
    tables = demfit.sweep(ROOT / "experiments/sweeps/lambda.toml", ROOT / "results/lambda").tables
    points, lambdas = rows_of(tables["points"]), rows_of(tables["lambdas"])
    for row in lambdas:
        same = [point for point in points if all(point[key] == row[key] for key in ("noise", "scale_by_kind.leakage"))]
        errors = {f"Errors at distance {point['distance']}": f"{point['error_rate']:.2%}" for point in same}
        device = "calibrated" if "calibrated" in row["noise"] else "true"
        ratio = demfit.Interval(row["lambda"], row["lambda_low"], row["lambda_high"])
        yield {"Device": device, "Leakage": f"{row['scale_by_kind.leakage']:.0%}"} | errors | {"Lambda": f"{ratio:.2f}"}
