"""What a calibration gives."""

from dataclasses import dataclass
from typing import Any

from demfit.diagnostics.findings import Finding
from demfit.evaluation.scores import Interval
from demfit.support.display import Shown


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """A device as its shots show it. Each table is a dict of equally long columns, as docs/formats.md lists.

    Attributes:
        noise: The keys of `device.toml`. `Simulation(circuit, noise=[], overrides=noise)` is the device.
        parameters: A row for each number of `noise`, with its error bar.
        combinations: A row for each sum of parameters that the shots can measure, though not its terms.
        components: A row for each gate, qubit and leak, with what mending it would gain. Significant ones are first.
        experiments: A row for each experiment, with its real and its simulated statistics.
        error_per_round: The predicted logical error per round, or None if the circuits can't be decoded.
        findings: What is broken, or beyond the model.
        notes: Caveats, as sentences.
        converged: Whether the fit and its choice of causes came to an end.
        changes: A row for each component, if it was compared with an earlier calibration or a circuit.
    """

    noise: dict[str, Any]
    parameters: dict[str, list[Any]]
    combinations: dict[str, list[Any]]
    components: dict[str, list[Any]]
    experiments: dict[str, list[Any]]
    error_per_round: Interval | None
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]
    converged: bool = True
    changes: dict[str, list[Any]] | None = None

    def __repr__(self) -> str:
        return f"<Calibration of {len(self.parameters['name'])} parameters>"
