"""Two products of sparse matrices, which with SciPy's general routines would take most of a calibration's time."""

import numpy as np
from scipy import sparse

from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import in_parallel, kernel


@kernel
def _add_products(bounds: Ints, columns: Ints, entries: Floats, total: Floats) -> None:
    """Adds the product of each two entries of a row, once."""
    for row in range(len(bounds) - 1):
        for i in range(bounds[row], bounds[row + 1]):
            target = total[columns[i]]
            entry = entries[i]
            for j in range(np.uint64(bounds[row]), np.uint64(i)):
                target[np.uint64(columns[j])] += entry * entries[j]
            target[columns[i]] += entry * entry / 2


def gram(matrix: sparse.csr_array) -> Floats:
    """matrix' matrix, as a dense array."""
    half = np.zeros((matrix.shape[1],) * 2)
    _add_products(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, half)
    return half + half.T


def sum_of_products(lefts: list[sparse.csr_array], rights: list[sparse.csr_array]) -> sparse.csr_array:
    """lefts[0] @ rights[0] + lefts[1] @ rights[1] + ..., on all cores."""
    products: list[sparse.csr_array] = list(lefts)

    def work(first: int, stop: int) -> None:
        for k in range(first, stop):
            products[k] = lefts[k] @ rights[k]

    in_parallel(work, len(lefts))
    return sparse.csr_array(sum(products[1:], products[0]))
