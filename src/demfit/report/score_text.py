"""A scorecard in words and in tables of text, for the terminal and the page."""

import math
from collections.abc import Callable, Iterator

from demfit.evaluation.score_tables import Row
from demfit.evaluation.scorecard import Scorecard, where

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
