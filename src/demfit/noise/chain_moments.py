"""The moments of leakage, in closed form.

Given the chains, all faults are independent, and the chains are independent of each other. So for a
set B of detectors, each chain adds one term to the logarithm of the moment:

    ln m(B) = - sum of a(e) over the Pauli errors e that flip B oddly
              + sum over chains of ln E[ product over faults f that flip B oddly of (1 - 2 r(f)) ^ z(t(f)) ]

Here r(f) is the fault's strength, and z(t) is 1 while the chain is leaked. A jump's factor
counts where z has changed since the previous event. The first line is the
formula of Remm et al. Rejecting the runs in which a readout finds the qubit leaked is one more
factor, with r = 1/2, for every B. The term of the empty set is then the logarithm of the kept
fraction, and is subtracted from all others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.noise.chains import Chains
from demfit.support.arrays import Bools, Floats, Ints
from demfit.support.kernels import in_parallel, kernel

REJECTED = 0.5
"""The strength of a readout at which every leaked qubit is found, and its run rejected."""


@kernel
def _expectations(
    bounds: Ints,
    fault: Ints,
    time: Floats,
    is_jump: Bools,
    factor: Floats,
    rates: Floats,
    logs: Floats,
    by_rate: Floats,
    by_factor: Floats,
    first: int,
    stop: int,
) -> None:
    """The logarithm of each expectation, and its derivatives by the chain's rates and by each factor.

    Item i has the faults `fault[bounds[i] : bounds[i + 1]]`, in order of time, and the start
    probability, leak rate and seep rate `rates[i]`. Let U and L be the expectation so far, from the
    paths that are now unleaked and leaked. They begin as 1 - start and start. For each fault, with t
    the time since the last one, k = leak + seep and s = (1 - exp(-k t)) / k:

        U <- (1 - leak s) U + j seep s L
        L <- c (j leak s U + (1 - seep s) L)

    A jump has j as its factor and c = 1, and any other fault the reverse. The expectation is U + L.
    The derivatives come from going through the same steps backwards.
    """
    longest = np.max(np.diff(bounds[first : stop + 1])) if stop > first else 0
    unleaked = np.empty(longest + 1)
    leaked = np.empty(longest + 1)
    waits = np.empty(longest)
    spans = np.empty(longest)
    for item in range(first, stop):
        faults = fault[bounds[item] : bounds[item + 1]]
        start, leak, seep = rates[item]
        k = leak + seep
        unleaked[0] = 1 - start
        leaked[0] = start
        now = 0.0
        for step, f in enumerate(faults):
            waits[step] = time[f] - now
            now = time[f]
            s = spans[step] = (1 - np.exp(-k * waits[step])) / k if waits[step] > 0 else 0.0
            j = factor[f] if is_jump[f] else 1.0
            c = 1.0 if is_jump[f] else factor[f]
            unleaked[step + 1] = (1 - leak * s) * unleaked[step] + j * seep * s * leaked[step]
            leaked[step + 1] = c * (j * leak * s * unleaked[step] + (1 - seep * s) * leaked[step])
        total = unleaked[len(faults)] + leaked[len(faults)]
        logs[item] = np.log(total)

        by_unleaked = by_leaked = 1 / total
        by_leak = by_seep = by_k = 0.0
        for step in range(len(faults) - 1, -1, -1):
            f = faults[step]
            s = spans[step]
            j = factor[f] if is_jump[f] else 1.0
            if is_jump[f]:
                derivative = s * (by_unleaked * seep * leaked[step] + by_leaked * leak * unleaked[step])
            else:
                derivative = by_leaked * (leak * s * unleaked[step] + (1 - seep * s) * leaked[step])
                by_leaked *= factor[f]
            by_factor[bounds[item] + step] = derivative
            if s > 0:
                gain_if_leaking = j * by_leaked - by_unleaked
                gain_if_seeping = j * by_unleaked - by_leaked
                by_leak += gain_if_leaking * unleaked[step] * s
                by_seep += gain_if_seeping * leaked[step] * s
                by_s = gain_if_leaking * unleaked[step] * leak + gain_if_seeping * leaked[step] * seep
                by_k += by_s * (waits[step] * (1 - k * s) - s) / k
                by_unleaked += gain_if_leaking * leak * s
                by_leaked += gain_if_seeping * seep * s
        by_rate[item, 0] = by_leaked - by_unleaked
        by_rate[item, 1] = by_leak + by_k
        by_rate[item, 2] = by_seep + by_k


def reach(chains: Chains, chain: int) -> Ints:
    """The detectors that some fault of a chain flips."""
    events = slice(chains.bounds[chain], chains.bounds[chain + 1])
    faults = np.append(chains.fault[events], chains.jump_fault[events])
    detectors = chains.effects.detectors[faults[faults >= 0]]
    return np.unique(detectors[detectors >= 0])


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
        # The fault that stands for rejection flips a made-up detector, which is in every set.
        everywhere = max(int(sets.max(initial=0)), int(chains.effects.detectors.max(initial=0))) + 1
        members = sig.incidence(np.hstack([sets, np.full((len(sets), 1), everywhere)]), everywhere + 1)
        effects = sig.stack(chains.effects.detectors, np.array([[everywhere], [-1]]))
        is_checked = (chains.result >= 0) & np.repeat(rejects, np.diff(chains.bounds))

        # An event becomes a row of steps: a wait until the previous event, which marks where a jump counts
        # from; the jump; its other faults; and rejection.
        none = np.full(len(is_checked), -1)
        rejection = np.where(is_checked, len(effects) - 2, -1)
        effect = np.column_stack([chains.jump_fault, chains.jump_fault, chains.fault, rejection])
        steps = effect.shape[1]
        self._strength = np.column_stack([none, chains.jump_strength, chains.strength, none + self.num_values]).ravel()
        time = np.repeat(chains.time[:, None], steps, axis=1)
        time[1:, 0] = chains.time[:-1]
        time[chains.bounds[:-1][np.diff(chains.bounds) > 0], 0] = 0
        self._time = time.ravel()
        self._is_jump = np.tile(np.arange(steps) == 1, len(time))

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
        self._slope = np.where(strength >= 0, -2, 0).astype(np.int8)  # Of each factor, by its strength.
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
        """The terms at these values. Leak and seep probabilities are per cycle, and must not both be zero."""
        rates = values[self._rates]
        rates[:, 1:] = -np.log1p(-rates[:, 1:])
        factor = np.where(self._strength >= 0, 1 - 2 * values[self._strength], 1.0)
        logs = np.empty(len(self))
        derivatives = np.empty(rates.size + len(self._fault))
        by_rate = derivatives[: rates.size].reshape(-1, 3)
        by_factor = derivatives[rates.size :]

        def work(first: int, stop: int) -> None:
            _expectations(
                self._bounds,
                self._fault,
                self._time,
                self._is_jump,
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
