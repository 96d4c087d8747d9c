"""The moments of leakage, in closed form.

Given the chains, all faults are independent, and the chains are independent of each other. So for a
set B of detectors, each chain adds one term to the logarithm of the moment:

    ln m(B) = - sum of a(e) over the Pauli errors e that flip B oddly
              + sum over chains of ln E[ product over faults f that flip B oddly of (1 - 2 r(f)) ^ z(t(f)) ]

Here r(f) is the fault's strength, and z(t) is 1 while the chain is leaked. A jump's factor
counts where z has changed since the previous event, or since a reset that started the chain afresh.
The first line is the formula of Remm et al. Rejecting the runs in which a readout finds the qubit leaked
is one more factor, with r = 1/2, for every B. The term of the empty set is then the logarithm of the
kept fraction, and is subtracted from all others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.noise.chains import SLOTS, TIMING, Chains
from demfit.support.arrays import Bools, Floats, Ints, Keys, run_offsets
from demfit.support.kernels import in_parallel, kernel, light_kernel

REJECTED = 0.5
"""The strength of a readout at which every leaked qubit is found, and its run rejected."""

_FAULT, _JUMP, _RESET = range(3)  # The kinds of step.
_STEPS_PER_EVENT = SLOTS + 4
_RATES = 3 + len(TIMING)  # The values of a chain besides its strengths.
_NEGLIGIBLE = 1e-8  # A wait with a smaller k takes the limit k -> 0, where the formula is 0 / 0.


@light_kernel
def _after_wait(unleaked: float, leaked: float, leaks: float, seeps: float) -> tuple[float, float]:
    """Moves the share `leaks` of the first weight to the second, and the share `seeps` back."""
    moved = leaks * unleaked - seeps * leaked
    return unleaked - moved, leaked + moved


class _ChainSteps(NamedTuple):
    """The arrays of `ChainMoments`, with each step's factor, and that factor's derivative by its strength.

    `event` is the first of those at the same time as the step's own, which have no wait between them.
    """

    bounds: Ints
    steps: Ints
    event: Ints
    kind: Ints
    factor: Floats
    factor_slope: Ints
    cell: Ints


@kernel
def _follow(first_events: Ints, clocks: Floats, rates: Floats, course: Floats) -> None:
    """The course of each chain by itself, from unleaked: at each event, K and q, and their derivatives.

    `rates` has each chain's leak and seep rates and its `timing`, which are what the derivatives are by. If from one
    event to the next the leak rate adds up to a and the seep rate to b, then with k = a + b

        K <- K + k        q <- q exp(-k) + a (1 - exp(-k)) / k

    q is the chance to be leaked. `course` has shape (events + 1, 2, 1 + rates). Its last row, of zeros, is the start.
    """
    a, b = np.zeros(_RATES), np.zeros(_RATES)  # Each value, and then its derivatives.
    for chain in range(len(rates)):
        leak, seep, w, g, r = rates[chain]
        last = -1
        for event in range(first_events[chain], first_events[chain + 1]):
            t, gates, readouts = clocks[event] - (clocks[last] if last >= 0 else np.zeros(3))
            leak_time = t + w * (gates - t)
            other_time = t + r * (readouts - t)
            seep_time = g * gates + (1 - g) * other_time
            a[0], a[1], a[3] = leak * leak_time, leak_time, leak * (gates - t)
            b[0], b[2] = seep * seep_time, seep_time
            b[4], b[5] = seep * (gates - other_time), seep * (1 - g) * (readouts - t)
            k = a[0] + b[0]
            decay = np.exp(-k)
            s = -np.expm1(-k) / k if k > _NEGLIGIBLE else 1.0
            q_by_k = a[0] * ((decay - s) / k if k > _NEGLIGIBLE else -0.5) - course[last, 1, 0] * decay
            for n in range(_RATES):
                course[event, 0, n] = course[last, 0, n] + a[n] + b[n]
                course[event, 1, n] = course[last, 1, n] * decay + a[n] * s + (q_by_k * (a[n] + b[n]) if n else 0.0)
            last = event


@kernel
def _expectations(
    table: _ChainSteps,
    course: Floats,
    starts: Floats,
    rows: Ints,
    logs: Floats,
    jacobian: Floats,
    first: int,
    stop: int,
) -> None:
    """The logarithm of each expectation, and its derivatives by the chain's rates and by each strength.

    Item i has the steps `steps[bounds[i] : bounds[i + 1]]`, in order of time, and the start probability
    `starts[i]`. The expectation so far is split by the paths that give it: UL is the part from those that were
    unleaked at the last event and are leaked now, and so on. At first UU = 1 - start and LL = start. From an event i to
    an event j, with the `course` of `_follow` and D = exp(K(i) - K(j)), the share q(j) - D q(i) goes from UU to UL and
    from LU to LL, and 1 - D less that share goes back. Then, with the step's factor f:

        fault:  UU <- UU + LU        LL <- f (LL + UL)    UL, LU <- 0
        jump:   UU <- UU + f LU      LL <- LL + f UL      UL, LU <- 0
        reset:  all four are multiplied by f = 1 - removal, and UU gains what they lose

    The expectation is the sum of the four. The derivatives come from going through the same steps backwards.
    An empty `jacobian` asks for none.
    """
    bounds, steps, event, kind, factor, factor_slope, cell = table
    longest = np.max(np.diff(bounds[first : stop + 1])) if stop > first else 0
    before = np.empty((longest, 4))
    after = np.empty((longest, 4))
    decays = np.empty(longest)
    for item in range(first, stop):
        base = bounds[item]
        uu, ul, lu, ll = 1 - starts[item], 0.0, 0.0, starts[item]
        i = -1
        for n in range(bounds[item + 1] - base):
            step = steps[base + n]
            j = event[step]
            if j != i:
                before[n, 0], before[n, 1], before[n, 2], before[n, 3] = uu, ul, lu, ll
                decay = decays[n] = np.exp(course[i, 0, 0] - course[j, 0, 0])
                leaks = course[j, 1, 0] - decay * course[i, 1, 0]
                uu, ul = _after_wait(uu, ul, leaks, 1 - decay - leaks)
                lu, ll = _after_wait(lu, ll, leaks, 1 - decay - leaks)
                i = j
            after[n, 0], after[n, 1], after[n, 2], after[n, 3] = uu, ul, lu, ll
            f = factor[step]
            if kind[step] == _FAULT:
                uu, ul, lu, ll = uu + lu, 0.0, 0.0, f * (ll + ul)
            elif kind[step] == _JUMP:
                uu, ul, lu, ll = uu + f * lu, 0.0, 0.0, ll + f * ul
            else:
                uu, ul, lu, ll = uu + (1 - f) * (ul + lu + ll), f * ul, f * lu, f * ll
        total = uu + ul + lu + ll
        logs[item] = np.log(total)
        if not len(jacobian):
            continue

        by_uu = by_ul = by_lu = by_ll = 1 / total
        for n in range(bounds[item + 1] - base - 1, -1, -1):
            step = steps[base + n]
            ul, lu, ll = after[n, 1], after[n, 2], after[n, 3]
            f = factor[step]
            if kind[step] == _FAULT:
                derivative = by_ll * (ll + ul)
                by_ul, by_lu, by_ll = f * by_ll, by_uu, f * by_ll
            elif kind[step] == _JUMP:
                derivative = by_uu * lu + by_ll * ul
                by_ul, by_lu = f * by_ll, f * by_uu
            else:
                derivative = (by_ul - by_uu) * ul + (by_lu - by_uu) * lu + (by_ll - by_uu) * ll
                from_uu = (1 - f) * by_uu
                by_ul, by_lu, by_ll = from_uu + f * by_ul, from_uu + f * by_lu, from_uu + f * by_ll
            jacobian[cell[base + n]] += derivative * factor_slope[step]
            j = event[step]
            i = event[steps[base + n - 1]] if n else -1
            if j != i:
                gain_from_u = by_ul - by_uu  # Of moving weight to the leaked state, for paths that were unleaked.
                gain_from_l = by_ll - by_lu
                by_seeps = -gain_from_u * before[n, 1] - gain_from_l * before[n, 3]
                by_q = gain_from_u * before[n, 0] + gain_from_l * before[n, 2] - by_seeps
                decay = decays[n]
                by_k = decay * (by_seeps + by_q * course[i, 1, 0])
                for k in range(1, _RATES):
                    q_moves = course[j, 1, k] - decay * course[i, 1, k]
                    jacobian[rows[item] + k] += by_q * q_moves + by_k * (course[j, 0, k] - course[i, 0, k])
                leaks = course[j, 1, 0] - decay * course[i, 1, 0]
                seeps = 1 - decay - leaks
                by_uu, by_ul = by_uu + gain_from_u * leaks, by_ul - gain_from_u * seeps
                by_lu, by_ll = by_lu + gain_from_l * leaks, by_ll - gain_from_l * seeps
        jacobian[rows[item]] = by_ll - by_uu


@kernel
def _hash_steps(bounds: Ints, steps: Ints, step_keys: Keys, keys: Keys) -> None:
    """Works the steps of each item, in their order, into its key."""
    for item in range(len(keys)):
        for step in steps[bounds[item] : bounds[item + 1]]:
            keys[item] = keys[item] * np.uint64(0x9E3779B97F4A7C15) + step_keys[step]


@kernel
def _find_cells(
    bounds: Ints, steps: Ints, strength: Ints, rates: Ints, cell: Ints, columns: Ints, row_bounds: Ints
) -> None:
    """Gives each item a cell for each of its rates and distinct strengths. A step without one adds 0 to the first."""
    for item in range(len(rates)):
        start = row_bounds[item]
        end = start + _RATES
        for k in range(_RATES):
            columns[start + k] = rates[item, k]
        for n in range(bounds[item], bounds[item + 1]):
            found = start
            if strength[steps[n]] >= 0:
                columns[end] = strength[steps[n]]
                while columns[found] != columns[end]:
                    found += 1
                end += found == end
            cell[n] = found
        row_bounds[item + 1] = end


def reach(chains: Chains, chain: int) -> Ints:
    """The detectors that some fault of a chain flips."""
    events = slice(chains.bounds[chain], chains.bounds[chain + 1])
    faults = np.append(chains.fault[events], chains.jump_fault[events])
    detectors = chains.effects.detectors[faults[faults >= 0]]
    return np.unique(detectors[detectors >= 0])


def _next_jumps(chains: Chains) -> Ints:
    """For each event but a reset, the jump of the next such event of its chain. Else -1."""
    events = np.flatnonzero(chains.removal < 0)
    chain = chains.of_event[events]
    jumps = np.full(len(chains.time), -1)
    jumps[events[:-1]] = np.where(chain[1:] == chain[:-1], chains.jump_fault[events[1:]], -1)
    return jumps


@dataclass(frozen=True)
class ChainLogs:
    """Each item's term of ln m, and its derivatives, of shape (items, values)."""

    logs: Floats
    jacobian: sparse.csr_array


def _needed_steps(odd: sparse.csr_matrix, time: Floats, is_reset: Bools, memory: float) -> tuple[Ints, Ints]:
    """(The steps of all rows, their number in each), without the resets that come too late or too early to matter."""
    if not is_reset.any():
        return odd.indices, np.diff(odd.indptr)
    row = np.repeat(np.arange(odd.shape[0]), np.diff(odd.indptr))
    others = ~is_reset[odd.indices]
    first = np.full(odd.shape[0], len(time) - 1)
    last = np.full(odd.shape[0], -1)
    np.minimum.at(first, row[others], odd.indices[others])
    np.maximum.at(last, row[others], odd.indices[others])
    needed = (odd.indices <= last[row]) & (time[odd.indices] >= time[first[row]] - memory)
    return odd.indices[needed], np.bincount(row[needed], minlength=odd.shape[0])


@dataclass(frozen=True)
class ChainMoments:
    """The terms of ln m for some items. An item is one chain and one set of detectors.

    Attributes:
        num_values: How many values they depend on.
        rates: Shape (chains, 6): the values for starting leaked, for leaking, for seeping, and of `TIMING`.
        first_events: Those of the chains, and the end.
        clocks: Shape (events, 3): the time, and the two other clocks.
        chain: Of each item.
        bounds: Item i has the steps `steps[bounds[i] : bounds[i + 1]]`, in order of time.
        kind, strength: Of each step. Its strength is a value, or -1 if its factor is 1.
    """

    num_values: int
    rates: Ints
    first_events: Ints
    clocks: Floats
    chain: Ints
    bounds: Ints
    steps: Ints
    kind: Ints
    strength: Ints

    @staticmethod
    def of(
        chains: Chains, sets: Rows, items: dict[int, Ints], rejects: Sequence[bool], memory: float = np.inf
    ) -> ChainMoments:
        """`items` has, for each chain, the rows of `sets` that it is wanted for.

        The values are those of `chains.parameters`, and then the strength of rejection: 0 for none, and `REJECTED` if
        the chains marked in `rejects` lose every run in which they are read leaked. Resets that are more than
        `memory` cycles before an item's first fault are left out.
        """
        # Rejection and resets count for every set. So they flip a made-up detector, which is in all of them.
        everywhere = max(int(sets.max(initial=0)), int(chains.effects.detectors.max(initial=0))) + 1
        members = sig.incidence(np.hstack([sets, np.full((len(sets), 1), everywhere)]), everywhere + 1)
        effects = sig.stack(chains.effects.detectors, np.array([[everywhere], [-1]]))
        is_checked = (chains.result >= 0) & np.repeat(rejects, np.diff(chains.bounds))

        # An event becomes a row of steps: its reset; its jump; its other faults; rejection; and a fault with the
        # factor 1, which marks the time that the next jump counts from, and is needed only with that jump.
        none = np.full(len(is_checked), -1)
        rejection = np.where(is_checked, len(effects) - 2, -1)
        reset = np.where(chains.removal >= 0, len(effects) - 2, -1)
        effect = np.column_stack([reset, chains.jump_fault, chains.fault, rejection, _next_jumps(chains)])
        strength = [chains.removal, chains.jump_strength, chains.strength, none + len(chains.parameters) + 1, none]
        time = np.repeat(chains.time, _STEPS_PER_EVENT)
        kind = np.tile(np.array([_RESET, _JUMP] + [_FAULT] * (_STEPS_PER_EVENT - 2), np.int8), len(none))
        is_reset = (kind == _RESET) & (effect.ravel() >= 0)

        steps = [np.zeros(0, np.int32)]
        lengths = [np.zeros(1, np.int64)]
        for chain, rows in items.items():
            own = slice(*_STEPS_PER_EVENT * chains.bounds[chain : chain + 2])
            odd = members[rows] @ sig.incidence(effects[effect.ravel()[own]], everywhere + 1).T
            odd.data %= 2
            odd.eliminate_zeros()
            odd.sort_indices()
            needed, length = _needed_steps(odd, time[own], is_reset[own], memory)
            steps.append((own.start + needed).astype(np.int32))
            lengths.append(length.astype(np.int64))
        return ChainMoments(
            num_values=len(chains.parameters) + 1,
            rates=np.hstack([chains.rates, chains.timing]),
            first_events=chains.bounds,
            clocks=np.column_stack([chains.time, chains.clocks]),
            chain=np.repeat(np.array(list(items), np.int64), [len(rows) for rows in items.values()]),
            bounds=np.cumsum(np.concatenate(lengths)),
            steps=np.concatenate(steps),
            kind=kind,
            strength=np.column_stack(strength).ravel(),
        )

    @staticmethod
    def merged(parts: list[ChainMoments], places: list[Ints], num_values: int) -> tuple[ChainMoments, Ints]:
        """(The distinct items of all parts, which of them each item of the parts is).

        `places` has, for each part, the place of each of its values among the common ones. Runs of different
        lengths have most of their items in common.
        """
        first_steps = np.cumsum([0, *(len(part.kind) for part in parts)]).tolist()
        first_chains = np.cumsum([0, *(len(part.rates) for part in parts)]).tolist()
        first_events = np.cumsum(np.concatenate([[0], *(np.diff(part.first_events) for part in parts)]))
        chain = np.concatenate([part.chain + first for part, first in zip(parts, first_chains)])
        clocks = np.concatenate([part.clocks for part in parts])
        kind = np.concatenate([part.kind for part in parts])
        strength = np.concatenate([np.append(own, -1)[part.strength] for part, own in zip(parts, places)])
        rates = np.concatenate([own[part.rates] for part, own in zip(parts, places)])
        steps = np.concatenate([part.steps + first for part, first in zip(parts, first_steps)])
        lengths = np.concatenate([np.diff(part.bounds) for part in parts])
        starts = np.cumsum(lengths) - lengths

        keys = sig.scramble(rates[chain, 0])
        when = np.repeat(sig.combine(*clocks.view(np.uint64).T), _STEPS_PER_EVENT)
        _hash_steps(np.append(starts, len(steps)), steps, sig.combine(when, kind, strength), keys)
        number, first = sig.group(sig.scramble(keys))
        kept = steps[np.repeat(starts[first], lengths[first]) + run_offsets(lengths[first])]
        bounds = np.append(0, np.cumsum(lengths[first]))
        return ChainMoments(num_values, rates, first_events, clocks, chain[first], bounds, kept, kind, strength), number

    def __len__(self) -> int:
        return len(self.chain)

    @cached_property
    def _factor_slope(self) -> Ints:
        """Each step's factor is 1 + this * its strength."""
        return np.where(self.strength < 0, 0, np.where(self.kind == _RESET, -1, -2)).astype(np.int8)

    @cached_property
    def _event(self) -> Ints:
        is_new = np.diff(self.clocks[:, 0], prepend=-1) != 0
        is_new[self.first_events[self.first_events < len(is_new)]] = True
        first = np.maximum.accumulate(np.where(is_new, np.arange(len(is_new)), 0))
        return np.repeat(first, _STEPS_PER_EVENT).astype(np.int32)

    @cached_property
    def _cells(self) -> tuple[Ints, Ints, Ints]:
        """The sparse Jacobian's pattern, which never changes: (the cell of each step, its columns, its rows' bounds).

        Each row begins with its chain's rates.
        """
        cell = np.empty(len(self.steps), np.int32)
        columns = np.empty(_RATES * len(self) + len(self.steps), np.int32)
        row_bounds = np.zeros(len(self) + 1, np.int32)
        _find_cells(self.bounds, self.steps, self.strength, self.rates[self.chain], cell, columns, row_bounds)
        return cell, columns[: row_bounds[-1]].copy(), row_bounds

    def logs(self, values: Floats) -> Floats:
        """The terms at these values. Leak and seep probabilities are per cycle."""
        return self._run(values, np.zeros(0))

    def evaluate(self, values: Floats) -> ChainLogs:
        """The same, with their derivatives."""
        _, columns, row_bounds = self._cells
        derivatives = np.zeros(len(columns))
        logs = self._run(values, derivatives)
        cells = derivatives, columns.copy(), row_bounds.copy()  # SciPy may sort them in place.
        return ChainLogs(logs, sparse.csr_array(cells, (len(self), self.num_values)))

    def _run(self, values: Floats, derivatives: Floats) -> Floats:
        cell, _, row_bounds = self._cells
        rates = values[self.rates]
        per_probability = 1 / (1 - rates[:, 1:3])  # From rates to probabilities per cycle.
        rates[:, 1:3] = -np.log1p(-rates[:, 1:3])
        course = np.zeros((len(self.clocks) + 1, 2, _RATES))
        _follow(self.first_events, self.clocks, np.ascontiguousarray(rates[:, 1:]), course)
        course[:-1, :, 1:3] *= np.repeat(per_probability, np.diff(self.first_events), axis=0)[:, None]

        factor = 1 + self._factor_slope * values[self.strength]
        table = _ChainSteps(self.bounds, self.steps, self._event, self.kind, factor, self._factor_slope, cell)
        logs = np.empty(len(self))
        work = partial(_expectations, table, course, rates[self.chain, 0], row_bounds, logs, derivatives)
        in_parallel(work, len(self), grain=2000)
        return logs
