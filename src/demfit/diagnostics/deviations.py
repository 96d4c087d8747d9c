"""The signatures furthest from the template, and the gates that can cause them."""

from dataclasses import dataclass

import numpy as np

from demfit.circuits.classes import Causes
from demfit.circuits.faults import TWO_QUBIT_PAULIS
from demfit.dem import signatures as sig
from demfit.diagnostics.anomalies import Anomalies
from demfit.diagnostics.findings import Table
from demfit.diagnostics.phrases import listing
from demfit.diagnostics.subject import Subject
from demfit.diagnostics.thresholds import lane_threshold
from demfit.support.arrays import Floats, Ints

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


def deviations_from_template(subject: Subject) -> Deviations:
    """Compares each pool's estimate with the template. If that has only placeholders, the likeliest come first."""
    estimate = subject.estimate
    heads = subject.details.pool_heads
    cycles = np.bincount(subject.details.pools)
    expected = np.bincount(subject.details.pools, subject.plan.p_template) / cycles
    sigma = subject.null_sigmas(estimate.p_raw[heads] - expected, estimate.stderr[heads], heads, cycles)
    sort_key = estimate.p_fit[heads] if subject.plan.template.guessed else np.abs(sigma)
    order = np.argsort(-np.nan_to_num(sort_key, nan=np.inf), kind="stable")[:_MOST_ROWS]
    return Deviations(heads[order], cycles[order], expected[order], sigma[order])


def find_mismatches(subject: Subject, deviations: Deviations) -> Anomalies:
    """The pools that are significantly, and much, above the template. A circuit without noise has none."""
    signatures = deviations.signatures
    p = subject.estimate.p_raw[signatures]
    high = deviations.sigma > lane_threshold(len(subject.details.pool_heads), subject.estimate.num_shots)
    high &= subject.trusted[signatures] & (deviations.expected > 0) & (p > SMALLEST_FACTOR * deviations.expected)
    if subject.plan.template.guessed:
        high[:] = False
    rows = subject.plan.signatures[signatures]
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


def possible_causes(subject: Subject, signatures: Ints) -> list[str]:
    """For each signature, such as `Z3-D5 (ZZ)`, with the Paulis after the gate. Empty without a circuit."""
    if subject.causes is None:
        return [""] * len(signatures)
    texts = []
    for places in _faults_by_place(subject.causes, signatures).values():
        most_faults_first = sorted(places, key=lambda name: -len(places[name]))
        named = [f"{name} ({' '.join(dict.fromkeys(places[name]))})" for name in most_faults_first[:_MOST_GATES_NAMED]]
        texts.append(listing(named, len(places)))
    return texts


def deviation_table(subject: Subject, deviations: Deviations) -> Table:
    """One row for each pool."""
    estimate = subject.estimate
    chosen = deviations.signatures
    rows = subject.plan.signatures[chosen]
    return {
        "detectors": sig.to_text(rows),
        "where": [subject.where(row) for row in rows.tolist()],
        "cycles": deviations.cycles,
        "class": subject.catalogue.classes[chosen] if subject.catalogue else [""] * len(chosen),
        "p_raw": estimate.p_raw[chosen],
        "stderr": estimate.stderr[chosen],
        "p_fit": estimate.p_fit[chosen],
        "p_template": deviations.expected,
        "placeholder": np.full(len(chosen), subject.plan.template.guessed),
        "sigma": deviations.sigma,
        "status": estimate.status[chosen],
        "causes": possible_causes(subject, chosen),
    }
