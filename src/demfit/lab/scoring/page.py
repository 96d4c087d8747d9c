"""The page of a score, for someone who will quote its figures."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from demfit.jobs.results import SCORE_TABLES
from demfit.lab.scoring import plots
from demfit.lab.scoring import scorecard as text
from demfit.lab.scoring.scorecard import Scorecard
from demfit.lab.scoring.tables import ALL, where
from demfit.report.page import Panel, Section, Table, render
from demfit.support.arrays import as_columns, with_nan
from demfit.support.reading import read_csv

_MOST_SERIES = 12  # That get figures. Google's Sycamore data has ten.
_MOST_CONFIDENCE_SERIES = 4  # Beyond these, one pair of figures shows them all together.


def _series_section(card: Scorecard, looks: dict[str, plots.Style]) -> Section:
    half = text.main_half(card)
    names = list(dict.fromkeys(row["series"] for row in card.series))
    panels = []
    for name in names[:_MOST_SERIES]:
        lines = where(card.series, half=half, series=name)
        experiments = where(card.experiments, half=half, series=name)
        caption = "The slope of each line gives the error per round."
        panels.append(Panel(name, caption, partial(plots.decay, experiments, lines, looks), as_columns(experiments)))
        others = [row for row in lines if row["decoder"] != card.reference and not math.isnan(row["per_round_ratio"])]
        if others:
            caption = f"Against {card.reference}, on the same shots. Left of the line is better."
            panels.append(Panel(f"Ratios, {name}", caption, partial(plots.ratios, others, looks), as_columns(others)))
    notes = [f"The first {_MOST_SERIES} of {len(names)} series."] if len(names) > _MOST_SERIES else []
    return Section("Each patch and basis", panels, notes)


def _confidence_section(card: Scorecard, looks: dict[str, plots.Style]) -> Section:
    half = text.main_half(card)
    given = list(dict.fromkeys(row["series"] for row in card.reliability))
    names = [name for name in given if name != ALL]
    if len(names) > _MOST_CONFIDENCE_SERIES and ALL in given:
        names = [ALL]
    panels = []
    for name in names[:_MOST_SERIES]:
        scope = "all experiments" if name == ALL else name
        bins = where(card.reliability, half=half, series=name)
        caption = "True probabilities lie on the diagonal. Above it, the decoder is too sure of itself."
        panels.append(
            Panel(f"Reliability, {scope}", caption, partial(plots.reliability, bins, looks), as_columns(bins))
        )
        kept = where(card.discards, half=half, series=name)
        caption = "Each experiment loses the same share of its shots, the most doubtful first."
        panels.append(Panel(f"Discarding, {scope}", caption, partial(plots.discards, kept, looks), as_columns(kept)))
    return Section("Confidence", panels)


def _leading_tables(card: Scorecard) -> list[Table]:
    tables = [
        (
            "Logical errors",
            "Of all experiments together. The log-loss judges the stated probabilities, and lower is better. "
            "pairs.csv compares every two decoders.",
            text.decoder_columns(card),
        ),
        (
            "Error per round",
            "From the likeliest exponential decay over the rounds, with a free intercept. Experiments of one "
            "round count among the errors, but are left out of the fit if there are longer ones.",
            text.series_columns(card),
        ),
        (
            "Lambda",
            "The factor by which two more of distance divide the error per round, averaged over the patches.",
            text.lambda_columns(card),
        ),
    ]
    return [Table(title, caption, dict(columns)) for title, caption, columns in tables if columns]


def _experiments_table(card: Scorecard) -> Table:
    rows = where(card.experiments, half=text.main_half(card))
    keys = ("experiment", "rounds", "decoder", "shots", "errors")
    columns: dict[str, Any] = {key.capitalize(): [row[key] for row in rows] for key in keys}
    columns["Expected errors"] = [round(row["expected_errors"], 1) for row in rows]
    columns["Error rate, %"] = [float(f"{100 * row['error_rate']:.4g}") for row in rows]
    return Table("Experiments", "The expected errors are the sum of a decoder's stated probabilities.", columns)


def _sections(card: Scorecard) -> list[Section]:
    looks = plots.styles(list(dict.fromkeys(row["decoder"] for row in card.decoders)))
    return [_series_section(card, looks), _confidence_section(card, looks), Section("Training", notes=card.training)]


def stored_sections(folder: Path, summary: dict[str, Any]) -> list[Section]:
    paths = {name: folder / f"{name}.csv" for name in SCORE_TABLES}
    stored = {name: with_nan(as_columns(read_csv(path))) if path.is_file() else {} for name, path in paths.items()}
    tables = {name: [dict(zip(table, row)) for row in zip(*table.values())] for name, table in stored.items()}
    for row in tables["series"]:  # A column that is empty throughout is not read.
        row |= {key: math.nan for key in ("per_round_ratio", "intercept", "error_per_round") if key not in row}
    return _sections(Scorecard(summary["reference"], **tables, notes=[], training=[]))


def score_page(run: str, card: Scorecard, summary: dict[str, Any]) -> str:
    return render(
        title=f"demfit score: {run}",
        subtitle=summary["verdict"][0],
        verdict=summary["verdict"][1:],
        notes=card.notes,
        leading_tables=_leading_tables(card),
        sections=_sections(card),
        tables=[_experiments_table(card)],
        provenance={key: summary[key] for key in ("settings", "versions", "inputs")},
    )
