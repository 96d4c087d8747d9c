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
from demfit.noise.chains import Chains
from demfit.support.arrays import Bools, Floats, Ints, Keys, run_offsets
from demfit.support.kernels import in_parallel, kernel, light_kernel

REJECTED = 0.5
"""The strength of a readout at which every leaked qubit is found, and its run rejected."""

_FAULT, _JUMP, _RESET = range(3)  # The kinds of step.
_NEGLIGIBLE = 1e-8  # A wait with a smaller k t takes the limit k -> 0, where the formula is 0 / 0.


@light_kernel
def _after_wait(unleaked: float, leaked: float, leaks: float, seeps: float) -> tuple[float, float]:
    """Moves the share `leaks` of the first weight to the second, and the share `seeps` back."""
    moved = leaks * unleaked - seeps * leaked
    return unleaked - moved, leaked + moved


class _Steps(NamedTuple):
    """The arrays of `ChainMoments`, with each step's factor, and that factor's derivative by its strength."""

    bounds: Ints
    steps: Ints
    time: Floats
    kind: Ints
    factor: Floats
    factor_slope: Ints
    cell: Ints


@kernel
def _expectations(
    table: _Steps, rates: Floats, logs: Floats, by_rate: Floats, by_strength: Floats, first: int, stop: int
) -> None:
    """The logarithm of each expectation, and its derivatives by the chain's rates and by each strength.

    Item i has the steps `steps[bounds[i] : bounds[i + 1]]`, in order of time, and the start probability,
    leak rate and seep rate `rates[i]`. The expectation so far is split by the paths that give it: UL is the
    part from those that were unleaked at the last event and are leaked now, and so on. At first UU = 1 - start
    and LL = start. In the time t before a step, with k = leak + seep and s = (1 - exp(-k t)) / k, the share
    `leak s` goes from UU to UL and from LU to LL, and the share `seep s` goes back. Then, with the step's factor f:

        fault:  UU <- UU + LU        LL <- f (LL + UL)    UL, LU <- 0
        jump:   UU <- UU + f LU      LL <- LL + f UL      UL, LU <- 0
        reset:  all four are multiplied by f = 1 - removal, and UU gains what they lose

    The expectation is the sum of the four. The derivatives come from going through the same steps backwards.
    """
    bounds, steps, time, kind, factor, factor_slope, cell = table
    longest = np.max(np.diff(bounds[first : stop + 1])) if stop > first else 0
    before = np.empty((longest, 4))
    waits = np.empty(longest)
    spans = np.empty(longest)
    for item in range(first, stop):
        own = steps[bounds[item] : bounds[item + 1]]
        start, leak, seep = rates[item]
        k = leak + seep
        uu, ul, lu, ll = 1 - start, 0.0, 0.0, start
        now = 0.0
        for n, step in enumerate(own):
            before[n, 0], before[n, 1], before[n, 2], before[n, 3] = uu, ul, lu, ll
            t = waits[n] = time[step] - now
            now = time[step]
            s = spans[n] = -np.expm1(-k * t) / k if k * t > _NEGLIGIBLE else t
            uu, ul = _after_wait(uu, ul, leak * s, seep * s)
            lu, ll = _after_wait(lu, ll, leak * s, seep * s)
            f = factor[step]
            if kind[step] == _FAULT:
                uu, ul, lu, ll = uu + lu, 0.0, 0.0, f * (ll + ul)
            elif kind[step] == _JUMP:
                uu, ul, lu, ll = uu + f * lu, 0.0, 0.0, ll + f * ul
            else:
                uu, ul, lu, ll = uu + (1 - f) * (ul + lu + ll), f * ul, f * lu, f * ll
        total = uu + ul + lu + ll
        logs[item] = np.log(total)

        by_uu = by_ul = by_lu = by_ll = 1 / total
        by_leak = by_seep = by_k = 0.0
        for n in range(len(own) - 1, -1, -1):
            s = spans[n]
            uu, ul = _after_wait(before[n, 0], before[n, 1], leak * s, seep * s)
            lu, ll = _after_wait(before[n, 2], before[n, 3], leak * s, seep * s)
            f = factor[own[n]]
            if kind[own[n]] == _FAULT:
                derivative = by_ll * (ll + ul)
                by_ul, by_lu, by_ll = f * by_ll, by_uu, f * by_ll
            elif kind[own[n]] == _JUMP:
                derivative = by_uu * lu + by_ll * ul
                by_ul, by_lu = f * by_ll, f * by_uu
            else:
                derivative = (by_ul - by_uu) * ul + (by_lu - by_uu) * lu + (by_ll - by_uu) * ll
                from_uu = (1 - f) * by_uu
                by_ul, by_lu, by_ll = from_uu + f * by_ul, from_uu + f * by_lu, from_uu + f * by_ll
            by_strength[cell[bounds[item] + n]] += derivative * factor_slope[own[n]]
            if s > 0:
                t = waits[n]
                gain_from_u = by_ul - by_uu  # Of moving weight to the leaked state, for paths that were unleaked.
                gain_from_l = by_ll - by_lu
                by_leaking = gain_from_u * before[n, 0] + gain_from_l * before[n, 2]
                by_seeping = -gain_from_u * before[n, 1] - gain_from_l * before[n, 3]
                by_leak += by_leaking * s
                by_seep += by_seeping * s
                s_by_k = (t * (1 - k * s) - s) / k if k * t > _NEGLIGIBLE else -t * t / 2
                by_k += (by_leaking * leak + by_seeping * seep) * s_by_k
                by_uu, by_ul = by_uu + gain_from_u * leak * s, by_ul - gain_from_u * seep * s
                by_lu, by_ll = by_lu + gain_from_l * leak * s, by_ll - gain_from_l * seep * s
        by_rate[item, 0] = by_ll - by_uu
        by_rate[item, 1] = by_leak + by_k
        by_rate[item, 2] = by_seep + by_k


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
        end = start + 3
        for k in range(3):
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
        rates: Shape (items, 3): the values for starting leaked, for leaking and for seeping.
        bounds: Item i has the steps `steps[bounds[i] : bounds[i + 1]]`, in order of time.
        time, kind, strength: Of each step. Its strength is a value, or -1 if its factor is 1.
    """

    num_values: int
    rates: Ints
    bounds: Ints
    steps: Ints
    time: Floats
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
        per_event = effect.shape[1]
        strength = [chains.removal, chains.jump_strength, chains.strength, none + len(chains.parameters) + 1, none]
        time = np.repeat(chains.time, per_event)
        kind = np.tile(np.array([_RESET, _JUMP] + [_FAULT] * (per_event - 2), np.int8), len(none))
        is_reset = (kind == _RESET) & (effect.ravel() >= 0)

        steps = [np.zeros(0, np.int32)]
        lengths = [np.zeros(1, np.int64)]
        for chain, rows in items.items():
            own = slice(*per_event * chains.bounds[chain : chain + 2])
            odd = members[rows] @ sig.incidence(effects[effect.ravel()[own]], everywhere + 1).T
            odd.data %= 2
            odd.eliminate_zeros()
            odd.sort_indices()
            needed, length = _needed_steps(odd, time[own], is_reset[own], memory)
            steps.append((own.start + needed).astype(np.int32))
            lengths.append(length.astype(np.int64))
        return ChainMoments(
            num_values=len(chains.parameters) + 1,
            rates=np.repeat(chains.rates[list(items)], [len(rows) for rows in items.values()], axis=0),
            bounds=np.cumsum(np.concatenate(lengths)),
            steps=np.concatenate(steps),
            time=time,
            kind=kind,
            strength=np.column_stack(strength).ravel(),
        )

    @staticmethod
    def merged(parts: list[ChainMoments], places: list[Ints], num_values: int) -> tuple[ChainMoments, Ints]:
        """(The distinct items of all parts, which of them each item of the parts is).

        `places` has, for each part, the place of each of its values among the common ones. Runs of different
        lengths have most of their items in common.
        """
        first_steps = np.cumsum([0, *(len(part.time) for part in parts)]).tolist()
        time = np.concatenate([part.time for part in parts])
        kind = np.concatenate([part.kind for part in parts])
        strength = np.concatenate([np.append(own, -1)[part.strength] for part, own in zip(parts, places)])
        rates = np.concatenate([own[part.rates] for part, own in zip(parts, places)])
        steps = np.concatenate([part.steps + first for part, first in zip(parts, first_steps)])
        lengths = np.concatenate([np.diff(part.bounds) for part in parts])
        starts = np.cumsum(lengths) - lengths

        keys = sig.scramble(rates[:, 0])
        _hash_steps(np.append(starts, len(steps)), steps, sig.combine(time.view(np.uint64), kind, strength), keys)
        number, first = sig.group(sig.scramble(keys))
        kept = steps[np.repeat(starts[first], lengths[first]) + run_offsets(lengths[first])]
        bounds = np.append(0, np.cumsum(lengths[first]))
        return ChainMoments(num_values, rates[first], bounds, kept, time, kind, strength), number

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def _factor_slope(self) -> Ints:
        """Each step's factor is 1 + this * its strength."""
        return np.where(self.strength < 0, 0, np.where(self.kind == _RESET, -1, -2)).astype(np.int8)

    @cached_property
    def _cells(self) -> tuple[Ints, Ints, Ints]:
        """The sparse Jacobian's pattern, which never changes: (the cell of each step, its columns, its rows' bounds).

        Each row begins with its three rates.
        """
        cell = np.empty(len(self.steps), np.int32)
        columns = np.empty(self.rates.size + len(self.steps), np.int32)
        row_bounds = np.zeros(len(self) + 1, np.int32)
        _find_cells(self.bounds, self.steps, self.strength, self.rates, cell, columns, row_bounds)
        return cell, columns[: row_bounds[-1]].copy(), row_bounds

    def evaluate(self, values: Floats) -> ChainLogs:
        """The terms at these values. Leak and seep probabilities are per cycle."""
        cell, columns, row_bounds = self._cells
        rates = values[self.rates]
        rates[:, 1:] = -np.log1p(-rates[:, 1:])
        factor = 1 + self._factor_slope * values[self.strength]
        logs = np.empty(len(self))
        by_rate = np.empty_like(rates)
        derivatives = np.zeros(len(columns))
        table = _Steps(self.bounds, self.steps, self.time, self.kind, factor, self._factor_slope, cell)
        in_parallel(partial(_expectations, table, rates, logs, by_rate, derivatives), len(self), grain=2000)
        by_rate[:, 1:] /= 1 - values[self.rates[:, 1:]]  # From rates to probabilities per cycle.
        derivatives[row_bounds[:-1, None] + np.arange(3)] = by_rate
        return ChainLogs(
            logs, sparse.csr_array((derivatives, columns, row_bounds), (len(self), self.num_values), copy=True)
        )
