"""The Fisher information of one shot on the attenuations, as a sum over windows, and what is needed of its inverse."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from demfit.likelihood import patterns
from demfit.likelihood.windows import Window
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel, on_all_threads
from demfit.support.progress import progress

_PATTERNS_AT_ONCE = 512  # Their scores stay in the processor's cache.
_MOST_STEPS = 300  # Of conjugate gradients. A surface code takes about 20.
_RIDGE = 1e-6  # Of the diagonal. It is above the rounding of float32, so that the matrix stays positive.
_LARGEST_DENSE = 2500  # Signatures. Inverting so many takes a fraction of a second.
_NEGLIGIBLE = 0.003  # An entry over the root of its two diagonal ones. It changes a variance by its square.
_AT_ONCE = 200  # Signatures whose variances come from one small inverse.
_NEIGHBOURS = 900  # The others in it.


def window_probabilities(window: Window, attenuations: Floats) -> Floats:
    """P(x) for each pattern of the window, from the attenuation of each mask."""
    return patterns.probabilities(patterns.table_of_moments(window.masks, attenuations, len(window.detectors)))


def score_blocks(window: Window, table: Floats) -> Iterator[tuple[slice, Floats]]:
    """`patterns.scores` for some patterns of the parents at a time. Each block is written over by the next."""
    half = len(table) // 2
    block = np.empty((len(window.masks), min(half, _PATTERNS_AT_ONCE)), np.float32)
    for first in range(0, half, block.shape[1]):
        patterns.scores(table, window.masks, first, block)
        yield slice(first, first + block.shape[1]), block


@kernel
def _add_block(matrix: Floats, rows: Ints, column: Ints, block: Floats, weight: float) -> None:
    for i in range(len(rows)):
        target, source = matrix[rows[i]], block[column[i]]
        for j in range(len(rows)):
            target[rows[j]] += weight * source[column[j]]


@dataclass(frozen=True)
class Information:
    """H = sum over the windows of weight * G' B G, where G adds up the signatures of each mask.

    Attributes:
        blocks: For each window, B: the information of its child on each pair of masks, given the parents.
        size: The number of signatures.
    """

    windows: Sequence[Window]
    blocks: Sequence[Floats]
    size: int

    @staticmethod
    def of(windows: Sequence[Window], attenuations: Floats) -> Information:
        """At these attenuations of the signatures. Windows that repeat in time are worked out once."""
        distinct: dict[tuple[bytes, bytes], tuple[Window, Floats]] = {}
        keys = []
        for window in windows:
            by_mask = window.by_mask(attenuations)
            keys.append((window.masks.tobytes(), by_mask.astype(np.float32).tobytes()))
            distinct.setdefault(keys[-1], (window, by_mask))

        def block_of(item: tuple[Window, Floats]) -> Floats:
            parts = (scores @ scores.T for _, scores in score_blocks(item[0], window_probabilities(*item)))
            return np.asarray(sum(parts, np.zeros((len(item[1]),) * 2)), np.float32)

        blocks = {}
        with progress("Windows of the bound", len(distinct)) as advance:
            for block, key in zip(on_all_threads(block_of, list(distinct.values())), distinct):
                blocks[key] = block
                advance(1)
        return Information(windows, [blocks[key] for key in keys], len(attenuations))

    @cached_property
    def _to_masks(self) -> sparse.csr_array:
        """All the G, one under another."""
        starts = np.cumsum([0, *(len(window.masks) for window in self.windows)])
        rows = np.concatenate([window.column + start for window, start in zip(self.windows, starts)])
        columns = np.concatenate([window.signatures for window in self.windows])
        return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), (starts[-1], self.size))

    @cached_property
    def diagonal(self) -> Floats:
        by_mask = np.concatenate([window.weight * block.diagonal() for window, block in zip(self.windows, self.blocks)])
        return np.asarray(self._to_masks.T @ by_mask.astype(np.float64))

    def times(self, vectors: Floats) -> Floats:
        """H @ vectors, for shape (signatures, vectors)."""
        by_mask = self._to_masks @ vectors.astype(np.float32)
        start = 0
        for window, block in zip(self.windows, self.blocks):
            part = by_mask[start : start + len(block)]
            part[:] = np.float32(window.weight) * (block @ part)
            start += len(block)
        return np.asarray(self._to_masks.T @ by_mask + _RIDGE * self.diagonal[:, None] * vectors)

    def solve(self, slopes: Floats, pooling: sparse.csr_array, tolerance: float) -> tuple[Floats, bool]:
        """(inverse(H) @ slopes, whether that has converged), for the parameters that `pooling` maps to signatures.

        These are conjugate gradients on all columns side by side, which SciPy's take only one at a time.
        """
        scale = 1 / np.maximum(pooling.T @ self.diagonal, 1e-30)[:, None]
        solution = np.zeros(slopes.shape)
        residual = slopes.astype(np.float64)
        direction = scale * residual
        size = start = np.sum(residual * direction, axis=0)
        for _ in range(_MOST_STEPS):
            if size.sum() <= tolerance**2 * start.sum():
                return solution, True
            product = pooling.T @ self.times(pooling @ direction)
            step = size / np.maximum(np.sum(direction * product, axis=0), 1e-300)
            solution += step * direction
            residual -= step * product
            size, earlier = np.sum(scale * residual**2, axis=0), size
            direction = scale * residual + size / np.maximum(earlier, 1e-300) * direction
        return solution, False

    def _dense(self) -> Floats:
        matrix = np.diag(_RIDGE * self.diagonal)
        for window, block in zip(self.windows, self.blocks):
            _add_block(matrix, window.signatures, window.column, block, float(window.weight))
        return matrix

    def _correlations(self) -> sparse.csr_array:
        """H with a diagonal of 1, less its negligible entries.

        The windows of a child largely cancel, so they add first.
        """
        scale = self.diagonal**-0.5
        by_child: dict[int, list[tuple[Window, Floats]]] = {}
        for window, block in zip(self.windows, self.blocks):
            by_child.setdefault(int(window.detectors[-1]), []).append((window, block))

        def entries(terms: list[tuple[Window, Floats]]) -> tuple[Floats, Ints, Ints]:
            signatures = np.unique(np.concatenate([window.signatures for window, _ in terms])).astype(np.int32)
            matrix = np.zeros((len(signatures),) * 2)
            for window, block in terms:
                rows = np.searchsorted(signatures, window.signatures).astype(window.signatures.dtype)
                _add_block(matrix, rows, window.column, block, float(window.weight))
            matrix *= scale[signatures]
            matrix *= scale[signatures, None]
            row, column = np.nonzero(np.abs(matrix) > _NEGLIGIBLE)
            return matrix[row, column].astype(np.float32), signatures[row], signatures[column]

        values, rows, columns = map(np.concatenate, zip(*on_all_threads(entries, list(by_child.values()))))
        matrix = sparse.csr_array((values, (rows, columns)), (self.size,) * 2)
        return sparse.csr_array(matrix + sparse.diags_array(1 + _RIDGE - matrix.diagonal()))

    def variances(self) -> Floats:
        """The diagonal of inverse(H). For many signatures, each group is inverted with its closest neighbours alone."""
        if self.size <= _LARGEST_DENSE:
            return _inverse_diagonal(self._dense(), self.size)
        matrix = self._correlations()
        strength = matrix.power(2)
        by_place = np.argsort(np.asarray(strength @ np.arange(self.size)) / strength.sum(axis=1), kind="stable")
        groups = np.array_split(by_place, self.size // _AT_ONCE)

        def of_group(group: Ints) -> Floats:
            closeness = strength[group].sum(axis=0)
            closeness[group] = 0
            near = np.flatnonzero(closeness)
            closeness += strength[near].T @ np.minimum(closeness[near], 1)
            closeness[group] = 0
            near = np.flatnonzero(closeness)
            chosen = np.append(near[np.argsort(-closeness[near])[:_NEIGHBOURS]], group)
            return _inverse_diagonal(matrix[chosen][:, chosen].toarray().astype(np.float64), len(group))

        variances = np.zeros(self.size)
        variances[by_place] = np.concatenate(list(on_all_threads(of_group, groups)))
        return variances / self.diagonal


def _inverse_diagonal(matrix: Floats, count: int) -> Floats:
    """The last entries on the diagonal of the inverse. They need only the last block of the Cholesky factor."""
    factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)[-count:, -count:]
    return np.asarray(np.sum(linalg.lapack.dtrtri(factor, lower=True)[0] ** 2, axis=0))
