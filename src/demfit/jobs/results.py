"""The result folder of `fit` and `validate`."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.diagnostics.findings import LeftOut, finding_lines
from demfit.evaluation.scores import PairedScore
from demfit.evaluation.validation import Validation
from demfit.inference.estimate import Estimate, details_of
from demfit.report.ahead import PageMaker
from demfit.support.notes import Note
from demfit.support.reading import sha256
from demfit.support.versions import versions
from demfit.support.writing import plain_data, staged_folder, write_csv, write_json

FORMAT_VERSION = 1


def provenance(command: str, settings: dict[str, Any], inputs: Iterable[Path | str | None]) -> dict[str, Any]:
    """The start of a summary: all that is needed to run the command again."""
    files = [Path(path) for path in inputs if path is not None and Path(path).is_file()]
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions(),
        "settings": plain_data(settings),
        "seeds": {"seed": settings["seed"]} if "seed" in settings else {},
        "inputs": [{"path": str(path), "sha256": sha256(path)} for path in files],
    }


def save(
    out: Path,
    estimate: Estimate,
    diagnosis: Diagnosis,
    summary: dict[str, Any],
    *,
    page_maker: PageMaker | None,
    validation: Validation | None = None,
    scores: dict[float, PairedScore] | None = None,
) -> list[str]:
    """Writes the model, its table, the summary and the page, all or nothing. Returns the lines to print."""
    statuses, counts = np.unique(estimate.status, return_counts=True)
    notes = list(estimate.notes)
    if not details_of(estimate).plan.template.splits:
        notes.append(
            Note("Some errors are no product of edges, so model.dem has hyperedges. Decode it with 'auto' or 'best'.")
        )
    notes += [note for note in diagnosis.notes if not isinstance(note, LeftOut)]
    summary = summary | {
        "shots": estimate.num_shots,
        "detectors": details_of(estimate).plan.template.num_detectors,
        "signatures": len(estimate.p_raw),
        "statuses": dict(zip(statuses.tolist(), counts.tolist())),
        "drift": estimate.drift,
        "notes": notes,
        "left_out": [note for note in diagnosis.notes if isinstance(note, LeftOut)],
        "findings": [asdict(finding) for finding in diagnosis.findings],
    }
    table = estimate.to_table()
    if validation:
        undetectable = table["p"][len(estimate.p_raw) :]
        table["p_true"] = np.append(validation.comparison.p_true, undetectable)
        table["p_predicted"] = np.append(validation.p_predicted, np.full(len(undetectable), np.nan))
    with staged_folder(out, replaces=["report.html", "diagnosis.json"]) as stage:
        (stage / "model.dem").write_text(details_of(estimate).dem_text, encoding="utf-8")
        write_csv(stage / "signatures.csv", table)
        write_json(stage / "summary.json", summary)
        if page_maker is not None:
            html = page_maker(summary, diagnosis, details_of(estimate).drift, validation, scores or {})
            (stage / "report.html").write_text(html, encoding="utf-8")
            write_json(stage / "diagnosis.json", {"format_version": FORMAT_VERSION, "tables": diagnosis.tables})
        names = ", ".join(sorted(path.name for path in stage.iterdir()))
    lines = finding_lines(diagnosis.findings)
    lines += [f"{note.severity.value}: {note}" for note in notes]
    return [*lines, f"Wrote {names} to {out}"]
