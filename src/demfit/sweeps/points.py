"""A sweep's results as a table: a row for each point, with its settings and its figures."""

from __future__ import annotations

import json
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import sinter

from demfit.decoding.error_rates import Interval
from demfit.sweeps.identity import MARKS
from demfit.sweeps.simulations import SOURCE_SETTINGS
from demfit.sweeps.spec import Grid

Row: TypeAlias = dict[str, Any]

_FIRST_AXES = ("gamma", "rounds", "calibration_shots")
_LAST_AXES = ("distance", "seed")  # A curve for each, rather than a curve along them.
_NOT_SETTINGS = ("effects", "format_version", SOURCE_SETTINGS, *MARKS)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_order(values: Iterable[Any]) -> list[Any]:
    """The distinct values: numbers ascending, and then all others by their text."""
    return sorted(set(values), key=lambda value: (0, value, "") if is_number(value) else (1, 0, str(value)))


def settings_of(stats: sinter.TaskStats, grid: Grid) -> Row:
    """A task's settings, each as one value of a table. Lists and tables of noise settings become text."""
    return {
        key: json.dumps(value, sort_keys=True) if isinstance(value, dict | list) else value
        for key, value in stats.json_metadata.items()
        if key not in _NOT_SETTINGS and (key != "state" or grid.state)
    }


def interval_in(row: Row, name: str) -> Interval:
    """A figure from its columns. Those of `error_rate` and `error_per_cycle` are plain `low` and `high`."""
    prefix = f"{name}_" if f"{name}_low" in row else ""
    return Interval(row[name], row[f"{prefix}low"], row[f"{prefix}high"])


@dataclass(frozen=True)
class Points:
    """Rows whose columns are `settings` or figures. `axes` are the settings that vary, numbers first."""

    settings: list[str]
    axes: list[str]
    rows: list[Row]

    @staticmethod
    def of(points: Iterable[tuple[Row, Row]], tied: Container[str] = ()) -> Points:
        """From each point's (settings, figures). A setting that is `tied` to another is no axis, and so a figure."""
        points = list(points)
        rows = [settings | figures for settings, figures in points]
        keys = list(dict.fromkeys(key for settings, _ in points for key in settings if key not in tied))
        values = {key: {row[key] for row in rows if key in row} for key in keys}
        varying = [key for key in dict.fromkeys([*_FIRST_AXES, *keys]) if len(values.get(key, ())) > 1]
        axes = sorted(varying, key=lambda key: (not all(map(is_number, values[key])), key in _LAST_AXES))
        return Points(keys, axes, rows)

    def columns(self) -> dict[str, list[Any]]:
        """The rows as columns, settings first. A setting that does not apply to a row is left empty."""
        keys = dict.fromkeys([*self.settings, *(key for row in self.rows for key in row)])
        if "curve" in keys:  # The columns of version 1 keep their places.
            keys = dict.fromkeys([*(key for key in keys if key not in self.settings), *self.settings])
        return {key: [row.get(key, "") for row in self.rows] for key in keys}

    def settings_but(self, row: Row, *free: str) -> Row:
        return {key: row[key] for key in self.settings if key in row and key not in free}

    def label(self, row: Row, *free: str) -> str:
        """Where a row is on the axes that are not `free`."""
        return ", ".join(f"{key}={row[key]}" for key in self.axes if key not in free and key in row)

    def grouped(self, *free: str) -> dict[str, list[Row]]:
        """The rows that differ in the `free` axes alone, under a label for the other axes."""
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(self.label(row, *free), []).append(row)
        return groups

    def where(self, key: str) -> Points:
        """The rows that have this setting or figure."""
        rows = [row for row in self.rows if key in row and row[key] == row[key]]  # NaN is unequal to itself.
        return Points.of((self.settings_but(row), row) for row in rows)
