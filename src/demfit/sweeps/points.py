"""A sweep's results as a table: what varies, and the logical error rate."""

import json
from dataclasses import dataclass
from typing import Any

import sinter

from demfit.evaluation.scores import error_per_cycle, fidelity
from demfit.sweeps.identity import LEAKAGE_VERSION

_FIRST_AXES = ("gamma", "rounds", "calibration_shots")
_NOT_AXES = ("effects", "state", "format_version", LEAKAGE_VERSION)


@dataclass(frozen=True)
class Points:
    """One row for each task that has kept shots. `axes` are the settings that vary, numbers first."""

    axes: list[str]
    rows: list[dict[str, Any]]

    @staticmethod
    def of(stats: list[sinter.TaskStats]) -> "Points":
        rows = [_row(task) for task in stats if task.shots > task.discards]
        settings = [key for task in stats for key in task.json_metadata if key not in _NOT_AXES]
        numeric_axes = []
        other_axes = []
        for key in dict.fromkeys([*_FIRST_AXES, *settings]):
            values = {row[key] for row in rows if key in row and row[key] != []}
            if len(values) < 2:
                continue
            if all(is_number(value) for value in values):
                numeric_axes.append(key)
            else:
                other_axes.append(key)
        return Points(numeric_axes + other_axes, rows)

    def columns(self) -> dict[str, list[Any]]:
        """The rows as columns. A setting that does not apply to a row is left empty."""
        keys = dict.fromkeys(key for row in self.rows for key in row)
        return {key: [row.get(key, "") for row in self.rows] for key in keys}

    def grouped(self, *free: str) -> dict[str, list[dict[str, Any]]]:
        """The rows that differ in the `free` axes alone, under a label for the other axes."""
        groups: dict[str, list[dict[str, Any]]] = {}
        for row in self.rows:
            label = ", ".join(f"{key}={row[key]}" for key in self.axes if key not in free and key in row)
            groups.setdefault(label, []).append(row)
        return groups

    def per_cycle(self) -> dict[str, list[Any]]:
        """The error per cycle of each curve against rounds, as columns."""
        columns: dict[str, list[Any]] = {"curve": [], "error_per_cycle": [], "low": [], "high": []}
        for label, rows in self.grouped("rounds").items():
            if not all("rounds" in row for row in rows):
                continue
            rounds = [row["rounds"] for row in rows]
            errors = [row["errors"] for row in rows]
            kept = [row["shots"] - row["discards"] for row in rows]
            rate = error_per_cycle(rounds, errors, kept)
            columns["curve"].append(label)
            columns["error_per_cycle"].append(rate.value)
            columns["low"].append(rate.low)
            columns["high"].append(rate.high)
        return columns


def _cell(value: Any) -> Any:
    """A setting as one value of a table. A table of noise settings becomes text."""
    return json.dumps(value, sort_keys=True) if isinstance(value, dict) else value


def _row(task: sinter.TaskStats) -> dict[str, Any]:
    """A task's settings, its counts, and its error rate among the kept shots with the 95% interval."""
    settings = {key: _cell(value) for key, value in task.json_metadata.items() if key not in _NOT_AXES}
    counts = {"shots": task.shots, "discards": task.discards, "errors": task.errors}
    success = fidelity(task.errors, task.shots - task.discards)
    rate = {"error_rate": 1 - success.value, "low": 1 - success.high, "high": 1 - success.low}
    return settings | counts | rate


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
