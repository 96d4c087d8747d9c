"""The paper's numerical test of the formula, without any circuit."""

import numpy as np
import stim

from demfit.support.errors import InputError
from demfit.support.machine import MAX_WEIGHT

_MOST_CHANNELS = 100_000  # They are drawn one by one, and this many take seconds.


def random_channels(
    nodes: int = 12, channels: int = 83, *, largest_p: float = 0.02, seed: int = 0
) -> stim.DetectorErrorModel:
    """Independent errors on distinct random sets of nodes (Remm et al., fig:method-numerical-verif).

    The paper does not give its distributions. Here each weight from 1 to `nodes` is equally likely
    while unused sets of it remain, and probabilities are uniform up to `largest_p`.

    Args:
        nodes: The number of detectors.
        channels: The number of errors.
        largest_p: The upper end of their probabilities.
        seed: Fixes the sets and the probabilities.

    Returns:
        The error model, which has no observables.

    >>> random_channels(seed=1).num_errors
    83
    """
    sizes_fit = 1 <= nodes <= MAX_WEIGHT and 1 <= channels <= min(2**nodes - 1, _MOST_CHANNELS)
    if not (sizes_fit and 0 < largest_p < 0.5):
        raise InputError(
            f"Can't draw {channels} channels on {nodes} nodes with p up to {largest_p}. Use up to {MAX_WEIGHT} "
            f"nodes, fewer than 2^nodes and at most {_MOST_CHANNELS:,} channels, and p between 0 and 1/2."
        )
    random = np.random.default_rng(seed)
    drawn: dict[tuple[int, ...], float] = {}
    while len(drawn) < channels:
        shuffled = random.permutation(nodes)
        weight = random.integers(1, nodes + 1)
        signature = tuple(sorted(shuffled[:weight].tolist()))
        drawn[signature] = largest_p * (1 - random.random())  # Never 0.
    lines = [f"error({p!r}) {' '.join(f'D{node}' for node in members)}" for members, p in drawn.items()]
    return stim.DetectorErrorModel("\n".join([*lines, f"detector D{nodes - 1}"]))
