"""Running the calibrated device: its statistics, its logical errors, and each component's share in them.

With P the chance of a logical error in a run, L = -ln(1 - 2 P) grows in proportion to the rounds. A
component's *share* is d ln(L) / d ln(its errors), with the decoder held fixed. The shares add up to
more than 1, because a logical error takes several faults.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from demfit.circuits.faults import Faults
from demfit.circuits.rounds import count_rounds
from demfit.circuits.template import Template
from demfit.decoding.decoder import Decoder
from demfit.decoding.error_rates import Z95, Interval
from demfit.decoding.per_round import error_per_cycle
from demfit.inference.fitting import fit as fit_signatures
from demfit.lab.calibration.components import Components
from demfit.lab.calibration.counted import Counted
from demfit.lab.calibration.device_file import noise_model_of, stand_ins
from demfit.lab.calibration.long_runs import shortened
from demfit.lab.calibration.simulated import FittedSampler, Setting
from demfit.lab.calibration.stated import Stated
from demfit.lab.calibration.statistics import ShotStatistics, StatisticsTally
from demfit.noise.parameters import NoiseKind
from demfit.shots.experiment import circuit_of, faults_of, rounds_of
from demfit.simulation.device import SimulatedDevice
from demfit.support.arrays import Floats, Packed, pack
from demfit.support.errors import DemfitWarning, InputError

# Detectors times shots, over all experiments. It measures the share of one gate of a distance-3 code to 20%.
_BUDGET = 3e7
_FEWEST_SHOTS = 10_000
_MOST_SHOTS = 400_000
_ENOUGH_ERRORS = 15_000  # Logical errors of all experiments. They measure such a share to 12%.
TRAINING_SHOTS = 20_000  # For the decoder's own model.
_CHUNK = 4096
_LARGEST_CHUNK = 8e6  # Shots times components.
# Beyond distance 5 or so, matching costs more than all else. This many events take it some seconds.
_MOST_DECODED_EVENTS = 4e6
_QUICK_DECODERS = ("correlated", "matching", "chromobius")
_SLOWER = 32  # The others get that many times fewer shots.
_MOST_ROUNDS = 30  # A longer run is decoded in a shorter copy, since it may fail half the time.
_LONGER_ROUNDS = 120  # A second copy has up to this many rounds,
_LONGER_DETECTORS = 6000  # this many detectors,
_LONGER_L = 0.8  # and this L, at which 28% of its shots fail.
_FEWEST_ROUNDS = 4  # Of a copy, if a longer one is hopeless too.
_HOPELESS = 0.45
_FEWEST_ERRORS = 200  # With fewer, the shares are all noise, so they are taken from a noisier device.
_FEWEST_COUNTED = 20  # With fewer still, so is the error per round.
_NOISIEST = 0.1  # That device's mean detection rate. The surface code's threshold is near 0.17.
_BOOSTED_ERROR = 0.25  # Of its shares, which are lower than those of a better device.


@dataclass(frozen=True)
class Decoded:
    """The logical errors of one circuit on the simulated device. It has no shots if no decoder takes the circuit.

    Attributes:
        slope: Shape (components,): dP / d ln(the component's errors).
    """

    rounds: int
    shots: int
    errors: int
    slope: Floats
    slope_variance: Floats

    @property
    def rate(self) -> float:
        return self.errors / self.shots if self.shots else np.nan


@dataclass(frozen=True)
class Run:
    """One experiment on the simulated device.

    Attributes:
        decoded: Gives the shares, whose noise grows with the rounds. So a long run has a short copy here.
        longest: Gives the logical errors. It is the same, or a longer copy: the first rounds have few errors, as
            leakage has yet to build up.
    """

    experiment: Counted
    statistics: ShotStatistics
    decoded: Decoded
    longest: Decoded

    @property
    def error_rate(self) -> float:
        """Of the whole run."""
        most = 1 - 0.5**self.experiment.template.num_observables
        left = max(1 - self.longest.rate / most, 0.0) if self.longest.shots else np.nan
        return float(most * (1 - left ** (rounds_of(self.experiment.whole) / self.longest.rounds)))


@dataclass(frozen=True)
class Forecast:
    """The shares are NaN, and the error per round is None, if no run tells them.

    Attributes:
        boost: The factor on all rates at which the shares were measured.
    """

    runs: list[Run]
    share: Floats
    share_stderr: Floats
    error_per_round: Interval | None
    boost: float = 1.0


def default_decoder(template: Template, training: list[Packed]) -> Decoder | None:
    """The default decoder with the default fit, as a lab would use them. None if it can't decode the circuit."""
    if not template.num_observables:
        return None
    with warnings.catch_warnings(action="ignore", category=DemfitWarning):
        try:
            return Decoder(fit_signatures(template, training, bit_packed=True).to_dem())
        except InputError:
            return None


def slowness_of(decoder: Decoder | None) -> int:
    """It gets so many times fewer shots."""
    return 1 if decoder and decoder.name in _QUICK_DECODERS else _SLOWER


@dataclass(frozen=True)
class _Simulator:
    components: Components
    added: Floats
    random: np.random.Generator

    @property
    def _experiments(self) -> list[Counted]:
        return self.components.fit.model.experiments

    @property
    def _shots(self) -> int:
        """For each experiment."""
        detectors = sum(len(experiment.grid.site) for experiment in self._experiments)
        return int(np.clip(_BUDGET / detectors, _FEWEST_SHOTS, _MOST_SHOTS))

    def _template(self, setting: Setting, experiment: Counted) -> Template:
        if setting.stated.heralds:  # Placeholder noise has none.
            return SimulatedDevice.of(setting.stated.bare, noise_model_of(self.components.fit)).template
        if setting.stated is experiment.stated:
            return experiment.template
        return Template.load(setting.stated.bare)

    def _decode(
        self, sampler: FittedSampler, template: Template, rounds: int, tally: StatisticsTally | None
    ) -> Decoded:
        training = [sampler.sample(_CHUNK).detectors for _ in range(TRAINING_SHOTS // _CHUNK)]
        if tally:
            tally.add(np.concatenate(training))
        decoder = default_decoder(template, training)
        slowness = slowness_of(decoder)
        events = float(np.bitwise_count(training[0]).sum()) / _CHUNK + 1e-9
        most = min(self._shots, _MOST_DECODED_EVENTS / len(self._experiments) / events / slowness)
        enough = _ENOUGH_ERRORS / len(self._experiments)
        shots = errors = 0
        sums, squares, sums_if_failed = np.zeros((3, len(self.components.listed)))
        while decoder and shots < most and errors < enough:
            # The first shots tell how many more are needed, and large batches are decoded on all cores.
            needed = min(most - shots, (enough - errors) * shots / max(errors, 1), _LARGEST_CHUNK / len(sums))
            detectors, observables, scores = sampler.sample(int(max(needed, _CHUNK // slowness)))
            if not len(detectors):
                break
            if tally:
                tally.add(detectors)
            failed = np.any(pack(decoder.decode(detectors, bit_packed=True)) != observables, axis=1)
            shots += len(failed)
            errors += int(failed.sum())
            sums += scores.sum(axis=0)
            squares += np.einsum("ij,ij->j", scores, scores)
            sums_if_failed += scores[failed].sum(axis=0)
        count = max(shots, 1)
        rate = errors / count
        covariance = sums_if_failed / count - rate * sums / count
        # A rare fault that often causes a failure adds its own counting noise to that of chance coincidences.
        variance = rate * (1 - rate) * (squares / count - (sums / count) ** 2) + np.abs(covariance) * (1 - 2 * rate)
        return Decoded(rounds, shots, errors, covariance, np.abs(variance) / count)

    def _setting(self, run: int, most_rounds: int) -> tuple[Setting, int]:
        """The experiment's circuit with its rounds, or a shorter copy. Of a long run, only a part was fitted."""
        experiment = self._experiments[run]
        source = experiment.source if most_rounds <= experiment.rounds else experiment.whole
        share = most_rounds / rounds_of(source)
        short = shortened(circuit_of(source), share) if share < 1 else None
        if share >= 1 and source is not experiment.source:
            short = circuit_of(source)
        if short is None:
            return Setting.of_run(self.components.fit, run), experiment.rounds
        stated = Stated.of_circuit(short)
        with warnings.catch_warnings(action="ignore", category=DemfitWarning):
            ratio = count_rounds(Faults(short.without_noise()), "") / count_rounds(faults_of(source), "")
        return Setting.of(self.components.fit, stated), max(round(ratio * rounds_of(source)), 1)

    def decoded(self, run: int, most_rounds: int, boost: float = 1.0) -> Decoded:
        setting, rounds = self._setting(run, most_rounds)
        sampler = FittedSampler(self.components, setting, self.added, self.random, boost)
        return self._decode(sampler, self._template(setting, self._experiments[run]), rounds, None)

    def _longest(self, run: int, short: Decoded) -> Decoded:
        experiment = self._experiments[run]
        most = 1 - 0.5**experiment.template.num_observables
        if short.rounds == rounds_of(experiment.whole) or short.errors < _FEWEST_COUNTED or short.rate >= most:
            return short
        by_errors = short.rounds * _LONGER_L / -np.log1p(-short.rate / most)
        by_size = experiment.rounds * _LONGER_DETECTORS / experiment.template.num_detectors
        rounds = int(min(_LONGER_ROUNDS, by_errors, by_size))
        return self.decoded(run, rounds) if rounds > _MOST_ROUNDS else short

    def run(self, run: int) -> Run:
        experiment = self._experiments[run]
        setting = Setting.of_run(self.components.fit, run)
        sampler = FittedSampler(self.components, setting, self.added, self.random)
        tally = StatisticsTally(experiment.grid, experiment.seam)
        if experiment.rounds > _MOST_ROUNDS:
            decoded = self.decoded(run, 2 * _MOST_ROUNDS // 3)
        else:
            decoded = self._decode(sampler, self._template(setting, experiment), experiment.rounds, tally)
        for _ in range(-(-(min(self._shots, experiment.statistics.shots) - tally.shots) // _CHUNK)):
            tally.add(sampler.sample(_CHUNK).detectors)
        return Run(experiment, tally.result(), decoded, self._longest(run, decoded))


def is_telling(errors: int, shots: int, observables: int) -> bool:
    """Whether there are logical errors, and clearly fewer than by guessing."""
    return bool(0 < errors < _HOPELESS * (2 - 2 * 0.5**observables) * shots)


def _telling(each: list[Decoded], observables: int) -> list[Decoded]:
    """Those that tell the error per round. A single round has no bulk, and a hopeless run no information."""
    useful = [one for one in each if is_telling(one.errors, one.shots, observables)]
    return [one for one in useful if one.rounds > 1] or useful


def _shares(each: list[Decoded], observables: int) -> tuple[Floats, Floats]:
    """The mean of dL / L over the runs, each by its precision, and its standard error."""
    most = 1 - 0.5**observables
    to_share = np.array([1 / (most - one.rate) / -np.log1p(-one.rate / most) for one in each])[:, None]
    variances = to_share**2 * [one.slope_variance for one in each]
    precision = 1 / np.sum(variances, axis=1)
    precision /= precision.sum()
    return precision @ (to_share * [one.slope for one in each]), np.sqrt(precision**2 @ variances)


def _per_round(each: list[Decoded], observables: int) -> Interval:
    counts = [one.errors for one in each], [one.shots for one in each]
    return error_per_cycle([one.rounds for one in each], *counts, observables=observables)


def _with_error_of_sizes(simulated: Interval, share: Floats, components: Components) -> Interval:
    """The interval of the simulation, widened by the errors of the components' sizes, and by the rival causes."""
    by_size = share / np.maximum(np.maximum(components.column("size"), components.errors.stderr), 1e-300)
    by_size[components.of_kind(NoiseKind.EPISODE)] = 0  # Its strengths make up for an error in its rate.
    errors = np.hstack([components.errors.shots, components.errors.choice])
    from_sizes = Z95 * simulated.value * np.linalg.norm(by_size @ errors)
    below, above = (np.hypot(simulated.value - end, from_sizes) for end in (simulated.low, simulated.high))
    return Interval(simulated.value, float(max(simulated.value - below, 0)), float(simulated.value + above))


def _boosted(simulator: _Simulator, runs: list[Run], observables: int) -> Forecast | None:
    """For a device with too few logical errors. They fall at least as fast as the power that the shares add up to."""
    run = max(range(len(runs)), key=lambda k: runs[k].experiment.rounds)
    errors = sum(one.decoded.errors for one in runs)
    largest = _NOISIEST / max(float(runs[run].statistics.rates.mean()), 1e-9)
    noisier: list[Decoded] = []
    for boost in dict.fromkeys([min(np.sqrt(10 * _FEWEST_ERRORS / (errors + 1)), largest), largest]):
        if boost > 1:
            noisier = _telling([simulator.decoded(run, _MOST_ROUNDS, boost)], observables)
        if noisier and noisier[0].errors >= _FEWEST_ERRORS:
            break
    if not noisier or noisier[0].errors <= errors:
        return None
    share, stderr = _shares(noisier, observables)
    if errors >= _FEWEST_COUNTED:
        per_round = _per_round(_telling([one.longest for one in runs], observables), observables)
    else:
        power = share.sum()
        spread = boost ** np.hypot(Z95 * np.linalg.norm(stderr), _BOOSTED_ERROR * power)
        value = _per_round(noisier, observables).value * boost**-power
        per_round = Interval(value, value / spread, value * spread)
    per_round = _with_error_of_sizes(per_round, share, simulator.components)
    return Forecast(runs, share, np.hypot(stderr, _BOOSTED_ERROR * share), per_round, float(boost))


def forecast_of(components: Components, seed: int, advance: Callable[[int], None]) -> Forecast:
    simulator = _Simulator(components, stand_ins(components.fit), np.random.default_rng([seed, 0]))
    runs = []
    for run in range(len(components.fit.model.experiments)):
        runs.append(simulator.run(run))
        advance(1)
    observables = runs[0].experiment.template.num_observables
    each = [run.decoded for run in runs if run.decoded.shots]
    longest = [run.longest for run in runs if run.longest.shots]
    if each and sum(one.errors for one in each) < _FEWEST_ERRORS and max(one.rate for one in each) < 0.05:
        if boosted := _boosted(simulator, runs, observables):
            return boosted
    elif each and not _telling(each, observables):
        each = longest = [simulator.decoded(0, _FEWEST_ROUNDS)]
    telling = _telling(each, observables)
    if not telling:
        unknown = np.full(len(components.listed), np.nan)
        return Forecast(runs, unknown, unknown, None)
    share, stderr = _shares(telling, observables)
    per_round = _per_round(_telling(longest, observables) or telling, observables)
    return Forecast(runs, share, stderr, _with_error_of_sizes(per_round, share, components))
