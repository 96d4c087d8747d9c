"""The tables of `demfit score`, from each decoder's right and wrong predictions."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise, permutations
from typing import Any

import numpy as np

from demfit.decoding.error_rates import UNDEFINED, Interval, error_rate, with_interval
from demfit.decoding.per_round import PerRound, suppression_factor
from demfit.lab.scoring.experiments import Labelled
from demfit.lab.scoring.held_out import Entrant
from demfit.lab.scoring.rates import Derived, FailureRates
from demfit.support.arrays import Bools, Floats, Ints

# --- How well the probabilities of being wrong match what happened.


_SMALLEST_P = 1e-12  # One confident mistake must not make the log-loss infinite.
BIN_EDGES = np.array([0, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 1])
"""Even steps where a device's shots mostly lie, and about two a decade below. Several observables can pass 1/2."""

DISCARDED_SHARES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])


def log_losses(p_wrong: Floats, wrong: Bools) -> Floats:
    """Shape (shots,): -ln of the probability that was given to being right or wrong, whichever happened."""
    return np.asarray(-np.log(np.maximum(np.where(wrong, p_wrong, 1 - p_wrong), _SMALLEST_P)))


def reliability(p_wrong: Floats, wrong: Bools) -> Iterator[tuple[dict[str, float], int, int]]:
    """For each bin with shots: (its edges and its mean stated probability, its errors, its shots)."""
    number = np.searchsorted(BIN_EDGES[1:-1], p_wrong)
    for index in np.unique(number):
        inside = number == index
        low, high = BIN_EDGES[index : index + 2].tolist()
        stated = {"p_from": low, "p_to": high, "p_wrong": float(p_wrong[inside].mean())}
        yield stated, int(wrong[inside].sum()), int(inside.sum())


def after_discarding(p_wrong: Sequence[Floats], wrong: Sequence[Bools]) -> tuple[Ints, Ints]:
    """The (errors, shots) that are left when each experiment loses each of `DISCARDED_SHARES`, the most doubtful.

    One threshold for all would discard the long experiments first, and that alone would lower the error rate.
    """
    shots = np.zeros(len(DISCARDED_SHARES), np.int64)
    errors = np.zeros(len(DISCARDED_SHARES), np.int64)
    for p, failed in zip(p_wrong, wrong, strict=True):
        errors_so_far = np.cumsum(failed[np.argsort(p, kind="stable")])
        kept = np.maximum(np.rint((1 - DISCARDED_SHARES) * len(p)).astype(np.int64), 1)
        shots += kept
        errors += errors_so_far[kept - 1]
    return errors, shots


# --- The tables of `demfit score`, from each decoder's right and wrong predictions.


Row = dict[str, Any]
ALL = "all"
"""In a column of series or bases: all of them together."""


@dataclass(frozen=True)
class Series:
    """The experiments of one patch and basis.

    Attributes:
        rounds: Of each experiment, by its number.
    """

    name: str
    patch: str
    basis: str
    distance: int | None
    rounds: dict[int, int]


def _numbered(name: str, seen: Counter[str]) -> str:
    seen[name] += 1
    return name if seen[name] == 1 else f"{name} #{seen[name]}"


def series_of(experiments: list[Labelled]) -> list[Series]:
    """Groups the experiments by their qubits and their observables. Groups that would share a name are numbered."""
    groups: dict[object, list[int]] = defaultdict(list)
    for number, experiment in enumerate(experiments):
        groups[experiment.memory.qubits, experiment.memory.logical].append(number)
    patches: dict[object, str] = {}
    patch_names: Counter[str] = Counter()
    names: Counter[str] = Counter()
    found = []
    for members in groups.values():
        rounds = {number: experiments[number].memory.rounds for number in members}
        longest = experiments[max(rounds, key=rounds.__getitem__)].memory
        if longest.qubits not in patches:
            size = f"d{longest.distance}" if longest.distance else "patch"
            patches[longest.qubits] = _numbered(f"{size} at {longest.patch}", patch_names)
        patch = patches[longest.qubits]
        name = _numbered(f"{patch}, {longest.basis}", names)
        found.append(Series(name, patch, longest.basis, longest.distance, rounds))
    return sorted(found, key=lambda series: (series.distance or 0, series.name))


def _error_rate(errors: int, shots: int) -> Row:
    return {"shots": shots, "errors": errors} | with_interval("error_rate", error_rate(errors, shots))


class Tables:
    """The rows of each table, on one choice of the shots.

    A row covers a series only if its decoder has predictions for all of that series' experiments.
    """

    def __init__(self, experiments: list[Labelled], entrants: list[Entrant], shots: slice) -> None:
        self._experiments = experiments
        self._entrants = entrants
        self._shots = shots
        self._series = series_of(experiments)
        self._groups = {series.name: list(series.rounds) for series in self._series}
        self._groups[ALL] = list(range(len(experiments)))
        wrong = []
        for number, experiment in enumerate(experiments):
            absent = np.zeros(len(experiment.flips), np.bool_)
            wrong.append(np.array([entrant.wrong.get(number, absent)[shots] for entrant in entrants]))
        self._wrong = wrong
        self._rates = FailureRates(wrong)
        self._fits: dict[tuple[str, int], PerRound] = {}
        self._per_round: dict[tuple[str, int], Derived] = {}
        for series in self._series:
            members = [experiments[number] for number in series.rounds]
            for k in self._covering(list(series.rounds)):
                fit, epsilon = self._rates.per_round(series.rounds, k, members[0].template.num_observables)
                if not all(member.memory.is_memory for member in members):
                    fit = replace(fit, intercept=math.nan, chi_squared=math.nan, used=fit.used & False)
                    epsilon = replace(epsilon, value=math.nan)
                self._fits[series.name, k], self._per_round[series.name, k] = fit, epsilon

    def _covering(self, members: list[int]) -> list[int]:
        return [k for k, entrant in enumerate(self._entrants) if set(members) <= set(entrant.wrong)]

    def _p_wrong(self, members: list[int], k: int) -> list[Floats]:
        """For each experiment. Empty unless the decoder gave probabilities in them all."""
        given = self._entrants[k].p_wrong
        if not set(members) <= set(given):
            return []
        return [given[number][self._shots] for number in members]

    def _losses(self, members: list[int], k: int) -> list[Floats]:
        p_wrong = self._p_wrong(members, k)
        return [log_losses(p, self._wrong[number][k]) for number, p in zip(members, p_wrong)]

    def _counts(self, members: list[int], k: int) -> Row:
        row = _error_rate(int(self._rates.errors[members, k].sum()), int(self._rates.shots[members].sum()))
        row["expected_errors"] = math.nan
        row["log_loss"] = math.nan
        if self._p_wrong(members, k):
            row["expected_errors"] = float(np.concatenate(self._p_wrong(members, k)).sum())
            row["log_loss"] = float(np.concatenate(self._losses(members, k)).mean())
        return row

    def _error_ratio(self, members: list[int], k: int, baseline: int) -> Interval:
        shared = [number for number in members if number in self._entrants[baseline].wrong]
        return self._rates.ratio(self._rates.total(shared, k), self._rates.total(shared, baseline))

    def _per_round_ratio(self, series: str, k: int, baseline: int) -> Interval:
        if (series, baseline) not in self._fits:
            return UNDEFINED
        return self._rates.ratio(self._per_round[series, k], self._per_round[series, baseline])

    def _log_loss_change(self, members: list[int], k: int, baseline: int) -> Interval:
        changes = [ours - theirs for ours, theirs in zip(self._losses(members, k), self._losses(members, baseline))]
        if not changes:
            return UNDEFINED
        shots = sum(map(len, changes))
        variance_of_sum = sum(len(change) * change.var() for change in changes)
        return Interval.around(sum(change.sum() for change in changes) / shots, math.sqrt(variance_of_sum) / shots)

    def decoders(self, reference: int) -> Iterator[Row]:
        for k, entrant in enumerate(self._entrants):
            members = sorted(entrant.wrong)
            row = {"decoder": entrant.label, "source": entrant.source.value, "experiments": len(members)}
            yield (
                row | self._counts(members, k) | with_interval("error_ratio", self._error_ratio(members, k, reference))
            )

    def experiments(self) -> Iterator[Row]:
        for series in self._series:
            for number in sorted(series.rounds, key=series.rounds.__getitem__):
                name = self._experiments[number].name
                row = {"experiment": name, "series": series.name, "rounds": series.rounds[number]}
                for k in self._covering([number]):
                    yield row | {"decoder": self._entrants[k].label} | self._counts([number], k)

    def series(self, reference: int) -> Iterator[Row]:
        for series in self._series:
            members = list(series.rounds)
            for k in self._covering(members):
                line = self._fits[series.name, k]
                row: Row = {"series": series.name, "patch": series.patch, "basis": series.basis}
                row |= {"distance": series.distance, "decoder": self._entrants[k].label}
                row |= self._counts(members, k)
                row |= with_interval("error_ratio", self._error_ratio(members, k, reference))
                row |= with_interval("error_per_round", self._rates.interval(self._per_round[series.name, k]))
                row |= with_interval("per_round_ratio", self._per_round_ratio(series.name, k, reference))
                row["fitted_rounds"] = " ".join(map(str, sorted(set(compress(series.rounds.values(), line.used)))))
                row["free_intercept"] = line.free_intercept
                row |= {"intercept": line.intercept, "chi_squared": line.chi_squared}
                yield row | {"observables": self._experiments[members[0]].template.num_observables}

    def pairs(self) -> Iterator[Row]:
        for name, members in self._groups.items():
            for k, baseline in permutations(self._covering(members), 2):
                row = {"series": name, "decoder": self._entrants[k].label, "baseline": self._entrants[baseline].label}
                row |= with_interval("error_ratio", self._error_ratio(members, k, baseline))
                row |= with_interval("per_round_ratio", self._per_round_ratio(name, k, baseline))
                yield row | with_interval("log_loss_change", self._log_loss_change(members, k, baseline))

    def _mean_per_round(self, k: int, distance: int, bases: list[str]) -> Derived | None:
        """The mean over the bases of the mean over the patches. None if the decoder lacks one of the series."""
        means = []
        for basis in bases:
            names = [series.name for series in self._series if (series.distance, series.basis) == (distance, basis)]
            if any((name, k) not in self._fits for name in names):
                return None
            means.append(Derived.mean([self._per_round[name, k] for name in names]))
        return Derived.mean(means)

    def lambdas(self) -> Iterator[Row]:
        """Lambda = (epsilon(d) / epsilon(d'))^(2 / (d' - d)), from each distance d to the next in the same basis."""
        distances: dict[str, set[int]] = defaultdict(set)
        for series in self._series:
            if series.distance:
                distances[series.basis].add(series.distance)
        bases_of_step: dict[tuple[int, int], list[str]] = defaultdict(list)
        for basis in sorted(distances):
            for step in pairwise(sorted(distances[basis])):
                bases_of_step[step].append(basis)

        for (small, large), bases in sorted(bases_of_step.items()):
            choices = {basis: [basis] for basis in bases}
            if len(bases) > 1:
                choices[ALL] = bases
            for name, chosen in choices.items():
                for k, entrant in enumerate(self._entrants):
                    top = self._mean_per_round(k, small, chosen)
                    bottom = self._mean_per_round(k, large, chosen)
                    if top and bottom:
                        row = {"basis": name, "distance": small, "next_distance": large, "decoder": entrant.label}
                        factor = UNDEFINED
                        if top.value > 0 and bottom.value > 0:
                            factor = suppression_factor(
                                self._rates.interval(top), self._rates.interval(bottom), large - small
                            )
                        yield row | with_interval("lambda", factor)

    def _with_probabilities(self) -> Iterator[tuple[Row, list[Floats], list[Any]]]:
        """(The start of a row, each experiment's probabilities, whether each of its shots was wrong)."""
        for name, members in self._groups.items():
            for k, entrant in enumerate(self._entrants):
                if self._p_wrong(members, k):
                    wrong = [self._wrong[number][k] for number in members]
                    yield {"series": name, "decoder": entrant.label}, self._p_wrong(members, k), wrong

    def reliability(self) -> Iterator[Row]:
        for start, p_wrong, wrong in self._with_probabilities():
            for stated, errors, shots in reliability(np.concatenate(p_wrong), np.concatenate(wrong)):
                yield start | stated | _error_rate(errors, shots)

    def discards(self) -> Iterator[Row]:
        for start, p_wrong, wrong in self._with_probabilities():
            kept = after_discarding(p_wrong, wrong)
            for share, errors, shots in zip(DISCARDED_SHARES, *kept):
                yield start | {"discarded": float(share)} | _error_rate(int(errors), int(shots))


def where(rows: list[Row], **values: object) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if all(row[key] == value for key, value in values.items())]
