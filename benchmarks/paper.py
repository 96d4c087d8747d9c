"""The manual's tables on the paper and on the studies, from a full run of `python -m experiments`.

That run keeps its folder in results/paper, and resumes from it. DEMFIT_DATA adds the real devices.
"""

import csv
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from pathlib import Path

from analysis.catalogue import FIGURES
from benchmarks.measure import data, python
from benchmarks.stored import Cells
from demfit import Interval

FOLDER = Path(__file__).parents[1] / "results" / "paper"


@cache
def finished_run() -> Path:
    """The folder of the run."""
    series = data("series")
    python("-m", "experiments", "--out", FOLDER, *(["--hardware", series.parent] if series else []))
    return FOLDER


def _rows(name: str) -> list[Cells]:
    with (finished_run() / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _percent(row: Cells) -> str:
    half_width = (float(row["high"]) - float(row["low"])) / 2
    return f"{100 * float(row['error_change']):+.1f} ± {100 * half_width:.1f}"


def _claim(row: Cells, where: str) -> Cells:
    value, low, high = (float(row[key]) for key in ("ours", "low", "high"))
    ours = f"{value:.4g}" if low == high else f"{value:.3g} [{low:.3g}, {high:.3g}]"
    cells = {"Where": where, "What": row["claim"], "Paper": row["paper"], "Ours": ours, "Input": row["input"]}
    return cells | {"Verdict": "" if row["verdict"] == "input" else row["verdict"], "Command": _name(row["command"])}


def _name(command: str) -> str:
    return f"`{command.split()[3]}`"


def claims() -> Iterator[Cells]:
    """Each figure, followed by the numbers that belong to it. Then those of the text."""
    rows = _rows("claims")
    figures = [entry for entry in FIGURES if entry.number]
    for entry in figures:
        cells = {"Where": f"**{entry.number}**", "What": entry.shows, "Paper": "", "Ours": entry.differs, "Input": ""}
        yield cells | {"Verdict": "drawn", "Command": _name(entry.command)}
        yield from (_claim(row, entry.number) for row in rows if row["label"] == entry.label)
    cells = {"Where": "**Fig. 11**", "What": "A micrograph of the chip.", "Paper": "", "Ours": "", "Input": ""}
    yield cells | {"Verdict": "not drawn", "Command": ""}
    labels = {entry.label for entry in figures}
    for row in (row for row in rows if row["label"] not in labels):
        yield _claim(row, "Table I" if row["label"].startswith("tab") else "Text")


def readings() -> Iterator[Cells]:
    for row in _rows("figures/study_readings"):
        rule, pooled, small, best = (
            Interval(*(factor * float(row[name + end]) for end in ("", "_low", "_high")))
            for name, factor in (
                ("paper_gamma", 1),
                ("pooled_gamma", 1),
                ("change_at_0.09", 100),
                ("change_at_pooled", 100),
            )
        )
        yield {
            "Device": row["device"],
            "Shots fitted": f"{row['times_the_shots']}x",
            "Reading": f"{row['negative']}, {row['combine']}, {row['correlate']}",
            "The paper's rule": f"{rule:g}",
            "Pooled optimum": f"{pooled:g}",
            "Errors at 0.09, %": f"{small.value:+.1f} ± {(small.high - small.low) / 2:.1f}",
            "At the optimum, %": f"{best.value:+.1f} ± {(best.high - best.low) / 2:.1f}",
        }


def small_gamma() -> Iterator[Cells]:
    table: dict[tuple[str, str], Cells] = {}
    curves = groupby(_rows("figures/study_small-gamma"), lambda row: (row["source"], row["condition"], row["device"]))
    for (source, condition, device), rows in curves:
        change = {row["gamma"]: 100 * float(row["error_change"]) for row in rows}
        best = min(change, key=change.__getitem__)
        cells = table.setdefault((source, condition), {"Shots": source, "Model": condition})
        cells[device] = f"{change[best]:+.1f} at {float(best):g}; {change['1.0']:+.1f} at 1"
    yield from table.values()


def large_gamma() -> Iterator[Cells]:
    rows = [row for row in _rows("figures/study_large-gamma") if float(row["gamma"]) == 1]
    rows.sort(key=lambda row: float(row["calibration"].replace("exact", "inf")))
    for noise in ("uniform", "depolarizing"):
        yield {"Shots of the fit": f"`{noise}`"} | {
            row["calibration"]: _percent(row) for row in rows if row["noise"] == noise
        }


def distance() -> Iterator[Cells]:
    rows = [row for row in _rows("figures/study_distance") if float(row["gamma"]) == 0.8]
    rows.sort(key=lambda row: int(row["distance"]))
    for noise in ("uniform", "depolarizing"):
        yield {"Distance": f"`{noise}`"} | {row["distance"]: _percent(row) for row in rows if row["noise"] == noise}


def leakage() -> Iterator[Cells]:
    rows = _rows("figures/study_leakage-classes")
    titles = {"both": "runs rejected", "none": "no rejection"}
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        yield {"Method": method} | {
            f"{row['class']}, {titles[row['reject']]}": f"{float(row['ratio']):.2f}" for row in own
        }


def flags() -> Iterator[Cells]:
    rows = _rows("figures/study_flags")
    for kept in dict.fromkeys(row["kept"] for row in rows if row["method"] == "flags"):
        found = {row["method"]: f"{float(row['error_per_round']):.2%}" for row in rows if row["kept"] == kept}
        titles = {"rejection": "Rejection", "no flags": "Doubt, without flags", "flags": "Doubt, with flags"}
        yield {"Runs kept": f"{float(kept):.0%}"} | {title: found.get(method, "") for method, title in titles.items()}
