"""X against Y errors. Relaxation and dephasing cause the two alike, and a control error need not.

They are compared at each place, a qubit after one of its gates, where each has a signature of its own and the same
gates cause both. Other faults, such as a helper qubit's readout, can add to one of the two. So an imbalance counts
only if p_x - p_y is not zero, and neither is p_x / t_x - p_y / t_y, with t the template's values. A circuit
without noise does not say how much those faults add, and its places that have them are left out.
"""

from dataclasses import dataclass

import numpy as np

from demfit.circuits.classes import Causes
from demfit.circuits.faults import TWO_QUBIT_PAULIS
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.diagnostics.findings import Finding, FindingKind, NotApplicableError, Table, subsample_threshold
from demfit.diagnostics.fitted_run import ROUNDING, Catalogue, FittedRun
from demfit.inference.formula import probabilities
from demfit.moments.moments import sum_noise, sum_of_squares
from demfit.support.arrays import Bools, Floats, Ints, sum_by
from demfit.support.errors import command

_SMALLEST_IMBALANCE = 1.3  # Leakage and drift shift X against Y by less.
_SAME_CAUSES = 0.01  # Relative. One more fault of the placeholder noise changes a signature by far more.


@dataclass(frozen=True)
class PauliErrors:
    """One Pauli's errors at each place, averaged over cycles.

    Attributes:
        p: Shape (places,), the estimate.
        template: Shape (places,), the template's value.
        noise: Shape (places, subsamples + 1), the noise of `p`.
    """

    p: Floats
    template: Floats
    noise: Floats


@dataclass(frozen=True)
class Balance:
    """X against Y. All lists and arrays have one entry for each place.

    Attributes:
        slots: The slot of the place in one of its cycles.
        x_detectors: The signature of X in that cycle.
        qubits: The qubit's name.
        partners: The names of its partners in the gate before the place, and in the next one if there is one.
        events: The detection events in a shot that the difference of X and Y causes.
        least_variance: That of one event.
        equal_expected: Whether X and Y should be equal, and not in the template's ratio.
        sigma: The significance of X over Y, against the expected ratio.
        outlier: Whether the imbalance is significant, and large.
    """

    slots: Ints
    x_detectors: Rows
    qubits: list[str]
    partners: list[list[str]]
    x: PauliErrors
    y: PauliErrors
    events: Floats
    least_variance: Floats
    equal_expected: Bools
    sigma: Floats
    outlier: Bools

    @property
    def worst_first(self) -> list[int]:
        """The outliers, from the most significant."""
        return sorted(np.flatnonzero(self.outlier).tolist(), key=lambda place: -abs(self.sigma[place]))


def _signatures_after_gates(causes: Causes, pauli: str) -> Ints:
    """Shape (2 * gates,), the signature of a Pauli on each qubit of each gate, or -1. The index is the slot."""
    columns = [TWO_QUBIT_PAULIS.index(f"{pauli}I"), TWO_QUBIT_PAULIS.index(f"I{pauli}")]
    return causes.after_gate[:, columns].ravel()


def _comparable_slots(run: FittedRun, causes: Causes, catalogue: Catalogue, x: Ints, y: Ints) -> Ints:
    """The slots at which the signatures `x` and `y` can be compared, one for each distinct `x`."""
    slots = np.flatnonzero((x >= 0) & (y >= 0))
    x = x[slots]
    y = y[slots]
    classes = catalogue.classes
    comparable = ((classes[x] == "STX") & (classes[y] == "STY")) | ((classes[x] == "HX") & (classes[y] == "HY"))
    usable = catalogue.bulk & run.trusted[: len(classes)]
    comparable &= usable[x] & usable[y]

    # A sum of random words, one for each gate, identifies the gates behind a signature. Index -1 is a spare entry.
    gates_key = np.zeros(len(classes) + 1, np.uint64)
    np.add.at(gates_key, causes.after_gate, sig.scramble(np.arange(len(causes.after_gate)))[:, None])
    comparable &= gates_key[x] == gates_key[y]

    if run.plan.template.guessed:
        comparable &= _equal(run.plan.p_template[x], run.plan.p_template[y])
    _, first = np.unique(x[comparable], return_index=True)
    return np.asarray(slots[comparable][first])


def _equal(first: Floats, second: Floats | float) -> Bools:
    return np.asarray(np.isclose(first, second, rtol=_SAME_CAUSES, atol=0))


def _lone_fault(run: FittedRun, qubits: Ints, x: Ints, y: Ints) -> Bools:
    """The places where the template itself describes a control error, as a simulation that plants one does.

    There X and Y differ on one qubit alone among several, and even noise on the same circuit would
    make them equal. Each place has a qubit, and the signatures `x` and `y`.
    """
    plan = run.plan
    unequal = ~_equal(plan.p_template[x], plan.p_template[y])
    if plan.template.circuit is None or len(set(qubits[unequal])) != 1 or len(set(qubits)) == 1:
        return np.zeros(len(x), np.bool_)
    even = Template.load(plan.template.circuit.without_noise()).table
    index = sig.find(sig.keys(even.signatures), sig.keys(plan.signatures))
    p_even = np.where(index >= 0, even.p[index], 0.0)
    return unequal & _equal(p_even[x], p_even[y])


def _averaged(run: FittedRun, signatures: Ints, place: Ints) -> PauliErrors:
    """The means of the signatures that belong to each place."""
    cycles = np.bincount(place)
    p, slope = probabilities(run.solution, len(run.plan))
    return PauliErrors(
        p=sum_by(place, p[signatures]) / cycles,
        template=sum_by(place, run.plan.p_template[signatures]) / cycles,
        noise=sum_noise(run.solution.noise[signatures], slope[signatures] / cycles[place], place),
    )


def _against_share(x: PauliErrors, y: PauliErrors, share_x: Floats, least_variance: Floats) -> tuple[Floats, Bools]:
    """If X should have `share_x` of the two: the significance of its excess, and whether either's excess is large."""
    factor_x = 2 * (1 - share_x)
    factor_y = 2 * share_x
    scaled_x = factor_x * x.p
    scaled_y = factor_y * y.p
    noise = factor_x[:, None] * x.noise - factor_y[:, None] * y.noise
    sigma = (scaled_x - scaled_y) / np.sqrt(sum_of_squares(noise) + 2 * least_variance + ROUNDING**2)
    large = np.maximum(scaled_x, scaled_y) > _SMALLEST_IMBALANCE * np.minimum(scaled_x, scaled_y)
    return sigma, large


def _partners(causes: Causes, slot: int) -> list[str]:
    """The other qubit of the gate at this slot, and of the same qubit's next gate."""
    qubits = causes.faults.gates.qubits.ravel()
    own_slots = slot + np.flatnonzero(qubits[slot:] == qubits[slot])[:2]
    return [causes.faults.names[qubits[own ^ 1]] for own in own_slots]  # A gate has the slots 2 g and 2 g + 1.


def x_against_y(run: FittedRun, causes: Causes, catalogue: Catalogue) -> Balance:
    """Compares X and Y at every place where the circuit allows it."""
    all_x = _signatures_after_gates(causes, "X")
    all_y = _signatures_after_gates(causes, "Y")
    slots = _comparable_slots(run, causes, catalogue, all_x, all_y)
    if not len(slots):
        raise NotApplicableError("X against Y is left out: no place in this circuit gives each a signature of its own.")
    place, first = sig.group(sig.combine(catalogue.shape[all_x[slots]], catalogue.shape[all_y[slots]]))
    x = _averaged(run, all_x[slots], place)
    y = _averaged(run, all_y[slots], place)
    least_variance = (run.estimate.num_shots * np.bincount(place)) ** -2.0

    first_slots = slots[first]
    qubits = causes.faults.gates.qubits.ravel()[first_slots]
    share_x = (x.template + ROUNDING) / (x.template + y.template + 2 * ROUNDING)
    share_x[_lone_fault(run, qubits, all_x[first_slots], all_y[first_slots])] = 0.5

    threshold = subsample_threshold(2 * len(first), run.estimate.num_shots)
    sigma_if_equal, large_if_equal = _against_share(x, y, np.full(len(first), 0.5), least_variance)
    sigma, large = _against_share(x, y, share_x, least_variance)
    return Balance(
        slots=first_slots,
        x_detectors=run.plan.signatures[all_x[first_slots]],
        qubits=[causes.faults.names[qubit] for qubit in qubits],
        partners=[_partners(causes, slot) for slot in first_slots.tolist()],
        x=x,
        y=y,
        events=np.abs(x.p - y.p) * sum_by(place, run.plan.weight[all_x[slots]].astype(float)),
        least_variance=least_variance,
        equal_expected=_equal(share_x, 0.5),
        sigma=sigma,
        outlier=(np.abs(sigma_if_equal) > threshold) & large_if_equal & (np.abs(sigma) > threshold) & large,
    )


def signatures_at(causes: Causes, slots: Ints) -> Ints:
    """The signatures of X and Y on the qubits of these slots, after gates with the same partner in any cycle."""
    gates = causes.faults.gates.qubits
    qubit_and_partner = sig.combine(gates.ravel(), gates[:, ::-1].ravel())
    alike = np.isin(qubit_and_partner, qubit_and_partner[slots])
    signatures = np.concatenate([_signatures_after_gates(causes, pauli)[alike] for pauli in "XY"])
    return np.asarray(signatures[signatures >= 0])


def place_name(balance: Balance, place: int) -> str:
    """Such as `between its gates with X2 and X1`."""
    return f"between its gates with {' and '.join(balance.partners[place])}"


def xy_table(balance: Balance) -> Table:
    """One row for each place."""
    return {
        "qubit": balance.qubits,
        "place": [place_name(balance, place) for place in range(len(balance.qubits))],
        "p_x": balance.x.p,
        "p_y": balance.y.p,
        "template_x": balance.x.template,
        "template_y": balance.y.template,
        "stderr_x": np.sqrt(sum_of_squares(balance.x.noise) + balance.least_variance),
        "stderr_y": np.sqrt(sum_of_squares(balance.y.noise) + balance.least_variance),
        "sigma": balance.sigma,
        "outlier": balance.outlier,
    }


_MOST_IMBALANCES = 3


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
