"""How many rounds of syndrome extraction a circuit has, for any schedule of readouts.

A wrong readout of a stabilizer flips two detectors: the one that it ends, and the next one, which it begins. So each
stabilizer is a chain of detectors, with a link for each round. Counting the readouts of one qubit would be wrong where
qubits trade places, as in a walking code, and where one qubit serves two stabilizers, as in the heavy-hexagon code.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate, groupby

import numpy as np

from demfit.circuits.faults import Faults, Place
from demfit.circuits.operations import READOUTS, Kind, Operation
from demfit.circuits.rewriting import generations
from demfit.circuits.schedule import as_if_reused
from demfit.dem import signatures as sig
from demfit.dem.geometry import TICKS_PER_CYCLE, Geometry
from demfit.support.errors import DemfitWarning, option


def _readout_layers(ops: list[Operation]) -> dict[int, int]:
    """A number for each result. Readouts of single qubits go by their generation, which no order of the lines changes.

    Measured products may commute though they overlap. So with those, a layer lasts until the next qubits interact.
    """
    if any(op.kind is Kind.PRODUCT_READOUT for op in ops):
        by_line = accumulate(int(op.kind in (Kind.GATE2, *READOUTS) and bool(op.pairs)) for op in ops)
        layers = [[layer] * op.num_results for op, layer in zip(ops, by_line)]
    else:
        layers = generations(ops)
    first_results = accumulate((op.num_results for op in ops), initial=0)
    return {
        result: layer
        for op, own, first in zip(ops, layers, first_results)
        for result, layer in enumerate(own if op.kind in READOUTS else [], first)
    }


def _readouts(faults: Faults) -> Iterator[tuple[int, set[int]]]:
    """Each readout's layer, and the detectors that it flips if it meets a flipped qubit."""
    layers = _readout_layers(faults.ops)
    for table in map(faults.at, (Place.READOUT, Place.PRODUCT_READOUT)):
        effects = sig.to_tuples(table.effects.detectors)
        for number, location in enumerate(table.locations):
            flipped = set(effects[table.size * number])
            if location.place is Place.READOUT and not faults.ops[location.operation].name.startswith("MR"):
                flipped ^= set(effects[table.size * number + 1])  # Without a reset, the qubit stays flipped.
            yield layers[location.result], flipped


def _longest_chain(faults: Faults) -> int:
    links_before: dict[int, int] = {}  # For each detector that has begun.
    for _, layer in groupby(sorted(_readouts(faults), key=lambda readout: readout[0]), key=lambda readout: readout[0]):
        offers = defaultdict(list)
        for _, detectors in layer:
            links = 1 + max((links_before.get(detector, 0) for detector in detectors), default=0)
            for detector in detectors - links_before.keys():
                offers[detector].append(links)
        # Data that is read with the last stabilizers may end one chain and touch another, which it does not lengthen.
        links_before |= {detector: min(set(links) - {1}, default=1) for detector, links in offers.items()}
    return max(links_before.values(), default=1)


def count_rounds(faults: Faults, name: str) -> int:
    """It warns if the readouts of single qubits suggest another number."""
    readouts = Counter(qubits for op in as_if_reused(faults.ops) if op.kind in READOUTS for qubits in op.groups)
    most_readouts = max(readouts.values(), default=1)
    links = _longest_chain(faults)
    if links in (most_readouts, most_readouts - 1):  # The last round may begin no detector.
        return most_readouts
    warnings.warn(
        f"{name}: it is taken to have {links} rounds, as a stabilizer is measured that often. A qubit is read "
        f"{most_readouts} times. If you count otherwise, set {option('rounds')}, or rounds in its experiment.toml.",
        DemfitWarning,
        stacklevel=1,
    )
    return links


def readout_geometry(faults: Faults) -> Geometry:
    """It needs no coordinates. A detector's site is the auxiliary qubit, or the product, that it reads last."""
    num_detectors = faults.circuit.num_detectors
    read: list[list[tuple[bool, float, tuple[int, ...]]]] = [[] for _ in range(num_detectors)]
    for place in (Place.READOUT, Place.PRODUCT_READOUT):
        table = faults.at(place)
        for location, detectors in zip(table.locations, sig.to_tuples(table.effects.detectors[:: table.size])):
            is_check = place is Place.PRODUCT_READOUT or bool(faults.auxiliary[location.qubits[0]])
            for detector in detectors:
                read[detector].append((is_check, location.time, location.qubits))
    qubits = [max(readouts)[2] if readouts else () for readouts in read]
    time = np.array([max((time for _, time, _ in readouts), default=0.0) for readouts in read])
    sites = {key: number for number, key in enumerate(sorted(set(qubits)))}
    site = np.array([sites[key] for key in qubits])

    cycle = np.floor(time - time.min() + 1e-6).astype(np.int64)
    latest = np.full(len(sites), -1)
    for detector in np.argsort(time, kind="stable"):  # The data may be read with the last auxiliary qubits.
        cycle[detector] = max(cycle[detector], latest[site[detector]] + 1)
        latest[site[detector]] = cycle[detector]
    return Geometry(site, cycle * TICKS_PER_CYCLE, np.zeros((len(sites), 2)), list(sites))
