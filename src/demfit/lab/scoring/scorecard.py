"""The result of `demfit score`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from demfit.lab.scoring.experiments import Labelled
from demfit.lab.scoring.held_out import Entrant, Half, Origin, Remarks
from demfit.lab.scoring.tables import Row, Tables, where
from demfit.report.shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --- The result of `demfit score`.


_FEW_ERRORS = 20  # The usual count below which a binomial is too far from normal.
_POOR_FIT = 3.0  # Chi-squared per degree of freedom. With five or more, chance passes this about once in 100.


@dataclass(frozen=True, repr=False)
class Scorecard(Shown):
    """Decoders on held-out shots. Each table is a list of rows, and a row is a dict, as for `pandas.DataFrame`.

    The tables are the CSV files of docs/scoring.md. A row's `half` says which shots it counts: "both", or "odd".
    Beside a value `x`, `x_low` and `x_high` are its 95% interval. An undefined value is NaN.

    Attributes:
        reference: The decoder that `error_ratio` and `per_round_ratio` are relative to, outside `pairs`.
        decoders: A row for each decoder: its logical errors in all experiments, and its CPU seconds.
        series: For each patch, basis and decoder: the logical errors, and the error per round.
        lambdas: For each decoder and basis, Lambda from each distance to the next.
        pairs: Each decoder against each other one, in each series and in all.
        experiments: The logical errors of each decoder in each experiment.
        reliability: The share of wrong predictions at each stated probability of being wrong.
        discards: The error rate that is left when the most doubtful shots are discarded.
        notes: Caveats.
        training: Sentences on how each training went.
    """

    reference: str
    decoders: list[Row]
    series: list[Row]
    lambdas: list[Row]
    pairs: list[Row]
    experiments: list[Row]
    reliability: list[Row]
    discards: list[Row]
    notes: list[str]
    training: list[str]

    def __repr__(self) -> str:
        names = dict.fromkeys(row["decoder"] for row in self.decoders)
        return f"<Scorecard of {'; '.join(names)}>"

    def _lines(self) -> Sequence[str]:
        return headline(self)

    def _main_plot(self) -> Callable[[Axes], object] | None:
        from demfit.lab.scoring.plots import error_rates, styles

        rows = where(self.decoders, half=main_half(self))
        return partial(error_rates, rows, styles([row["decoder"] for row in rows]))


def _default_reference(entrants: list[Entrant], num_experiments: int, shots: slice) -> Entrant:
    """Of the files that all experiments have, the one with the fewest errors. Without any, the first decoder."""
    files = [entrant for entrant in entrants if entrant.source is Origin.FILE and len(entrant.wrong) == num_experiments]
    if not files:
        return entrants[0]
    return min(files, key=lambda entrant: sum(int(wrong[shots].sum()) for wrong in entrant.wrong.values()))


def _notes_on_series(rows: list[Row]) -> Iterator[str]:
    for name in dict.fromkeys(row["series"] for row in rows):
        own = where(rows, series=name)
        if not own[0]["fitted_rounds"]:
            yield f"{name}: it is no memory, since its observables don't last unchanged. So it has no error per round."
            continue
        if not own[0]["free_intercept"]:
            yield (
                f"{name}: one number of rounds can't tell preparation and readout from the rounds, so its error "
                "per round includes them."
            )
        undefined = [row["decoder"] for row in own if math.isnan(row["error_per_round"])]
        if undefined:
            yield f"{name}: no error per round for {'; '.join(undefined)}, as guessing would do as well."
        misfit = max((row["chi_squared"] for row in own if row["chi_squared"] > _POOR_FIT), default=None)
        if misfit:
            yield (
                f"{name}: the experiments scatter about one decay by more than their shots explain (chi-squared up "
                f"to {misfit:.1f} a degree of freedom). The intervals cover the shots' noise alone."
            )


def _notes(card: Scorecard, entrants: list[Entrant], num_experiments: int, half: str) -> Iterator[str]:
    for entrant in entrants:
        if len(entrant.wrong) < num_experiments:
            yield (
                f"Only {len(entrant.wrong)} of {num_experiments} experiments have the predictions of {entrant.label}. "
                "Ratios with it are over those, and a series that lacks one has no row for it."
            )
    for entrant in (entrant for entrant in entrants if entrant.discards):
        yield (
            f"{entrant.label} would discard {entrant.discards:,} shots, in which it makes {entrant.discarded_errors:,} "
            "of its errors. The tables count all shots, so that the rows can be compared."
        )
    yield from _notes_on_series(where(card.series, half=half))
    in_lines = [row for row in where(card.experiments, half=half) if row["rounds"] > 1]
    sparse = list(dict.fromkeys(row["experiment"] for row in in_lines if row["errors"] < _FEW_ERRORS))
    if sparse:
        others = f" and {len(sparse) - 1} more" if len(sparse) > 1 else ""
        yield (
            f"A decoder has fewer than {_FEW_ERRORS} errors in {sparse[0]}{others}, so the errors per round, the "
            "ratios and their intervals are rough. Take more shots."
        )
    if not card.lambdas and len({row["distance"] for row in card.series} - {None}) > 1:
        yield "There is no Lambda, since no basis has experiments at two distances."


def scorecard(
    experiments: list[Labelled],
    entrants: list[Entrant],
    scored: Sequence[Half],
    reference: str | None,
    remarks: Remarks,
) -> Scorecard:
    """All the tables, for both halves together if both were scored, and for the odd shots alone."""
    choices = {"odd": Half.ODD.shots}
    if Half.EVEN in scored:
        choices = {"both": slice(None)} | choices
    widest = next(iter(choices))
    if reference is None:
        reference = _default_reference(entrants, len(experiments), choices[widest]).label
    baseline = [entrant.label for entrant in entrants].index(reference)

    card = Scorecard(reference, [], [], [], [], [], [], [], [], remarks.training)
    for half, shots in choices.items():
        tables = Tables(experiments, entrants, shots)
        start: Row = {"half": half}
        for row, entrant in zip(tables.decoders(baseline), entrants):
            # The clock ran over all the work, so only the rows that count all of it have times.
            seconds = {"decode_seconds": entrant.decode_seconds, "learn_seconds": entrant.learn_seconds}
            seconds["discards"] = entrant.discards
            row["method"] = "; ".join(entrant.methods)
            card.decoders.append(start | row | (seconds if half == widest else dict.fromkeys(seconds, math.nan)))
        card.series.extend(start | row for row in tables.series(baseline))
        card.lambdas.extend(start | row for row in tables.lambdas())
        card.pairs.extend(start | row for row in tables.pairs())
        card.experiments.extend(start | row for row in tables.experiments())
        card.reliability.extend(start | row for row in tables.reliability())
        card.discards.extend(start | row for row in tables.discards())
    card.notes.extend([*_notes(card, entrants, len(experiments), widest), *remarks.notes])
    return card


# --- A scorecard in words and in tables of text, for the terminal and the page.


Columns = dict[str, list[str]]


def main_half(card: Scorecard) -> str:
    """The widest choice of shots that was scored."""
    return str(card.decoders[0]["half"])


def _number(value: float, spec: str) -> str:
    return "" if math.isnan(value) else format(value, spec)


def _interval(row: Row, key: str, spec: str = ".3f", factor: float = 1.0) -> str:
    if math.isnan(row[key]):
        return ""
    value, low, high = (factor * row[key + end] for end in ("", "_low", "_high"))
    return f"{value:{spec}} [{low:{spec}}, {high:{spec}}]"


def _ratio(card: Scorecard, row: Row, key: str) -> str:
    return "reference" if row["decoder"] == card.reference else _interval(row, key)


def _columns(rows: list[Row], cells: dict[str, Callable[[Row], str]]) -> Columns:
    """The columns that are not empty throughout."""
    columns = {heading: [cell(row) for row in rows] for heading, cell in cells.items()}
    return {heading: column for heading, column in columns.items() if any(column)}


def _odd_errors(rows: list[Row], row: Row, *keys: str) -> str:
    """The errors in the odd shots alone, beside a row that counts both halves."""
    if row["half"] == "odd":
        return ""
    return f"{where(rows, half='odd', **{key: row[key] for key in keys})[0]['errors']:,}"


def decoder_columns(card: Scorecard) -> Columns:
    return _columns(
        where(card.decoders, half=main_half(card)),
        {
            "Decoder": lambda row: row["decoder"],
            "Shots": lambda row: f"{row['shots']:,}",
            "Errors": lambda row: f"{row['errors']:,}",
            "In odd shots": lambda row: _odd_errors(card.decoders, row, "decoder"),
            "Over the reference": lambda row: _ratio(card, row, "error_ratio"),
            "Log-loss": lambda row: _number(row["log_loss"], ".5f"),
            "Decode, CPU s": lambda row: _number(row["decode_seconds"], ".2f"),
            "Fit or train, CPU s": lambda row: _number(row["learn_seconds"], ".1f"),
            "Method": lambda row: row["method"],
        },
    )


def series_columns(card: Scorecard) -> Columns:
    return _columns(
        where(card.series, half=main_half(card)),
        {
            "Patch, basis": lambda row: row["series"],
            "Decoder": lambda row: row["decoder"],
            "Errors": lambda row: f"{row['errors']:,}",
            "In odd shots": lambda row: _odd_errors(card.series, row, "series", "decoder"),
            "Error per round, %": lambda row: _interval(row, "error_per_round", "#.4g", 100),
            "Over the reference": lambda row: _ratio(card, row, "per_round_ratio"),
            "Log-loss": lambda row: _number(row["log_loss"], ".5f"),
        },
    )


def lambda_columns(card: Scorecard) -> Columns:
    return _columns(
        where(card.lambdas, half=main_half(card)),
        {
            "Distances": lambda row: f"{row['distance']} to {row['next_distance']}",
            "Basis": lambda row: row["basis"],
            "Decoder": lambda row: row["decoder"],
            "Lambda": lambda row: _interval(row, "lambda") or "undefined",
        },
    )


def headline(card: Scorecard) -> list[str]:
    """What was scored, and who did best among the decoders that have all the experiments."""
    rows = where(card.decoders, half=main_half(card))
    count = rows[0]["experiments"]
    method = "Each half was decoded with what the other half taught."
    if main_half(card) == "odd":
        method = "These are the odd shots, decoded with what the even ones taught."
    scope = f"{rows[0]['shots']:,} held-out shots of {count} experiment{'s' if count > 1 else ''}. {method}"
    winner = min(where(rows, experiments=count), key=lambda row: row["errors"])
    result = f"Fewest logical errors: {winner['decoder']}, with {winner['errors']:,}."
    if winner["decoder"] != card.reference and not math.isnan(winner["error_ratio"]):
        result += f" That is {_interval(winner, 'error_ratio')} times as many as {card.reference}."
    return [scope, result, f"The reference is {card.reference}. Intervals are at 95%, and ratios are paired."]


def printed_tables(card: Scorecard) -> Iterator[str]:
    """The main tables in aligned columns, with an empty line after each."""
    for columns in filter(None, (decoder_columns(card), series_columns(card), lambda_columns(card))):
        cells = [[heading, *column] for heading, column in columns.items()]
        widths = [max(map(len, column)) for column in cells]
        for line in zip(*cells):
            yield "  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip()
        yield ""
