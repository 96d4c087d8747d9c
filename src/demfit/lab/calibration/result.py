"""What a calibration gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from demfit.decoding.error_rates import Interval
from demfit.diagnostics.findings import Finding
from demfit.report.shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """A device as its shots show it. Each table is a dict of equally long columns, as docs/formats.md lists.

    Attributes:
        noise: The keys of `device.toml`. `Simulation(circuit, noise=[], overrides=noise)` is the device.
        parameters: A row for each number of `noise`, with its error bar.
        combinations: A row for each sum of parameters that the shots can measure, though not its terms.
        components: A row for each gate, qubit and leak, with what mending it would gain. Significant ones are first.
        experiments: A row for each experiment, with its real and its simulated statistics.
        error_per_round: The predicted logical error per round, or None if the circuits can't be decoded, or if the
            real logical outcomes contradict it.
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

    def _lines(self) -> Sequence[str]:
        kinds = ", ".join(dict.fromkeys(finding.kind for finding in self.findings))
        return [*headline(self), *([f"See `findings` for what the model lacks: {kinds}."] if kinds else [])]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        """The repairs, if their gains are known."""
        from demfit.lab.calibration.component_plots import largest, repairs

        return partial(repairs if np.isfinite(self.components["share"]).any() else largest, self.components)


_NAMED = 5
_REPAIRS = 3


def listing(names: list[str]) -> str:
    """
    >>> listing(["a", "b", "c"]), listing(list("abcdefg"))
    ('a, b and c', 'a, b, c, d, e and 2 more')
    """
    shown = names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _agreement(table: dict[str, list[Any]]) -> str:
    mean = np.abs(np.array(table["simulated_mean_events"]) / table["mean_events"] - 1).max()
    spread = np.abs(np.array(table["simulated_spread"]) / table["spread"] - 1).max()
    where = f" in each of {len(table['name'])} experiments" if len(table["name"]) > 1 else ""
    return (
        f"The simulated device matches the real one to {mean:.1%} in the mean number of detection events, and to "
        f"{spread:.1%} in their spread{where}."
    )


def rows_of(table: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(table, values)) for values in zip(*table.values())]


def _repair(row: dict[str, Any]) -> str:
    size = f"{row['size']:.2%} ± {row['stderr']:.2%} {row['unit']}"
    if row["kind"] == "episode":
        text = f"End {row['title']}"
    elif row["kind"] == "crosstalk":
        text = f"End the {row['title']}, of {size}"
    elif row["kind"] == "drift":
        text = f"Stop the {row['title']}, a {size}, and hold the lower level"
    else:
        text = f"Bring the {row['title']} from {size} down to its peers' {row['target']:.2%}"
    if np.isfinite(row["gain"]):
        text += f": {row['gain']:.1%} ± {row['gain_stderr']:.1%} fewer logical errors"
    if row["alternatives"]:
        text += f". The shots can't tell it from the {row['alternatives']}. To decide, {row['to_decide']}"
    return text + "."


def _repairs(components: dict[str, list[Any]]) -> list[str]:
    """Of two that can't be told apart, the second has been named with the first."""
    offered: list[dict[str, Any]] = []
    for row in rows_of(components):
        named = [title for other in offered for title in other["alternatives"].split(", or the ")]
        if row["significant"] and row["title"] not in named:
            offered.append(row)
    lines = [f"{number}. {_repair(row)}" for number, row in enumerate(offered[:_REPAIRS], 1)]
    return lines or ["No repair is significant: no part stands out from its peers."]


def _changes(changes: dict[str, list[Any]]) -> str:
    rows = [row for row in rows_of(changes) if row["significant"]]
    if not rows:
        return f"None of the {len(changes['name'])} parts that were compared has changed significantly."
    described = [f"the {row['title']} from {row['before']:.2%} to {row['after']:.2%}" for row in rows]
    return f"Changed: {listing(described)}."


def headline(result: Calibration) -> list[str]:
    """The first sentences: the logical error, how far the simulated device can be trusted, and the best repairs."""
    lines = []
    if not result.converged:
        lines.append("The fit has not converged, so its values may be off by more than their error bars.")
    if per_round := result.error_per_round:
        lines.append(
            f"Predicted logical error per round: {100 * per_round.value:.3g}% (95% interval "
            f"{100 * max(per_round.low, 0):.3g} to {100 * per_round.high:.3g}%), with the default decoder."
        )
    lines += [finding.message for finding in result.findings if finding.kind == "prediction_withdrawn"]
    lines.append(_agreement(result.experiments))
    for finding in result.findings:
        if finding.kind == "dead_detector":
            lines.append(f"Broken, and to be mended first: the checks of {listing(finding.details['qubits'])}.")
    if result.changes:
        lines.append(_changes(result.changes))
    return lines + _repairs(result.components)
