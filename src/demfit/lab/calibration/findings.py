"""What a calibration finds to be broken, or beyond its model."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.diagnostics.findings import Finding
from demfit.lab.calibration.causes import Effect, places_with
from demfit.lab.calibration.chip import gates_of
from demfit.lab.calibration.components import Components
from demfit.lab.calibration.counted import Counted
from demfit.lab.calibration.device_file import EPISODE_NAMES
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.drift_amplitude import DeviceDrift
from demfit.lab.calibration.fitting import excess_of_zz
from demfit.lab.calibration.result import listing
from demfit.noise.chains import Role
from demfit.noise.parameters import NoiseKind

_ODD_EXPERIMENT = 0.1  # Events this far from the simulated device's are no longer the slow drift of one day.
_WORST_SITES = 3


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
    text = f"The detectors of {listing(described)} fire half the time or more, or never. Check their readout and gates"
    if shared:
        text += f", and first {listing([names[qubit] for qubit in shared])}, which they share"
    text += ". Mend this before all else: the errors around them are hidden, and their other parameters are guesses."
    yield Finding("dead_detector", text, {"qubits": sites, "shared": [names[qubit] for qubit in shared]})


def _odd_experiments(table: dict[str, list[Any]]) -> Iterator[Finding]:
    ratios = np.array(table["mean_events"]) / np.array(table["simulated_mean_events"])
    odd = np.flatnonzero(np.abs(ratios - 1) > _ODD_EXPERIMENT).tolist()
    if odd and len(ratios) > 1:
        listed = [f"{table['name'][k]} ({ratios[k] - 1:+.0%})" for k in odd]
        text = (
            f"One device does not describe all the experiments: the events of {listing(listed)} differ from the "
            "simulated ones. They may be from another device or another day, so calibrate them apart."
        )
        yield Finding("different_devices", text, {"experiments": [table["name"][k] for k in odd]})


def _drift(drift: DeviceDrift | None) -> Iterator[Finding]:
    if drift:
        text = (
            f"The rates drift from shot to shot. In {drift.experiment}, {drift.strongest}. That is taken out before "
            "the fit, so that it passes for no leak, and the rates are the mean ones."
        )
        yield Finding("drift", text, asdict(drift.strongest) | {"amplitude": drift.amplitude})


def _episodes(components: Components) -> Iterator[Finding]:
    """One finding for all lasting episodes, and one for each brief one."""
    fit = components.fit
    model = fit.model
    described = []
    details = {}
    for number, episode, name in zip(components.of_kind(NoiseKind.EPISODE), fit.parts.episodes, EPISODE_NAMES):
        rate = {p.role: float(fit.values[model.index(p, episode)]) for p in model.episode_parameters if not p.qubits}
        qubits = [model.names[qubit] for qubit in components.listed[number].qubits]
        if components.listed[number].is_brief:
            text = (
                f"Errors come together over a whole region around {listing(qubits)}, for a cycle or so at a time. The "
                f"simulated device has them as episode {name}, but their cause is not known, so they are no repair."
            )
            yield Finding("unexplained", text, {"qubits": qubits})
            continue
        described.append(
            f"Episode {name} is worst on {listing(qubits)}: {rate[Role.EPISODE_START]:.1%} of runs start in it, "
            f"it sets in at {rate[Role.EPISODE_ONSET]:.2%} a cycle, and ends at {rate[Role.EPISODE_RECOVERY]:.1%}."
        )
        details[name] = {"qubits": qubits} | {role.value: p for role, p in rate.items()}
    if described:
        text = (
            "Whole regions of the chip are noisier for several cycles at a time. No one qubit's leak reaches that far, "
            "so suspect leakage that spreads, or rates that change faster than from one shot to the next."
        )
        yield Finding("episode", " ".join([text, *described]), details)


def _site(fit: DeviceFit, qubits: tuple[int, ...]) -> str:
    return "-".join(fit.model.names[qubit] for qubit in qubits)


def _strays(fit: DeviceFit) -> Iterator[Finding]:
    places = sorted(places_with(Effect.STRAY, fit.causes), key=lambda place: -fit.values[place])
    pairs = []
    described = []
    for place, p in zip(places, sig.probability(fit.values[places]).tolist()):
        stray = fit.model.strays[place - fit.model.first_stray]
        first, second = _site(fit, stray.first), _site(fit, stray.second)
        pairs.append({"qubits": [first, second], "lag": stray.lag, "probability": p})
        when = f"{stray.lag} cycle{'s' * (stray.lag > 1)} later" if stray.lag else "in the same cycle"
        described.append(f"{first} with {second} {when} ({p:.2%} of cycles)")
    if pairs:
        text = (
            f"Detectors fire together as no gate, leak or crosstalk would make them: {listing(described)}. These "
            "errors are set aside, so no repair rests on them, and the simulated device has misreads in their place."
        )
        qubits = list(dict.fromkeys(site for pair in pairs for site in pair["qubits"]))
        yield Finding("unexplained", text, {"qubits": qubits, "pairs": pairs})


def _relaxation(fit: DeviceFit) -> Iterator[Finding]:
    """From the experiment that shows it most clearly."""
    shown = [(one.relaxation, one.grid) for one in fit.model.experiments if one.relaxation]
    if not shown:
        return
    found, grid = max(shown, key=lambda each: each[0].sigma)
    qubits = [_site(fit, grid.qubits[site]) for site in found.sites[:_WORST_SITES]]
    text = (
        f"A check fires more often after its auxiliary qubit was in 1: in {found.rate + found.excess:.1%} of the "
        f"cycles, against {found.rate:.1%} after 0, most of all on {listing(qubits)}. Relaxation does that. The model "
        "has it only on average, and its leaks and episodes may stand in for the rest. To decide, read the qubits in "
        "three levels."
    )
    yield Finding("relaxation", text, {"qubits": qubits, "rate": found.rate, "excess": found.excess})


def _gate_zz(fit: DeviceFit) -> Iterator[Finding]:
    for cause in fit.causes:
        if cause.effect is Effect.GATE_ZZ:
            weights = excess_of_zz(fit.model, cause) / 2  # A small probability is half its attenuation.
            p, [stderr] = float(weights @ fit.values), fit.errors(sparse.csr_array(weights[None])).stderr.tolist()
            text = (
                f"The two-qubit gates have a ZZ error of {p:.2%} ± {stderr:.2%} on average, beyond their other errors. "
                "A wrong conditional phase does that, or a coupling that stays on. It is part of each gate's error."
            )
            yield Finding("gate_zz", text, {"probability": p, "stderr": stderr})


def _misfit(fit: DeviceFit) -> Iterator[Finding]:
    """Its place is the sites whose observations have the largest mean chi-squared."""
    if fit.is_good:
        return
    squares: dict[tuple[int, ...], Any] = {}
    for experiment, summing in zip(fit.model.experiments, fit.model.summing):
        of_set = experiment.observations.pooling.T @ (summing.T.astype(bool) @ fit.pulls**2)
        sites = sig.incidence(np.append(experiment.grid.site, -1)[experiment.sets], experiment.grid.num_sites).T
        for qubits, total, count in zip(experiment.grid.qubits, sites @ of_set, sites @ (of_set > 0)):
            squares[qubits] = squares.get(qubits, 0) + np.array([total, count + 1e-9])
    worst = sorted(squares, key=lambda qubits: -squares[qubits][0] / squares[qubits][1])[:_WORST_SITES]
    qubits_of_worst = [_site(fit, qubits) for qubits in worst]
    text = (
        f"The model does not explain every correlation: chi-squared is {fit.misfit:.2f} per observation, and is worst "
        f"on the checks of {listing(qubits_of_worst)}. So the error bars are widened. Leaks, episodes and crosstalk "
        "compete for what is left, and may stand in for a cause that the model lacks."
    )
    yield Finding("unexplained", text, {"qubits": qubits_of_worst, "chi_squared": fit.misfit})


def findings_of(components: Components, drift: DeviceDrift | None, table: dict[str, list[Any]]) -> list[Finding]:
    """The gravest first. `table` is that of the experiments."""
    fit = components.fit
    found = [*_broken(fit.model.experiments), *_odd_experiments(table), *_drift(drift), *_episodes(components)]
    return [*found, *_relaxation(fit), *_gate_zz(fit), *_strays(fit), *_misfit(fit)]
