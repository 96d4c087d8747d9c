"""`demfit fit`."""

from dataclasses import asdict
from pathlib import Path

from demfit.inference.fitting import fit
from demfit.jobs import results
from demfit.jobs.inputs import Inputs


def run_fit(inputs: Inputs, out: Path, *, method: str, pool: str, signatures: str, report: bool) -> list[str]:
    shots = inputs.shots()
    template = inputs.template(optional=signatures in ("pairs", "discover"))
    estimate = fit(template, shots, method=method, pool=pool, signatures=signatures, keep=inputs.beside(inputs.keep))
    settings = {"method": method, "pool": estimate.pool, "signatures": signatures} | asdict(inputs)
    summary = results.provenance("fit", settings, inputs.paths)
    headline = f"Fitted {len(estimate.p_raw):,} signatures to {estimate.num_shots:,} shots."
    return [headline, *results.save(out, estimate, summary, report=report)]
