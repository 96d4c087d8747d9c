"""`demfit fit` and `demfit count`."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from demfit.diagnostics.diagnosis import Diagnosis, diagnose
from demfit.diagnostics.findings import FindingKind, LeftOut, finding_lines
from demfit.inference.counts import COUNTS_ARRAY, Counts, plan_of
from demfit.inference.estimate import Estimate, details_of, with_hyperedges
from demfit.inference.estimators import FitSettings
from demfit.inference.fitted_model import new_signatures
from demfit.inference.fitting import fit_experiment
from demfit.jobs.results import FORMAT_VERSION, ResultFolder, provenance
from demfit.moments.plan import Family
from demfit.shots.experiment import Experiment, files_of, shot_files
from demfit.shots.files import QISKIT
from demfit.shots.folders import named_experiment, one_experiment
from demfit.shots.named_files import NamedFiles
from demfit.shots.streams import can_be_read_again
from demfit.support.archives import has_array
from demfit.support.errors import InputError, Note, option
from demfit.support.writing import check_apart, check_output, write_csv, write_json

if TYPE_CHECKING:
    from demfit.validation.verdict import Validation


def _experiment(
    folder: Path | None, files: NamedFiles, counts: list[Path], *, needs_template: bool
) -> Experiment | None:
    """None if there are counts and no shots."""
    if folder:
        return one_experiment(folder, files)
    if counts and not (files.dets or files.measurements):
        if files.keep:
            raise InputError("--keep selects shots, and counts have none. Pass it to `demfit count` with the shots.")
        return None
    if counts and not (files.dem or files.circuit) and files.dets:  # The counts bring their template.
        files = replace(files, num_detectors=plan_of(Counts.load(counts[0])).template.num_detectors)
    return named_experiment(files, needs_template=needs_template and not counts)


def _gathered(experiment: Experiment | None, files: NamedFiles, counts: list[Path], signatures: str) -> Counts:
    """The counts of the files and then of the shots. The first file's template serves if none is given."""
    given = files.dem or files.circuit
    if experiment and isinstance(experiment.circuit, Path):
        given = experiment.circuit
    total = Counts.load(counts[0], given) if counts else Counts(given or "", signatures=signatures)
    if signatures not in ("template", plan_of(total).family):
        raise InputError(
            f"{counts[0]}: counted for the signatures {plan_of(total).family!r}, not {signatures!r}. Count again."
        )
    for path in counts[1:]:
        total.merge(Counts.load(path, plan_of(total).template))
    if experiment:
        total.add(experiment)
    return total


def run_count(folder: Path | None, files: NamedFiles, counts: list[Path], signatures: str, out: Path) -> list[str]:
    experiment = _experiment(folder, files, counts, needs_template=True)
    check_apart([out], files_of(experiment) if experiment else [files.dem, files.circuit])
    check_output(out, partial(has_array, COUNTS_ARRAY))
    total = _gathered(experiment, files, counts, signatures)
    total.save(out)
    return [f"Wrote the counts of {total.num_shots:,} shots to {out}"]


def _note_on_hyperedges(estimate: Estimate) -> list[Note]:
    """What became of the new signatures, and what --keep-hyperedges did or would do."""
    details = details_of(estimate)
    new = new_signatures(details.plan, details.p_model, details.significant)
    kept = np.count_nonzero(estimate.p[new])
    if not details.keeps_hyperedges:
        text = f"model.dem leaves out {new.sum() - kept:,} new signatures. For a decoder of hypergraph models, pass"
        return [*details.assumptions, *([Note(f"{text} --keep-hyperedges.")] if kept < new.sum() else [])]
    if details.plan.family == Family.TEMPLATE:
        return [Note("--keep-hyperedges keeps new signatures, and none were sought. Add --signatures discover.")]
    return [Note(f"model.dem keeps {kept:,} new signatures. Matching can't decode those that are no product of edges.")]


def _notes_on_files(summary: dict[str, Any], shots: list[Path], diagnosis: Diagnosis) -> list[Note]:
    notes = []
    if any(QISKIT in path.name.split(".") for path in shots) and any(
        f.kind == FindingKind.DEAD_DETECTOR for f in diagnosis.findings
    ):
        notes.append(
            Note("Qiskit's registers in a wrong order also make detectors fire half the time. See --registers.")
        )
    checksum = {Path(entry["path"]): entry["sha256"] for entry in summary["inputs"]}
    checksums = [checksum[path] for path in shots if path in checksum]
    if len(set(checksums)) < len(checksums):
        notes.append(Note("Some input files are identical, so their shots count more than once."))
    return notes


def fit_folder(out: Path, command: str, *, report: bool) -> ResultFolder:
    return ResultFolder(out, command, ["model.dem", "signatures.csv", "diagnosis.json"], report=report)


def _subject(summary: dict[str, Any]) -> str:
    """What was simulated, or else the folder of the first input."""
    settings = summary["settings"]
    if "noise" not in settings:
        return next((Path(entry["path"]).resolve().parent.name for entry in summary["inputs"]), "")
    noise = " + ".join(Path(name).name for name in np.ravel(settings["noise"]).tolist())
    return " under ".join(filter(None, [settings.get("source") or Path(settings["circuit"]).name, noise]))


def save_fit(
    folder: ResultFolder,
    estimate: Estimate,
    diagnosis: Diagnosis,
    summary: dict[str, Any],
    validation: Validation | None = None,
) -> list[str]:
    """Writes the model, its table, the summary and the page. Returns the lines to print."""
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

    drift = details_of(estimate).drift

    def page() -> str:
        from demfit.diagnostics.page import page
        from demfit.validation.page import section, simulated

        truth = None
        if validation:
            truth = simulated(summary["settings"]), section(validation, table, summary)
        return page(folder.run_name(_subject(summary)), summary, diagnosis, drift, truth)

    with folder.writing(summary) as stage:
        (stage / "model.dem").write_text(details_of(estimate).dem_text, encoding="utf-8")
        write_csv(stage / "signatures.csv", table)
        if folder.report:
            plotted = {"tables": diagnosis.tables, "removed_drift": drift.tables if drift else {}}
            write_json(stage / "diagnosis.json", {"format_version": FORMAT_VERSION} | plotted)
        folder.add_page(stage, page)
    return [*finding_lines(diagnosis.findings), *(f"{note.severity.value}: {note}" for note in notes), folder.wrote]


def run_fit(
    folder: Path | None,
    files: NamedFiles,
    counts: list[Path],
    settings: FitSettings,
    out: Path,
    *,
    report: bool,
    keep_hyperedges: bool,
) -> list[str]:
    settings.check()
    experiment = _experiment(folder, files, counts, needs_template=settings.signatures not in ("pairs", "discover"))
    inputs = [*(files_of(experiment) if experiment else filter(None, [files.dem, files.circuit])), *counts]
    check_apart([out / "model.dem", out / "signatures.csv"], inputs)
    results = fit_folder(out, "fit", report=report)
    if counts or experiment is None:
        if drift_option := settings.drift_option:
            raise InputError(
                f"{counts[0]}: counts have lost the order of the shots in time, which {option(drift_option)} needs. "
                "Pass the shots alone."
            )
        if files.obs:
            raise InputError("Counts have lost the single shots, which --obs must go with. Pass the shots alone.")
        total = _gathered(experiment, files, counts, settings.family)
        estimate = total.fit(method=settings.estimator.name, pool=settings.pool)
        diagnosis = diagnose(estimate, quick=not report)
    else:
        estimate = fit_experiment(experiment, settings, experiment.flips if files.obs else None)
        diagnosis = diagnose(estimate, experiment if can_be_read_again(experiment) else None, quick=not report)
    used = {"pool": estimate.pool, "signatures": details_of(estimate).plan.family, "keep_hyperedges": keep_hyperedges}
    summary = provenance("fit", settings.record() | used | {"folder": folder, "counts": counts} | asdict(files), inputs)
    if keep_hyperedges:
        estimate = with_hyperedges(estimate)
    shots = [*(Path(file.path) for file in shot_files(experiment)), *counts]
    notes = (*estimate.notes, *_note_on_hyperedges(estimate), *_notes_on_files(summary, shots, diagnosis))
    headline = f"Fitted {len(estimate.p_raw):,} signatures to {estimate.num_shots:,} shots."
    return [headline, *save_fit(results, replace(estimate, notes=notes), diagnosis, summary)]
