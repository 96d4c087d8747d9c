"""Leakage flags as further observations of the fit: how often each pattern of them comes.

A *window* is three successive readouts of one qubit, or all of them if it has fewer. Under the hidden Markov model of
noise/flag_model.py, a pattern (f1, f2, f3) of flags has the probability

    P(state at the first readout) E(f1) T E(f2) T E(f3) (1, 1)',    E(f) = diag(P(f | not leaked), P(f | leaked)).

A flag alone may be false, and a gap between two flags is nearly always a missed one. So the patterns measure how often
flags are wrong, as well as how often each qubit leaks and how long it stays leaked.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.lab.calibration.observations import Data
from demfit.lab.decoding.flag_model import NOT_READ, FlagModel
from demfit.moments.counting import SUBSAMPLES
from demfit.noise.chains import TIMING, Chains, Role
from demfit.shots.experiment import Experiment
from demfit.shots.streams import describe, kept_flags, rechunk
from demfit.support.arrays import Bools, Floats, Ints, unpack
from demfit.support.errors import InputError

FLAG_KEYS = ("leak_flag_missed", "leak_flag_false")
_WIDTH = 3
_PATTERNS = np.array(list(product((0, 1), repeat=_WIDTH)))[1:]  # Pattern k spells k + 1 in binary.
_ROLES = (Role.START, Role.LEAK, Role.SEEP, Role.REMOVAL, *TIMING)
_STEP = 1e-6  # Of the numerical derivatives.
_SHOTS_AT_ONCE = 16 * SUBSAMPLES


def _pattern_counts(experiment: Experiment, results: Ints, measurements: int) -> tuple[Floats, Floats]:
    """(Shape (windows, patterns, SUBSAMPLES): the counts; the shots of each subsample). `results` is padded with -1."""
    counts = np.zeros(len(results) * (len(_PATTERNS) + 1) * SUBSAMPLES)
    shots = np.zeros(SUBSAMPLES)
    for packed in rechunk(kept_flags(experiment), _SHOTS_AT_ONCE):
        flags = np.pad(unpack(packed, measurements), ((0, 0), (0, 1))).view(np.uint8)
        codes = 4 * flags[:, results[:, 0]] + 2 * flags[:, results[:, 1]] + flags[:, results[:, 2]]
        shot, window = np.nonzero(codes)
        cell = (window * (len(_PATTERNS) + 1) + codes[shot, window]) * SUBSAMPLES + shot % SUBSAMPLES
        counts += np.bincount(cell, minlength=len(counts))
        shots += np.bincount(np.arange(len(packed)) % SUBSAMPLES, minlength=SUBSAMPLES)
    return counts.reshape(len(results), -1, SUBSAMPLES)[:, 1:], shots


@dataclass(frozen=True)
class FlagPatterns:
    """The patterns of one experiment, summed over each qubit's first window, its second, the next two, and so on.

    Attributes:
        windows: Shape (windows, 3): the stretches that end in each one's readouts, padded with -1.
        pooling: Shape (observations, windows * patterns), with a 1 for each member.
        qubit: That of each observation.
    """

    chains: Chains
    windows: Ints
    pooling: sparse.csr_array
    qubit: Ints
    data: Data

    @staticmethod
    def of(experiment: Experiment, chains: Chains, measurements: int, shots: int) -> FlagPatterns | None:
        """For chains without episodes. A kind of qubit that has no flag at all is taken to be rejected, or unread."""
        model = FlagModel.of(chains, np.zeros(len(chains.parameters)), 0.0, 0.0)
        listed = []
        for qubit in range(len(chains)):
            read = [s for s in range(*model.bounds[qubit : qubit + 2]) if model.result[s] >= 0]
            for number, start in enumerate(range(0, len(read), _WIDTH)):
                listed.append([qubit, number.bit_length(), *[*read[start : start + _WIDTH], -1, -1][:_WIDTH]])
        table = np.array(listed, np.int64).reshape(-1, 2 + _WIDTH)
        qubit_of, span, windows = table[:, 0], table[:, 1], table[:, 2:]
        counts, subsample_shots = _pattern_counts(experiment, np.append(model.result, -1)[windows], measurements)
        if subsample_shots.sum() != shots:
            raise InputError(
                f"{describe(experiment.flags, unnamed='the flags')}: expected {shots} shots, but found "
                f"{subsample_shots.sum():.0f}. Use files from the same run."
            )

        kind = chains.auxiliary[qubit_of]
        has_flags = np.isin(kind, kind[counts.any(axis=(1, 2))])
        window, pattern = np.nonzero(has_flags[:, None] & np.all((windows[:, None] >= 0) >= _PATTERNS, axis=2))
        if not len(window):
            return None
        pool, first = sig.group(sig.combine(qubit_of[window], span[window], pattern))
        members = (pool, window * len(_PATTERNS) + pattern)
        pooling = sparse.csr_array((np.ones(len(pool)), members), (len(first), counts.size // SUBSAMPLES))
        by_subsample = pooling @ counts.reshape(-1, SUBSAMPLES)
        value = by_subsample.sum(axis=1) / shots
        subsamples = (by_subsample - value[:, None] * subsample_shots) / shots * np.sqrt(SUBSAMPLES / (SUBSAMPLES - 1))
        # A rare pattern that is absent by chance would otherwise count as exactly known.
        data = Data(value, subsamples, (value * (1 - np.minimum(value, 1)) * shots + 2) / shots**2)
        return FlagPatterns(chains, windows, pooling, qubit_of[window[first]], data)

    def predict(self, values: Floats, leaks: Bools) -> Floats:
        """`values` are those of the chains' parameters, and then of FLAG_KEYS. Only qubits marked in `leaks` do."""
        values, (missed, false) = values[:-2].copy(), values[-2:]
        values[self.chains.rates[~leaks, :2]] = 0.0
        model = FlagModel.of(self.chains, values, missed * (1 - false), false)
        passage = np.append(model.passage, np.eye(2)[None], axis=0)  # The padding changes nothing.
        state = model.states()[self.windows[:, 0], None]
        for k, stretch in enumerate(self.windows.T):
            seen = np.where(stretch[:, None] >= 0, _PATTERNS[:, k], NOT_READ)
            state = (state @ passage[stretch] if k else state) * model.emission.T[seen]
        return np.asarray(self.pooling @ state.sum(axis=2).ravel())

    def jacobian(self, values: Floats, leaks: Bools) -> sparse.csr_array:
        """By the values. An observation depends on one qubit, so a parameter is varied for all qubits at once."""
        groups = []
        for role in _ROLES:
            place = np.full(len(self.chains), -1)
            for number, parameter in enumerate(self.chains.parameters):
                if parameter.role is role:
                    place[parameter.qubits[0]] = number
            groups.append(place[self.qubit])
        groups += [np.full(len(self.qubit), len(values) - 2 + k) for k in range(len(FLAG_KEYS))]

        present = self.predict(values, leaks)
        jacobian = sparse.csr_array((len(present), len(values)))
        for column in groups:
            row = np.flatnonzero(column >= 0)
            moved = values.copy()
            moved[column[row]] += _STEP
            slope = (self.predict(moved, leaks) - present)[row] / _STEP
            jacobian += sparse.csr_array((slope, (row, column[row])), jacobian.shape)
        return jacobian
