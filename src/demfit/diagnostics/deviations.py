"""The signatures furthest from the template, and the gates that can cause them."""

from collections import Counter

import numpy as np

from demfit.circuits.classes import Causes
from demfit.circuits.faults import TWO_QUBIT_PAULIS
from demfit.dem import signatures as sig
from demfit.diagnostics.findings import Finding, Results, lane_threshold, listing
from demfit.diagnostics.subject import Subject
from demfit.inference.estimate import details_of
from demfit.support.arrays import Ints

MOST_ROWS = 3000
_SMALLEST_FACTOR = 1.5


def _trace(causes: Causes, signatures: Ints) -> list[str]:
    """For each signature, the gates and readouts with a fault that gives it. Paulis are after the gate."""
    faults = causes.faults
    found: dict[int, dict[str, list[str]]] = {signature: {} for signature in signatures.tolist()}
    for gate, pauli in zip(*np.nonzero(np.isin(causes.after_gate, signatures))):
        name = "-".join(faults.names[qubit] for qubit in faults.gates.qubits[gate])
        found[causes.after_gate[gate, pauli]].setdefault(name, []).append(TWO_QUBIT_PAULIS[pauli])
    for readout, kind in zip(*np.nonzero(np.isin(causes.at_readout, signatures))):
        name = f"{faults.names[faults.readouts.qubits[readout]]} readout"
        found[causes.at_readout[readout, kind]].setdefault(name, []).append("flip" if kind else "misread")
    ranked = [sorted(places.items(), key=lambda item: -len(item[1])) for places in found.values()]
    return [
        listing([f"{name} ({' '.join(Counter(how))})" for name, how in places[:4]], len(places)) for places in ranked
    ]


def check_deviations(subject: Subject, results: Results) -> None:
    estimate, plan = subject.estimate, subject.plan
    first = details_of(estimate).pool_heads
    members = np.bincount(details_of(estimate).pools)
    expected = np.bincount(details_of(estimate).pools, plan.p_template) / members
    sigma = subject.null_sigmas(estimate.p_raw[first] - expected, estimate.stderr[first], first, members)
    order = np.argsort(-np.nan_to_num(np.abs(sigma), nan=np.inf), kind="stable")[:MOST_ROWS]
    chosen, known = first[order], subject.catalogue
    causes = _trace(subject.causes, chosen) if subject.causes else [""] * len(chosen)
    results.tables["deviations"] = {
        "detectors": sig.to_text(plan.signatures[chosen]),
        "where": [subject.where(row) for row in plan.signatures[chosen].tolist()],
        "cycles": members[order],
        "class": known.classes[chosen] if known else [""] * len(chosen),
        "p_raw": estimate.p_raw[chosen],
        "stderr": estimate.stderr[chosen],
        "p_fit": estimate.p_fit[chosen],
        "p_template": expected[order],
        "sigma": sigma[order],
        "status": estimate.status[chosen],
        "causes": causes,
    }
    high = sigma[order] > lane_threshold(len(first), estimate.num_shots)
    high &= (
        subject.trusted[chosen] & (expected[order] > 0) & (estimate.p_raw[chosen] > _SMALLEST_FACTOR * expected[order])
    )
    if plan.template.guessed or not len(rows := np.flatnonzero(high)):
        return
    top = rows[0]
    text = (
        f"{len(rows):,} of {len(first):,} distinct signatures are over {_SMALLEST_FACTOR} times "
        "as likely as the template says. "
        f"The clearest is {subject.describe(plan.signatures[chosen[top]])}, at "
        f"{estimate.p_raw[chosen[top]]:.2g} against "
        f"{expected[order[top]]:.2g} ({sigma[order[top]]:.0f} sigma)."
        + f" It can come from {causes[top]}."
        * bool(causes[top])
    )
    details = {
        "count": len(rows),
        "detectors": sig.to_tuples(plan.signatures[chosen[rows[:20]]]),
        "sigma": sigma[order[top]],
    }
    results.findings.append(Finding("template_mismatch", text, details))
