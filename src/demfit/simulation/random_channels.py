"""The paper's numerical test of the formula, without any circuit."""

import numpy as np
import stim

from demfit.dem.limits import MAX_WEIGHT
from demfit.support.errors import InputError


def random_channels(
    nodes: int = 12, channels: int = 83, *, largest_p: float = 0.02, seed: int = 0
) -> stim.DetectorErrorModel:
    """Independent errors on distinct random sets of nodes (Remm et al., fig:method-numerical-verif).

    The paper does not give its distributions. Here each weight from 1 to `nodes` is equally likely
    while unused sets of it remain, and probabilities are uniform up to `largest_p`.

    >>> random_channels(seed=1).num_errors
    83
    """
    if not (1 <= nodes <= MAX_WEIGHT and 1 <= channels <= min(2**nodes - 1, 100_000) and 0 < largest_p < 0.5):
        raise InputError(
            f"Can't draw {channels} channels on {nodes} nodes with p up to {largest_p}. Use up to {MAX_WEIGHT} "
            "nodes, fewer than 2^nodes and at most 100,000 channels, and p between 0 and 1/2."
        )
    random = np.random.default_rng(seed)
    drawn: dict[tuple[int, ...], float] = {}
    while len(drawn) < channels:
        members = random.permutation(nodes)[: random.integers(1, nodes + 1)]
        drawn[tuple(sorted(members.tolist()))] = largest_p * (1 - random.random())
    lines = [f"error({p!r}) {' '.join(f'D{node}' for node in members)}" for members, p in drawn.items()]
    return stim.DetectorErrorModel("\n".join([*lines, f"detector D{nodes - 1}"]))
