"""Shots of the device as fitted, which remember how many faults each component had."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms
from demfit.lab.calibration.components import Components
from demfit.lab.calibration.device_file import EPISODE_NAMES, chain_places, crosstalk_places, erasure_parameters
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.device_model import chains_of
from demfit.lab.calibration.pair_errors import CrosstalkErrors
from demfit.lab.calibration.stated import Stated
from demfit.noise.chain_sampler import ChainSampler
from demfit.noise.chains import Chains, Role
from demfit.noise.map import NoiseMap
from demfit.noise.parameters import NoiseKind, NoiseModel
from demfit.simulation.device import SimulatedDevice
from demfit.support.arrays import Floats, Ints, Packed, sum_by, unpack
from demfit.support.kernels import kernel

# --- Shots that remember how many faults each part of the device had, which gives derivatives from one sample.
#
# An independent error of attenuation a is the same as a Poisson number of flips with mean a / 2. If a
# part has n such flips in a shot, with mean m, then for any quantity f of a shot
#
#     d E[f] / d ln(m) = covariance of f and n
#
# This is the score-function (likelihood-ratio) estimator. `Leaks.scores` does the same for the chains.


_MOST_FAULTS = 4  # Elementary ones, in one Pauli.
_MOST_RUNS_PER_SHOT = 1000


class _PoissonErrors(NamedTuple):
    """For each error: the mean flips up to and with it, its part, and its elementary faults, as rows of `bits`."""

    cumulative: Floats
    part: Ints
    faults: Ints
    bits: Ints


@kernel
def _sample(random: np.random.Generator, errors: _PoissonErrors, factor: Floats, rows: Packed, counts: Floats) -> None:
    """Each shot is a Poisson process along the errors, each of which takes up its mean number of flips."""
    cumulative, part, faults, bits = errors
    for shot in range(len(rows)):
        position = random.standard_exponential() / factor[shot]
        while position < cumulative[-1]:
            error = np.searchsorted(cumulative, position, "right")
            counts[shot, part[error]] += 1
            for fault in faults[error]:
                for bit in bits[fault]:
                    if bit < 0:
                        break
                    rows[shot, bit >> 3] ^= 1 << (bit & 7)
            position += random.standard_exponential() / factor[shot]


@dataclass(frozen=True)
class TracedShots:
    """Packed shots, with scores of shape (shots, parts) for the Pauli noise and (shots, chains) for the leakage."""

    detectors: Packed
    observables: Packed
    part_scores: Floats
    chain_scores: Floats


class TracedSampler:
    """Samples the map's terms with the given attenuations.

    Args:
        part_of_term: The number of each term's part.
        further: More errors, and the term of each.
        drift: Each shot has all these rates higher or lower by this share, at random.
    """

    def __init__(
        self,
        noise_map: NoiseMap,
        terms: Floats,
        part_of_term: Ints,
        leakage: ChainSampler | None,
        further: tuple[Mechanisms, Ints] | None = None,
        drift: float = 0.0,
    ) -> None:
        circuit = noise_map.faults.circuit
        self._detector_bytes = (circuit.num_detectors + 7) // 8
        self._row_bytes = self._detector_bytes + (circuit.num_observables + 7) // 8
        self._leakage = leakage
        self._drift = drift
        tables = [(own.table.effects, own.table.size, own.product, own.term) for own in noise_map.pauli_faults.values()]
        if further is not None:
            tables.append((further[0], 1, np.zeros((len(further[1]), 1), np.int64), further[1]))
        bits = []
        elementary = []
        first_row = 0
        for effects, size, product, _ in tables:
            observables = np.where(effects.observables >= 0, effects.observables + 8 * self._detector_bytes, -1)
            bits.append(sig.tidy(np.hstack([effects.detectors, observables])))
            slot = np.arange(_MOST_FAULTS)
            rows = first_row + size * np.arange(len(product))[:, None, None] + slot
            takes_part = (product[:, :, None] + 1) >> slot & 1 == 1
            elementary.append(np.where(takes_part, rows, -1).reshape(-1, _MOST_FAULTS))
            first_row += len(effects)
        term = np.concatenate([own.ravel() for *_, own in tables])
        part = part_of_term[term].astype(np.int64)
        all_bits = sig.stack(*bits, np.full((1, 1), -1))  # Row -1 flips nothing.
        self._errors = _PoissonErrors(np.cumsum(terms[term] / 2), part, np.concatenate(elementary), all_bits)
        self._mean_flips = sum_by(part, terms[term] / 2, int(part_of_term.max()) + 1)

    def sample(self, shots: int, random: np.random.Generator) -> TracedShots:
        """`shots` shots, or fewer if leakage rejection keeps hardly any."""
        leaks = None
        if self._leakage is not None:
            leaks = self._leakage.sample(shots, _MOST_RUNS_PER_SHOT * shots, random, scores=True)
            shots = len(leaks.detectors)
        rows = np.zeros((shots, self._row_bytes), np.uint8)
        factor = 1 + self._drift * random.choice([-1.0, 1.0], shots)
        scores = np.outer(-factor, self._mean_flips)
        _sample(random, self._errors, factor, rows, scores)
        detectors, observables = np.hsplit(rows, [self._detector_bytes])
        if leaks is None:
            return TracedShots(detectors, observables, scores, np.zeros((shots, 0)))
        return TracedShots(detectors ^ leaks.detectors, observables ^ leaks.observables, scores, leaks.scores)


# --- Shots of the device as fitted, which remember how many faults each component had.


_ONSETS = (Role.START, Role.LEAK, Role.EPISODE_START, Role.EPISODE_ONSET)


class ScoredShots(NamedTuple):
    """`scores` has shape (shots, components). See `TracedSampler`."""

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
