"""Real distance-3 memory experiments: their circuits, their shots, and the noise that was calibrated from them.

The circuits are rebuilt here from each patch's layout and gate order, so the calibrated devices can be simulated
without the data. `python -m experiments.real_devices DIR` calibrates them again, into experiments/devices.
"""

import argparse
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import stim
from numpy.typing import NDArray

import demfit

Point = tuple[int, int]
CALIBRATED = Path(__file__).with_name("devices")


@dataclass(frozen=True)
class Patch:
    """A surface code on a chip.

    Attributes:
        auxiliary: The position of each stabilizer's qubit, by its basis.
        steps: For each basis, where the partner in each of the four layers of gates lies, from the auxiliary qubit.
        basis: That of the logical state, whose operator is on the qubits of `observable`.
    """

    data: tuple[Point, ...]
    auxiliary: dict[str, tuple[Point, ...]]
    steps: dict[str, tuple[Point, ...]]
    basis: str
    observable: tuple[Point, ...]
    resets: bool

    def partners(self, basis: str, position: Point) -> list[Point]:
        """One for each layer. At the boundary, some are not on the patch."""
        return [(position[0] + dx, position[1] + dy) for dx, dy in self.steps[basis]]


IBM = Patch(
    data=tuple((x, y) for y in (5, 7, 9) for x in (2, 4, 6)),
    auxiliary={"X": ((3, 4), (5, 6), (3, 8), (5, 10)), "Z": ((7, 6), (3, 6), (5, 8), (1, 8))},
    steps={"X": ((1, -1), (-1, -1), (1, 1), (-1, 1)), "Z": ((1, -1), (1, 1), (-1, -1), (-1, 1))},
    basis="Z",
    observable=((2, 5), (4, 5), (6, 5)),
    resets=False,
)
# Google runs the XZZX code. It differs from this one by one-qubit gates, and its errors have the same signatures.
SYCAMORE = Patch(
    data=((1, 5), (2, 4), (2, 6), (3, 3), (3, 5), (3, 7), (4, 4), (4, 6), (5, 5)),
    auxiliary={"X": ((1, 4), (3, 4), (3, 6), (5, 6)), "Z": ((2, 5), (2, 7), (4, 3), (4, 5))},
    steps={"X": ((-1, 0), (0, -1), (0, 1), (1, 0)), "Z": ((-1, 0), (0, 1), (0, -1), (1, 0))},
    basis="X",
    observable=((3, 3), (4, 4), (5, 5)),
    resets=True,
)


def _parity_map(patch: Patch, index: dict[Point, int]) -> stim.Circuit:
    turn = stim.Circuit()
    turn.append("H", [index[position] for position in patch.auxiliary["X"]])
    turn.append("TICK")
    gates = stim.Circuit()
    for layer in range(4):
        for basis, positions in patch.auxiliary.items():
            for position in positions:
                partner = patch.partners(basis, position)[layer]
                if partner in patch.data:
                    pair = [index[position], index[partner]]
                    gates.append("CX", pair if basis == "X" else pair[::-1])
        gates.append("TICK")
    return turn + gates + turn


def memory_circuit(patch: Patch, rounds: int) -> stim.Circuit:
    """The circuit without noise. Detectors have the coordinates (x, y, cycle)."""
    checks = [position for positions in patch.auxiliary.values() for position in positions]
    index = {position: number for number, position in enumerate((*patch.data, *checks))}
    circuit = stim.Circuit()
    for position, number in index.items():
        circuit.append("QUBIT_COORDS", number, position)
    readouts: dict[Point, list[int]] = {position: [] for position in index}

    def measure(gate: str, positions: list[Point]) -> None:
        for position in positions:
            readouts[position].append(circuit.num_measurements)
            circuit.append(gate, index[position])

    def targets(measurements: list[int]) -> list[stim.GateTarget]:
        return [stim.target_rec(number - circuit.num_measurements) for number in measurements]

    def syndrome(position: Point, cycle: int) -> set[int]:
        """The readouts whose parity is the stabilizer's value. Without a reset, that is the change of two."""
        first = cycle if patch.resets else cycle - 1
        return set(readouts[position][max(first, 0) : cycle + 1])

    circuit.append(f"R{patch.basis}", [index[position] for position in patch.data])
    circuit.append("R", [index[position] for position in checks])
    for cycle in range(rounds):
        circuit.append("TICK")
        circuit += _parity_map(patch, index)
        measure("MR" if patch.resets else "M", checks)
        for position in checks if cycle else patch.auxiliary[patch.basis]:
            change = syndrome(position, cycle) ^ syndrome(position, cycle - 1)
            circuit.append("DETECTOR", targets(sorted(change)), [*position, cycle])

    measure(f"M{patch.basis}", list(patch.data))
    for position in patch.auxiliary[patch.basis]:
        final = [readouts[partner][0] for partner in patch.partners(patch.basis, position) if partner in patch.data]
        circuit.append("DETECTOR", targets(final + sorted(syndrome(position, rounds - 1))), [*position, rounds])
    circuit.append("OBSERVABLE_INCLUDE", targets([readouts[position][0] for position in patch.observable]), 0)
    return circuit


@dataclass(frozen=True)
class Device:
    """One experiment. `folder` is that of its shots, within the folder of hardware data."""

    name: str
    title: str
    patch: Patch
    rounds: int
    folder: str
    shots: int

    @property
    def circuit(self) -> stim.Circuit:
        return memory_circuit(self.patch, self.rounds)

    @property
    def noise_file(self) -> Path:
        return CALIBRATED / f"{self.name}.toml"

    def real_shots(self, hardware: Path) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """(Detection events in the order of our circuit, observable flips)."""
        folder = hardware / self.folder
        if not folder.is_dir():
            raise demfit.InputError(f"{folder}: no such folder. See docs/reproduction.md for the hardware data.")
        theirs = stim.Circuit.from_file(folder / "circuit_ideal.stim").get_detector_coordinates()
        column = {tuple(point): detector for detector, point in theirs.items()}
        order = [column[tuple(point)] for point in self.circuit.get_detector_coordinates().values()]
        events = demfit.read_shots(folder / "detection_events.b8", len(theirs))
        return events[:, order], demfit.read_shots(min(folder.glob("obs_flips_actual.*")), 1)


DEVICES = (
    Device("ibm_10", "IBM, 10 cycles", IBM, 10, "ibm_miami/d3_r10", 100_000),
    Device("ibm_20", "IBM, 20 cycles", IBM, 20, "ibm_miami/d3_r20", 50_000),
    Device(
        "sycamore_15", "Sycamore, 15 cycles", SYCAMORE, 15, "series/bX_d3/surface_code_bX_d3_r15_center_3_5", 50_000
    ),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.real_devices", description=__doc__)
    parser.add_argument("hardware", type=Path, metavar="DIR", help="the folder with series/ and ibm_miami/")
    hardware = parser.parse_args().hardware
    for device in DEVICES:
        events, _ = device.real_shots(hardware)
        with tempfile.TemporaryDirectory() as out, demfit.show_progress():
            demfit.calibrate(demfit.Experiment(device.circuit, events[::2], name=device.title), out=out)
            shutil.copy(Path(out, "device.toml"), device.noise_file)
        print(f"Wrote {device.noise_file}")


if __name__ == "__main__":
    main()
