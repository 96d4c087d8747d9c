"""What the leakage preset does to the covariance in time, and to T'."""

from collections.abc import Iterator

import demfit
from benchmarks.measure import Row


def run() -> Iterator[Row]:
    for rounds, reject, count in ((64, "both", 200_000), (16, "both", 1_000_000), (16, "none", 1_000_000)):
        simulation = demfit.Simulation(noise="leakage", rounds=rounds, overrides={"reject": reject})
        shots = simulation.sample(count).detectors
        findings = demfit.diagnose(demfit.fit(simulation.circuit, shots), shots, quick=True).findings
        [details] = (finding.details for finding in findings if finding.kind == "long_time_correlation")
        name = f"decay of covariance a cycle: {rounds} cycles, reject {reject}"
        yield Row(name, details["decay_per_cycle"], "", f"± {details['decay_stderr']:.3f}, {count:,} shots")
    simulation = demfit.Simulation(noise="leakage")
    shots = simulation.sample(1_000_000).detectors
    for signatures, name in (("template", "without"), ("correlated", "with")):
        estimate = demfit.fit(simulation.circuit, shots, method="formula", signatures=signatures)
        total = demfit.compare(estimate, simulation.circuit).by_class()["T'"]
        yield Row(
            f"T' {name} the C class / truth",
            total["recovered"] / total["true"],
            "",
            f"± {total['stderr'] / total['true']:.2f}",
        )
