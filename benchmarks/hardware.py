"""Logical errors on the odd shots of real devices, after fitting and training on the even ones.

DEMFIT_DATA names a folder with Google's series in series/ and IBM's jobs in ibm_miami/. The whole takes over an
hour of one core, so each `demfit score` keeps its folder in results/hardware. Delete one to run it again.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import stim

import demfit
from benchmarks.measure import data, python

DEVICES = {
    "series/bX_d3": "Sycamore, d3, X, 1 to 25 rounds",
    "series/bZ_d5": "Sycamore, d5, Z, 1 to 15 rounds",
    "ibm_miami/d3_r10": "IBM, d3, 10 rounds",
    "ibm_miami/d3_r20": "IBM, d3, 20 rounds",
    "ibm_miami/d5_r10": "IBM, d5, 10 rounds",
}
SCORES = Path(__file__).parents[1] / "results" / "hardware"
NETWORK = "tensor_network_contraction"
_OPTIONS = ["--decoder", "matching", "--decoder", "correlated", "--decoder", "best", "--train", "--halves", "odd"]


def _summary(folder: Path) -> dict[str, Any]:
    out = SCORES / folder.name
    if not (out / "summary.json").exists():
        python("-m", "demfit", "score", folder, *_OPTIONS, "--out", out)
    return dict(json.loads((out / "summary.json").read_text()))


def _errors_without_a_fit(series: Path) -> int:
    """Of `best` on the odd shots, with the noise that Google gives with each circuit."""
    errors = 0
    for path in sorted(series.glob("*/circuit_noisy.stim")):
        circuit = stim.Circuit.from_file(path)
        events = demfit.read_shots(path.with_name("detection_events.b8"), circuit.num_detectors)
        flips = demfit.read_shots(path.with_name("obs_flips_actual.01"), 1)
        errors += int((demfit.Decoder(circuit, "best").decode(events[1::2]) != flips[1::2]).sum())
    return errors


def _column(folder: Path) -> dict[str, str]:
    """One device's figures, by the title of their row."""
    summary = _summary(folder)
    totals = {row["decoder"]: row for row in summary["decoders"]}
    column = {"Odd shots": f"{totals['best']['shots']:,}", "Errors: `matching`": f"{totals['matching']['errors']:,}"}
    for name in ("correlated", "best"):
        before = totals[name]["errors"]
        after = totals[f"trained {name}"]["errors"]
        column[f"Errors: `{name}`"] = f"{before:,}"
        column[f"Errors: `{name}`, trained"] = f"{after:,} ({after / before - 1:+.1%})"
    if NETWORK in totals:
        column["Errors: `best`, with Google's noisy circuit and no fit"] = f"{_errors_without_a_fit(folder):,}"
        column["Errors: Google's tensor network"] = f"{totals[NETWORK]['errors']:,}"
        series = {row["decoder"]: row for row in summary["series"]}
        for name, title in (("best", "`best`"), ("trained best", "`best`, trained")):
            row = series[name]
            half_width = (row["per_round_ratio_high"] - row["per_round_ratio_low"]) / 2
            column[f"Error per round over the network's: {title}"] = f"{row['per_round_ratio']:.3f} ± {half_width:.3f}"
    for name in ("correlated", "best"):
        ratio = totals[f"trained {name}"]["learn_seconds"] / totals["best"]["decode_seconds"]
        column[f"Time to train `{name}`, over `best`'s to decode"] = f"{ratio:.1f}"
    return column


def run() -> Iterator[dict[str, str]]:
    folders = {title: data(name) for name, title in DEVICES.items()}
    columns = {title: _column(folder) for title, folder in folders.items() if folder is not None}
    for row in dict.fromkeys(row for column in columns.values() for row in column):
        yield {"": row} | {title: column.get(row, "") for title, column in columns.items()}
