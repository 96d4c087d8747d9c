"""Several decoders on the same shots, as one sinter task.

The task's metadata lists the decoders. Its custom counts have each one's errors under "3", and under "3-5" the shots on
which exactly one of two is wrong. These add up over workers and nodes, and give every paired interval.
"""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np
import sinter

from demfit.decoding.registry import READINGS
from demfit.support.arrays import Bools, Ints
from demfit.support.errors import InputError
from demfit.sweeps.spec import Settings, distinct

DECODERS = "decoders"
_MOST_DECODERS = 102  # Gamma in steps of 0.01, and one more. Python's csv module reads no longer a field of counts.


def family(settings: Settings) -> tuple[Any, ...]:
    """Equal for the decoders that differ in gamma alone."""
    reading = (values.index(settings.get(name, values[0])) for name, values in READINGS.items())
    return settings["decoder"], settings.get("iterate", False), settings.get("flags", False), *reading


def _order(settings: Settings) -> tuple[Any, ...]:
    return *family(settings), settings.get("gamma", -1.0)


def with_baselines(decoders: list[Settings]) -> list[Settings]:
    """The distinct decoders in a fixed order. One with several gammas also gets gamma 0, to measure its gain from."""
    decoders = distinct(decoders)
    families = Counter(family(settings) for settings in decoders if "gamma" in settings)
    baselines = [settings | {"gamma": 0.0} for settings in decoders if families[family(settings)] > 1]
    together = sorted(distinct([*decoders, *baselines]), key=_order)
    if len(together) > _MOST_DECODERS:
        raise InputError(
            f"A paired point takes at most {_MOST_DECODERS} decoders and gammas, but has {len(together)}. Use fewer."
        )
    return together


def counts_of(wrong: Bools) -> Counter[str]:
    """The custom counts of some shots. `wrong` has shape (decoders, shots).

    >>> counts_of(np.array([[1, 1, 0], [0, 1, 0]], bool))
    Counter({'0': 2, '1': 1, '0-1': 1})
    """
    failed = wrong[:, wrong.any(axis=0)].astype(np.float64)
    both = np.rint(failed @ failed.T).astype(np.int64).tolist()
    counts = Counter({str(k): both[k][k] for k in range(len(both))})
    for first, second in combinations(range(len(both)), 2):
        counts[f"{first}-{second}"] = both[first][first] + both[second][second] - 2 * both[first][second]
    return +counts  # sinter takes only positive counts.


def disagreements(stats: sinter.TaskStats) -> Ints:
    """Shape (decoders, decoders): the shots on which exactly one of two decoders is wrong."""
    number = len(stats.json_metadata[DECODERS])
    matrix = np.zeros((number, number), np.int64)
    for first, second in combinations(range(number), 2):
        matrix[first, second] = stats.custom_counts[f"{first}-{second}"]
    return matrix + matrix.T


def by_decoder(stats: sinter.TaskStats) -> list[sinter.TaskStats]:
    """A paired task's statistics as those of one task for each decoder."""
    shared = {key: value for key, value in stats.json_metadata.items() if key != DECODERS}
    decoders = stats.json_metadata[DECODERS]
    return [
        sinter.TaskStats(
            strong_id=f"{stats.strong_id}-{number}",
            decoder=f"demfit-{settings['decoder']}",
            json_metadata=shared | settings,
            shots=stats.shots,
            discards=stats.discards,
            errors=stats.custom_counts[str(number)],
            seconds=stats.seconds / len(decoders),
        )
        for number, settings in enumerate(decoders)
    ]
