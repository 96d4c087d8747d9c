"""Loading the experiments' tables, and reducing their rows."""

import json
from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import demfit

Row = dict[str, Any]
Data = dict[str, list[Row]]
READS_VERSION = 1
_SOURCES_APART = ("small_gamma",)  # Its figure has a line of panels for each.


def _unmixed(rows: list[Row]) -> list[Row]:
    """Where some rows are of measured shots, those alone. Each rule of rejection is a curve of its own."""
    measured = {row.get("reject") for row in rows if row.get("source") == "measured"}
    return [row for row in rows if row.get("source") == "measured" or row.get("reject") not in measured]


def load(folder: Path) -> tuple[Data, dict[str, dict[str, Any]]]:
    """(The tables of all parts, joined by name; each part's settings, seeds and versions)."""
    data: Data = {}
    records = {}
    for path in sorted(folder.glob("*.json")):
        record = json.loads(path.read_text(encoding="utf-8"))
        records[path.stem] = record
        if record["format_version"] != READS_VERSION:
            raise demfit.InputError(f"{path} has format version {record['format_version']}. Update the checkout.")
        for name, rows in record.pop("tables").items():
            data.setdefault(name, []).extend(rows)
        data["settings"] = [{"noise": "simulated_device", "circuit": "surface17"} | record["settings"]]
    return {name: rows if name in _SOURCES_APART else _unmixed(rows) for name, rows in data.items()}, records


def column(rows: Iterable[Row], key: str) -> NDArray[Any]:
    return np.array([row[key] for row in rows])


def columns(rows: list[Row]) -> dict[str, list[Any]]:
    return {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}


def where(rows: Iterable[Row], **labels: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in labels.items())]


def averaged(rows: Iterable[Row], *keys: str) -> list[Row]:
    """The mean of independent rows that agree in `keys`. Columns named stderr... combine as errors."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    result = []
    for group in groups.values():
        mean = {key: value for key, value in group[0].items() if key != "basis"}
        if "states" in mean:
            mean["states"] = " ".join(dict.fromkeys(row["states"] for row in group))
        for key, value in mean.items():
            if key in keys or not isinstance(value, float):
                continue
            values = column(group, key)
            if key.startswith("stderr"):
                mean[key] = float(np.linalg.norm(values) / len(values))
            else:
                mean[key] = float(values.mean())
        result.append(mean)
    return result


def is_measured(rows: Iterable[Row]) -> bool:
    return all(row["source"] == "measured" for row in rows)


def device_label(rows: list[Row]) -> str:
    """Which shots some rows are of. Measured ones may be only a part of the paper's."""
    if not where(rows, source="measured"):
        return "simulated device"
    if not is_measured(rows):
        return "partly simulated device"
    states = " ".join(sorted({state for row in rows for state in row.get("states", "").split()}))
    rounds = ", ".join(map(str, sorted({row["rounds"] for row in rows if "rounds" in row})))
    return "; ".join(filter(None, ["measured device", states, rounds and f"cycles {rounds}"]))


def scans(rows: list[Row]) -> list[demfit.GammaScores]:
    """Each scan of gamma, whose rows stand together, at the gammas that all of them have."""
    starts = [k for k, row in enumerate(rows) if k == 0 or row["gamma"] <= rows[k - 1]["gamma"]]
    groups = [rows[start:stop] for start, stop in pairwise([*starts, len(rows)])]
    shared = set.intersection(*({row["gamma"] for row in group} for group in groups))
    found = []
    for group in groups:
        kept = [k for k, row in enumerate(group) if row["gamma"] in shared]
        counts = [row["disagreements_by_gamma"].split() for row in group if "disagreements_by_gamma" in row]
        pairs = np.array(counts, int)[np.ix_(kept, kept)] if counts else None
        found.append(demfit.GammaScores({group[k]["gamma"]: score(group[k]) for k in kept}, pairs))
    return found


def paper_gamma(rows: list[Row]) -> demfit.Interval:
    """The largest that improves on plain matching at every number of rounds."""
    return demfit.GammaScores.paper_gamma(scans(rows))


def pooled_gamma(rows: list[Row]) -> demfit.Interval:
    """That with the fewest errors in all rows together."""
    return reduce(add, scans(rows)).best


def device_scores(data: Data) -> list[Row]:
    """Those of fig:both_matrix a. In a folder without a choice of device, they are of the `correlated` decoder."""
    return data.get("device_correlated") or data["device_paper"]


def score(row: Row) -> demfit.PairedScore:
    return demfit.PairedScore(row["shots"], row["errors"], row["baseline_errors"], row["disagreements"])


def error_change(row: Row) -> demfit.Interval:
    """errors / baseline errors - 1, with the paired interval of that ratio.

    The variance of the ratio's logarithm is disagreements / (errors * baseline errors).
    """
    ours = max(row["errors"], 1)
    theirs = max(row["baseline_errors"], 1)
    spread = (max(row["disagreements"], 1) / (ours * theirs)) ** 0.5
    log = demfit.Interval.around(np.log(ours / theirs), spread)
    return demfit.Interval(*np.expm1([log.value, log.low, log.high]).tolist())


def with_interval(row: Row, name: str, interval: demfit.Interval) -> Row:
    return row | {name: interval.value, "low": interval.low, "high": interval.high}
