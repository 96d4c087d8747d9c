"""The sentences of the findings. Each function takes the result of a statistic, and decides nothing."""

from typing import Any

import numpy as np

from demfit.dem import signatures as sig
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.balance import Balance, place_name
from demfit.diagnostics.bursts import WINDOW_SHOTS, LoudWindow, burst_starts
from demfit.diagnostics.covariance import LongTimeCorrelation
from demfit.diagnostics.deviations import SMALLEST_FACTOR, possible_causes
from demfit.diagnostics.drift import ChipDrift, Drift, LocalDrift
from demfit.diagnostics.findings import Finding, Kind
from demfit.diagnostics.goodness import BrokenDetectors, Failure, Overdispersion
from demfit.diagnostics.phrases import listing, plural
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.thresholds import sigmas
from demfit.support.arrays import Bools, Ints
from demfit.support.notes import Note
from demfit.support.options import option

# How many of each a finding names.
_MOST_DETECTORS = 6
_MOST_BURSTS = 5
_MOST_STABILIZERS = 2
_MOST_IMBALANCES = 3
_MOST_CORRELATIONS = 3
_MOST_DETAILS = 20

_SUGGESTED_DRIFT_BLOCK = 4096
_FAILURES = {  # For one detector, and for several.
    Failure.NEVER_FIRES: ("never fires", "never fire"),
    Failure.ALWAYS_FIRES: ("always fires", "always fire"),
    Failure.FIRES_AT_RANDOM: ("fires about half the time, or more", "fire about half the time, or more"),
}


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
    for_one, for_several = _FAILURES[broken.failure]
    text = (
        f"{count} {plural('detector', count)} {for_one if count == 1 else for_several} in "
        f"{subject.estimate.num_shots:,} shots: {_detector_list(subject, broken.detectors)}. "
        "Check the readout and the detector's definition. Estimates that touch them mean little; "
        "the others stay usable."
    )
    return Finding(Kind.DEAD_DETECTOR.value, text, {"detectors": broken.detectors.tolist(), "rates": broken.rates})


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
    text += (
        f" ({found.sigma:.0f} sigma). Drift adds false correlations, which a fit with "
        f"{option('drift_block', _SUGGESTED_DRIFT_BLOCK)} removes if the change is slower than that."
    )
    return Finding(Kind.DRIFT.value, text, details | {"sigma": found.sigma})


def burst(windows: list[LoudWindow]) -> Finding:
    starts = burst_starts(windows)
    factor = max(window.factor for window in windows)
    sigma = sigmas(np.exp(min(window.log_p for window in windows)))
    where = listing([f"{shot:,}" for shot in starts[:_MOST_BURSTS]], len(starts))
    text = (
        f"There are bursts of errors across the chip, with up to {factor:.1f} times the usual events over "
        f"{WINDOW_SHOTS} shots ({sigma:.0f} sigma). They start near shots {where}. "
        f"A mask ({option('keep')}) can leave them out."
    )
    return Finding(Kind.BURST.value, text, {"first_shots": starts, "factor": factor, "sigma": sigma})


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
        f"The other estimates are biased by it; {option('signatures', 'correlated')} estimates it apart."
    )
    return Finding(Kind.LONG_TIME_CORRELATION.value, text, details)


def _xy_imbalance(balance: Balance, place: int, unnamed: int) -> Finding:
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
        f"({sigma:.0f} sigma). {expected}, so suspect a control error or crosstalk."
    )
    if unnamed:
        text += f" {unnamed} more {'place is' if unnamed == 1 else 'places are'} out of balance."
    details = {"qubit": qubit, "place": where, "p_x": p_x, "p_y": p_y, "sigma": sigma}
    return Finding(Kind.XY_IMBALANCE.value, text, details)


def xy_imbalances(balance: Balance) -> list[Finding]:
    """One finding for each of the worst places. The last says how many more there are."""
    named = balance.worst_first[:_MOST_IMBALANCES]
    unnamed = len(balance.worst_first) - len(named)
    return [_xy_imbalance(balance, place, unnamed if place == named[-1] else 0) for place in named]


def unmodelled_correlation(subject: Subject, sets: Anomalies, *, distant: bool, leaks: bool) -> Finding:
    place = ""
    if subject.geometry:
        place = " far apart" if distant else " on the same or neighbouring stabilizers"
    clearest = [
        f"{subject.describe(row)} with p = {p:.2g} ({sigma:.0f} sigma)"
        for row, p, sigma in zip(sets.rows[:_MOST_CORRELATIONS], sets.p, sets.sigma)
    ]
    advice = f"{option('signatures', 'discover')} estimates them."
    if leaks and not distant and len(sets) > _MOST_CORRELATIONS:
        advice = "Most are likely part of the long-time correlation."
    text = (
        f"The model does not explain {len(sets):,} {plural('correlation', len(sets))} between detectors{place}: "
        f"{listing(clearest, len(sets))}. {advice}"
    )
    details = {
        "count": len(sets),
        "detectors": sig.to_tuples(sets.rows[:_MOST_DETAILS]),
        "p": sets.p[:_MOST_DETAILS],
        "sigma": sets.sigma[0],
    }
    return Finding(Kind.UNMODELLED_CORRELATION.value, text, details)


def overdispersion(found: Overdispersion) -> Finding:
    text = (
        f"The number of events per shot varies more than the model allows: a variance of {found.observed:.3g} against "
        f"{found.predicted:.3g} ({found.sigma:.0f} sigma). Some shots are noisier than others across the chip."
    )
    details = {"observed": found.observed, "predicted": found.predicted, "sigma": found.sigma}
    return Finding(Kind.OVERDISPERSION.value, text, details)


def negative_estimate(subject: Subject, sets: Anomalies) -> Finding:
    worst = sets.rows[0]
    text = (
        f"{len(sets):,} of {len(subject.trusted_pool_heads):,} distinct estimates are significantly negative, the "
        f"worst being {sets.p[0]:.2g} for {subject.describe(worst)} ({sets.sigma[0]:.0f} sigma). Errors on more "
        "detectors than the model has, or errors that are not independent, cause this."
    )
    details = {"count": len(sets), "detectors": worst[worst >= 0], "sigma": sets.sigma[0]}
    return Finding(Kind.NEGATIVE_ESTIMATE.value, text, details)


def template_mismatch(subject: Subject, sets: Anomalies) -> Finding:
    text = (
        f"{len(sets):,} of {len(subject.details.pool_heads):,} distinct signatures are over {SMALLEST_FACTOR} times "
        f"as likely as the template says. The clearest is {subject.describe(sets.rows[0])}, at {sets.p[0]:.2g} "
        f"against {sets.expected[0]:.2g} ({sets.sigma[0]:.0f} sigma)."
    )
    clearest = sig.find(sig.keys(subject.plan.signatures), sig.keys(sets.rows[:1]))
    [gates] = possible_causes(subject, clearest)
    if gates:
        text += f" It can come from {gates}."
    details = {"count": len(sets), "detectors": sig.to_tuples(sets.rows[:_MOST_DETAILS]), "sigma": sets.sigma[0]}
    return Finding(Kind.TEMPLATE_MISMATCH.value, text, details)
