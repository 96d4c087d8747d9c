"""The terms that need no belief propagation: offsets, and the detection events near an error.

Leakage and bursts make errors likelier where events cluster or repeat, which no model of independent errors
can say. The inputs are, in this order: the constant 1; the mean of all events; each detector's event; and
its product with the event of its site one cycle later, and two cycles later. Each event is taken less its mean.
"""

from collections.abc import Iterator

import numpy as np

from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.lab.decoding.groups import GROUP
from demfit.lab.training.lattice import Lattice
from demfit.lab.training.terms import Terms, WeightFamily
from demfit.support.arrays import Floats, Ints

CONSTANT = 0
_DENSITY = 1
_FIRST_EVENT = 2
_RUN_GAPS = (1, 2)  # In cycles.
_NEARBY_CYCLES = np.arange(-2, 4)  # From an error's first cycle. Events further away add nothing on Sycamore.
_PAIR_CYCLES = np.arange(-2, 3)  # From each of an error's detectors.
_DENSITY_SCALE = 10  # The mean event varies by about 0.05 from shot to shot, and other inputs by about 0.5.


class EventInputs:
    """Makes the inputs for one experiment. `model` gives the mean of each event."""

    def __init__(self, lattice: Lattice, model: Template) -> None:
        errors = model.table.mechanisms
        attenuation = sig.incidence(errors.detectors, model.num_detectors).T @ sig.attenuation(errors.p)
        self._mean = sig.probability(attenuation).astype(np.float32)[:, None]
        self._later = [lattice.detector_at(lattice.geometry.site, lattice.geometry.round + gap) for gap in _RUN_GAPS]

    def of(self, events: Floats) -> Floats:
        """Shape (inputs, GROUP), from events of shape (detectors, GROUP)."""
        excess = events - self._mean
        padded = np.vstack([excess, np.zeros((1, GROUP), np.float32)])  # For the detector -1, after the last cycle.
        runs = [excess * padded[later] for later in self._later]
        return np.vstack([np.ones(GROUP, np.float32), _DENSITY_SCALE * excess.mean(axis=0), excess, *runs])


def offset_terms(
    lattice: Lattice, errors: Mechanisms, by_kind: WeightFamily, by_shape: WeightFamily
) -> Iterator[Terms]:
    """An offset for each kind of error in each period, and one for each shape."""
    every = np.arange(len(errors))
    yield Terms.of(by_kind, every, CONSTANT, lattice.kinds(errors), lattice.periods(errors))
    yield Terms.of(by_shape, every, CONSTANT, lattice.shapes(errors))


def end_terms(lattice: Lattice, errors: Mechanisms) -> Terms:
    """An offset for each shape in each of the first and last cycles."""
    period = lattice.periods(errors)
    at_end = np.flatnonzero(period)
    return Terms.of(WeightFamily.END_OF_EXPERIMENT, at_end, CONSTANT, lattice.shapes(errors)[at_end], period[at_end])


def _around(lattice: Lattice, site: Ints, cycle: Ints, delays: Ints) -> tuple[Ints, Ints, Ints]:
    """The detectors at these delays from each site and cycle: (the index of that, the delay, the detector)."""
    detectors = lattice.detector_at(site[:, None], cycle[:, None] + delays)
    index, column = np.nonzero(detectors >= 0)
    return index, delays[column], detectors[index, column]


def event_terms(lattice: Lattice, errors: Mechanisms) -> Iterator[Terms]:
    """The terms for the events on an error's own sites and on those adjacent to them."""
    kinds = lattice.kinds(errors)
    yield Terms.of(WeightFamily.DENSITY, np.arange(len(errors)), _DENSITY, kinds)

    owner, column = np.nonzero(errors.detectors >= 0)
    member = errors.detectors[owner, column]
    member_site = lattice.geometry.site[member]
    reach = lattice.adjacent | np.eye(lattice.geometry.num_sites, dtype=np.bool_)

    # These weights are shared by the whole patch.
    is_own = np.zeros((len(errors), lattice.geometry.num_sites), np.bool_)
    is_own[owner, member_site] = True
    error, site = np.nonzero(is_own @ reach)
    first_cycle, _ = lattice.geometry.round_span(errors.detectors)
    index, delay, detector = _around(lattice, site, first_cycle[error], _NEARBY_CYCLES)
    relation = sig.combine(kinds[error], is_own[error, site].astype(np.int64), lattice.decides[site].astype(np.int64))
    labels = (relation[index], delay)
    yield Terms.of(WeightFamily.NEARBY_EVENT, error[index], _FIRST_EVENT + detector, *labels)
    for block, gap in enumerate(_RUN_GAPS, start=1):
        inputs = _FIRST_EVENT + block * len(lattice.geometry.site) + detector
        yield Terms.of(WeightFamily.NEARBY_RUN, error[index], inputs, *labels, np.full(len(index), gap))

    # These belong to two sites: one that the error flips, and one whose event is seen.
    which, site = np.nonzero(reach[member_site])
    index, delay, detector = _around(lattice, site, lattice.geometry.round[member[which]], _PAIR_CYCLES)
    pair = sig.combine(lattice.site_names[member_site[which]], lattice.site_names[site])
    yield Terms.of(WeightFamily.PAIR_OF_SITES, owner[which[index]], _FIRST_EVENT + detector, pair[index], delay)
