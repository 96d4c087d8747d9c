"""`demfit fit` and `demfit count`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from demfit.circuits.template import Template
from demfit.diagnostics.diagnosis import diagnose
from demfit.diagnostics.findings import Kind
from demfit.inference.counts import Counts, plan_of
from demfit.inference.estimate import Estimate, details_of, with_hyperedges
from demfit.inference.fitted_model import new_signatures
from demfit.inference.fitting import check_drift_options, fit
from demfit.jobs import results
from demfit.jobs.inputs import Inputs
from demfit.moments.plan import Family
from demfit.report.ahead import PageMaker
from demfit.shots.files import ShotFile, appended_chunks
from demfit.shots.layout import Layout
from demfit.shots.streams import Shots
from demfit.support.errors import InputError
from demfit.support.notes import Note
from demfit.support.options import option
from demfit.support.writing import check_apart


@dataclass(frozen=True)
class FitSettings:
    method: str
    pool: str
    signatures: str
    drift_block: int | None
    remove_drift: bool


def _gathered(inputs: Inputs, files: list[Path], signatures: str) -> Counts:
    """The counts of the files and then of the shots. The first file's template serves if none is given."""
    if files:
        total = Counts.load(files[0], inputs.dem or inputs.circuit)
    else:
        total = Counts(inputs.template(), signatures=signatures)
    if signatures not in ("template", plan_of(total).family):
        raise InputError(
            f"{files[0]}: counted for the signatures {plan_of(total).family!r}, not {signatures!r}. Count again."
        )
    for path in files[1:]:
        total.merge(Counts.load(path, plan_of(total).template))
    if not files or inputs.dets or inputs.measurements:
        total.add(inputs.shots(), keep=inputs.beside(inputs.keep))
    elif inputs.keep:
        raise InputError("--keep selects shots, and counts have none. Pass it to `demfit count` with the shots.")
    return total


def run_count(inputs: Inputs, files: list[Path], signatures: str, out: Path) -> list[str]:
    check_apart([out], inputs.paths)
    counts = _gathered(inputs, files, signatures)
    counts.save(out)
    return [f"Wrote the counts of {counts.num_shots:,} shots to {out}"]


def _has_duplicates(recorded_inputs: list[dict[str, str]], shot_files: list[Path]) -> bool:
    """Whether two of the files of shots have the same checksum."""
    checksums = [entry["sha256"] for entry in recorded_inputs if Path(entry["path"]) in shot_files]
    return len(set(checksums)) < len(checksums)


def _outcomes(inputs: Inputs, obs: list[Path], template: Template, *, from_shots: bool) -> Shots | None:
    """The logical outcomes: those of --obs, or else `from_shots` that have them. Any arrays are packed."""
    if obs:
        return inputs.beside(obs)
    if not from_shots or not template.num_observables or not inputs.can_be_read_again:
        return None
    if inputs.measurements:
        return inputs.shots()
    if inputs.appended_observables:
        layout = Layout(template.num_detectors, observables=template.num_observables)
        files = [ShotFile(path, format=inputs.format) for path in inputs.dets]
        return (packed for file in files for packed in appended_chunks(file, layout))
    return None


def _note_on_hyperedges(estimate: Estimate) -> list[Note]:
    """What --keep-hyperedges did, or would do."""
    details = details_of(estimate)
    new = new_signatures(details.plan, details.p_model, details.significant)
    kept = np.count_nonzero(estimate.p[new])
    if not details.keeps_hyperedges:
        text = f"model.dem leaves out {new.sum() - kept:,} new signatures. For a decoder of hypergraph models, pass"
        return [Note(f"{text} --keep-hyperedges.")] if kept < new.sum() else []
    if details.plan.family == Family.TEMPLATE:
        return [Note("--keep-hyperedges keeps new signatures, and none were sought. Add --signatures discover.")]
    return [Note(f"model.dem keeps {kept:,} new signatures. Matching can't decode those that are no product of edges.")]


def run_fit(
    inputs: Inputs,
    counts: list[Path],
    settings: FitSettings,
    out: Path,
    *,
    page_maker: PageMaker | None,
    obs: Sequence[Path] = (),
    keep_hyperedges: bool = False,
) -> list[str]:
    check_apart([out / "model.dem", out / "signatures.csv"], [*inputs.paths, *obs])
    keep = inputs.beside(inputs.keep)
    if counts:
        drift_option = check_drift_options(settings.drift_block, settings.remove_drift)
        if drift_option:
            raise InputError(
                f"{counts[0]}: counts have lost the order of the shots in time, which {option(drift_option)} needs. "
                "Pass the shots alone."
            )
        if obs:
            raise InputError("Counts have lost the single shots, which --obs must go with. Pass the shots alone.")
        shots = None
        total = _gathered(inputs, counts, settings.signatures)
        estimate = total.fit(method=settings.method, pool=settings.pool)
    else:
        shots = inputs.shots()
        template = inputs.template(optional=settings.signatures in ("pairs", "discover"))
        wanted = keep_hyperedges and settings.signatures != Family.TEMPLATE
        outcomes = _outcomes(inputs, list(obs), template, from_shots=wanted)
        estimate = fit(template, shots, keep=keep, observables=outcomes, bit_packed=True, **asdict(settings))
    diagnosis = diagnose(estimate, shots if inputs.can_be_read_again else None, keep=keep, quick=page_maker is None)
    used: dict[str, object] = {"pool": estimate.pool, "signatures": details_of(estimate).plan.family, "counts": counts}
    used |= {"obs": list(obs), "keep_hyperedges": keep_hyperedges}
    summary = results.provenance("fit", asdict(settings) | used | asdict(inputs), [*inputs.paths, *counts, *obs])
    if keep_hyperedges:
        estimate = with_hyperedges(estimate)
    estimate = replace(estimate, notes=(*estimate.notes, *_note_on_hyperedges(estimate)))
    if inputs.is_from_qiskit and any(finding.kind == Kind.DEAD_DETECTOR for finding in diagnosis.findings):
        note = Note("Qiskit's registers in a wrong order also make detectors fire half the time. See --registers.")
        estimate = replace(estimate, notes=(*estimate.notes, note))
    if _has_duplicates(summary["inputs"], [*inputs.dets, *inputs.measurements, *counts]):
        note = Note("Some input files are identical, so their shots count more than once.")
        estimate = replace(estimate, notes=(*estimate.notes, note))
    headline = f"Fitted {len(estimate.p_raw):,} signatures to {estimate.num_shots:,} shots."
    return [headline, *results.save(out, estimate, diagnosis, summary, page_maker=page_maker)]
