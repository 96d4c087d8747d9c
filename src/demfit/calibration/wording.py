"""What a calibration says in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from demfit.calibration.components import centre_of_episode
from demfit.calibration.counted import Counted, gates_of
from demfit.calibration.device_file import EPISODE_NAMES, FittedParameter, Status
from demfit.calibration.fitting import DeviceFit
from demfit.calibration.forecast import Run, scored
from demfit.calibration.result import Calibration
from demfit.diagnostics.findings import Finding
from demfit.noise.chains import Role
from demfit.support.notes import Note, Severity
from demfit.support.options import option

_NAMED = 5
_REPAIRS = 3
_ODD_EXPERIMENT = 0.1  # Events this far from the simulated device's are no longer the slow drift of one day.
_WORTH_MENDING = 3.0  # Standard errors of a gain.


def _listing(names: list[str]) -> str:
    """
    >>> _listing(["a", "b", "c"]), _listing(list("abcdefg"))
    ('a, b and c', 'a, b, c, d, e and 2 more')
    """
    shown = names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _broken(experiments: list[Counted]) -> Iterator[Finding]:
    """One finding for all sites whose detectors say nothing."""
    rates: dict[tuple[int, ...], list[float]] = {}
    for experiment in experiments:
        for detector in np.flatnonzero(experiment.broken).tolist():
            qubits = experiment.grid.qubits[experiment.grid.site[detector]]
            rates.setdefault(qubits, []).append(experiment.statistics.rates[detector])
    if not rates:
        return
    names = experiments[0].faults.names
    gates = set().union(*(gates_of(experiment.faults) for experiment in experiments))
    sites = ["-".join(names[qubit] for qubit in qubits) for qubits in rates]
    partners = [{other for gate in gates if gate & set(qubits) for other in gate} - set(qubits) for qubits in rates]
    shared = sorted({qubit for k, ours in enumerate(partners) for theirs in partners[:k] for qubit in ours & theirs})
    described = [f"{site} ({np.mean(listed):.0%} of shots)" for site, listed in zip(sites, rates.values())]
    text = f"The detectors of {_listing(described)} fire half the time or more, or never. Check their readout and gates"
    if shared:
        text += f", and first {_listing([names[qubit] for qubit in shared])}, which they share"
    text += ". Mend this before all else: the errors around them are hidden, and their other parameters are guesses."
    yield Finding("dead_detector", text, {"qubits": sites, "shared": [names[qubit] for qubit in shared]})


def _episodes(fit: DeviceFit) -> Iterator[Finding]:
    """One finding for all episodes."""
    model = fit.model
    described = []
    details = {}
    for episode, name in enumerate(EPISODE_NAMES[: fit.parts.episodes]):
        rate = {p.role: float(fit.values[model.index(p, episode)]) for p in model.episode_parameters if not p.qubits}
        qubits = [model.noise_map.faults.names[qubit] for qubit in centre_of_episode(fit, episode)]
        described.append(
            f"Episode {name} is worst on {_listing(qubits)}: {rate[Role.EPISODE_START]:.1%} of runs start in it, "
            f"it sets in at {rate[Role.EPISODE_ONSET]:.2%} a cycle, and ends at {rate[Role.EPISODE_RECOVERY]:.1%}."
        )
        details[name] = {"qubits": qubits} | {role.value: p for role, p in rate.items()}
    if described:
        text = (
            "Whole regions of the chip are noisier for many cycles at a time. No one qubit's leak reaches that far, "
            "so suspect leakage that spreads, or rates that change from run to run."
        )
        yield Finding("episode", " ".join([text, *described]), details)


def _odd_experiments(table: dict[str, list[Any]]) -> Iterator[Finding]:
    ratios = np.array(table["mean_events"]) / np.array(table["simulated_mean_events"])
    odd = np.flatnonzero(np.abs(ratios - 1) > _ODD_EXPERIMENT).tolist()
    if odd and len(ratios) > 1:
        listed = [f"{table['name'][k]} ({ratios[k] - 1:+.0%})" for k in odd]
        text = (
            f"One device does not describe all the experiments: the events of {_listing(listed)} differ from the "
            "simulated ones. They may be from another device or another day, so calibrate them apart."
        )
        yield Finding("different_devices", text, {"experiments": [table["name"][k] for k in odd]})


def findings(fit: DeviceFit, experiments: list[Counted], table: dict[str, list[Any]]) -> list[Finding]:
    """One for each cause, the gravest first."""
    return [*_broken(experiments), *_odd_experiments(table), *_episodes(fit)]


def _rejection_notes(
    fit: DeviceFit, parameters: list[FittedParameter], rule: str, is_rule_known: bool
) -> Iterator[Note]:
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
    if not fit.parts.data_leaks and not fit.parts.auxiliary_leaks:
        yield Note("The shots show no leakage, so the device has none.")


def notes(
    fit: DeviceFit, runs: list[Run], parameters: list[FittedParameter], rule: str, *, is_rule_known: bool
) -> list[Note]:
    found = list(_rejection_notes(fit, parameters, rule, is_rule_known))
    for run in runs:
        bursts = run.experiment.bursts
        if bursts:
            shots = sum(burst.stop - burst.start for burst in bursts)
            starts = _listing([f"{burst.start:,}" for burst in bursts])
            found.append(Note(f"{run.experiment.name}: {shots:,} shots in bursts are left out, from shot {starts}."))
    open_ones = sum(parameter.status in (Status.NOT_SEPARATE, Status.NOT_MEASURED) for parameter in parameters)
    if open_ones:
        found.append(
            Note(
                f"The shots can't tell {open_ones} of {len(parameters)} parameters from others that flip the same "
                "detectors. Their values lean on what is typical, and their error bars say by how much. The "
                "combinations that can be measured are listed apart."
            )
        )
    if not fit.is_good:
        found.append(
            Note(
                f"The model does not explain every correlation (chi-squared {fit.misfit:.2f} per observation), so "
                "it is also held to the isolated events, and the error bars are widened."
            )
        )
    if not scored(runs):
        cause = "too few or too many logical errors" if any(run.decoded for run in runs) else "no model for matching"
        text = f"The simulated device gives {cause}, so repairs are ranked by their excess over their peers alone."
        found.append(Note(text, Severity.WARNING))
    return found


def _agreement(table: dict[str, list[Any]]) -> str:
    mean = np.abs(np.array(table["simulated_mean_events"]) / table["mean_events"] - 1).max()
    spread = np.abs(np.array(table["simulated_spread"]) / table["spread"] - 1).max()
    where = f" in each of {len(table['name'])} experiments" if len(table["name"]) > 1 else ""
    return (
        f"The simulated device matches the real one to {mean:.1%} in the mean number of detection events, and to "
        f"{spread:.1%} in their spread{where}."
    )


def _repair(row: dict[str, Any]) -> str:
    title = row["title"] + (f" (or {row['confused_with']}: the shots can't tell)" if row["confused_with"] else "")
    if row["kind"] == "episode":
        text = f"End {title}"
    else:
        text = (
            f"Bring the {title} from {row['size']:.2%} ± {row['stderr']:.2%} {row['unit']} down to its peers' "
            f"{row['target']:.2%}"
        )
    if np.isfinite(row["gain"]):
        text += f": {row['gain']:.1%} ± {row['gain_stderr']:.1%} fewer logical errors"
    return text + "."


def headline(result: Calibration) -> list[str]:
    """The first sentences: the logical error, how far the simulated device can be trusted, and the best repairs."""
    error_per_round = result.error_per_round
    components = result.components
    lines = []
    if error_per_round is not None:
        lines.append(
            f"Predicted logical error per round: {100 * error_per_round.value:.3g}% (95% interval "
            f"{100 * max(error_per_round.low, 0):.3g} to {100 * error_per_round.high:.3g}%), with the default decoder."
        )
    lines.append(_agreement(result.experiments))
    for finding in result.findings:
        if finding.kind == "dead_detector":
            lines.append(f"Broken, and to be mended first: the checks of {_listing(finding.details['qubits'])}.")
    rows = [dict(zip(components, values)) for values in zip(*components.values())][:_REPAIRS]
    lines += [f"{number}. {_repair(row)}" for number, row in enumerate(rows, 1)]
    if error_per_round is not None and not any(row["gain"] > _WORTH_MENDING * row["gain_stderr"] for row in rows):
        lines.append("None of these gains is significant: no part stands out from its peers.")
    return lines
