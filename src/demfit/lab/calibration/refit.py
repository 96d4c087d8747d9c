"""Holding a fit to the isolated events, where its model can't explain all the moments."""

import numpy as np
from scipy import sparse

from demfit.dem import signatures as sig
from demfit.lab.calibration.components import Components
from demfit.lab.calibration.fitting import LinearData
from demfit.lab.calibration.isolated import IsolatedTally, Odds
from demfit.lab.calibration.observations import Data
from demfit.lab.calibration.simulated import FittedSampler, Setting
from demfit.support.arrays import Floats

_MOST_SIMULATED = 100_000  # For all experiments together.
_FEWEST_SIMULATED = 16_000  # For each.
_SIMULATED_PER_REAL = 4
_CHUNK = 8192
# The moments count each leak again in many probes, and an isolated event counts once. Factors of 4 to 40
# predicted the logical errors of the even shots of IBM's and Google's devices equally well.
_EMPHASIS = 10.0


def _variance_of_difference(first: Odds, second: Odds) -> Floats:
    """From the counts of both together, so that a count that is low by chance gets no more say."""
    alone = first.value * first.quiet_shots + second.value * second.quiet_shots
    odds = (alone + 1) / (first.quiet_shots + second.quiet_shots)
    return np.asarray(odds * (1 + odds) * (1 / first.quiet_shots + 1 / second.quiet_shots))


def isolated_events(components: Components, random: np.random.Generator) -> LinearData:
    """The real odds as observations that are linear in the Pauli terms, around the fit so far.

    odds(real) - odds(simulated) = (a - a of the fit) / 2
    """
    fit = components.fit
    experiments = fit.model.experiments
    terms = fit.values[: fit.model.noise_map.num_terms]
    responses = []
    observed = []
    variances = []
    for run, (experiment, noise_map) in enumerate(zip(experiments, fit.model.noise_maps)):
        tally = IsolatedTally(experiment.surroundings)
        sampler = FittedSampler(components, Setting.of_run(fit, run), 0.0, random)
        most = max(_MOST_SIMULATED // len(experiments), _FEWEST_SIMULATED)
        for _ in range(-(-min(_SIMULATED_PER_REAL * experiment.statistics.shots, most) // _CHUNK)):
            tally.add(sampler.sample(_CHUNK).detectors)
        real = experiment.isolated
        simulated = tally.result()
        near_broken = experiment.surroundings.around @ experiment.broken > 0
        near_broken |= sig.touches(experiment.surroundings.rows, experiment.broken)
        usable = np.flatnonzero((real.averaging @ near_broken == 0) & (real.averaging.sum(axis=1) > 0))
        response = (real.averaging @ noise_map.incidence(experiment.surroundings.rows))[usable] / 2
        responses.append(response)
        variances.append(_variance_of_difference(real, simulated)[usable] / _EMPHASIS)
        value = (real.value - simulated.value)[usable] + response @ terms
        observed.append(Data(value, (real.subsamples - simulated.subsamples)[usable], variances[-1]))
    return LinearData(Data.joined(observed), np.concatenate(variances), sparse.csr_array(sparse.vstack(responses)))
