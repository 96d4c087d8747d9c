"""What mending each component would gain.

A repair brings a component down to the median of its peers, which the chip shows to be within
reach, or ends an episode. To first order,

    gain = share * (1 - median / size)

as a fraction of the logical error per round.
"""

from typing import Any

import numpy as np
from scipy import sparse

from demfit.calibration.components import ComponentKind, Components
from demfit.calibration.forecast import Shares
from demfit.calibration.least_squares import MOSTLY_PRIOR, Errors
from demfit.dem import signatures as sig
from demfit.support.arrays import Floats

_INTERCHANGEABLE = -0.7  # The correlation of two sizes below which a repair names both.


def _targets(components: Components) -> Floats:
    sizes: dict[tuple[ComponentKind, bool], list[float]] = {}
    for component, size in zip(components.listed, components.size.tolist()):
        sizes.setdefault(component.peers, []).append(size)
    medians = {
        peers: 0.0 if peers[0] is ComponentKind.EPISODE else np.median(listed) for peers, listed in sizes.items()
    }
    return np.array([medians[component.peers] for component in components.listed])


def _twins(components: Components, errors: Errors) -> dict[int, int]:
    """For each component that the shots can't tell from another of its kind, that other one."""
    open_ones = np.flatnonzero(errors.from_prior > MOSTLY_PRIOR)
    directions = errors.prior[open_ones] / errors.stderr[open_ones, None]
    found = {}
    for index, correlations in zip(open_ones.tolist(), directions @ directions.T):
        other = int(open_ones[np.argmin(correlations)])
        if correlations.min() < _INTERCHANGEABLE and components.listed[other].kind is components.listed[index].kind:
            found[index] = other
    return found


def combination_table(components: Components, errors: Errors) -> dict[str, list[Any]]:
    """What can be measured of parameters that are not separate: the total of a qubit, and the sum of two twins."""
    listed = components.listed
    twins = _twins(components, errors)
    groups = [[k] for k, component in enumerate(listed) if len(component.members) > 1 and k not in twins]
    groups += sorted({(min(pair), max(pair)): sorted(pair) for pair in twins.items()}.values())
    summing = sparse.csr_array(sig.incidence(sig.from_tuples(groups), len(listed)))
    return {
        "title": [" + ".join(listed[k].title for k in group) for group in groups],
        "value": (summing @ components.size).tolist(),
        "stderr": errors.of(summing).stderr.tolist(),
        "unit": [listed[group[0]].unit for group in groups],
        "parameters": [" ".join(name for k in group for name in listed[k].members) for group in groups],
    }


def component_table(components: Components, errors: Errors, shares: Shares | None) -> dict[str, list[Any]]:
    """A row for each component, the largest gain first. Without shares, the furthest above its peers first."""
    size = components.size
    target = _targets(components)
    is_episode = np.array([component.kind is ComponentKind.EPISODE for component in components.listed])
    removed = np.where(is_episode, 1.0, np.maximum(1 - target / np.maximum(size, 1e-300), 0))
    removed[(size == 0) & ~is_episode] = 0
    removed_stderr = np.minimum(target * errors.stderr / np.maximum(size, 1e-100) ** 2, 1)
    unknown = np.full(len(size), np.nan)
    share = unknown if shares is None else shares.value
    share_stderr = unknown if shares is None else shares.stderr
    gain = np.maximum(share, 0) * removed
    others = _twins(components, errors)
    columns = {
        "kind": [component.kind.value for component in components.listed],
        "name": [component.entry for component in components.listed],
        "title": [component.title for component in components.listed],
        "size": size,
        "stderr": errors.stderr,
        "unit": [component.unit for component in components.listed],
        "target": target,
        "share": share,
        "share_stderr": share_stderr,
        "gain": gain,
        "gain_stderr": np.hypot(share_stderr * removed, share * removed_stderr),
        "confused_with": [components.listed[others[k]].entry if k in others else "" for k in range(len(size))],
        "parameters": [" ".join(component.members) for component in components.listed],
    }
    order = np.lexsort((-removed, -np.nan_to_num(gain)))
    return {key: np.asarray(column)[order].tolist() for key, column in columns.items()}
