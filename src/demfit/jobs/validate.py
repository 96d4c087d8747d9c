"""`demfit validate`."""

from pathlib import Path
from typing import Any

from demfit.diagnostics.validation import compare
from demfit.inference.fitting import fit
from demfit.jobs import results
from demfit.jobs.simulate import simulation_files
from demfit.simulation.simulation import Simulation
from demfit.support.errors import InputError


def _verdict(stats: dict[str, Any], shots: int) -> list[str]:
    if not stats["pulls"]:
        return [f"FAIL: no estimate is defined at {shots:,} shots. Take more."]
    outcome = "PASS: the formula recovers" if stats["passed"] else "FAIL: the formula does not recover"
    return [
        f"{outcome} the {stats['signatures']:,} true probabilities within its error bars, from {shots:,} shots.",
        f"Pulls: mean {stats['pull_mean']:+.3f}, spread {stats['pull_spread']:.3f} (ideal: 0 and 1). "
        f"RMS error {stats['rms_error']:.2e}; bias of the total {stats['relative_bias']:+.2%}.",
    ]


def run_validate(
    simulation: Simulation, shots: int, out: Path, *, method: str, pool: str, signatures: str, report: bool
) -> list[str]:
    template = simulation._template
    if template.guessed:
        raise InputError("The noise settings leave no Pauli error to recover. Raise a rate, such as p2.")
    stream = (batch.detectors for batch in simulation._batches(shots))
    estimate = fit(template, stream, method=method, pool=pool, signatures=signatures, bit_packed=True)
    comparison = compare(estimate, template)
    stats = comparison.statistics()
    settings = simulation.settings | {
        "shots": shots,
        "method": method,
        "pool": estimate.pool,
        "signatures": signatures,
    }
    summary = results.provenance("validate", settings, simulation_files(simulation))
    summary |= {"verdict": _verdict(stats, shots), "validation": stats}
    return [*summary["verdict"], *results.save(out, estimate, summary, report=report, comparison=comparison)]
