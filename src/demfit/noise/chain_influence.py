"""Which parameters of the leakage chains can show in the shots."""

import numpy as np

from demfit.noise.chains import Chains
from demfit.support.arrays import Bools, Floats


def can_leak(chains: Chains, values: Floats) -> Bools:
    """Whether each chain is ever leaked at a gate or readout."""
    start, leak, _ = values[chains.rates.T]
    return np.asarray((leak > 0) | ((start > 0) & ~_is_cleared_first(chains, values)))


def _is_cleared_first(chains: Chains, values: Floats) -> Bools:
    """Whether each chain begins with a reset that is sure to remove a leak."""
    is_sure = np.append((chains.removal >= 0) & (values[chains.removal] == 1), False)
    return np.asarray(is_sure[chains.bounds[:-1]] & (np.diff(chains.bounds) > 0))


def _timing_matters(chains: Chains, values: Floats) -> Bools:
    """Shape (events, 3): whether each share of `TIMING` has a rate to act on, and a clock that is not the time."""
    _, leak, seep = values[chains.rates[chains.of_event].T] > 0
    by_gates, by_readouts = (chains.clocks != chains.time[:, None]).T
    return np.column_stack([leak & by_gates, seep & by_gates, seep & by_readouts])


def parameters_that_show(chains: Chains, values: Floats, reject: str) -> Bools:
    """Whether each parameter can change a detector, an observable, a flag or the kept fraction."""
    chain = chains.of_event
    effects = chains.effects
    flips = np.append((effects.detectors >= 0).any(axis=1) | (effects.observables >= 0).any(axis=1), False)
    rejects = chains.rejects(reject)[chain] & (chains.result >= 0)

    # In a run that is kept, a chain is not leaked at a readout that rejects, nor at the same time just after it.
    after_rejection = np.zeros(len(chain), np.bool_)
    after_rejection[1:] = rejects[:-1] & (np.diff(chain) == 0) & (np.diff(chains.time) == 0)
    too_early = (chains.time == 0) & (values[chains.rates[chain, 0]] == 0)
    found_leaked = can_leak(chains, values)[chain] & ~too_early & ~after_rejection

    strength = np.column_stack([chains.strength, chains.jump_strength])
    can_jump = values[chains.rates[chain, 1:]].any(axis=1)
    is_seen = np.column_stack([flips[chains.fault] & ~rejects[:, None], flips[chains.jump_fault] & can_jump])
    is_seen &= found_leaked[:, None]
    event_shows = (is_seen & (values[strength] > 0)).any(axis=1) | (found_leaked & (chains.result >= 0))
    chain_shows = np.isin(np.arange(len(chains)), chain[event_shows])
    showing = [
        strength[is_seen],
        chains.rates[chain_shows & ~_is_cleared_first(chains, values), 0],
        chains.rates[chain_shows, 1:].ravel(),
        chains.timing[chain][_timing_matters(chains, values) & chain_shows[chain, None]],
        chains.removal[chain_shows[chain] & found_leaked],
    ]
    return np.isin(np.arange(len(chains.parameters)), np.concatenate(showing))
