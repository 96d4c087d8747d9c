"""Goodness of fit: broken detectors, negative estimates, and the number of events in a shot."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from demfit.circuits.classes import Causes
from demfit.circuits.faults import TWO_QUBIT_PAULIS
from demfit.circuits.physics import has_rotations
from demfit.dem import signatures as sig
from demfit.diagnostics.findings import (
    MOST_DETAILS,
    Finding,
    FindingKind,
    Table,
    normal_threshold,
    subsample_threshold,
)
from demfit.diagnostics.fitted_run import Anomalies, FittedRun
from demfit.diagnostics.survey import Survey
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import Note, listing, plural

# --- Goodness of fit: broken detectors, negative estimates, and the number of events in a shot.


_FEWEST_SHOTS_FOR_DETECTORS = 100  # With fewer, a working detector can fire in half of them by chance.
_FEWEST_SHOTS_FOR_VARIANCE = 1000  # For the sample variance to be nearly normal.
_MOST_BINS = 60
_SAMPLED_ERRORS = 2e8  # Signatures times shots in the model's prediction, which bounds its time.
_SAMPLED_SHOTS = (1000, 200_000)
_BATCH_SHOTS = 1024


class Failure(Enum):
    """How a detector is broken. The value says it of one detector, and of several."""

    NEVER_FIRES = "never fires", "never fire"
    ALWAYS_FIRES = "always fires", "always fire"
    FIRES_AT_RANDOM = "fires about half the time, or more", "fire about half the time, or more"


@dataclass(frozen=True)
class BrokenDetectors:
    """The detectors that fail in one way, and the rate of each."""

    failure: Failure
    detectors: Ints
    rates: Floats


@dataclass(frozen=True)
class Overdispersion:
    """The variance of the number of events in a shot, which is above the model's."""

    observed: float
    predicted: float
    sigma: float


def find_broken_detectors(run: FittedRun, selected: Bools) -> list[BrokenDetectors]:
    """`selected`, of shape (detectors,), marks those that the mask holds constant. They are not broken."""
    if run.estimate.num_shots < _FEWEST_SHOTS_FOR_DETECTORS:
        return []
    rate = run.solution.rate
    broken = run.solution.broken & ~selected
    groups = {
        Failure.NEVER_FIRES: broken & (rate == 0),
        Failure.ALWAYS_FIRES: broken & (rate == 1),
        Failure.FIRES_AT_RANDOM: broken & (rate > 0) & (rate < 1),
    }
    return [
        BrokenDetectors(failure, np.flatnonzero(chosen), rate[chosen])
        for failure, chosen in groups.items()
        if chosen.any()
    ]


def find_negative(run: FittedRun) -> Anomalies:
    """The pools whose estimate is significantly below zero."""
    estimate = run.estimate
    pools = run.details.pools
    heads = run.trusted_pool_heads
    cycles = np.bincount(pools)[pools[heads]]
    p = estimate.p_raw[heads]
    sigma = -run.null_sigmas(p, estimate.stderr[heads], heads, cycles)
    tested = Anomalies(run.plan.signatures[heads], p, np.zeros(len(p)), sigma, cycles)
    return tested.select(sigma > subsample_threshold(len(heads), estimate.num_shots)).by_significance()


def find_overdispersion(run: FittedRun, survey: Survey) -> Overdispersion | None:
    """Tests the variance of the events in a shot against sum_i r_i (1 - r_i) + 2 sum_(modelled pairs) C_ij."""
    plan = run.plan
    if survey.shots < _FEWEST_SHOTS_FOR_VARIANCE or plan.family == "pairs":
        return None
    shares = survey.timeline.histograms.sum(axis=0) / survey.shots
    events = np.arange(len(shares))
    centred = events - shares @ events
    variance = shares @ centred**2
    stderr = np.sqrt(max(shares @ centred**4 - variance**2, 0) / survey.shots + 1e-12)

    rates = survey.rates
    r_i, r_j = rates[sig.as_pairs(plan.subsets.rows[plan.weight == 2])].T
    covariances = (r_i + r_j - survey.block_fits.pair_odd / survey.shots) / 2 - r_i * r_j
    predicted = rates @ (1 - rates) + 2 * covariances.sum()
    sigma = (variance - predicted) / stderr
    return Overdispersion(variance, predicted, sigma) if sigma > normal_threshold(1) else None


def _predicted_shares(run: FittedRun) -> Floats:
    """Shape (detectors + 1,), the share of shots with each number of events, sampled from the fitted model."""
    shots = int(np.clip(_SAMPLED_ERRORS / len(run.plan), *_SAMPLED_SHOTS))
    sampler = run.estimate.to_dem().compile_sampler(seed=0)
    histogram = np.zeros(run.plan.template.num_detectors + 1)
    for _ in range(math.ceil(shots / _BATCH_SHOTS)):
        packed, _, _ = sampler.sample(_BATCH_SHOTS, bit_packed=True)
        events = np.bitwise_count(packed).sum(axis=1, dtype=np.int64)
        histogram += np.bincount(events, minlength=len(histogram))
    return np.asarray(histogram / histogram.sum())


def event_count_table(run: FittedRun, survey: Survey) -> Table:
    """The shares of shots by their number of events. A row covers the numbers up to the next row's."""
    observed = survey.timeline.histograms.sum(axis=0) / survey.shots
    predicted = _predicted_shares(run)
    seen = np.flatnonzero(observed + predicted)
    bin_width = 1 + (seen[-1] - seen[0]) // _MOST_BINS
    starts = np.arange(seen[0], seen[-1] + 1, bin_width)
    return {
        "events": starts,
        "observed": np.add.reduceat(observed, starts),
        "predicted": np.add.reduceat(predicted, starts),
    }


# --- The signatures furthest from the template, and the gates that can cause them.


SMALLEST_FACTOR = 1.5  # No template is exact, so a smaller excess is no finding.
_MOST_ROWS = 3000
_MOST_GATES_NAMED = 4


@dataclass(frozen=True)
class Deviations:
    """The pools furthest from the template, from the most significant. Every array has one entry for each.

    Attributes:
        signatures: The index of the pool's first signature.
        cycles: The number of its signatures.
        expected: The template's mean over them.
        sigma: The significance of p_raw - expected. It is NaN, and comes first, where p_raw is undefined.
    """

    signatures: Ints
    cycles: Ints
    expected: Floats
    sigma: Floats


def deviations_from_template(run: FittedRun) -> Deviations:
    """Compares each pool's estimate with the template. If that has only placeholders, the likeliest come first."""
    estimate = run.estimate
    heads = run.details.pool_heads
    cycles = np.bincount(run.details.pools)
    expected = np.bincount(run.details.pools, run.plan.p_template) / cycles
    sigma = run.null_sigmas(estimate.p_raw[heads] - expected, estimate.stderr[heads], heads, cycles)
    sort_key = estimate.p_fit[heads] if run.plan.template.guessed else np.abs(sigma)
    order = np.argsort(-np.nan_to_num(sort_key, nan=np.inf), kind="stable")[:_MOST_ROWS]
    return Deviations(heads[order], cycles[order], expected[order], sigma[order])


def find_mismatches(run: FittedRun, deviations: Deviations) -> Anomalies:
    """The pools that are significantly, and much, above the template. A circuit without noise has none.

    If the template is the twirl of coherent errors, any excess counts: it shows that their amplitudes add up.
    """
    factor = 1.0 if has_rotations(run.plan.template.circuit) else SMALLEST_FACTOR
    signatures = deviations.signatures
    p = run.estimate.p_raw[signatures]
    high = deviations.sigma > subsample_threshold(len(run.details.pool_heads), run.estimate.num_shots)
    high &= run.trusted[signatures] & (deviations.expected > 0) & (p > factor * deviations.expected)
    if run.plan.template.guessed:
        high[:] = False
    rows = run.plan.signatures[signatures]
    return Anomalies(rows, p, deviations.expected, deviations.sigma, deviations.cycles).select(high)


def _faults_by_place(causes: Causes, signatures: Ints) -> dict[int, dict[str, list[str]]]:
    """For each signature, the gates and readouts that can give it, each with its faults that do."""
    faults = causes.faults
    found: dict[int, dict[str, list[str]]] = {signature: {} for signature in signatures.tolist()}
    for gate, pauli in zip(*np.nonzero(np.isin(causes.after_gate, signatures))):
        name = "-".join(faults.names[qubit] for qubit in faults.gates.qubits[gate])
        found[causes.after_gate[gate, pauli]].setdefault(name, []).append(TWO_QUBIT_PAULIS[pauli])
    for readout, column in zip(*np.nonzero(np.isin(causes.at_readout, signatures))):
        name = f"{faults.names[faults.readouts.qubits[readout]]} readout"
        found[causes.at_readout[readout, column]].setdefault(name, []).append("misread" if column == 0 else "flip")
    return found


def possible_causes(run: FittedRun, signatures: Ints) -> list[str]:
    """For each signature, such as `Z3-D5 (ZZ)`, with the Paulis after the gate. Empty without a circuit."""
    if run.causes is None:
        return [""] * len(signatures)
    texts = []
    for places in _faults_by_place(run.causes, signatures).values():
        most_faults_first = sorted(places, key=lambda name: -len(places[name]))
        named = [f"{name} ({' '.join(dict.fromkeys(places[name]))})" for name in most_faults_first[:_MOST_GATES_NAMED]]
        texts.append(listing(named, len(places)))
    return texts


def deviation_table(run: FittedRun, deviations: Deviations) -> Table:
    """One row for each pool."""
    estimate = run.estimate
    chosen = deviations.signatures
    rows = run.plan.signatures[chosen]
    return {
        "detectors": sig.to_text(rows),
        "where": [run.where(row) for row in rows.tolist()],
        "cycles": deviations.cycles,
        "class": run.catalogue.classes[chosen] if run.catalogue else [""] * len(chosen),
        "p_raw": estimate.p_raw[chosen],
        "stderr": estimate.stderr[chosen],
        "p_fit": estimate.p_fit[chosen],
        "p_template": deviations.expected,
        "placeholder": np.full(len(chosen), run.plan.template.guessed),
        "sigma": deviations.sigma,
        "status": estimate.status[chosen],
        "causes": possible_causes(run, chosen),
    }


# How many of each a finding names.
_MOST_DETECTORS = 6


def _detector_list(run: FittedRun, detectors: Ints) -> str:
    return listing([run.describe([detector]) for detector in detectors[:_MOST_DETECTORS]], len(detectors))


def mask_note(run: FittedRun, selected: Bools, *, certain: bool) -> Note:
    """For the detectors that a mask holds constant. Only the shots themselves make that `certain`."""
    names = _detector_list(run, np.flatnonzero(selected))
    if certain:
        return Note(f"The mask selects on {names}. The estimates there describe the kept shots, and not the device.")
    return Note(
        f"The mask probably selects on {names}, constant in the kept shots. "
        "Without the other shots, a broken detector looks the same."
    )


def dead_detector(run: FittedRun, broken: BrokenDetectors) -> Finding:
    count = len(broken.detectors)
    for_one, for_several = broken.failure.value
    text = (
        f"{count} {plural('detector', count)} {for_one if count == 1 else for_several} in "
        f"{run.estimate.num_shots:,} shots: {_detector_list(run, broken.detectors)}. "
        "Check the readout and the detector's definition. Estimates that touch them mean little; "
        "the others stay usable."
    )
    details = {"detectors": broken.detectors.tolist(), "rates": broken.rates}
    events = np.maximum(broken.rates, np.nanmedian(run.solution.rate))  # False ones, or those that are missed.
    return Finding(FindingKind.DEAD_DETECTOR.value, text, details, float(events.sum()))


def overdispersion(found: Overdispersion) -> Finding:
    text = (
        f"The number of events per shot varies more than the model allows: a variance of {found.observed:.3g} against "
        f"{found.predicted:.3g} ({found.sigma:.0f} sigma). Some shots are noisier than others across the chip."
    )
    details = {"observed": found.observed, "predicted": found.predicted, "sigma": found.sigma}
    return Finding(FindingKind.OVERDISPERSION.value, text, details, float(np.sqrt(found.observed - found.predicted)))


def negative_estimate(run: FittedRun, sets: Anomalies, *, symptom: bool) -> Finding:
    worst = sets.rows[0]
    text = (
        f"{len(sets):,} of {len(run.trusted_pool_heads):,} distinct estimates are significantly negative, the "
        f"worst being {sets.p[0]:.2g} for {run.describe(worst)} ({sets.sigma[0]:.0f} sigma)."
    )
    if not symptom:
        text += " Errors on more detectors than the model has, or errors that are not independent, cause this."
    details = {"count": len(sets), "detectors": worst[worst >= 0], "sigma": sets.sigma[0]}
    return Finding(FindingKind.NEGATIVE_ESTIMATE.value, text, details, sets.events)


def template_mismatch(run: FittedRun, sets: Anomalies, *, symptom: bool) -> Finding:
    excess = f"over {SMALLEST_FACTOR} times as likely as the template says"
    if has_rotations(run.plan.template.circuit):
        excess = "likelier than the twirl of the template's coherent errors says, as when their amplitudes add up"
    text = (
        f"{len(sets):,} of {len(run.details.pool_heads):,} distinct signatures are {excess}. "
        f"The clearest is {run.describe(sets.rows[0])}, at {sets.p[0]:.2g} "
        f"against {sets.expected[0]:.2g} ({sets.sigma[0]:.0f} sigma)."
    )
    clearest = sig.find(sig.keys(run.plan.signatures), sig.keys(sets.rows[:1]))
    [gates] = possible_causes(run, clearest)
    if gates and not symptom:
        text += f" It can come from {gates}."
    details = {"count": len(sets), "detectors": sig.to_tuples(sets.rows[:MOST_DETAILS]), "sigma": sets.sigma[0]}
    return Finding(FindingKind.TEMPLATE_MISMATCH.value, text, details, sets.events)
