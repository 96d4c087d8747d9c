"""What a calibration says in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from demfit.calibration.counted import Counted
from demfit.calibration.device_file import FittedParameter, Status
from demfit.calibration.device_fit import DeviceFit
from demfit.calibration.doubts import Doubts, UnseenLeaks
from demfit.calibration.forecast import Forecast
from demfit.calibration.result import Calibration
from demfit.support.notes import Note, Severity
from demfit.support.options import option

_NAMED = 5
_REPAIRS = 3


def listing(names: list[str]) -> str:
    """
    >>> listing(["a", "b", "c"]), listing(list("abcdefg"))
    ('a, b and c', 'a, b, c, d, e and 2 more')
    """
    shown = names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _rejection_notes(parameters: list[FittedParameter], rule: str, is_rule_known: bool) -> Iterator[Note]:
    if rule == "data" and not is_rule_known:
        yield Note(
            "No data qubit's leak lasts to the end, so runs are taken to be rejected on their leakage flags. "
            f"If auxiliary qubits' flags are used too, say {option('reject', 'both')}."
        )
    if rule in ("auxiliary", "both"):
        text = "Runs with a leaked auxiliary qubit were rejected, so the shots don't show those leaks."
        if any(parameter.name == "leak_auxiliary" for parameter in parameters):
            text += " Their mean rate is from the kept fraction, and their seepage is assumed to be the data qubits'."
        yield Note(text)


def _unseen(leaks: UnseenLeaks) -> Note:
    kind = "auxiliary" if leaks.auxiliary else "data"
    which = "that each reset removes" if leaks.removed_by_reset else "that last for several cycles"
    return Note(
        f"The shots show no leaks of the {kind} qubits {which}. The upper limit on their mean rate is "
        f"{100 * leaks.mean:.2g}% a cycle, at 95%."
    )


def _of_experiment(experiment: Counted) -> Iterator[Note]:
    if bursts := experiment.bursts:
        shots = sum(burst.stop - burst.start for burst in bursts)
        starts = listing([f"{burst.start:,}" for burst in bursts])
        yield Note(f"{experiment.name}: {shots:,} shots in bursts are left out, from shot {starts}.")
    if not experiment.faults.span.is_whole:
        yield Note(
            f"{experiment.name}: its circuit has no noise in its first or last round, and neither has the fit. "
            "device.toml gives noise to every round of a circuit."
        )
    firing = np.count_nonzero(experiment.unreached & (experiment.statistics.rates > 0))
    if firing and not experiment.stated.heralds:
        yield Note(
            f"{experiment.name}: {firing} detectors fire though no error of its circuit flips them, and are left out. "
            "If they are heralds, give the circuit with its heralded channels.",
            Severity.WARNING,
        )


def _of_forecast(forecast: Forecast) -> Iterator[Note]:
    if any(run.decoded.rounds < run.experiment.rounds for run in forecast.runs):
        yield Note("The logical errors of the long runs are from simulating the same circuit with fewer rounds.")
    if forecast.boost > 1:
        yield Note(
            f"The device has too few logical errors to simulate. So the gains are from one with {forecast.boost:.2g} "
            "times its rates, and their error bars are widened."
        )
    if forecast.error_per_round is None:
        is_decoded = any(run.decoded.shots for run in forecast.runs)
        cause = "too few or too many logical errors" if is_decoded else "no observable that a decoder can predict"
        text = f"The simulated device has {cause}, so repairs are ranked by their excess over their peers alone."
        yield Note(text, Severity.WARNING)


def notes(
    fit: DeviceFit,
    doubts: Doubts,
    forecast: Forecast,
    parameters: list[FittedParameter],
    rule: str,
    *,
    is_rule_known: bool,
) -> list[Note]:
    found = [*_rejection_notes(parameters, rule, is_rule_known), *map(_unseen, doubts.unseen)]
    found += [note for experiment in fit.model.experiments for note in _of_experiment(experiment)]
    if fit.model.flags:
        found.append(Note("The leakage flags were fitted with the detection events, and measure the leaks directly."))
    if any(experiment.stated.heralds for experiment in fit.model.experiments):
        found.append(
            Note(
                "Erasures are measured by their heralds. To simulate them, give device.toml the circuit with its "
                "heralded channels and no other noise."
            )
        )
    open_ones = sum(parameter.status in (Status.NOT_SEPARATE, Status.NOT_MEASURED) for parameter in parameters)
    if open_ones:
        found.append(
            Note(
                f"The shots don't determine {open_ones} of {len(parameters)} parameters, which leave too little trace "
                "or flip the same detectors as others. Their values lean on their peers, and their error bars say by "
                "how much. The combinations that can be measured are listed apart."
            )
        )
    return [*found, *_of_forecast(forecast)]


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
    lines.append(_agreement(result.experiments))
    for finding in result.findings:
        if finding.kind == "dead_detector":
            lines.append(f"Broken, and to be mended first: the checks of {listing(finding.details['qubits'])}.")
    if result.changes:
        lines.append(_changes(result.changes))
    return lines + _repairs(result.components)
