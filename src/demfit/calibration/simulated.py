"""Shots of the device as fitted, which remember how many faults each component had."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demfit.calibration.components import Components
from demfit.calibration.device_file import EPISODE_NAMES, chain_places, crosstalk_places, erasure_parameters
from demfit.calibration.device_fit import DeviceFit
from demfit.calibration.device_model import chains_of
from demfit.calibration.pair_errors import CrosstalkErrors
from demfit.calibration.stated import Stated
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.chains import Chains, Role
from demfit.noise.kinds import NoiseKind
from demfit.noise.map import NoiseMap
from demfit.noise.parameters import NoiseModel
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.traced import TracedSampler
from demfit.support.arrays import Floats, Packed, unpack

_ONSETS = (Role.START, Role.LEAK, Role.EPISODE_START, Role.EPISODE_ONSET)


class ScoredShots(NamedTuple):
    """`scores` has shape (shots, components). See `simulation.traced`."""

    detectors: Packed
    observables: Packed
    scores: Floats


@dataclass(frozen=True)
class Setting:
    """One circuit, with the errors that the fit's terms have in it. Its `chains` have one episode."""

    stated: Stated
    noise_map: NoiseMap
    crosstalk: CrosstalkErrors
    chains: Chains

    @staticmethod
    def of_run(fit: DeviceFit, run: int) -> "Setting":
        experiment = fit.model.experiments[run]
        return Setting(experiment.stated, fit.model.noise_maps[run], experiment.crosstalk, fit.model.chains[run])

    @staticmethod
    def of(fit: DeviceFit, stated: Stated) -> "Setting":
        noise_map = NoiseMap(stated.faults, fit.model.noise_map.parameters)
        return Setting(stated, noise_map, CrosstalkErrors.of(stated.faults, fit.model.pairs), chains_of(stated.faults))


def _leakage(fit: DeviceFit, setting: Setting, boost: float) -> ChainSampler | None:
    places = chain_places(fit)
    if not places:
        return None
    chains = setting.chains.with_episodes(EPISODE_NAMES[: len(fit.parts.episodes)])
    values = np.array(
        [fit.values[places[parameter]] if parameter in places else 0.0 for parameter in chains.parameters]
    )
    is_onset = [parameter.role in _ONSETS for parameter in chains.parameters]
    values[is_onset] = np.minimum(boost * values[is_onset], 0.9)
    return ChainSampler(setting.stated.faults.circuit, chains, values, "data" if fit.rejects_data else "none")


class FittedSampler:
    """Samples one circuit. `added` is added to the fit's values, and `boost` is a factor on all rates."""

    def __init__(
        self,
        components: Components,
        setting: Setting,
        added: Floats | float,
        random: np.random.Generator,
        boost: float = 1.0,
    ) -> None:
        fit = components.fit
        model = fit.model
        self._components = components
        self._stated = setting.stated
        self._random = random
        terms = boost * (fit.values + added)[: model.first_stray]
        term_of_error = model.first_crosstalk + setting.crosstalk.term
        chosen = np.flatnonzero(np.isin(term_of_error, crosstalk_places(fit)))
        self._traced = TracedSampler(
            setting.noise_map,
            terms,
            np.maximum(components.of_value[: model.first_stray], 0),
            _leakage(fit, setting, boost),
            (setting.crosstalk.effects.take(chosen), term_of_error[chosen]),
            drift=float(components.column("size")[components.of_kind(NoiseKind.DRIFT)].sum()),
        )
        self.erasures = None
        """The circuit with its heralded channels alone, if it has any."""
        if setting.stated.heralds:
            rates = {model.names[qubit]: one.value for qubit, one in erasure_parameters(fit).items()}
            model_of_erasures = NoiseModel(erasure_by_qubit=rates, scale=boost)
            self.erasures = SimulatedDevice.of(setting.stated.bare, model_of_erasures).circuit
            self._erasure_sampler = self.erasures.compile_detector_sampler(seed=int(random.integers(1 << 63)))

    def sample(self, shots: int) -> ScoredShots:
        traced = self._traced.sample(shots, self._random)
        detectors, observables = traced.detectors, traced.observables
        scores = np.zeros((len(detectors), len(self._components.listed)))
        scores[:, : traced.part_scores.shape[1]] = traced.part_scores
        chains = self._components.of_kind(NoiseKind.LEAKAGE, NoiseKind.EPISODE)
        scores[:, chains] = traced.chain_scores[:, [self._components.listed[k].chain for k in chains]]
        if self.erasures is not None:
            erased, flips = self._erasure_sampler.sample(len(detectors), bit_packed=True, separate_observables=True)
            detectors, observables = detectors ^ erased, observables ^ flips
            fired = unpack(erased, self.erasures.num_detectors)
            for number in self._components.of_kind(NoiseKind.ERASURE).tolist():
                erasure = self._components.listed[number]
                heralds = self._stated.heralds.get(erasure.qubits[0], [])
                scores[:, number] = fired[:, heralds].sum(axis=1) / max(1 - erasure.size, 0.01)
        return ScoredShots(detectors, observables, scores)
