"""A sweep's results as a table: what varies, and the logical error rate."""

from dataclasses import dataclass
from typing import Any

import sinter

from demfit.evaluation.scores import error_per_cycle, fidelity

_FIRST_AXES = ("gamma", "rounds", "calibration_shots")
_NOT_AXES = ("effects", "state", "format_version")


@dataclass(frozen=True)
class Points:
    """One row for each task that has kept shots. `axes` are the settings that vary, numbers first."""

    axes: list[str]
    rows: list[dict[str, Any]]

    @staticmethod
    def of(stats: list[sinter.TaskStats]) -> "Points":
        rows = []
        for row in stats:
            if kept := row.shots - row.discards:
                right = fidelity(row.errors, kept)
                counts = {"shots": row.shots, "discards": row.discards, "errors": row.errors}
                rate = {"error_rate": 1 - right.value, "low": 1 - right.high, "high": 1 - right.low}
                rows.append({k: v for k, v in row.json_metadata.items() if k not in _NOT_AXES} | counts | rate)
        keys = dict.fromkeys(key for row in stats for key in row.json_metadata if key not in _NOT_AXES)
        values = {key: {row[key] for row in rows if key in row and row[key] != []} for key in keys}
        axes = [
            key for key in (*_FIRST_AXES, *(k for k in keys if k not in _FIRST_AXES)) if len(values.get(key, ())) > 1
        ]
        return Points(sorted(axes, key=lambda key: not all(map(is_number, values[key]))), rows)

    def grouped(self, *free: str) -> dict[str, list[dict[str, Any]]]:
        """The rows that differ in the `free` axes alone, under a label for the other axes."""
        groups: dict[str, list[dict[str, Any]]] = {}
        for row in self.rows:
            label = ", ".join(f"{key}={row[key]}" for key in self.axes if key not in free and key in row)
            groups.setdefault(label, []).append(row)
        return groups

    def per_cycle(self) -> dict[str, list[Any]]:
        """The error per cycle of each curve against rounds, as columns."""
        fits = {
            label: error_per_cycle(*zip(*((r["rounds"], r["errors"], r["shots"] - r["discards"]) for r in rows)))
            for label, rows in self.grouped("rounds").items()
            if all("rounds" in row for row in rows)
        }
        names = {"error_per_cycle": "value", "low": "low", "high": "high"}
        return {"curve": list(fits)} | {k: [getattr(fit, v) for fit in fits.values()] for k, v in names.items()}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
