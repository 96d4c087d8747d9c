"""What a sweep gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from demfit.decoding.error_rates import Interval
from demfit.decoding.registry import READINGS
from demfit.report.shown import Shown
from demfit.sweeps.points import Points, Row, interval_in
from demfit.sweeps.recovery_tables import NO_BIAS
from demfit.sweeps.spec import DECODER_KEYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- What a sweep has found, in sentences.


_MOST_LINES = 12  # For each table.


def _text(figure: Interval, form: str) -> str:
    """A figure with its interval, if it has one."""
    if math.isnan(figure.value):
        return "undefined"
    return f"{figure.value:{form}}" if not figure.low < figure.high else f"{figure:{form}}"


def _listed(heading: str, lines: list[tuple[str, str]], file: str) -> list[str]:
    """A heading, and a line for each of the first (label, text)."""
    shown = [f"  {label}: {text}" if label else f"  {text}" for label, text in lines[:_MOST_LINES]]
    rest = [f"  ... and {len(lines) - _MOST_LINES:,} more, in {file}.csv."] if len(lines) > _MOST_LINES else []
    return [heading, *shown, *rest] if lines else []


def _by_row(points: Points, describe: Callable[[Row], str], *free: str) -> list[tuple[str, str]]:
    return [(points.label(row, *free), describe(row)) for row in points.rows]


def _gamma(row: Row) -> str:
    best = interval_in(row, "best_gamma")
    gain = interval_in(row, "gain")
    if (best.low, best.high) == (0, 1):
        text = f"not narrowed down, which takes more shots or gammas; {best.value:g} made the fewest errors"
    else:
        text = f"{best:g}"
    if math.isnan(gain.value):
        return f"{text}. No gain is known: that needs gamma 0, and errors to avoid."
    if gain.high == 0:
        return f"{text}. It is plain matching, which no gamma beats."
    significance = "" if gain.low > 0 else ", which is no significant gain"
    return f"{text}. It avoids {gain:.1%} of plain matching's errors{significance}."


def _overall_gamma(row: Row) -> str:
    return (
        f"{interval_in(row, 'paper_gamma'):g} by the paper's rule; pooled optimum {interval_in(row, 'pooled_gamma'):g}."
    )


def _decoder_name(row: Row) -> str:
    options = [f"gamma {row['gamma']:g}"] if "gamma" in row else []
    options += ["iterated"] if row.get("iterate") else []
    options += ["with flags"] if row.get("flags") else []
    options += [f"{name} {row[name]}" for name in READINGS if name in row]
    return f"{row['decoder']} ({', '.join(options)})" if options else str(row["decoder"])


def _best_decoder(rows: list[Row]) -> str:
    best = min(rows, key=lambda row: row["error_rate"])
    rivals = [_decoder_name(row) for row in rows if row.get("may_be_best") and row is not best]
    text = f"{_decoder_name(best)}, with an error rate of {interval_in(best, 'error_rate'):.3g}"
    if not rivals:
        return f"{text}. All others are significantly worse."
    return f"{text}. Not significantly worse: {', '.join(rivals) if len(rivals) < 5 else f'{len(rivals)} others'}."


def _lambda(row: Row) -> str:
    return f"{_text(interval_in(row, 'lambda'), '.3g')}, from distance {row['distance']} to {row['next_distance']}."


def _crossing(row: Row) -> str:
    return (
        f"distances {row['distance']} and {row['next_distance']} at {row['axis']} = {interval_in(row, 'crossing'):.3g}."
    )


def _decoding_answer(tables: dict[str, Points]) -> list[str]:
    points = tables["points"]
    lines = []
    if "best_gamma" in tables:
        lines += _listed("Best gamma, with 95% intervals:", _by_row(tables["best_gamma"], _gamma), "best_gamma")
    if "overall_gamma" in tables:
        heading = "One gamma for all numbers of rounds. The paper takes the largest that improves at each:"
        lines += _listed(heading, _by_row(tables["overall_gamma"], _overall_gamma), "overall_gamma")
    if set(DECODER_KEYS) & set(points.axes) - {"gamma"}:
        contests = points.grouped(*DECODER_KEYS).items()
        winners = [(label, _best_decoder(rows)) for label, rows in contests if len(rows) > 1]
        lines += _listed("Fewest errors:", winners, "points")
    if "lambdas" in tables:
        factors = _by_row(tables["lambdas"], _lambda, "distance")
        lines += _listed("Lambda, by which the error per round falls for two steps of distance:", factors, "lambdas")
        if "crossings" not in tables:
            lines.append("No setting of the noise shows a significant crossing of the curves.")
    if "crossings" in tables:
        lines += _listed("The curves cross:", _by_row(tables["crossings"], _crossing, "distance"), "crossings")
    if not lines and "per_cycle" in tables:
        rates = [(row["curve"], f"{interval_in(row, 'error_per_cycle'):.3g}") for row in tables["per_cycle"].rows]
        lines += _listed("Logical error per round, with 95% intervals:", rates, "per_cycle")
    rates = _by_row(points, lambda row: f"{interval_in(row, 'error_rate'):.3g}")
    return lines or _listed("Logical error rate, with 95% intervals:", rates, "points")


def _recovery(row: Row) -> str:
    if math.isnan(row["rms_error"]):
        return "no estimate is defined."
    if row["calibration_shots"] == math.inf and row["rms_error"] < NO_BIAS:
        return "exact."
    parts = [
        f"RMS error {_text(interval_in(row, 'rms_error'), '.2e')}",
        f"bias of the total {_text(interval_in(row, 'relative_bias'), '+.2%')}",
    ]
    if not math.isnan(row["error_over_bound"]):
        parts.insert(1, f"{row['error_over_bound']:.2f} times the bound")
    if not math.isnan(row["coverage"]):
        parts.append(f"coverage {_text(interval_in(row, 'coverage'), '.1%')}")
    if row["undefined"]:
        parts.append(f"{row['undefined']:.2%} of the estimates undefined")
    return ", ".join(parts) + "."


def _recovery_answer(points: Points) -> list[str]:
    heading = "Recovery of the true probabilities, with 95% intervals. Right error bars have a coverage of 95%:"
    limits = [row for row in points.rows if "bias_overtakes_at" in row]
    shots = [(points.label(row, "calibration_shots"), f"{interval_in(row, 'bias_overtakes_at'):.2g}") for row in limits]
    return [
        *_listed(heading, _by_row(points, _recovery), "recovery"),
        *_listed("Shots from which the bias is larger than the sampling noise:", shots, "recovery"),
    ]


def answer(tables: dict[str, Points]) -> list[str]:
    """The lines to print. A line that belongs under a heading starts with spaces."""
    if "recovery" in tables:
        return _recovery_answer(tables["recovery"])
    return _decoding_answer(tables) if tables else ["No task has a kept shot yet, so there is no result."]


# --- What a sweep gives.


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

    def _lines(self) -> Sequence[str]:
        return self.answer

    def _main_plot(self) -> Callable[[Axes], object] | None:
        """The first plot of its page."""
        from demfit.sweeps.page import sections

        found = sections(self._points) if self._points else []
        return next((panel.draw for section in found for panel in section.panels), None)


def sweep_result(answer: list[str], points: dict[str, Points], failures: dict[int, str]) -> SweepResult:
    tables = {
        name: {key: [None if cell == "" else cell for cell in column] for key, column in table.columns().items()}
        for name, table in points.items()
    }
    return SweepResult(tuple(answer), tables, failures, _points=points)
