"""`demfit fit` and `demfit count`."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from demfit.diagnostics.diagnosis import diagnose
from demfit.inference.counts import Counts, plan_of
from demfit.inference.estimate import details_of
from demfit.inference.fitting import fit
from demfit.jobs import results
from demfit.jobs.inputs import Inputs
from demfit.support.errors import InputError
from demfit.support.notes import Note
from demfit.support.writing import check_apart


@dataclass(frozen=True)
class FitSettings:
    method: str
    pool: str
    signatures: str
    drift_block: int | None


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


def run_fit(inputs: Inputs, counts: list[Path], settings: FitSettings, out: Path, *, report: bool) -> list[str]:
    check_apart([out / "model.dem", out / "signatures.csv"], inputs.paths)
    keep = inputs.beside(inputs.keep)
    if counts:
        if settings.drift_block is not None:
            raise InputError(
                "Counts have lost the order of the shots, which --drift-block needs. Pass the shots alone."
            )
        shots = None
        total = _gathered(inputs, counts, settings.signatures)
        estimate = total.fit(method=settings.method, pool=settings.pool)
    else:
        shots = inputs.shots()
        template = inputs.template(optional=settings.signatures in ("pairs", "discover"))
        estimate = fit(template, shots, keep=keep, **asdict(settings))
    diagnosis = diagnose(estimate, shots if inputs.can_be_read_again else None, keep=keep, quick=not report)
    used = {"pool": estimate.pool, "signatures": details_of(estimate).plan.family, "counts": counts}
    summary = results.provenance("fit", asdict(settings) | used | asdict(inputs), [*inputs.paths, *counts])
    if _has_duplicates(summary["inputs"], [*inputs.dets, *inputs.measurements, *counts]):
        note = Note("Some input files are identical, so their shots count more than once.")
        estimate = replace(estimate, notes=(*estimate.notes, note))
    headline = f"Fitted {len(estimate.p_raw):,} signatures to {estimate.num_shots:,} shots."
    return [headline, *results.save(out, estimate, diagnosis, summary, report=report)]
