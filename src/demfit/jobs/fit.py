"""`demfit fit`."""

from dataclasses import asdict, dataclass
from pathlib import Path

from demfit.diagnostics.diagnosis import diagnose
from demfit.inference.fitting import fit
from demfit.jobs import results
from demfit.jobs.inputs import Inputs


@dataclass(frozen=True)
class FitSettings:
    method: str
    pool: str
    signatures: str
    drift_block: int | None


def run_fit(inputs: Inputs, settings: FitSettings, out: Path, *, report: bool) -> list[str]:
    shots, keep = inputs.shots(), inputs.beside(inputs.keep)
    template = inputs.template(optional=settings.signatures in ("pairs", "discover"))
    estimate = fit(template, shots, keep=keep, **asdict(settings))
    diagnosis = diagnose(estimate, shots if inputs.can_be_read_again else None, keep=keep, quick=not report)
    summary = results.provenance("fit", asdict(settings) | {"pool": estimate.pool} | asdict(inputs), inputs.paths)
    headline = f"Fitted {len(estimate.p_raw):,} signatures to {estimate.num_shots:,} shots."
    return [headline, *results.save(out, estimate, diagnosis, summary, report=report)]
