"""The paper's checkable claims, each with our value and a computed verdict."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from analysis.device_figures import decay_fit
from analysis.tables import (
    Data,
    Row,
    averaged,
    column,
    device_label,
    device_scores,
    error_change,
    is_measured,
    paper_gamma,
    pooled_gamma,
    score,
    where,
)
from demfit import Interval, Simulation


class Stated(NamedTuple):
    """What the paper says, and the range of our quantity that this allows."""

    words: str
    low: float
    high: float


def above(words: str, limit: float = 0.0) -> Stated:
    return Stated(words, limit, math.inf)


def below(words: str, limit: float = 0.0) -> Stated:
    return Stated(words, -math.inf, limit)


@dataclass(frozen=True)
class Claim:
    """The claim agrees if the paper's range meets our 95% interval, and else differs.

    A one-sided claim agrees only if our whole interval is on its side, and is inconclusive if the interval spans
    the limit. `unless_measured` is the verdict that stands in when our value is not independent evidence. `shots`
    says what our value is of, and `is_input` whether we fed it in.
    """

    text: str
    label: str
    paper: Stated
    ours: Interval
    unless_measured: str | None = None
    shots: str = "simulated"
    is_input: str = "no"

    @property
    def verdict(self) -> str:
        if self.unless_measured:
            return self.unless_measured
        if self.ours.low > self.paper.high or self.ours.high < self.paper.low:
            return "differs"
        is_one_sided = math.isinf(self.paper.high - self.paper.low)
        is_inside = self.paper.low < self.ours.low and self.ours.high < self.paper.high
        return "inconclusive" if is_one_sided and not is_inside else "agrees"

    def row(self) -> Row:
        numbers = {"ours": self.ours.value, "low": self.ours.low, "high": self.ours.high}
        row = {"claim": self.text, "label": self.label, "paper": self.paper.words, **numbers, "verdict": self.verdict}
        return row | {"input": self.is_input, "shots": self.shots}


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


_TUNED = {
    "paper_device": ("detection", "kept", "decay", "xy", "t_prime"),
    "simulated_device": ("decay", "xy"),
    "leakage": ("decay",),
    "excess_x": ("xy",),
    **dict.fromkeys(("uniform", "depolarizing", "device", "relaxing_device", "relaxation", "misclassification"), ()),
}
"""The figures of the paper that each preset was tuned to."""


def _of_device(data: Data, rows: list[Row], tuned: str = "") -> tuple[str | None, str, str]:
    """A claim's last three fields. Only the user knows what their own noise was tuned to."""
    if is_measured(rows):
        return None, device_label(rows), "no"
    parts = data.get("settings", [{"noise": "simulated_device"}])[0]["noise"].split("+")
    if any(tuned in _TUNED.get(part, ()) for part in parts):
        return "input", device_label(rows), "yes"
    return "needs the measured data", device_label(rows), "no" if set(parts) <= set(_TUNED) else "unknown"


def _inputs() -> Iterator[Claim]:
    """What the paper states of its device and its simulations, as our presets have it."""

    def of(noise: str) -> dict[str, Any]:
        return dict(Simulation(rounds=2, noise=noise).settings["noise_parameters"])

    uniform, device, drawn = of("uniform"), of("device"), of("heterogeneous")
    mean = {key: float(np.mean(list(table.values()))) for key, table in device.items() if isinstance(table, dict)}
    model, chip, decoding = "sec:sup-pauli-simulation-model", "tab:qubit-parameters", "sec:appendix-decoding"
    for text, label, paper, ours in (
        ("Uniform model: one-qubit gate error", model, "0.0009", uniform["p1"]),
        ("Uniform model: two-qubit gate error", model, "0.015", uniform["p2"]),
        ("Uniform model: readout error", model, "0.0116", uniform["readout_flip"]),
        ("Uniform model: coherence time, microseconds", model, "35", uniform["coherence_us"]),
        ("Device: mean T1, microseconds", chip, "32.3", mean["t1_us"]),
        ("Device: mean echo time, microseconds", chip, "42.3", mean["t2_us"]),
        ("Device: mean one-qubit gate error, %", chip, "0.09", 100 * mean["p1_by_qubit"]),
        ("Device: mean readout error, %", chip, "1.0", 100 * mean["readout_flip_by_qubit"]),
        ("Device: mean CZ error, %", "sec:sup-s17-device", "1.5", 100 * mean["p2_by_gate"]),
        ("Depolarizing model: error rate", decoding, "0.001", of("depolarizing")["p"]),
        ("Heterogeneous model: spread of one-qubit gates", decoding, "0.0004", drawn["p1_width"]),
        ("Heterogeneous model: spread of two-qubit gates", decoding, "0.01", drawn["p2_width"]),
    ):
        yield Claim(text, label, _printed(paper), _exactly(ours), "input", "none", "yes")


def _structure(data: Data) -> Iterator[Claim]:
    [ours], [variant] = (where(data["counts"], circuit=name) for name in ("surface17", "surface17_116"))
    for key, text, label, value in (
        ("detectors", "Syndrome elements in 16 cycles", "sec:error-extraction", "124"),
        ("two_qubit_faults", "Two-qubit faults in a cycle", "sec:diagnostics", "360"),
        ("pauli_signatures", "Pauli signatures in a cycle, device's gate order", "sec:error-extraction", "116"),
        ("c_signatures", "Signatures of the C class", "sec:error-extraction", "4360"),
        ("classes", "Classes of signatures", "fig:3 b", "12"),
        ("heaviest_y", "Most syndrome elements that a Y error flips", "sec:appendix-decoding", "4"),
    ):
        yield Claim(text, label, _printed(value), _exactly(ours[key]), shots="none")
    for key, text, label, value in (
        ("pauli_signatures", "Pauli signatures in a cycle", "sec:error-extraction", "116"),
        ("heaviest_y", "Most syndrome elements that a Y error flips", "sec:appendix-decoding", "4"),
    ):
        yield Claim(
            f"{text}, gate order chosen to match",
            label,
            _printed(value),
            _exactly(variant[key]),
            "input",
            "none",
            "yes",
        )
    yield from _inputs()


def _whole_table(text: str, label: str, printed: str, ours: NDArray[np.float64]) -> Claim:
    """Counts the cells in which our value rounds to the paper's."""
    cells = [_printed(number) for number in printed.split()]
    matching = sum(cell.low <= value <= cell.high for cell, value in zip(cells, ours, strict=True))
    paper = Stated(f"{len(cells)} values", len(cells), len(cells))
    return Claim(f"{text}: values that match to the last digit", label, paper, _exactly(matching), shots="none")


def _formula(data: Data) -> Iterator[Claim]:
    printed = "0.875 0.931 0.980 0.940 0.950 0.893 0.921"
    ours = column(data["three_node_moments"], "correlation")
    yield _whole_table("Three-node correlations", "tab:correlation-expectations", printed, ours)
    printed = "0.020 -0.010 -0.010 0.034 0.010 0.010"
    yield _whole_table("Pairwise estimates", "tab:inferred-probs", printed, column(data["three_node_pairwise"], "p"))

    true, found, stderr = (column(data["channels"], key) for key in ("p_true", "p", "stderr"))
    slope = Interval.around(true @ found / (true @ true), np.linalg.norm(true * stderr) / (true @ true))
    yield Claim("Recovered over true, 83 random channels", "fig:method-numerical-verif", Stated("equal", 1, 1), slope)

    # The paper gives the limit of small p. At p = 0.001, the next order is under 1%.
    small = where(data["drift"], p=0.001)
    label = "sec:sup-time-drift-example"
    text = "False pair probability over p squared, at p = 0.001"
    yield Claim(text, label, Stated("1 for small p", 0.99, 1.01), _exactly(small[-1]["exact"] / 1e-6), shots="none")
    power = np.polyfit(np.log(column(small, "epsilon")), np.log(column(small, "exact")), 1)[0]
    yield Claim(
        "Power of epsilon in the false pair probability", label, Stated("2", 1.99, 2.01), _exactly(power), shots="none"
    )


def _correlations(data: Data) -> Iterator[Claim]:
    rates = averaged([row for row in data["device_detection"] if 2 <= row["cycle"] < 15.5], "stabilizer")
    for weight, numbers, paper in ((4, "23", _printed("0.165", 0.017)), (2, "14", _printed("0.118", 0.006))):
        own = [row for row in rates if row.get("weight", weight * (row["stabilizer"][1] in numbers)) == weight]
        if len(own) > 1:
            text, ours = f"Mean syndrome element, weight {weight}", _mean(column(own, "rate"))
            yield Claim(text, "sec:error-extraction", paper, ours, *_of_device(data, rates, "detection"))
    if not is_measured(rates):
        text, kept = "Share of runs kept after 16 cycles", _mean(column(data["kept"], "fraction"))
        yield Claim(text, "sec:error-extraction", _printed("0.108"), kept, *_of_device(data, rates, "kept"))
    decay = decay_fit(data).per_cycle
    yield Claim("Decay of covariance per cycle", "fig:5 a", _printed("0.89"), decay, *_of_device(data, rates, "decay"))
    for row in averaged(data["device_xy"], "qubit", "place"):
        if row["qubit"] == "D2" and "with X" in row["place"]:
            ratio = _ratio(row["p_x"], row["stderr_x"], row["p_y"], row["stderr_y"])
            yield Claim(
                "X over Y on D2 in the X parity map",
                "fig:4 b",
                Stated("about 2", 2, 2),
                ratio,
                *_of_device(data, rates, "xy"),
            )
    places = averaged(data["uniform_xy"], "qubit", "place")
    ratio = _mean(column(places, "p_x") / column(places, "p_y"))
    yield Claim("X over Y in the uniform model", "fig:4 b", Stated("about equal", 1, 1), ratio)
    rows = averaged(data["uniform_nu"], "signature")
    pearson = stats.pearsonr(column(rows, "nu"), column(rows, "p"))
    correlation = Interval(pearson.statistic, *pearson.confidence_interval())
    text = "Correlation of p with nu in the uniform model (we ask for 0.7)"
    yield Claim(text, "fig:4 a", above("strong", 0.7), correlation)
    device, uniform = (averaged(where(data[f"{m}_classes"], **{"class": "MXY"}))[0] for m in ("device", "uniform"))
    excess = Interval.around(uniform["p"] - device["p"], np.hypot(uniform["stderr"], device["stderr"]))
    text = "MXY total: simulated uniform model minus device"
    yield Claim(text, "fig:3 b", above("less on the device"), excess, *_of_device(data, rates))


def _fall_of_t_prime(rows: list[Row], key: str) -> Interval:
    """The mean of the first third of the cycles over that of the last third."""
    rows = sorted(averaged(rows, "cycle"), key=lambda row: row["cycle"])
    third = len(rows) // 3
    [early], [late] = averaged(rows[:third]), averaged(rows[-third:])
    return _ratio(early[key], early[f"stderr_{key}"], late[key], late[f"stderr_{key}"])


def _misclassification(data: Data) -> Iterator[Claim]:
    rejected, kept = (where(data["t_prime"], reject=rule) for rule in ("both", "auxiliary"))
    for text, rows, key, paper in (
        ("without C, data leaks rejected", rejected, "without_c", above("higher early", 1)),
        ("without C, not rejected", kept, "without_c", Stated("no dependence", 1, 1)),
        ("with C, data leaks rejected (we allow 20%)", rejected, "with_c", Stated("weak dependence", 0.8, 1.2)),
    ):
        yield Claim(
            f"T', early over late cycles: {text}",
            "fig:5 b",
            paper,
            _fall_of_t_prime(rows, key),
            *_of_device(data, rows, "t_prime"),
        )
    rows = averaged(data["t_prime_by_qubit"], "qubit")
    if np.all(column(rows, "p_mc") > 0):
        ratio = _mean(column(rows, "p") / column(rows, "p_mc"))
        text = "T' with the C class over the misclassification error"
        yield Claim(text, "fig:5 c", Stated("consistent", 1, 1), ratio, *_of_device(data, rows, "t_prime"))


def _gamma_device(data: Data) -> Iterator[Claim]:
    rows, label = device_scores(data), "fig:both_matrix a"
    origin = _of_device(data, rows)
    text = "Gamma on the device: the largest that improves at every number of cycles"
    yield Claim(text, label, _printed("0.09"), paper_gamma(rows), *origin)
    text = "Pooled optimum on the device: the gamma with the fewest errors over all cycles"
    yield Claim(text, label, Stated("not stated", 0, 1), pooled_gamma(rows), "ours alone", *origin[1:])
    longest = max(where(data["device_paper"], gamma=0.09), key=lambda row: row["rounds"])
    text, gain = f"Fidelity gain at gamma 0.09, {longest['rounds']} cycles", score(longest).fidelity_gain
    yield Claim(text, "fig:fidelity", Stated("not significant", 0, 0), gain, *_of_device(data, [longest]))
    plain = where(rows, gamma=0)
    if not is_measured(rows):
        times = 1e6 * column(plain, "rounds").sum() / (column(plain, "rounds") @ column(plain, "shots"))
        text = "Syndrome readouts of a million shots for each number of cycles, over the device's"
        yield Claim(text, "sec:appendix-decoding", Stated("about 12", 11, 13), _exactly(times), shots="none")


def _gamma_depolarizing(data: Data) -> Iterator[Claim]:
    rows, label = data["depolarizing"], "fig:both_matrix b"
    text = "Gamma at p = 0.001: the largest that improves at every number of cycles"
    yield Claim(text, label, _printed("0.8"), paper_gamma(rows))
    text = "Pooled optimum at p = 0.001: the gamma with the fewest errors over all cycles"
    yield Claim(text, label, Stated("not stated", 0, 1), pooled_gamma(rows), "ours alone")
    for gamma, paper in ((0.8, above("a gain")), (1.0, below("breaks down above 0.8"))):
        gain = score(where(rows, gamma=gamma, rounds=16)[0]).relative_improvement
        yield Claim(
            f"Gain in fidelity over plain matching at gamma {gamma:g}, p = 0.001, 16 cycles", label, paper, gain
        )


def _gamma_heterogeneous(data: Data) -> Iterator[Claim]:
    even, uneven = (pooled_gamma(where(data["heterogeneous"], delta=delta)) for delta in (0.0, 1.0))
    shift = Interval(even.value - uneven.value, even.low - uneven.high, even.high - uneven.low)
    yield Claim(
        "Gamma with the fewest errors, at Delta 0 minus at Delta 1",
        "fig:hetero_matrix",
        above("larger at small Delta"),
        shift,
    )


def _distance(data: Data) -> Iterator[Claim]:
    for noise in ("uniform", "depolarizing"):
        three, seven = (error_change(where(data["distance"], noise=noise, distance=d, gamma=0.8)[0]) for d in (3, 7))
        text = f"Share of errors removed at distance 7 minus at 3, {noise}"
        yield Claim(text, "sec:appendix-decoding", above("expected to grow"), _difference(three, seven))


def _accuracy(data: Data) -> Iterator[Claim]:
    pauli, with_c = (
        where(data["accuracy"], method="formula", pool="cycles", signatures=s) for s in ("template", "correlated")
    )
    rise = _mean(column(with_c, "rms_error") / column(pauli, "rms_error") - 1)
    yield Claim("Rise in RMS error from adding the C class", "sec:conclusion", above("it rises"), rise)


BY_EXPERIMENT: dict[str, Callable[[Data], Iterator[Claim]]] = {
    "structure": _structure,
    "formula": _formula,
    "correlations": _correlations,
    "misclassification": _misclassification,
    "gamma_device": _gamma_device,
    "gamma_depolarizing": _gamma_depolarizing,
    "gamma_heterogeneous": _gamma_heterogeneous,
    "distance": _distance,
    "accuracy": _accuracy,
}
