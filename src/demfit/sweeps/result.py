"""What a sweep gives."""

from dataclasses import dataclass, field
from typing import Any

from demfit.support.display import Shown
from demfit.sweeps.points import Points


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult(Shown):
    """The result of `sweep`. Printing it gives the answer.

    Attributes:
        answer: What the sweep has found, as lines of text.
        tables: Each table that was written, as columns, by the name of its file without `.csv`. An empty cell is None.
        failures: The cause for each job that failed, by its number. The tables then lack some of its shots.
    """

    answer: tuple[str, ...]
    tables: dict[str, dict[str, list[Any]]]
    failures: dict[int, str]
    _points: dict[str, Points] = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        return f"<SweepResult with the tables {', '.join(self.tables)}>"


def sweep_result(answer: list[str], points: dict[str, Points], failures: dict[int, str]) -> SweepResult:
    tables = {
        name: {key: [None if cell == "" else cell for cell in column] for key, column in table.columns().items()}
        for name, table in points.items()
    }
    return SweepResult(tuple(answer), tables, failures, _points=points)


def points_of(result: SweepResult) -> dict[str, Points]:
    """The tables with their axes, for plots."""
    return result._points
