"""`demfit score`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from demfit.jobs.results import SCORE_TABLES, ResultFolder, provenance
from demfit.lab.scoring.experiments import label
from demfit.lab.scoring.held_out import Half, Origin, TrainingResult, decode_held_out, own_entrants, published_entrants
from demfit.lab.scoring.scorecard import Scorecard, headline, printed_tables, scorecard
from demfit.shots.experiment import Experiment, files_of
from demfit.shots.folders import ExperimentsLike, find_experiments
from demfit.support.errors import check_choice
from demfit.support.reading import PathLike
from demfit.support.writing import write_csv

if TYPE_CHECKING:
    import sinter

_DECODERS_FOR_EDGES = ("matching", "correlated", "best")
_DECODERS_FOR_HYPEREDGES = ("auto", "best")
_SCORED = {"both": (Half.ODD, Half.EVEN), "odd": (Half.ODD,)}
_IN_SUMMARY = ("decoders", "series", "lambdas")


@dataclass(frozen=True)
class ScoreSettings:
    """As the arguments of `score`."""

    decoders: Sequence[str | sinter.Decoder] | None
    gammas: Sequence[float]
    train: bool
    halves: str
    reference: str | None


def _train(experiments: list[Experiment], decoder: str) -> TrainingResult:
    from demfit.lab.training.train import train_on

    return train_on(experiments, decoder=decoder)


def _save(card: Scorecard, summary: dict[str, Any], folder: ResultFolder) -> None:
    summary = summary | {"verdict": headline(card), "reference": card.reference}
    summary |= {name: getattr(card, name) for name in ("notes", "training", *_IN_SUMMARY)}

    def page() -> str:
        from demfit.lab.scoring.page import score_page

        return score_page(folder.run_name(), card, summary)

    with folder.writing(summary) as stage:
        for name in SCORE_TABLES:
            if rows := getattr(card, name):
                write_csv(stage / f"{name}.csv", {key: [row[key] for row in rows] for key in rows[0]})
        folder.add_page(stage, page)


def run_score(
    experiments: list[Experiment], settings: ScoreSettings, out: PathLike | None, *, report: bool
) -> tuple[Scorecard, list[str]]:
    """(The scores, the lines to print)."""
    check_choice("choice of halves", settings.halves, _SCORED)
    decoders = _DECODERS_FOR_EDGES if settings.decoders is None else settings.decoders
    own_entrants(decoders, settings.gammas, settings.train)  # Refuses bad settings before any shot is read.
    tables = [f"{name}.csv" for name in SCORE_TABLES]
    folder = None if out is None else ResultFolder(Path(out), "score", tables, report=report)
    labelled = label(experiments)
    if settings.decoders is None and not all(experiment.template.splitter.complete for experiment in labelled):
        decoders = _DECODERS_FOR_HYPEREDGES
    flags = [experiment.flags for experiment in labelled if experiment.flags is not None]
    own = own_entrants(decoders, settings.gammas, settings.train, any(each.any() for each in flags))
    entrants = own + published_entrants(labelled, [entrant.label for entrant in own])
    if settings.reference is not None:
        check_choice("reference", settings.reference, [entrant.label for entrant in entrants])

    scored = _SCORED[settings.halves]
    remarks = decode_held_out(labelled, own, scored, _train)
    if flags and not any(entrant.flags for entrant in own):
        cause = "none of the decoders reads them" if any(each.any() for each in flags) else "none is set"
        remarks.notes.append(f"No row uses the leakage flags: {cause}.")
    card = scorecard(labelled, entrants, scored, settings.reference, remarks)
    if folder is None:
        return card, []
    labels = [
        entrant.label for entrant in own if entrant.source is Origin.FIT and entrant.gamma is None and not entrant.flags
    ]
    given = {"experiments": [experiment.name for experiment in experiments]} | asdict(
        replace(settings, decoders=labels)
    )
    _save(card, provenance("score", given, files_of(*experiments)), folder)
    notes = [f"Note: {note}" for note in card.notes]
    return card, [*headline(card), "", *printed_tables(card), *card.training, *notes, folder.wrote]


def score(
    experiments: ExperimentsLike,
    *,
    decoders: Sequence[str | sinter.Decoder] | None = None,
    gammas: Sequence[float] = (),
    train: bool = False,
    halves: str = "both",
    reference: str | None = None,
    out: PathLike | None = None,
) -> Scorecard:
    """Scores decoders on memory experiments: fits to the even shots and decodes the odd ones, then the reverse.

    Args:
        experiments: A folder as `demfit sample` or Google writes it, a folder of such folders, an
            `Experiment` with its flips, or a list of these. Other decoders' predictions are scored too.
        decoders: Names or `sinter.Decoder` objects, as for `Decoder`. Each gets the default fit of each experiment.
            By default "matching", "correlated" and "best", or for a model with hyperedges "auto" and "best".
        gammas: Each adds a row for every one of the decoders that takes a gamma.
        train: Adds a trained row for "correlated" and for "best", if they are among the decoders.
        halves: "both", or "odd" to decode only the odd shots, at half the cost.
        reference: The row that ratios are relative to. By default it is the prediction file with the fewest
            errors, or else the first decoder.
        out: A folder for the tables as CSV, `summary.json` and `report.html`.

    Returns:
        Logical errors, the error per round of each patch and basis, and Lambda, with paired 95% intervals.
    """
    if decoders is not None:
        decoders = list(decoders) if isinstance(decoders, Iterable) and not isinstance(decoders, str) else [decoders]
    settings = ScoreSettings(decoders, [float(gamma) for gamma in gammas], train, halves, reference)
    return run_score(find_experiments(experiments), settings, out, report=True)[0]
