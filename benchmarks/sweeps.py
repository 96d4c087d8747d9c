"""What a sweep's answers are worth, and what they cost."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sinter

import demfit
from benchmarks.measure import DEMFIT, ONE_THREAD, Row, cost, seconds, timed
from benchmarks.stored import Cells
from demfit.circuits.template import blinded
from demfit.decoding.error_rates import Contest, best_gamma
from demfit.simulation.device import load_device
from demfit.support.machine import changed_environment
from demfit.sweeps import pairing
from demfit.sweeps.decoding_tables import decoding_tables
from demfit.sweeps.executors import SAMPLERS
from demfit.sweeps.points import interval_in
from demfit.sweeps.recovery_tables import recovery_tables
from demfit.sweeps.spec import Grid, Spec, load_spec
from demfit.sweeps.tasks import make_tasks

GAMMAS = [step / 10 for step in range(11)]
SWEEPS = 100
SMALL = 10_000
DEVICES = {
    "`depolarizing`, 16 cycles": "noise = 'depolarizing'\nrounds = 16",
    "`uniform`, 4 cycles": "noise = 'uniform'\nrounds = 4",
}


class _Worker:
    """Takes the shots of a spec's tasks in this process, as often as it is asked to."""

    def __init__(self, text: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "spec.toml")
            path.write_text(text)
            self.spec: Spec = load_spec(path)
            self._tasks = make_tasks(self.spec, path)
        self._samplers = [SAMPLERS[self.spec.kind]().compiled_sampler_for_task(task) for task in self._tasks]

    def take(self, shots: int) -> list[sinter.TaskStats]:
        """Fresh shots of each task. `seconds` is processor time."""
        rows = []
        for task, sampler in zip(self._tasks, self._samplers):
            start = time.process_time()
            done = sinter.AnonTaskStats()
            while done.shots < shots:
                done += sampler.sample(shots - done.shots)
            names = {"strong_id": task.strong_id(), "decoder": task.decoder, "json_metadata": task.json_metadata}
            counts = {"shots": done.shots, "errors": done.errors, "custom_counts": done.custom_counts}
            rows.append(sinter.TaskStats(**names, **counts, seconds=time.process_time() - start))
        return rows

    def best_gamma(self, stats: list[sinter.TaskStats]) -> dict[str, float]:
        return decoding_tables(stats, self.spec.grid)["best_gamma"].rows[0]


def _mean_width(answers: list[dict[str, float]]) -> float:
    return float(np.mean([answer["best_gamma_high"] - answer["best_gamma_low"] for answer in answers]))


def _unpaired_shots_for(width: float, rates: np.ndarray) -> int:
    """Unpaired counts are independent binomials, so they are drawn from the true rates."""
    random = np.random.default_rng(0)
    shots = SMALL
    while shots < 10**10:
        found = [best_gamma(GAMMAS, Contest(random.binomial(shots, rates), np.full(11, shots))) for _ in range(200)]
        if np.mean([interval.high - interval.low for interval in found]) <= width:
            break
        shots = int(shots * 1.1)
    return shots


def _best_gamma(name: str, device: str) -> Iterator[Row]:
    """The truth is from three million other shots. The large sweeps are sums of those."""
    paired, apart = (
        _Worker(f"max_shots = 1\npaired = {p}\n[grid]\n{device}\ngamma = {GAMMAS}") for p in ("true", "false")
    )
    large = [paired.take(10 * SMALL)[0] for _ in range(30)]
    total = sum(large[1:], large[0])
    true = paired.best_gamma([total])
    small = [paired.best_gamma(paired.take(SMALL)) for _ in range(SWEEPS)]
    for key, title in (("best_gamma", "the best gamma"), ("gain", "its gain")):
        held = [interval_in(answer, key).low <= true[key] <= interval_in(answer, key).high for answer in small]
        detail = f"{SWEEPS} sweeps of {SMALL:,} shots; truth {interval_in(true, key):.3g}"
        yield Row(f"{name}: coverage of {title}", float(np.mean(held)), ">= 0.9", detail)

    rates = np.array([row.errors / row.shots for row in pairing.by_decoder(total)])
    unpaired_seconds = sum(row.seconds for row in apart.take(10 * SMALL)) / (10 * SMALL)
    for shots, answers in ((SMALL, small), (10 * SMALL, [paired.best_gamma([stats]) for stats in large])):
        width = _mean_width(answers)
        needed = _unpaired_shots_for(width, rates)
        ratio = shots * total.seconds / total.shots / (needed * unpaired_seconds)
        detail = f"{shots:,} shots, against {needed:,} for each gamma"
        yield Row(f"{name}: processor time for a width of {width:.2f}, paired over unpaired", ratio, "<= 0.1", detail)


def _recovery_intervals() -> Row:
    grid = "rounds = 4\nnoise = 'leakage'\ncalibration_shots = 10000\nmethod = 'formula'\npool = 'none'"
    worker = _Worker(f"measure = 'recovery'\nrepeats = 1\n[grid]\n{grid}")
    sweeps = [worker.take(5)[0] for _ in range(2 * SWEEPS)]
    true, *rows = (
        recovery_tables([stats], Grid())["recovery"].rows[0] for stats in (sum(sweeps[1:], sweeps[0]), *sweeps)
    )
    held = {
        key: np.mean([row[f"{key}_low"] <= true[key] <= row[f"{key}_high"] for row in rows])
        for key in ("rms_error", "relative_bias", "pull_spread", "coverage")
    }
    detail = f"{len(rows)} sweeps of 5 repeats: " + ", ".join(f"{key} {share:.2f}" for key, share in held.items())
    return Row("Recovery: least coverage of its intervals", float(min(held.values())), ">= 0.9", detail)


def _recovery(folder: Path) -> Iterator[Row]:
    sizes = (10_000, 100_000, 1_000_000)
    repeats = 100
    spec = folder / "recovery.toml"
    grid = f"noise = 'heterogeneous'\nmethod = 'formula'\npool = 'none'\ncalibration_shots = {list(sizes)}"
    spec.write_text(f"measure = 'recovery'\nrepeats = {repeats}\n[grid]\n{grid}")

    device = load_device(noise="heterogeneous")
    template = blinded(device.template)

    def bare_loop() -> None:
        for shots in sizes:
            events = (batch.detectors for batch in device.batches(shots))
            demfit.fit(template, events, bit_packed=True, method="formula", pool="none")

    bare = repeats * seconds(bare_loop)  # This also compiles the kernels.
    one, two = (cost(*DEMFIT, "sweep", spec, "--workers", n, "--out", folder / f"by_{n}") for n in (1, 2))
    without_workers = cost(*DEMFIT, "sweep", spec, "--out", folder / "by_1")  # It is done, so it only merges.
    table = demfit.sweep(spec, folder / "by_1").tables["recovery"]
    factors = np.array(table["rms_error"]) * np.sqrt(table["calibration_shots"])
    detail = f"{', '.join(f'{factor:.3f}' for factor in factors)} at 10^4 to 10^6 shots"
    yield Row("Recovery: RMS error over 0.24 / sqrt(shots)", float(factors.mean() / 0.24), "± 0.1", detail)

    working = one.seconds - without_workers.seconds
    yield timed("Recovery: a bare loop of simulating and fitting, over a worker's time", bare, working, ">= 0.8")
    yield timed("Recovery: one worker over two", one.seconds, two.seconds, ">= 1.7")


def _checking(folder: Path) -> Iterator[Row]:
    costs = []
    for values in (5, 50):
        rates = np.linspace(0.001, 0.02, 50).tolist()
        spec = folder / f"large_{values}.toml"
        grid = "rounds = [4, 8, 12, 16]\nnoise = 'leakage'\ncalibration_shots = 1000"
        spec.write_text(f"max_shots = 1\n[grid]\n{grid}\n[grid.set]\np2 = {rates}\nreadout_flip = {rates[:values]}")
        costs.append(cost(*DEMFIT, "sweep", spec, "--dry-run"))
    few, many = costs
    yield Row("Checking 10,000 circuits, in minutes", many.seconds / 60, "<= 1", f"{many.seconds:.0f} s")
    detail = f"{many.megabytes:.0f} MB / {few.megabytes:.0f} MB"
    yield Row("Its memory, over that for 1,000", many.megabytes / few.megabytes, "<= 10", detail)


def answers() -> Iterator[Row]:
    with changed_environment(ONE_THREAD):
        for name, device in DEVICES.items():
            yield from _best_gamma(name, device)
        yield _recovery_intervals()


def speed() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, changed_environment(ONE_THREAD):
        yield from _recovery(Path(folder))
        yield from _checking(Path(folder))


def under_drift() -> Iterator[Cells]:
    """How many of 100 intervals hold the error rate of a long `sample` that covers whole periods."""
    for shape in ("step", "ramp", "sine", "telegraph"):
        key = "telegraph_shots" if shape == "telegraph" else "drift_period"
        cells = {"Time scale in shots": shape}
        for scale in (10, SMALL // 10, SMALL, 10 * SMALL):
            drift = {"drift": shape, "drift_amplitude": 0.8, key: scale}
            # A telegraph spends half of its time at each level, however fast it is. A fast one shows that sooner.
            simulation = demfit.Simulation(rounds=3, overrides=drift | ({key: 2} if shape == "telegraph" else {}))
            sample = simulation.sample(200 * SMALL)
            flips = demfit.Decoder(simulation.circuit, "matching").decode(sample.detectors)
            true = np.mean(flips != sample.observables)
            settings = "\n".join(f"set.{name} = {value!r}" for name, value in drift.items())
            worker = _Worker(f"max_shots = {SMALL}\n[grid]\nrounds = 3\ndecoder = 'matching'\n{settings}")
            rows = [decoding_tables(worker.take(SMALL), worker.spec.grid)["points"].rows[0] for _ in range(SWEEPS)]
            held = sum(row["low"] <= true <= row["high"] for row in rows)
            cells[f"{scale:,}"] = f"{held}; {np.mean([row['error_rate'] for row in rows]) / true:.3f}"
        yield cells


_BARE = """
import sys, demfit
simulation = demfit.Simulation()
decoder = demfit.Decoder(simulation.circuit)
for seed in range(int(sys.argv[1])):
    decoder.decode(simulation.sample(100_000, seed=seed).detectors)
"""


def workers() -> Iterator[Row]:
    """A sweep that takes one worker about five minutes. Beside it, plain processes that share nothing."""

    def sweep_seconds(shots: int, count: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return seconds(lambda: demfit.sweep({"max_shots": shots}, folder, workers=count), repeats=1)

    def bare_seconds(count: int) -> float:
        start = time.perf_counter()
        for process in [subprocess.Popen([sys.executable, "-c", _BARE, str(16 // count)]) for _ in range(count)]:
            process.wait()
        return time.perf_counter() - start

    with changed_environment(ONE_THREAD):
        simulation = demfit.Simulation()
        decoder = demfit.Decoder(simulation.circuit)
        shots = int(260 * 50_000 / seconds(lambda: decoder.decode(simulation.sample(50_000).detectors), repeats=2))
        yield timed("Two bare processes, as times faster than one", bare_seconds(1), bare_seconds(2), "")
    yield timed("Two workers, as times faster than one", sweep_seconds(shots, 1), sweep_seconds(shots, 2), ">= 1.8")
