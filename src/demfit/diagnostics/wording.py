"""The sentences of the findings. Each function takes the result of a statistic, and decides nothing.

A symptom's sentence gives no advice: that is its cause's.
"""

from typing import Any

import numpy as np

from demfit.dem import signatures as sig
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.balance import Balance, place_name
from demfit.diagnostics.bursts import WINDOW_SHOTS, Burst
from demfit.diagnostics.covariance import LongTimeCorrelation
from demfit.diagnostics.deviations import SMALLEST_FACTOR, possible_causes
from demfit.diagnostics.drift import ChipDrift, Drift, LocalDrift
from demfit.diagnostics.findings import Finding, FindingKind
from demfit.diagnostics.goodness import BrokenDetectors, Overdispersion
from demfit.diagnostics.phrases import listing, plural
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.thresholds import sigmas
from demfit.support.arrays import Bools, Ints
from demfit.support.notes import Note
from demfit.support.options import command, is_validating, option

# How many of each a finding names.
_MOST_DETECTORS = 6
_MOST_BURSTS = 5
_MOST_STABILIZERS = 2
_MOST_IMBALANCES = 3
_MOST_CORRELATIONS = 3
_MOST_DETAILS = 20


def _detector_list(subject: Subject, detectors: Ints) -> str:
    return listing([subject.describe([detector]) for detector in detectors[:_MOST_DETECTORS]], len(detectors))


def mask_note(subject: Subject, selected: Bools, *, certain: bool) -> Note:
    """For the detectors that a mask holds constant. Only the shots themselves make that `certain`."""
    names = _detector_list(subject, np.flatnonzero(selected))
    if certain:
        return Note(f"The mask selects on {names}. The estimates there describe the kept shots, and not the device.")
    return Note(
        f"The mask probably selects on {names}, constant in the kept shots. "
        "Without the other shots, a broken detector looks the same."
    )


def dead_detector(subject: Subject, broken: BrokenDetectors) -> Finding:
    count = len(broken.detectors)
    for_one, for_several = broken.failure.value
    text = (
        f"{count} {plural('detector', count)} {for_one if count == 1 else for_several} in "
        f"{subject.estimate.num_shots:,} shots: {_detector_list(subject, broken.detectors)}. "
        "Check the readout and the detector's definition. Estimates that touch them mean little; "
        "the others stay usable."
    )
    details = {"detectors": broken.detectors.tolist(), "rates": broken.rates}
    events = np.maximum(broken.rates, np.nanmedian(subject.solution.rate))  # False ones, or those that are missed.
    return Finding(FindingKind.DEAD_DETECTOR.value, text, details, float(events.sum()))


def _effect_of_drift(subject: Subject) -> str:
    record = subject.details.drift
    if record is None:
        return f"Drift adds false correlations, which a fit with {option('remove_drift', True)} takes out."
    return "The fit has taken it out." if record.drifts else "That is too little to bias the estimates."


def drift(subject: Subject, found: Drift) -> Finding:
    details: dict[str, Any]
    if isinstance(found, ChipDrift):
        details = {"shot": found.shot, "before": found.before, "after": found.after}
        text = (
            f"The detection rate drifts during the acquisition: {found.before:.3g} events a shot before shot "
            f"{found.shot:,} and {found.after:.3g} after it ({(found.after - found.before) / found.mean:+.1%} of the "
            f"mean), with blocks from {found.lowest:.3g} to {found.highest:.3g}"
        )
    elif isinstance(found, LocalDrift):
        name = subject.site_names[found.site] if subject.geometry else f"detector D{found.site}"
        details = {"stabilizer": name, "lowest": found.lowest, "highest": found.highest}
        text = (
            f"The detection rate of {name} drifts during the acquisition, "
            f"between {found.lowest:.3g} and {found.highest:.3g}"
        )
    else:
        details = {"correlation": found.correlation}
        text = (
            "The rates drift quickly: the event counts of consecutive shots have a correlation of "
            f"{found.correlation:.2g}"
        )
    text += f" ({found.sigma:.0f} sigma). {_effect_of_drift(subject)}"
    return Finding(FindingKind.DRIFT.value, text, details | {"sigma": found.sigma}, found.rms_events)


def burst(subject: Subject, bursts: list[Burst]) -> Finding:
    factor = max(one.factor for one in bursts)
    sigma = sigmas(np.exp(min(one.log_p for one in bursts)))
    spans = [f"{one.start:,} to {one.stop - 1:,}" for one in bursts[:_MOST_BURSTS]]
    opening = "There is a burst" if len(bursts) == 1 else f"There are {len(bursts):,} bursts"
    text = (
        f"{opening} of errors across the chip, with up to {factor:.1f} times the usual events over "
        f"{WINDOW_SHOTS} shots ({sigma:.0f} sigma), in shots {listing(spans, len(bursts))}."
    )
    if not is_validating():
        text += f" A mask ({option('keep')}) can leave them out."
    details = {
        "first_shots": [one.first_loud for one in bursts],
        "spans": [(one.start, one.stop) for one in bursts],
        "factor": factor,
        "sigma": sigma,
    }
    events = sum(one.excess_events for one in bursts) / subject.estimate.num_shots
    return Finding(FindingKind.BURST.value, text, details, events)


def long_time_correlation(subject: Subject, found: LongTimeCorrelation) -> Finding:
    names = [subject.site_names[site] for site in found.sites[:_MOST_STABILIZERS]]
    details = {
        "covariance": found.covariance,
        "separation": found.separation,
        "sigma": found.sigma,
        "stabilizers": names,
    }
    falling = ""
    if found.decay is not None:
        details |= {"decay_per_cycle": found.decay.per_cycle, "decay_stderr": found.decay.stderr}
        falling = f", falling by a factor of {found.decay.per_cycle:.2f} ± {max(found.decay.stderr, 0.01):.2f} a cycle"
    text = (
        f"A stabilizer's events stay correlated for many cycles: the covariance is {found.covariance:.2g} at "
        f"{found.separation} cycles apart{falling} ({found.sigma:.0f} sigma). It ends with the shot, as leakage does "
        f"and drift does not. It is strongest on {' and '.join(names)}. "
        "This fit has no model of leakage, so its error budget is biased. "
        f"{command('calibrate')} fits the leakage together with the gates and readouts."
    )
    return Finding(FindingKind.LONG_TIME_CORRELATION.value, text, details, found.events)


def _xy_imbalance(balance: Balance, place: int, unnamed: int, symptom: bool, leaks: bool) -> Finding:
    p_x = balance.x.p[place]
    p_y = balance.y.p[place]
    sigma = abs(balance.sigma[place])
    qubit = balance.qubits[place]
    where = place_name(balance, place)
    ratio = f", {p_x / p_y:.1f} times as likely" if min(p_x, p_y) > 0 else ""
    expected = "Relaxation and dephasing would make them equal"
    if not balance.equal_expected[place]:
        expected = f"The template has {balance.x.template[place]:.2g} and {balance.y.template[place]:.2g}"
    text = (
        f"On qubit {qubit}, {where}, X errors have probability {p_x:.2g} and Y errors {p_y:.2g}{ratio} "
        f"({sigma:.0f} sigma)."
    )
    if not symptom:
        text += f" {expected}, so suspect a control error or crosstalk."
    if leaks:
        text += f" Leakage can do this too, and {command('calibrate')} allows for it."
    if unnamed:
        text += f" {unnamed} more {'place is' if unnamed == 1 else 'places are'} out of balance."
    details = {"qubit": qubit, "place": where, "p_x": p_x, "p_y": p_y, "sigma": sigma}
    return Finding(FindingKind.XY_IMBALANCE.value, text, details, float(balance.events[place]))


def xy_imbalances(balance: Balance, *, symptom: bool, leaks: bool = False) -> list[Finding]:
    """One finding for each of the worst places. The last says how many more there are."""
    named = balance.worst_first[:_MOST_IMBALANCES]
    unnamed = len(balance.worst_first) - len(named)
    return [_xy_imbalance(balance, place, unnamed if place == named[-1] else 0, symptom, leaks) for place in named]


def _clearest_correlations(subject: Subject, sets: Anomalies, count: int) -> str:
    clearest = [
        f"{subject.describe(row)} with p = {p:.2g} ({sigma:.0f} sigma)"
        for row, p, sigma in zip(sets.rows[:count], sets.p, sets.sigma)
    ]
    return listing(clearest, len(sets))


def unmodelled_correlation(subject: Subject, sets: Anomalies, *, distant: bool) -> Finding:
    place = ""
    if subject.geometry:
        place = " far apart" if distant else " on the same or neighbouring stabilizers"
    text = (
        f"The model does not explain {len(sets):,} {plural('correlation', len(sets))} between detectors{place}: "
        f"{_clearest_correlations(subject, sets, _MOST_CORRELATIONS)}. "
        f"{option('signatures', 'discover')} estimates them."
    )
    return _correlation_finding(subject, sets, text)


def correlation_symptom(subject: Subject, sets: Anomalies) -> Finding:
    text = (
        f"The model lacks {len(sets):,} {plural('correlation', len(sets))}: {_clearest_correlations(subject, sets, 1)}."
    )
    return _correlation_finding(subject, sets, text)


def _correlation_finding(subject: Subject, sets: Anomalies, text: str) -> Finding:
    details = {
        "count": len(sets),
        "detectors": sig.to_tuples(sets.rows[:_MOST_DETAILS]),
        "p": sets.p[:_MOST_DETAILS],
        "sigma": sets.sigma[0],
    }
    # One heavy error shows in many pairs, so each detector counts once.
    events = sets.largest_p(subject.plan.template.num_detectors).sum()
    return Finding(FindingKind.UNMODELLED_CORRELATION.value, text, details, float(events))


def overdispersion(found: Overdispersion) -> Finding:
    text = (
        f"The number of events per shot varies more than the model allows: a variance of {found.observed:.3g} against "
        f"{found.predicted:.3g} ({found.sigma:.0f} sigma). Some shots are noisier than others across the chip."
    )
    details = {"observed": found.observed, "predicted": found.predicted, "sigma": found.sigma}
    return Finding(FindingKind.OVERDISPERSION.value, text, details, float(np.sqrt(found.observed - found.predicted)))


def negative_estimate(subject: Subject, sets: Anomalies, *, symptom: bool) -> Finding:
    worst = sets.rows[0]
    text = (
        f"{len(sets):,} of {len(subject.trusted_pool_heads):,} distinct estimates are significantly negative, the "
        f"worst being {sets.p[0]:.2g} for {subject.describe(worst)} ({sets.sigma[0]:.0f} sigma)."
    )
    if not symptom:
        text += " Errors on more detectors than the model has, or errors that are not independent, cause this."
    details = {"count": len(sets), "detectors": worst[worst >= 0], "sigma": sets.sigma[0]}
    return Finding(FindingKind.NEGATIVE_ESTIMATE.value, text, details, sets.events)


def template_mismatch(subject: Subject, sets: Anomalies, *, symptom: bool) -> Finding:
    text = (
        f"{len(sets):,} of {len(subject.details.pool_heads):,} distinct signatures are over {SMALLEST_FACTOR} times "
        f"as likely as the template says. The clearest is {subject.describe(sets.rows[0])}, at {sets.p[0]:.2g} "
        f"against {sets.expected[0]:.2g} ({sets.sigma[0]:.0f} sigma)."
    )
    clearest = sig.find(sig.keys(subject.plan.signatures), sig.keys(sets.rows[:1]))
    [gates] = possible_causes(subject, clearest)
    if gates and not symptom:
        text += f" It can come from {gates}."
    details = {"count": len(sets), "detectors": sig.to_tuples(sets.rows[:_MOST_DETAILS]), "sigma": sets.sigma[0]}
    return Finding(FindingKind.TEMPLATE_MISMATCH.value, text, details, sets.events)
