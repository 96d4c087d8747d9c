"""Which signatures share one estimate.

Signatures that differ by a shift in time are candidates. They stay together only if they watch the
same qubits, the template gives them one probability, and the data show no difference between them.

The checks:

    Qubits      Those measured, and those that shared a gate with them since their last measurement, must be the same.
    Template    Cycles with different template probabilities stay apart. A model that is itself a fit differs in every
                cycle, so this is dropped if the data show significantly less than half of those differences.
    Whole chip  Kinds of cycle stay apart if their total error rates have a gap of over 10% and five standard errors.
    Each pool   Its members must pass the tests of `homogeneity`.

Signatures on a stabilizer's first or last detector, or around a broken one, stay alone. Differences too small to be
seen are averaged. Slow growth, as from leakage, divides only the pools in which it is significant.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import stim

from demfit.dem import signatures as sig
from demfit.dem.geometry import Geometry
from demfit.inference.formula import Solution
from demfit.inference.homogeneity import CycleLevels, Values, parts_by_data, template_is_refuted
from demfit.moments.plan import Plan
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.errors import Note, option

# --- Whether detectors that the coordinates call one site at several times really repeat one measurement.


def _qubits(targets: list[stim.GateTarget]) -> list[int]:
    """Leaves out measurement records and sweep bits."""
    return [target.qubit_value for target in targets if target.qubit_value is not None]


def detector_supports(circuit: stim.Circuit) -> Ints:
    """Shape (detectors,): equal numbers mark detectors that watch the same qubits.

    A measurement watches the qubits that it reads, and those that shared a gate with them since
    they were last read. So one auxiliary qubit that serves several stabilizers tells them apart.
    """
    partners: dict[int, set[int]] = {}
    records: list[set[int]] = []
    numbers: dict[frozenset[int], int] = {}
    supports = []
    for instruction in circuit.flattened():
        gate = stim.gate_data(instruction.name)
        if gate.name == "DETECTOR":
            watched: set[int] = set()
            for target in instruction.targets_copy():
                watched |= records[target.value]
            supports.append(numbers.setdefault(frozenset(watched), len(numbers)))
        elif gate.name == "MPAD":
            records.extend(set() for _ in instruction.targets_copy())
        elif gate.name.startswith("HERALDED"):
            records.extend({target.value} for target in instruction.targets_copy())
        elif gate.produces_measurements:
            for group in instruction.target_groups():
                watched = set(_qubits(group))
                for qubit in _qubits(group):
                    watched |= partners.pop(qubit, set())
                records.append(watched)
        elif gate.is_unitary and not gate.is_single_qubit_gate:
            for group in instruction.target_groups():
                qubits = _qubits(group)
                for qubit in qubits:
                    partners.setdefault(qubit, set()).update(qubits)
    return np.array(supports, np.int64)


def _shifted_axes(model: stim.DetectorErrorModel) -> set[int]:
    """The coordinates that some `shift_detectors` advances."""
    axes: set[int] = set()
    for instruction in model:
        if isinstance(instruction, stim.DemRepeatBlock):
            axes |= _shifted_axes(instruction.body_copy())
        elif instruction.type == "shift_detectors":
            axes.update(np.flatnonzero(instruction.args_copy()).tolist())
    return axes


def has_time_axis(model: stim.DetectorErrorModel, coordinates: dict[int, list[float]]) -> bool:
    """Whether a model, which names no qubits, gives reason to read its coordinates as (x, t) or (x, y, t).

    Two coordinates are as likely to be (x, y), so they count only if `shift_detectors` advances the
    second. The third of three is time by convention, unless the detectors are listed in the order
    of another coordinate instead, as (t, x, y) and (x, y, z, t) are.
    """
    width = min(len(point) for point in coordinates.values())
    if width == 2:
        return 1 in _shifted_axes(model)
    points = np.array([coordinates[detector][:width] for detector in range(len(coordinates))])
    steps = np.diff(points, axis=0)
    ascending = np.all(steps >= 0, axis=0) & np.any(steps > 0, axis=0)
    if ascending[2] or not ascending.any():
        return True
    return 2 in _shifted_axes(model)


# --- Which signatures share one estimate.


_SAME_PROBABILITY = 1e-6  # Relative. Covers the rounding of a model's text.
_FEW_GROUPS = 0.2  # The share that the ends of an ordinary memory circuit divide is well under this.
_FEWEST_SHOTS = 100  # Below this, the subsamples give no usable error bars.


@dataclass(frozen=True)
class Pooling:
    """Groups of signatures. Equal numbers mark one group, and both arrays have shape (signatures,).

    Attributes:
        pools: The groups that are averaged, numbered by first appearance.
        shapes: Larger groups that may still share a factor on the template: shifts in time on the
            same qubits, which the data don't show to differ. None if nothing is shared between cycles.
        notes: What was kept apart, and why.
    """

    pools: Ints
    shapes: Ints | None
    notes: tuple[Note, ...] = ()

    @staticmethod
    def none(size: int, *notes: Note) -> Pooling:
        """Each of `size` signatures alone."""
        return Pooling(np.arange(size), None, notes)


def _divided(groups: Ints, labels: Ints) -> Ints:
    """Renumbers the groups, so that members with different labels part."""
    return sig.group(sig.combine(groups, labels))[0]


def _is_divided(before: Ints, after: Ints) -> Bools:
    """For each of the groups `before`, whether it has several parts `after`."""
    first = np.unique(after, return_index=True)[1]
    return np.bincount(before[first]) > 1


def _count_divided(before: Ints, after: Ints) -> int:
    return int(_is_divided(before, after).sum())


def _template_levels(groups: Ints, p_template: Floats) -> Ints:
    """Labels that are equal within a group where the template's probabilities are."""
    order = np.lexsort((p_template, groups))
    p = p_template[order]
    new_group = np.diff(groups[order], prepend=-1) != 0
    new_value = np.diff(p, prepend=0) > _SAME_PROBABILITY * p
    levels = np.empty(len(groups), np.int64)
    levels[order] = np.cumsum(new_group | new_value)
    return levels


def _is_end_effect(before: Ints, after: Ints, cycle: Ints) -> bool:
    """Whether only a few groups were divided, and lost only their first or last member.

    Preparation and final readout do that in nearly every circuit, so it deserves no note.
    """
    members = np.bincount(before)
    if _count_divided(before, after) > _FEW_GROUPS * np.sum(members > 1):
        return False
    order = np.lexsort((cycle, before))
    group = before[order]
    inner = order[1:-1][group[:-2] == group[2:]]
    return not len(inner) or _count_divided(before[inner], after[inner]) == 0


def _slow_change_notes(levels: CycleLevels) -> list[Note]:
    order = levels.ascending()
    if len(order) < 2 or not levels.differ(order[0], order[-1]):
        return []
    spread = levels.level[order[-1]] - levels.level[order[0]]
    text = (
        f"The total error rate changes gradually, by {spread:.0%} over the cycles, as when leakage builds up. "
        f"A pooled value is the mean over its cycles; {option('pool', 'none')} gives each cycle its own."
    )
    return [Note(text)]


class _Groups:
    """Pools and shapes, as in `Pooling`, while one check after another divides them."""

    def __init__(self, plan: Plan, geometry: Geometry, broken: Bools) -> None:
        in_bulk = geometry.in_bulk(plan.signatures) & ~plan.near(broken)
        own_label = np.arange(len(plan)) + 1
        self.shapes, _ = sig.group(geometry.shapes(plan.signatures))
        self.pools = _divided(self.shapes, np.where(in_bulk, 0, own_label))
        self.notes: list[Note] = []

    def _divide_with_shapes(self, labels: Ints) -> int:
        """Divides the pools by `labels`, and the shapes where a pool was divided. Returns how many were.

        The first and last detectors of a site differ by design. They are alone already, and so keep its shape.
        """
        pools = _divided(self.pools, labels)
        was_divided = _is_divided(self.pools, pools)
        self.shapes = _divided(self.shapes, np.where(was_divided[self.pools], labels + 1, 0))
        self.pools = pools
        return int(was_divided.sum())

    def divide_by_qubits(self, qubits: Ints) -> int:
        """Parts signatures whose detectors watch different qubits. Returns how many pools that divided."""
        count = self._divide_with_shapes(qubits)
        if count:
            self.notes.append(Note(f"Pooling divided {count:,} of its groups, whose detectors watch different qubits."))
        return count

    def divide_by_template(self, p_template: Floats, values: Values, *, may_be_a_fit: bool) -> None:
        """Parts signatures with different template probabilities, unless those are the noise of an earlier fit."""
        pools = _divided(self.pools, _template_levels(self.pools, p_template))
        count = _count_divided(self.pools, pools)
        if not count:
            return
        if may_be_a_fit and template_is_refuted(self.pools, p_template, values):
            text = "The model differs between cycles, as a fit does, but the data don't. Pooling follows the data."
            self.notes.append(Note(text))
            return
        if not _is_end_effect(self.pools, pools, values.cycle):
            self.notes.append(Note(f"Pooling divided {count:,} of its groups, whose cycles differ in the template."))
        self.pools = pools

    def divide_by_data(self, weight: Ints, values: Values) -> None:
        """Parts kinds of cycle that differ on the whole chip, and then the members of each pool that disagrees."""
        by_cycle = _divided(self.pools, CycleLevels.of(self.pools, weight, values).kinds())
        by_data = _divided(by_cycle, parts_by_data(by_cycle, values))
        count = self._divide_with_shapes(by_data)
        if count:
            text = (
                f"Pooling divided {count:,} of its groups, whose cycles differ in the data. "
                "The column `pool` shows which signatures are still averaged."
            )
            self.notes.append(Note(text))
        self.notes += _slow_change_notes(CycleLevels.of(self.pools, weight, values))


def _skipped(plan: Plan, reason: str) -> Pooling:
    return Pooling.none(len(plan), Note(f"Pooling over cycles was skipped: {reason}"))


def pool_cycles(plan: Plan, solution: Solution) -> Pooling:
    """Groups the signatures that can be averaged over cycles."""
    template = plan.template
    geometry = template.geometry
    if geometry is None:
        return _skipped(plan, "the detectors have no (x, y, t) or (x, t) coordinates.")
    if template.circuit is None and not has_time_axis(template.dem, template.coordinates):
        return _skipped(
            plan,
            "the model does not show which of its coordinates is time. "
            "Give the circuit, or list the detectors in order of time with coordinates (x, y, t).",
        )

    groups = _Groups(plan, geometry, solution.broken)
    if template.circuit is not None:
        qubits, _ = sig.group(geometry.shapes(plan.signatures, detector_supports(template.circuit)))
        num_divided = groups.divide_by_qubits(qubits)
        if num_divided and groups.pools.max() + 1 == len(plan):
            return _skipped(plan, "the coordinates suggest cycles, but those detectors watch different qubits.")

    values = Values.of(plan, geometry, solution)
    can_test = solution.shots >= _FEWEST_SHOTS
    groups.divide_by_template(plan.p_template, values, may_be_a_fit=can_test and template.circuit is None)
    if can_test:
        groups.divide_by_data(plan.signature_weight, values)
    return Pooling(groups.pools, groups.shapes, tuple(groups.notes))
