"""The paper's checkable claims, each with our value and a computed verdict."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from analysis.device_figures import decay_fit
from analysis.tables import Data, Row, averaged, column, error_change, is_measured, score, where
from demfit import Interval


class Stated(NamedTuple):
    """What the paper says, and the range of values that this allows."""

    words: str
    low: float
    high: float


POSITIVE = Stated("> 0", 0.0, math.inf)


@dataclass(frozen=True)
class Claim:
    """The claim agrees if the paper's range meets our 95% interval.

    A one-sided claim agrees only if our whole interval is on its side. `unless_measured` is the
    verdict that stands in when our value is not independent evidence.
    """

    text: str
    label: str
    paper: Stated
    ours: Interval
    unless_measured: str | None = None

    @property
    def verdict(self) -> str:
        if self.unless_measured:
            return self.unless_measured
        if math.isinf(self.paper.high):
            agrees = self.ours.low > self.paper.low
        else:
            agrees = self.ours.low <= self.paper.high and self.ours.high >= self.paper.low
        return "agrees" if agrees else "differs"

    def row(self) -> Row:
        numbers = {"ours": self.ours.value, "low": self.ours.low, "high": self.ours.high}
        return {"claim": self.text, "label": self.label, "paper": self.paper.words, **numbers, "verdict": self.verdict}


def _printed(text: str, margin: float | None = None) -> Stated:
    """A number as the paper prints it: good to its last digit, or to `margin`. A whole number is exact."""
    value = float(text)
    if margin:
        return Stated(f"{text} ± {margin:g}", value - margin, value + margin)
    digits = len(text.partition(".")[2])
    if not digits:
        return Stated(text, value, value)
    half = 0.5 * 10.0**-digits + 1e-12  # A value just halfway may have been rounded either way.
    return Stated(text, value - half, value + half)


def _exactly(value: float) -> Interval:
    return Interval(value, value, value)


def _mean(values: NDArray[np.float64]) -> Interval:
    """The mean of independent values, with Student's interval."""
    half = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5
    return Interval(values.mean(), values.mean() - half, values.mean() + half)


def _ratio(top: float, top_error: float, bottom: float, bottom_error: float) -> Interval:
    """The ratio of two independent values, with their standard errors propagated to first order."""
    return Interval.around(top / bottom, np.hypot(top_error, top / bottom * bottom_error) / abs(bottom))


def _difference(first: Interval, second: Interval) -> Interval:
    """The difference of two independent values, whose half-widths add in quadrature."""
    value = first.value - second.value
    half = np.hypot(first.high - first.low, second.high - second.low) / 2
    return Interval(value, value - half, value + half)


def _standing(rows: list[Row], simulated: str = "needs the measured data") -> str | None:
    """The verdict that stands in if the rows are not from measured shots."""
    return None if is_measured(rows) else simulated


def _best_gamma(rows: list[Row]) -> Interval:
    """The gamma with the fewest errors over all rows, and those whose gain lies within its interval."""
    gammas = np.unique(column(rows, "gamma")).tolist()
    gains = {gamma: reduce(add, map(score, where(rows, gamma=gamma))).fidelity_gain for gamma in gammas}
    best = max(gammas, key=lambda gamma: gains[gamma].value)
    close = [gamma for gamma in gammas if gains[gamma].value >= gains[best].low]
    return Interval(best, min(close), max(close))


def _structure(data: Data) -> Iterator[Claim]:
    [ours], [variant] = (where(data["counts"], circuit=name) for name in ("surface17", "surface17_116"))
    for key, text, label, value in (
        ("detectors", "Syndrome elements in 16 cycles", "sec:error-extraction", "124"),
        ("two_qubit_faults", "Two-qubit faults in a cycle", "sec:diagnostics", "360"),
        ("pauli_signatures", "Pauli signatures in a cycle, device's gate order", "sec:error-extraction", "116"),
        ("c_signatures", "Signatures of the C class", "sec:error-extraction", "4360"),
        ("classes", "Classes of signatures", "fig:3", "12"),
        ("heaviest_y", "Most syndrome elements that a Y error flips", "sec:appendix-decoding", "4"),
    ):
        yield Claim(text, label, _printed(value), _exactly(ours[key]))
    text = "Pauli signatures in a cycle, gate order chosen to match"
    yield Claim(text, "sec:error-extraction", _printed("116"), _exactly(variant["pauli_signatures"]), "input")


def _formula(data: Data) -> Iterator[Claim]:
    for row, value in zip(data["three_node_moments"], ["0.875", "0.931", "0.980", "0.940", "0.950", "0.893", "0.921"]):
        text = f"Three-node correlation {row['nodes']}"
        yield Claim(text, "tab:correlation-expectations", _printed(value), _exactly(row["correlation"]))
    for row, value in zip(data["three_node_pairwise"], ["0.020", "-0.010", "-0.010", "0.034", "0.010", "0.010"]):
        yield Claim(f"Pairwise estimate {row['nodes']}", "tab:inferred-probs", _printed(value), _exactly(row["p"]))
    true, found, stderr = (column(data["channels"], key) for key in ("p_true", "p", "stderr"))
    slope = Interval.around(true @ found / (true @ true), np.linalg.norm(true * stderr) / (true @ true))
    yield Claim("Recovered over true, 83 random channels", "fig:method-numerical-verif", _printed("1"), slope)
    small = where(data["drift"], p=0.001)
    label = "sec:sup-time-drift-example"
    power = np.polyfit(np.log(column(small, "epsilon")), np.log(column(small, "exact")), 1)[0]
    yield Claim(
        "False pair probability over p squared, at p = 0.001",
        label,
        _printed("1.0"),
        _exactly(small[-1]["exact"] / 1e-6),
    )
    yield Claim("Power of epsilon in the false pair probability", label, _printed("2.0"), _exactly(power))


def _correlations(data: Data) -> Iterator[Claim]:
    rates = averaged([row for row in data["device_detection"] if 2 <= row["cycle"] < 15.5], "stabilizer")
    needs = _standing(rates)
    for weight, numbers, paper in ((4, "23", _printed("0.165", 0.017)), (2, "14", _printed("0.118", 0.006))):
        own = column([row for row in rates if row["stabilizer"][1] in numbers], "rate")
        yield Claim(f"Mean syndrome element, weight {weight}", "sec:error-extraction", paper, _mean(own), needs)
    if needs:
        kept = _mean(column(data["kept"], "fraction"))
        yield Claim("Share of runs kept after 16 cycles", "sec:error-extraction", _printed("0.108"), kept, needs)
    fed = _standing(rates, "input")
    yield Claim("Decay of covariance per cycle", "fig:5", _printed("0.89"), decay_fit(data).per_cycle, fed)
    for row in averaged(data["device_xy"], "qubit", "place"):
        if row["qubit"] == "D2" and "with X" in row["place"]:
            ratio = _ratio(row["p_x"], row["stderr_x"], row["p_y"], row["stderr_y"])
            yield Claim("X over Y on D2 in the X parity map", "fig:4", _printed("2"), ratio, fed)
    places = averaged(data["uniform_xy"], "qubit", "place")
    yield Claim(
        "X over Y in the uniform model", "fig:4", _printed("1.0"), _mean(column(places, "p_x") / column(places, "p_y"))
    )
    rows = averaged(data["uniform_nu"], "signature")
    pearson = stats.pearsonr(column(rows, "nu"), column(rows, "p"))
    correlation = Interval(pearson.statistic, *pearson.confidence_interval())
    strong = Stated("strong: > 0.7", 0.7, math.inf)
    yield Claim("Correlation of p with nu in the uniform model", "fig:4", strong, correlation)
    device, uniform = (averaged(where(data[f"{m}_classes"], **{"class": "MXY"}))[0] for m in ("device", "uniform"))
    excess = Interval.around(uniform["p"] - device["p"], np.hypot(uniform["stderr"], device["stderr"]))
    yield Claim("MXY total: uniform model minus device", "fig:3", POSITIVE, excess, needs)


def _misclassification(data: Data) -> Iterator[Claim]:
    rows = averaged(data["t_prime_by_qubit"], "qubit")
    ratio = _mean(column(rows, "p") / column(rows, "p_mc"))
    yield Claim("T' with the C class over the misclassification error", "fig:5", _printed("1"), ratio, _standing(rows))
    rows = averaged(where(data["t_prime"], reject="both"), "cycle")
    shift = _mean(column(rows, "without_c") - column(rows, "with_c"))
    yield Claim("T' without the C class minus with it", "fig:5", POSITIVE, shift, _standing(rows))


def _gamma_device(data: Data) -> Iterator[Claim]:
    rows = data["device_correlated"]
    yield Claim("Best gamma on the device", "fig:both_matrix", _printed("0.09"), _best_gamma(rows), _standing(rows))
    gain = score(where(data["device_paper"], gamma=0.09, rounds=16)[0]).fidelity_gain
    yield Claim(
        "Fidelity gain at gamma 0.09, 16 cycles", "fig:fidelity", Stated("not significant", 0, 0), gain, _standing(rows)
    )


def _gamma_depolarizing(data: Data) -> Iterator[Claim]:
    yield Claim(
        "Gamma beyond which decoding worsens, p = 0.001",
        "fig:both_matrix",
        _printed("0.8"),
        _best_gamma(data["depolarizing"]),
    )
    gain = score(where(data["depolarizing"], gamma=0.8, rounds=16)[0]).relative_improvement
    yield Claim("Improvement at gamma 0.8, p = 0.001, 16 cycles", "fig:both_matrix", POSITIVE, gain)


def _gamma_heterogeneous(data: Data) -> Iterator[Claim]:
    even, uneven = (_best_gamma(where(data["heterogeneous"], delta=delta)) for delta in (0.0, 1.0))
    shift = Interval(even.value - uneven.value, even.low - uneven.high, even.high - uneven.low)
    yield Claim("Best gamma at Delta 0 minus at Delta 1", "fig:hetero_matrix", POSITIVE, shift)


def _large_gamma(data: Data) -> Iterator[Claim]:
    label = "subsec:correlated-decoding-fluxtuations"
    for noise in ("uniform", "depolarizing"):
        exact, sampled = (
            error_change(where(data["large_gamma"], noise=noise, calibration=c, gamma=1.0)[0])
            for c in ("exact", "54000")
        )
        yield Claim(
            f"Extra errors at gamma 1 over 0.8 with exact probabilities, {noise}", label, Stated("none", -1, 0), exact
        )
        yield Claim(
            f"Further extra errors from calibrating on 54,000 shots, {noise}",
            label,
            POSITIVE,
            _difference(sampled, exact),
        )


def _distance(data: Data) -> Iterator[Claim]:
    for noise in ("uniform", "depolarizing"):
        three, seven = (error_change(where(data["distance"], noise=noise, distance=d, gamma=0.8)[0]) for d in (3, 7))
        text = f"Share of errors removed at distance 7 minus at 3, {noise}"
        yield Claim(text, "sec:appendix-decoding", POSITIVE, _difference(three, seven))


def _accuracy(data: Data) -> Iterator[Claim]:
    pauli, with_c = (
        where(data["accuracy"], method="formula", pool="cycles", signatures=s) for s in ("template", "correlated")
    )
    rise = _mean(column(with_c, "rms_error") / column(pauli, "rms_error") - 1)
    yield Claim("Rise in RMS error from adding the C class", "sec:conclusion", POSITIVE, rise)


BY_EXPERIMENT: dict[str, Callable[[Data], Iterator[Claim]]] = {
    "structure": _structure,
    "formula": _formula,
    "correlations": _correlations,
    "misclassification": _misclassification,
    "gamma_device": _gamma_device,
    "gamma_depolarizing": _gamma_depolarizing,
    "gamma_heterogeneous": _gamma_heterogeneous,
    "large_gamma": _large_gamma,
    "distance": _distance,
    "accuracy": _accuracy,
}
