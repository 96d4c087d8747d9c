"""Where the errors are: by class, by nu, X against Y, and on the chip."""

import numpy as np

from demfit.circuits.classes import CLASSES, Causes
from demfit.circuits.faults import TWO_QUBIT_PAULIS
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.diagnostics.catalogue import Catalogue
from demfit.diagnostics.findings import Finding, Results, lane_threshold
from demfit.diagnostics.subject import ROUNDING, Subject
from demfit.inference.estimate import details_of
from demfit.inference.formula import probabilities, sum_noise, sum_of_squares, weighted_sums
from demfit.support.arrays import Bools, Floats, Ints, sum_by

_SMALLEST_IMBALANCE = 1.3  # Leakage and drift shift X against Y by less.
_MOST_IMBALANCES = 3
_SAME_CAUSES = 0.01  # Relative. One more fault of the placeholder noise changes a signature by far more.


def _cycle_average(subject: Subject, known: Catalogue) -> Floats:
    """Weights that average each shape over the bulk cycles. Shapes peculiar to one cycle get none."""
    usable = known.bulk & subject.trusted[: len(known.bulk)]
    members = sum_by(known.shape, usable * 1.0)[known.shape]
    return np.asarray((usable & (members >= min(2, members.max()))) / np.maximum(members, 1))


def class_tables(subject: Subject, known: Catalogue, results: Results) -> None:
    weight, p_template = _cycle_average(subject, known), subject.plan.p_template
    if not weight.any():
        results.notes.append("Totals per class are left out: there is no cycle between the first and the last.")
        return
    names, number = np.unique(known.classes, return_inverse=True)
    total, stderr = weighted_sums(subject.solution, weight, number)
    count = np.rint(sum_by(number, weight)).astype(int)
    order = [k for k in np.argsort([CLASSES.index(name) for name in names]) if count[k]]
    results.tables["classes"] = {
        "class": names[order],
        "signatures": count[order],
        "p": total[order],
        "stderr": stderr[order],
        "p_template": sum_by(number, weight * p_template)[order],
    }
    mean, stderr = weighted_sums(subject.solution, weight, known.shape)
    chosen = np.flatnonzero((weight > 0) & (known.nu > 0) & (known.classes != "T"))  # Readout errors swamp T.
    chosen = chosen[np.unique(known.shape[chosen], return_index=True)[1]]
    shape = known.shape[chosen]
    results.tables["nu"] = {
        "signature": [subject.shape(row) for row in subject.plan.signatures[chosen].tolist()],
        "class": known.classes[chosen],
        "nu": known.nu[chosen],
        "p": mean[shape],
        "stderr": stderr[shape],
        "p_template": sum_by(known.shape, weight * p_template)[shape],
    }


def _lone_fault(subject: Subject, qubits: Ints, x: Ints, y: Ints) -> Bools:
    """The places where the template itself describes a control error, as a simulation that plants one does.

    There X and Y differ on one qubit alone among several, and even noise on the same circuit would
    make them equal. Each place has a qubit, and the signatures `x` and `y`.
    """
    plan = subject.plan
    unequal = ~np.isclose(plan.p_template[x], plan.p_template[y], rtol=_SAME_CAUSES, atol=0)
    if plan.template.circuit is None or len(set(qubits[unequal])) != 1 or len(set(qubits)) == 1:
        return np.zeros(len(x), np.bool_)
    even = Template.load(plan.template.circuit.without_noise()).table
    p_even = np.append(even.p, 0)[sig.find(sig.keys(even.signatures), sig.keys(plan.signatures))]
    return np.asarray(unequal & np.isclose(p_even[x], p_even[y], rtol=_SAME_CAUSES, atol=0))


def check_x_against_y(subject: Subject, causes: Causes, known: Catalogue, results: Results) -> None:
    """Relaxation and dephasing cause X and Y alike. Compare them where the same gates cause both.

    Other faults, such as a helper qubit's readout, can add to one of the two. So an imbalance counts
    only if it is also one against the template's ratio: p_x / t_x - p_y / t_y is not zero. A circuit
    without noise does not say how much they add, and its places with such faults are left out.
    """
    faults, after = causes.faults, causes.after_gate
    gate_keys = np.zeros(len(causes.rows) + 1, np.uint64)
    np.add.at(gate_keys, after, sig.scramble(np.arange(len(after)))[:, None])
    x, y = (
        after[:, [TWO_QUBIT_PAULIS.index(f"{pauli}I"), TWO_QUBIT_PAULIS.index(f"I{pauli}")]].ravel() for pauli in "XY"
    )
    classes, usable = np.append(known.classes, ""), np.append(known.bulk & subject.trusted[: len(known.bulk)], False)
    paired = ((classes[x] == "STX") & (classes[y] == "STY")) | ((classes[x] == "HX") & (classes[y] == "HY"))
    p_template = np.append(subject.plan.p_template, 0)
    if subject.plan.template.guessed:
        paired &= np.isclose(p_template[x], p_template[y], rtol=_SAME_CAUSES, atol=0)
    places = np.flatnonzero(paired & usable[x] & usable[y] & (gate_keys[x] == gate_keys[y]))
    places = places[np.unique(x[places], return_index=True)[1]]
    if not len(places):
        results.notes.append("X against Y is left out: no place in this circuit gives each a signature of its own.")
        return
    x, y = x[places], y[places]
    group, first = sig.group(sig.combine(known.shape[x], known.shape[y]))
    members = np.bincount(group)
    p, slope = probabilities(subject.solution, len(causes.rows))
    p_x, p_y = (sum_by(group, p[index]) / members for index in (x, y))
    noise_x, noise_y = (sum_noise(subject.solution.noise[k], slope[k] / members[group], group) for k in (x, y))
    floor = (subject.estimate.num_shots * members) ** -2.0
    template_x = sum_by(group, p_template[x]) / members
    template_y = sum_by(group, p_template[y]) / members
    share_x = (template_x + ROUNDING) / (template_x + template_y + 2 * ROUNDING)
    share_x[_lone_fault(subject, faults.gates.qubits.ravel()[places[first]], x[first], y[first])] = 0.5
    threshold = lane_threshold(2 * len(first), subject.estimate.num_shots)
    outlier = np.ones(len(first), np.bool_)
    for share in (np.full(len(first), 0.5), share_x):
        scaled_x = 2 * (1 - share) * p_x
        scaled_y = 2 * share * p_y
        noise = 2 * (1 - share[:, None]) * noise_x - 2 * share[:, None] * noise_y
        sigma = (scaled_x - scaled_y) / np.sqrt(sum_of_squares(noise) + 2 * floor + ROUNDING**2)
        outlier &= np.abs(sigma) > threshold
        outlier &= np.maximum(scaled_x, scaled_y) > _SMALLEST_IMBALANCE * np.minimum(scaled_x, scaled_y)
    flat, qubits, texts = faults.gates.qubits.ravel(), [], []
    for place in places[first].tolist():
        later = place + 1 + np.flatnonzero(flat[place + 1 :] == flat[place])[:1]
        qubits.append(faults.names[flat[place]])
        texts.append(f"between its gates with {' and '.join(faults.names[flat[k ^ 1]] for k in (place, *later))}")
    results.tables["xy"] = {
        "qubit": qubits,
        "place": texts,
        "p_x": p_x,
        "p_y": p_y,
        "template_x": template_x,
        "template_y": template_y,
        "stderr_x": np.sqrt(sum_of_squares(noise_x) + floor),
        "stderr_y": np.sqrt(sum_of_squares(noise_y) + floor),
        "sigma": sigma,
        "outlier": outlier,
    }
    worst = sorted(np.flatnonzero(outlier), key=lambda k: -abs(sigma[k]))
    for k in worst[:_MOST_IMBALANCES]:
        ratio = f", {p_x[k] / p_y[k]:.1f} times as likely" if min(p_x[k], p_y[k]) > 0 else ""
        expected = "Relaxation and dephasing would make them equal"
        if not np.isclose(share_x[k], 0.5, rtol=_SAME_CAUSES):
            expected = f"The template has {template_x[k]:.2g} and {template_y[k]:.2g}"
        text = (
            f"On qubit {qubits[k]}, {texts[k]}, X errors have probability {p_x[k]:.2g} and "
            f"Y errors {p_y[k]:.2g}{ratio} "
            f"({abs(sigma[k]):.0f} sigma). {expected}, so suspect a control error or crosstalk."
        )
        if k == worst[:_MOST_IMBALANCES][-1] and len(worst) > _MOST_IMBALANCES:
            text += f" {len(worst) - _MOST_IMBALANCES} more places are out of balance."
        details = {"qubit": qubits[k], "place": texts[k], "p_x": p_x[k], "p_y": p_y[k], "sigma": abs(sigma[k])}
        results.findings.append(Finding("xy_imbalance", text, details))


def chip_table(subject: Subject, geometry: Geometry, results: Results) -> None:
    """The matching graph folded over time: the probability per cycle of an edge between two sites."""
    errors, splitter = details_of(subject.estimate).model.errors, subject.plan.template.splitter
    parts = splitter.split(errors.detectors, errors.observables)
    error, column = np.nonzero(parts >= 0)
    whole = np.flatnonzero((parts[:, 0] < 0) & (sig.weights(errors.detectors) == 2))
    ends = sig.stack(splitter.edges.detectors[parts[error, column]], errors.detectors[whole, :2])
    inner = ends[:, 1] >= 0
    sites, p = np.sort(geometry.site[ends[inner]], axis=1), errors.p[np.r_[error, whole]][inner]
    if not len(sites):
        return
    edge, first = sig.group(sig.combine(*sites.T))
    (start, stop), names = sites[first].T, np.array(subject.site_names)
    cycles = np.maximum(np.bincount(geometry.site)[start] - (start == stop), 1)
    results.tables["chip"] = {
        "first": names[start],
        "second": names[stop],
        **dict(zip(("x0", "y0", "x1", "y1"), np.c_[geometry.position[start], geometry.position[stop]].T)),
        "p": sum_by(edge, p) / cycles,
    }
