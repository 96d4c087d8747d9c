"""Whether a calibration's error bars cover, and whether its first repair is the planted fault.

Shots come from demfit's simulator, and from deltakit-stim, whose leakage was written by others. There a qubit leaks at
its two-qubit gates, a leaked qubit depolarizes its partners, and a reset ends the leak.
"""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from typing import Any, TypeVar

import numpy as np
import stim
from numpy.typing import NDArray

import demfit
from benchmarks.measure import SURFACE, Row, data, stim_code
from demfit.decoding.error_rates import Z95
from demfit.lab.calibration.result import rows_of
from demfit.support.machine import thread_count

DEVICES = range(1000, 1100)
PLANTED = range(2000, 2020)
UNIFORM = range(3000, 3020)
SHOTS = 100_000
TRUTH_SHOTS = 100_000
FAULTS = ("gate", "readout", "leakage", "crosstalk", "drift")

Bits = NDArray[np.bool_]
Part = tuple[str, str]
Result = TypeVar("Result")


def _start_worker() -> None:
    warnings.simplefilter("ignore")
    os.environ["DEMFIT_THREADS"] = "1"


def in_parallel(work: Callable[..., Result], *arguments: Any) -> list[Result]:
    with ProcessPoolExecutor(thread_count(), get_context("spawn"), _start_worker) as pool:
        return list(pool.map(work, *arguments))


@dataclass
class Device:
    """A distance-3 surface code. Rates are by name, and `leaks` are per cycle. With `outside`, deltakit-stim runs it.

    Attributes:
        readouts: The flip before each readout.
        crosstalk: ZZ on pairs of qubits, after each layer in which both have a gate.
        drift: All Pauli errors are lower by this share in the first half of the shots, and higher in the second.
    """

    ideal: stim.Circuit
    outside: bool
    gates: dict[str, float]
    readouts: dict[str, float]
    leaks: dict[str, float]
    idle: float
    seep: float = 0.11
    reject: str = "none"
    crosstalk: dict[str, float] = field(default_factory=dict)
    drift: float = 0.0

    @staticmethod
    def uniform(rounds: int, *, outside: bool) -> "Device":
        """The paper's circuit with its mean rates, or stim's with 0.1% of leaks at each gate."""
        if outside:
            ideal = stim_code(SURFACE, 3, rounds).without_noise().flattened()
        else:
            ideal = demfit.Simulation(rounds=rounds).circuit.without_noise()
        device = Device(ideal, outside, {}, {}, {}, 0.002 if outside else 0.004)
        device.gates = dict.fromkeys(device.gate_names, 0.005 if outside else 0.015)
        device.readouts = dict.fromkeys(device.gates_per_cycle, 0.01)
        for qubit, gates in device.gates_per_cycle.items():
            device.leaks[qubit] = 0.001 * gates if outside else 0.0094 if qubit in device.auxiliary else 0.0017
        return device

    def name(self, qubit: int) -> str:
        tags = {op.targets_copy()[0].value: op.tag for op in self.ideal if op.name == "QUBIT_COORDS"}
        return tags[qubit] or f"q{qubit}"

    def _targets(self, *names: str) -> list[list[str]]:
        known = {qubit: self.name(qubit) for qubit in self.ideal.get_final_qubit_coordinates()}
        return [[known[target.value] for target in op.targets_copy()] for op in self.ideal if op.name in names]

    @property
    def gate_names(self) -> list[str]:
        layers = self._targets("CZ", "CX")
        return list(dict.fromkeys(f"{a}-{b}" for layer in layers for a, b in zip(layer[::2], layer[1::2])))

    @property
    def gates_per_cycle(self) -> Counter[str]:
        return Counter(qubit for gate in self.gate_names for qubit in gate.split("-"))

    @property
    def auxiliary(self) -> list[str]:
        reads = Counter(qubit for layer in self._targets("M", "MR") for qubit in layer)
        return [qubit for qubit, count in reads.items() if count > 1]

    @property
    def near_pairs(self) -> list[str]:
        """The qubits that share a neighbour and have gates in one layer. ZZ on a whole check is no error."""
        neighbours = defaultdict(set)
        for first, second in (gate.split("-") for gate in self.gates):
            neighbours[first].add(second)
            neighbours[second].add(first)
        together = {(a, b) for layer in self._targets("CZ", "CX") for a in layer for b in layer if a < b}
        near = [(a, b) for a, b in together if neighbours[a] & neighbours[b] and {a, b} not in neighbours.values()]
        return sorted(f"{a}-{b}" for a, b in near)

    def _own_simulation(self) -> demfit.Simulation:
        noise = {
            "p1": 0.0009,
            "p2_by_gate": self.gates,
            "readout_flip_by_qubit": self.readouts,
            "misclassification": 0.003,
            "idle_2q_by_qubit": dict.fromkeys(self.readouts, self.idle / 4),
            "leak_by_qubit": self.leaks,
            "seep_data": self.seep,
            "seep_auxiliary": self.seep,
            "reject": self.reject,
            "crosstalk": {pair: {"ZZ": p} for pair, p in self.crosstalk.items()},
            "drift": "step",
            "drift_amplitude": self.drift,
        }
        return demfit.Simulation(self.ideal, noise=[], overrides=noise)

    def _outside_text(self, factor: float) -> str:
        names = {qubit: self.name(qubit) for qubit in self.ideal.get_final_qubit_coordinates()}
        per_gate = {qubit: self.leaks[qubit] / gates for qubit, gates in self.gates_per_cycle.items()}
        auxiliary = self.auxiliary
        data_qubits = " ".join(str(qubit) for qubit, name in names.items() if name not in auxiliary)
        lines = []
        for op in self.ideal:
            qubits = [target.value for target in op.targets_copy()]
            if op.name in ("M", "MR"):
                lines += [f"X_ERROR({factor * self.readouts[names[qubit]]}) {qubit}" for qubit in qubits]
            lines.append(str(op))
            if op.name == "MR":
                lines += [f"DEPOLARIZE1({factor * self.idle}) {data_qubits}", f"RELAX({self.seep}) {data_qubits}"]
            if op.name == "CX":
                pairs = list(zip(qubits[::2], qubits[1::2]))
                lines += [f"DEPOLARIZE2({factor * self.gates[f'{names[a]}-{names[b]}']}) {a} {b}" for a, b in pairs]
                lines += [f"LEAKAGE({per_gate[names[qubit]]}) {qubit}" for qubit in qubits]
                for pair, p in self.crosstalk.items():
                    both = [qubit for qubit in qubits if names[qubit] in pair.split("-")]
                    lines += [f"E({factor * p}) Z{both[0]} Z{both[1]}"] if len(both) == 2 else []
        return "\n".join(lines)

    def sample(self, shots: int, seed: int) -> tuple[Bits, Bits, float]:
        """(Detection events, observable flips, the kept fraction)."""
        if not self.outside:
            sample = self._own_simulation().sample(shots, seed=seed)
            return sample.detectors, sample.observables, sample.kept_fraction
        import deltakit_stim

        halves = [
            deltakit_stim.Circuit(self._outside_text(1 + sign * self.drift))
            .compile_detector_sampler(seed=2 * seed + half)
            .sample(shots // 2, append_observables=True)
            for half, sign in enumerate((-1, 1))
        ]
        return np.vstack(halves)[:, :-1], np.vstack(halves)[:, -1:], 1.0

    def calibration(self, shots: int, seed: int) -> demfit.Calibration:
        events, _, kept = self.sample(shots, seed)
        rule = None if self.outside else self.reject
        return demfit.calibrate(demfit.Experiment(self.ideal, events, reject=rule, kept_fraction=kept), seed=seed)


def random_device(seed: int, *, outside: bool) -> tuple[Device, int]:
    """(A device whose rates scatter by 40% around means that are drawn too, its shots)."""
    random = np.random.default_rng(seed)
    device = Device.uniform(int(random.choice([6, 8, 12])), outside=outside)
    for table in (device.gates, device.readouts, device.leaks):
        mean = random.uniform(0.5, 1.5)
        table |= {name: rate * mean * random.lognormal(0, 0.4) for name, rate in table.items()}
    device.seep = random.uniform(0.07, 0.25)
    device.reject = "both" if seed % 2 and not outside else "none"
    return device, 2 * int(10 ** random.uniform(4, 6) / 2)


def _true_gains(device: Device, parts: list[Part], seed: int) -> dict[Part, tuple[float, float]]:
    """The gain of each repair with its error, from simulating the true device with that part much worse.

    The logical error is linear in one part, so its slope is measured best over a large step.
    """
    decoder = demfit.Decoder(demfit.fit(device.ideal, device.sample(20_000, seed + 1)[0]).to_dem())

    def loss() -> tuple[float, float]:
        events, flips, _ = device.sample(TRUTH_SHOTS, seed + 2)
        p = float(np.mean(decoder.decode(events) != flips))
        return -np.log1p(-2 * p), 2 * np.sqrt(p * (1 - p) / TRUTH_SHOTS) / (1 - 2 * p)

    base, base_stderr = loss()
    gains = {}
    for kind, name in parts:
        table = device.gates if kind == "gate" else device.leaks
        excess = max(table[name] - _true_target(device, kind, name), 0)
        step = 2 * max(table.values())
        table[name] += step
        worse, stderr = loss()
        table[name] -= step
        gains[kind, name] = (worse - base) / base * excess / step, np.hypot(stderr, base_stderr) / base * excess / step
    return gains


def _true_target(device: Device, kind: str, name: str) -> float:
    if kind == "gate":
        return float(np.median(list(device.gates.values())))
    peers = [qubit for qubit in device.leaks if (qubit in device.auxiliary) == (name in device.auxiliary)]
    gates = device.gates_per_cycle if device.outside else Counter(peers)
    return float(np.median([device.leaks[qubit] / gates[qubit] for qubit in peers])) * gates[name]


def _pulls(seed: int, outside: bool) -> dict[str, list[float]]:
    """The gains are those of the worst gate and the worst leak, where a lab would look."""
    device, shots = random_device(seed, outside=outside)
    result = device.calibration(shots, seed)
    rows = {(row["kind"], row["name"]): row for row in rows_of(result.components)}
    truth = {f"p2_by_gate.{gate}": p for gate, p in device.gates.items()}
    truth |= {f"leak_by_qubit.{qubit}": p for qubit, p in device.leaks.items()}
    found: dict[str, list[float]] = {"gates": [], "leaks": [], "gains": []}
    for row in rows_of(result.parameters):
        if row["name"] in truth:
            pull = (row["value"] - truth[row["name"]]) / row["stderr"]
            found["gates" if row["name"].startswith("p2") else "leaks"].append(pull)
    seen = [name for kind, name in rows if kind == "leakage"]
    worst = [("gate", max(device.gates, key=device.gates.__getitem__))]
    worst += [("leakage", max(seen, key=device.leaks.__getitem__))] if seen else []
    for part, (gain, stderr) in _true_gains(device, worst, seed).items():
        found["gains"].append((rows[part]["gain"] - gain) / np.hypot(rows[part]["gain_stderr"], stderr))
    return found


def _mean_leaks(leak_data: float, reject: str, seed: int) -> list[float]:
    overrides = {"reject": reject, "leak_data": leak_data}
    simulation = demfit.Simulation(rounds=14, noise="device+leakage", overrides=overrides)
    events = simulation.sample(1_000_000, seed=seed).detectors
    leaks = demfit.calibrate(demfit.Experiment(simulation.circuit, events), reject=reject).noise["leak_by_qubit"]
    by_kind = [[rate for name, rate in leaks.items() if name.startswith(kind)] for kind in ("D", ("X", "Z"))]
    return [float(np.mean(rates)) / true for rates, true in zip(by_kind, (leak_data, 0.0094)) if rates]


def _outside_mean_leaks(seed: int) -> list[float]:
    device = Device.uniform(14, outside=True)
    leaks = device.calibration(1_000_000, seed).noise["leak_by_qubit"]
    kinds = [[name for name in device.leaks if (name in device.auxiliary) == kind] for kind in (False, True)]
    return [sum(leaks.get(name, 0) for name in names) / sum(device.leaks[name] for name in names) for names in kinds]


def _mean_row(title: str, ratios: list[list[float]]) -> Row:
    worst = max((ratio for each in ratios for ratio in each), key=lambda ratio: abs(ratio - 1))
    kinds = zip(("data", "auxiliary"), zip(*ratios))
    detail = "; ".join(f"{kind} {', '.join(f'{ratio:.2f}' for ratio in each)}" for kind, each in kinds)
    return Row(f"{title}: mean leak rate over the truth, at worst", worst, "± 0.1", detail)


def _simulator(outside: bool) -> str:
    return "deltakit-stim" if outside else "demfit"


def coverage() -> Iterator[Row]:
    for outside in (False, True):
        devices = in_parallel(_pulls, DEVICES, [outside] * len(DEVICES))
        for name in ("gates", "leaks", "gains"):
            pulls = np.concatenate([device[name] for device in devices])
            detail = f"{len(pulls):,} intervals; mean pull {pulls.mean():+.2f}"
            yield Row(f"{_simulator(outside)}: {name} covered", np.mean(np.abs(pulls) < Z95), "in 0.9..0.99", detail)


def means() -> Iterator[Row]:
    seeds = DEVICES[:3]
    for leak_data, reject in ((0.0017, "none"), (0.004, "none"), (0.0017, "both")):
        ratios = in_parallel(_mean_leaks, [leak_data] * len(seeds), [reject] * len(seeds), seeds)
        yield _mean_row(f"`leak_data={leak_data}`, `reject={reject}`", ratios)
    yield _mean_row("deltakit-stim", in_parallel(_outside_mean_leaks, seeds))


def planted_device(fault: str, seed: int, *, outside: bool) -> tuple[Device, str]:
    """(The uniform device with one fault at a random place, that place)."""
    random = np.random.default_rng(seed)
    device = Device.uniform(8, outside=outside)
    if fault == "drift":
        device.drift = 0.2
        return device, "the whole chip"
    if fault == "crosstalk":
        name = str(random.choice(device.near_pairs))
        device.crosstalk[name] = 0.01
        return device, name
    table = {"gate": device.gates, "readout": device.readouts, "leakage": device.leaks}[fault]
    name = str(random.choice(device.auxiliary if fault == "readout" else list(table)))
    table[name] *= 3 if fault == "gate" else 5
    return device, name


def _first_repair(fault: str, seed: int, outside: bool) -> str:
    """ "alone", "among others", or what came first instead."""
    device, name = planted_device(fault, seed, outside=outside)
    first = rows_of(device.calibration(SHOTS, seed).components)[0]
    if not first["significant"]:
        return f"none for {name}"
    titles = [first["title"], *filter(None, first["alternatives"].split(", or the "))]
    names = [name, "-".join(name.split("-")[::-1])]
    if any(title.startswith(fault) and title.endswith(tuple(f" {one}" for one in names)) for title in titles):
        return "among others" if len(titles) > 1 else "alone"
    return f"{first['kind']} {first['name']} for {name}"


def planted() -> Iterator[Row]:
    for outside in (False, True):
        for fault in FAULTS:
            found = Counter(in_parallel(_first_repair, [fault] * len(PLANTED), PLANTED, [outside] * len(PLANTED)))
            hits = found["alone"] + found["among others"]
            detail = "; ".join(f"{outcome}: {count}" for outcome, count in found.most_common())
            yield Row(f"{_simulator(outside)}: a planted {fault} comes first", hits / len(PLANTED), ">= 0.95", detail)


def _repairs(code: stim.Circuit | Device, seed: int) -> list[str]:
    if isinstance(code, Device):
        result = code.calibration(SHOTS, seed)
    else:
        events = code.compile_detector_sampler(seed=seed).sample(SHOTS // 2)
        result = demfit.calibrate(demfit.Experiment(code.without_noise(), events), seed=seed)
    return [row["title"] for row in rows_of(result.components) if row["significant"]]


def uniform() -> Iterator[Row]:
    codes: dict[str, stim.Circuit | Device] = {
        "the paper's circuit with leakage": Device.uniform(8, outside=False),
        "deltakit-stim's leaks at each gate": Device.uniform(8, outside=True),
        "repetition code": stim_code("repetition_code:memory", 5, 8),
        "unrotated surface code": stim_code("surface_code:unrotated_memory_z", 3, 4),
        "colour code": stim_code("color_code:memory_xyz", 3, 4),
    }
    for name in ("superdense_colour_d3", "willow_d3_X_r13"):
        if path := data(f"circuits/{name}.stim"):
            ideal = stim.Circuit.from_file(path).without_noise()
            codes[f"`{name}`"] = demfit.Simulation(ideal, noise="depolarizing", overrides={"p": 0.002}).circuit
    for name, code in codes.items():
        found = in_parallel(_repairs, [code] * len(UNIFORM), UNIFORM)
        clean = sum(not repairs for repairs in found)
        detail = "; ".join([f"{clean} of {len(found)}", *dict.fromkeys(repairs[0] for repairs in found if repairs)])
        yield Row(f"{name}: no repair", clean / len(found), ">= 0.95", detail)
