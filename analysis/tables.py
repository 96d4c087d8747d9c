"""Loading the experiments' tables, and reducing their rows."""

import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import demfit

Row = dict[str, Any]
Data = dict[str, list[Row]]
READS_VERSION = 1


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
    return data, records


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
    if is_measured(rows):
        return "measured device"
    return "partly simulated device" if where(rows, source="measured") else "simulated device"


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
