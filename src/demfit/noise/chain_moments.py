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

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.noise.chains import Chains
from demfit.support.arrays import Floats, Ints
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


@kernel
def _expectations(
    bounds: Ints,
    steps: Ints,
    time: Floats,
    kind: Ints,
    factor: Floats,
    rates: Floats,
    logs: Floats,
    by_rate: Floats,
    by_factor: Floats,
    first: int,
    stop: int,
) -> None:
    """The logarithm of each expectation, and its derivatives by the chain's rates and by each factor.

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
            by_factor[bounds[item] + n] = derivative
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


class ChainMoments:
    """The terms of ln m for some items. An item is one chain and one set of detectors.

    Its values are those of `chains.parameters`, and then the strength of rejection: 0 for none,
    and `REJECTED` if the chains marked in `rejects` lose every run in which they are read leaked.
    """

    def __init__(self, chains: Chains, sets: Rows, items: dict[int, Ints], rejects: Sequence[bool]) -> None:
        """`items` has, for each chain, the rows of `sets` that it is wanted for."""
        self.num_values = len(chains.parameters) + 1
        self._rates = np.repeat(chains.rates[list(items)], [len(rows) for rows in items.values()], axis=0)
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
        steps = effect.shape[1]
        strength = [chains.removal, chains.jump_strength, chains.strength, none + self.num_values, none]
        self._strength = np.column_stack(strength).ravel()
        self._time = np.repeat(chains.time, steps)
        self._kind = np.tile(np.array([_RESET, _JUMP] + [_FAULT] * (steps - 2), np.int8), len(none))
        self._factor_slope = np.where(self._strength < 0, 0, np.where(self._kind == _RESET, -1, -2)).astype(np.int8)
        """Each step's factor is 1 + this * its strength."""

        faults = [np.zeros(0, np.int32)]
        lengths = [np.zeros(1, np.int64)]
        for chain, rows in items.items():
            first, stop = steps * chains.bounds[chain : chain + 2]
            odd = members[rows] @ sig.incidence(effects[effect.ravel()[first:stop]], everywhere + 1).T
            odd.data %= 2
            odd.eliminate_zeros()
            odd.sort_indices()
            faults.append((first + odd.indices).astype(np.int32))
            lengths.append(np.diff(odd.indptr))
        self._fault = np.concatenate(faults)
        self._bounds = np.cumsum(np.concatenate(lengths))
        self._prepare_jacobian()

    def __len__(self) -> int:
        return len(self._rates)

    def _prepare_jacobian(self) -> None:
        """Finds where each derivative of the kernel goes in the sparse Jacobian, whose pattern never changes."""
        item = np.repeat(np.arange(len(self)), np.diff(self._bounds))
        strength = self._strength[self._fault]
        self._slope = self._factor_slope[self._fault]
        cells = np.concatenate(
            [
                (np.arange(len(self))[:, None] * self.num_values + self._rates).ravel(),
                item * self.num_values + np.where(strength >= 0, strength, self._rates[item, 0]),
            ]
        )
        # The cells are nearly in order already, which the stable sort is quick at.
        order = np.argsort(cells, kind="stable")
        is_new = np.diff(cells[order], prepend=-1) != 0
        self._cell = np.empty(len(cells), np.int32)
        self._cell[order] = np.cumsum(is_new) - 1
        row, column = np.divmod(cells[order][is_new], self.num_values)
        self._pattern = (column.astype(np.int32), np.searchsorted(row, np.arange(len(self) + 1)).astype(np.int32))

    def evaluate(self, values: Floats) -> ChainLogs:
        """The terms at these values. Leak and seep probabilities are per cycle."""
        rates = values[self._rates]
        rates[:, 1:] = -np.log1p(-rates[:, 1:])
        factor = 1 + self._factor_slope * values[self._strength]
        logs = np.empty(len(self))
        derivatives = np.empty(rates.size + len(self._fault))
        by_rate = derivatives[: rates.size].reshape(-1, 3)
        by_factor = derivatives[rates.size :]

        def work(first: int, stop: int) -> None:
            _expectations(
                self._bounds,
                self._fault,
                self._time,
                self._kind,
                factor,
                rates,
                logs,
                by_rate,
                by_factor,
                first,
                stop,
            )

        in_parallel(work, len(self), grain=2000)
        by_rate[:, 1:] /= 1 - values[self._rates[:, 1:]]  # From rates to probabilities per cycle.
        by_factor *= self._slope
        summed = np.bincount(self._cell, derivatives, len(self._pattern[0]))
        return ChainLogs(logs, sparse.csr_array((summed, *self._pattern), (len(self), self.num_values)))
