"""Whether an experiment's leakage flags belong to its shots, and heralds that only its raw results hold.

A leak causes detection events. So over the shots, the number of events rises with the number of flags, by about half an
event or more for each. It falls if the flags are inverted, and stays level if they are those of other shots.
"""

import warnings
from dataclasses import replace

import numpy as np

from demfit.circuits.heralds import with_herald_detectors
from demfit.shots import streams
from demfit.shots.experiment import Experiment, Measurements, circuit_of
from demfit.support.errors import DemfitWarning

_MOST_SHOTS = 50_000
_SIGMAS = 3.0
_LEAST_SLOPE = 0.15  # Events for each flag. With less, most flags are false.


def without_flags(experiment: Experiment, cause: str) -> Experiment:
    """It warns, with the cause."""
    name = streams.describe(experiment.flags, unnamed=experiment.name or "the shots")
    warnings.warn(f"{name}: the leakage flags are left out, as {cause}.", DemfitWarning, stacklevel=1)
    return replace(experiment, flags=None)


def with_checked_flags(experiment: Experiment) -> Experiment:
    """The experiment, without flags that clearly don't belong to it. Those from a pipe are taken on trust."""
    if experiment.flags is None or not streams.can_be_read_again([experiment, experiment.flags]):
        return experiment
    counts = [
        next(streams.rechunk((np.bitwise_count(packed).sum(axis=1) for packed in stream), _MOST_SHOTS), np.zeros(0))
        for stream in (streams.event_chunks(experiment), streams.kept_flags(experiment))
    ]
    events, flags = counts
    if len(events) != len(flags) or len(flags) < 2 or not flags.std():
        return experiment
    slope = np.cov(events, flags)[0, 1] / flags.var(ddof=1)
    margin = _SIGMAS * events.std() / flags.std() / np.sqrt(len(flags))
    if slope < -2 * margin:
        return without_flags(experiment, "shots with more flags have fewer detection events. A leak must be a 1")
    if slope < margin and slope + margin < _LEAST_SLOPE:
        return without_flags(experiment, "they don't go with the detection events. They may be of other shots")
    return experiment


def with_heralds(experiment: Experiment) -> Experiment:
    """The same raw results, read through a circuit in which each herald has a detector."""
    raw = experiment.shots
    if not isinstance(raw, Measurements) or raw.circuit != experiment.circuit:
        return experiment
    circuit = with_herald_detectors(circuit_of(experiment))
    return experiment if circuit is None else replace(experiment, circuit=circuit, shots=replace(raw, circuit=circuit))
