"""The figures that Remm et al. and Krinner et al. measure on their device, for any noise model.

    python -m experiments.paper_device [NOISE] [--shots N]

The preset `paper_device` is tuned to them.
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

import demfit
from demfit import Interval
from experiments.study import DEFAULT_CIRCUIT

ROUNDS = 16
_ROUNDS_OF_DECAY = (2, 4, 8, 16)


class Figure(NamedTuple):
    """A measured quantity: as the papers state it, and as the simulation gives it."""

    name: str
    paper: str
    ours: Interval


class _Run:
    """The shots of one basis under one rule of rejection, with the paper's analysis of them."""

    def __init__(self, noise: str, basis: str, reject: str, shots: int) -> None:
        self.device = demfit.Simulation(
            DEFAULT_CIRCUIT, rounds=ROUNDS, basis=basis, noise=noise, overrides={"reject": reject}
        )
        self.sample = self.device.sample(shots, seed=[ord(basis), len(reject)])
        ideal = self.device.circuit.without_noise()
        fit = demfit.fit(ideal, self.sample.detectors, method="formula", signatures="correlated")
        tables = demfit.diagnose(fit, self.sample.detectors).tables
        self.tables = {
            name: {key: np.asarray(column) for key, column in table.items()} for name, table in tables.items()
        }


def _mean(runs: list[_Run], table: str, key: str) -> np.ndarray:
    """A column's mean over the bases. A standard error combines as one."""
    columns = np.array([run.tables[table][key] for run in runs])
    return np.asarray(np.linalg.norm(columns, axis=0) / len(runs) if "stderr" in key else columns.mean(axis=0))


def _exactly(value: float) -> Interval:
    return Interval(value, value, value)


def _ratio(top: tuple[float, float], bottom: tuple[float, float]) -> Interval:
    """Of two independent (value, standard error)."""
    ratio = top[0] / bottom[0]
    return Interval.around(ratio, np.hypot(top[1], ratio * bottom[1]) / abs(bottom[0]))


def _detection(runs: list[_Run]) -> Iterator[Figure]:
    for weight, numbers, paper in ((4, "23", "0.165"), (2, "14", "0.118")):
        rates = []
        for table in (run.tables["detection"] for run in runs):
            has_weight = np.isin([name[1] for name in table["stabilizer"]], list(numbers))
            rates += table["rate"][has_weight & (table["cycle"] >= 2) & (table["cycle"] < ROUNDS - 0.5)].tolist()
        yield Figure(f"Mean detection, weight {weight}", paper, _exactly(float(np.mean(rates))))


def _decay(runs: list[_Run]) -> Figure:
    lag, covariance, stderr = (_mean(runs, "decay", key)[2:] for key in ("separation", "covariance", "stderr"))
    best, errors = curve_fit(lambda n, a, r: a * r**n, lag, covariance, (0.002, 0.8), stderr, absolute_sigma=True)
    return Figure("Decay of covariance per cycle", "0.89", Interval.around(best[1], errors[1, 1] ** 0.5))


def _t_prime(runs: list[_Run], key: str, cycles: slice) -> tuple[float, float]:
    """(The mean of T' over some cycles, its standard error)."""
    values, stderr = (_mean(runs, "t_prime", name)[cycles] for name in (key, f"stderr_{key}"))
    return float(values.mean()), float(np.linalg.norm(stderr) / len(stderr))


def _t_prime_curves(rejected: list[_Run], kept: list[_Run]) -> Iterator[Figure]:
    early, late, every = slice(4), slice(-4, None), slice(None)
    for text, runs, key, paper in (
        ("without C, data leaks rejected", rejected, "without_c", "above 1"),
        ("without C, not rejected", kept, "without_c", "1"),
        ("with C, data leaks rejected", rejected, "with_c", "near 1"),
    ):
        ratio = _ratio(_t_prime(runs, key, early), _t_prime(runs, key, late))
        yield Figure(f"T', early over late cycles: {text}", paper, ratio)
    ratio = _ratio(_t_prime(rejected, "without_c", early), _t_prime(kept, "without_c", early))
    yield Figure("Early T' without C, rejected over not rejected", "comparable", ratio)
    ratio = _ratio(_t_prime(kept, "with_c", every), _t_prime(rejected, "with_c", every))
    yield Figure("T' with C, not rejected over rejected", "near 1", ratio)
    parameters = rejected[0].device.settings["noise_parameters"]
    misread = parameters.get("scale", 1) * float(np.mean(list(parameters["misclassification_by_qubit"].values())))
    ratio = _ratio(_t_prime(rejected, "with_c", every), (misread, 0.0))
    yield Figure("T' with C over the misclassification error", "1", ratio)


def _excess_x(runs: list[_Run]) -> Figure:
    rows = []
    for table in (run.tables["xy"] for run in runs):
        [row] = [k for k, place in enumerate(table["place"]) if table["qubit"][k] == "D2" and "with X" in place]
        rows.append([table[key][row] for key in ("p_x", "stderr_x", "p_y", "stderr_y")])
    x, x_error, y, y_error = np.array(rows).T
    ratio = _ratio((x.sum(), float(np.linalg.norm(x_error))), (y.sum(), float(np.linalg.norm(y_error))))
    return Figure("X over Y on D2 in the X parity map", "about 2", ratio)


def _correlated_flips(run: _Run, shots: int) -> Figure:
    uniform = demfit.Simulation(DEFAULT_CIRCUIT, rounds=ROUNDS)
    events = uniform.sample(shots).detectors
    theirs = demfit.diagnose(demfit.fit(uniform.circuit, events, method="formula"), events).tables["classes"]
    totals = []
    for table in (run.tables["classes"], theirs):
        row = list(table["class"]).index("MXY")
        totals.append((table["p"][row], table["stderr"][row]))
    return Figure("The MXY class over that of the uniform model", "below 1", _ratio(*totals))


def _memory(noise: str, shots: int) -> Iterator[Figure]:
    """Plain matching on the formula's weights, scored on fresh shots."""
    for basis, paper in (("Z", "0.032"), ("X", "0.029")):
        errors = []
        kept = []
        for rounds in _ROUNDS_OF_DECAY:
            device = demfit.Simulation(DEFAULT_CIRCUIT, rounds=rounds, basis=basis, noise=noise)
            fitted, scored = (device.sample(shots, seed=[rounds, part]) for part in (0, 1))
            model = demfit.fit(device.circuit.without_noise(), fitted.detectors, method="formula").to_dem()
            errors.append(int(np.sum(demfit.Decoder(model, "matching").decode(scored.detectors) != scored.observables)))
            kept.append(scored.kept_fraction)
        rate = demfit.error_per_cycle(_ROUNDS_OF_DECAY, errors, [shots] * len(errors))
        yield Figure(f"Logical error per cycle, {basis} basis", paper, rate)
    per_cycle = np.exp(np.polyfit(_ROUNDS_OF_DECAY, np.log(kept), 1)[0])
    yield Figure("Share of runs kept per cycle", "0.921", _exactly(float(per_cycle)))


def figures(noise: str, shots: int) -> Iterator[Figure]:
    """Each figure, from this many kept shots of each basis."""
    rejected, kept = ([_Run(noise, basis, rule, shots) for basis in "ZX"] for rule in ("both", "auxiliary"))
    yield from _detection(rejected)
    share = float(np.mean([run.sample.kept_fraction for run in rejected]))
    yield Figure(f"Share of runs kept after {ROUNDS} cycles", "0.108", _exactly(share))
    yield _decay(rejected)
    yield from _t_prime_curves(rejected, kept)
    yield _excess_x(rejected)
    yield _correlated_flips(rejected[0], shots)
    yield from _memory(noise, shots // 4)


def text_of(interval: Interval) -> str:
    return f"{interval.value:.3g}" if interval.low == interval.high else f"{interval:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper_device", description=__doc__)
    parser.add_argument("noise", nargs="?", default="paper_device", help="a preset or a noise file")
    parser.add_argument("--shots", type=int, default=400_000, help="kept shots of each basis")
    options = parser.parse_args()
    for figure in figures(options.noise, options.shots):
        print(f"{figure.name}: {text_of(figure.ours)}; the papers have {figure.paper}", flush=True)


if __name__ == "__main__":
    main()
