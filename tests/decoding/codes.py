"""Small circuits whose errors don't split by stabilizer type."""

import numpy as np
import stim

STEANE = [(0, 1, 2, 3), (1, 2, 4, 5), (2, 3, 5, 6)]


def flagged_steane(rounds=2, p=0.002):
    """The Steane code, with each stabilizer read by qubit 7 while qubit 8 flags its hook errors."""
    circuit = stim.Circuit()
    for cycle in range(rounds):
        for number, (basis, face) in enumerate((basis, face) for basis in "XZ" for face in STEANE):
            other = "Z" if basis == "X" else "X"
            circuit.append(f"R{basis}", 7)
            circuit.append(f"R{other}", 8)
            for partner in (face[0], 8, face[1], face[2], 8, face[3]):
                pair = [7, partner] if basis == "X" else [partner, 7]
                circuit.append("CX", pair)
                circuit.append("DEPOLARIZE2", pair, p)
            circuit.append(f"M{basis}", 7, 5 * p)
            if cycle or basis == "Z":
                circuit.append("DETECTOR", map(stim.target_rec, [-1, -13] if cycle else [-1]), [number, 0, cycle])
            circuit.append(f"M{other}", 8, 5 * p)
            circuit.append("DETECTOR", stim.target_rec(-1), [number, 1, cycle])
    circuit.append("M", range(7), 5 * p)
    for number, face in enumerate(STEANE):
        records = [2 * number - 13, *(qubit - 7 for qubit in face)]
        circuit.append("DETECTOR", map(stim.target_rec, records), [3 + number, 0, rounds])
    circuit.append("OBSERVABLE_INCLUDE", map(stim.target_rec, [-7, -6, -3]), 0)
    return circuit


def css_memory(x_checks, z_checks, logicals, p, rounds, colours=None):
    """Depolarized data and noisy readouts of each check. With `colours`, detectors have Chromobius's coordinate."""
    size = 1 + max(max(check) for check in z_checks)
    checks = [("X", check) for check in x_checks] + [("Z", check) for check in z_checks]
    products = " ".join("*".join(f"{basis}{qubit}" for qubit in check) for basis, check in checks)
    lines = [f"MPP {products}"]
    for cycle in range(rounds):
        lines.append(f"DEPOLARIZE1({p}) " + " ".join(map(str, range(size))))
        lines.append(f"MPP({p if cycle < rounds - 1 else 0}) {products}")
        for number, (basis, _) in enumerate(checks):
            colour = "" if colours is None else f", {colours[number % len(colours)] + 3 * (basis == 'Z')}"
            back = number - len(checks)
            lines.append(f"DETECTOR({number}, 0, {cycle}{colour}) rec[{back}] rec[{back - len(checks)}]")
    for number, logical in enumerate(logicals):
        lines.append("MPP " + "*".join(f"Z{qubit}" for qubit in logical))
        lines.append(f"OBSERVABLE_INCLUDE({number}) rec[-1]")
    return stim.Circuit("\n".join(lines))


def colour_code(side, p, rounds, coloured=True):
    """The hexagonal colour code on a triangle of `side` + 1 sites a side: distance 3 for 3, and 5 for 6."""
    sites = [(x, y) for x in range(side + 1) for y in range(side + 1 - x)]
    qubits = [site for site in sites if (site[0] - site[1]) % 3 != 1]
    centres = [site for site in sites if site not in qubits]
    around = [(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]
    faces = [[qubits.index((x + a, y + b)) for a, b in around if (x + a, y + b) in qubits] for x, y in centres]
    colours = [y % 3 for _, y in centres] if coloured else None
    return css_memory(faces, faces, [range(len(qubits))], p, rounds, colours)


def hamming_code(p, rounds):
    """The [[15, 7, 3]] code."""
    checks = [[qubit for qubit in range(15) if (qubit + 1) >> bit & 1] for bit in range(4)]
    logicals = np.array([(1, 2, 3), (1, 4, 5), (2, 4, 6), (3, 4, 7), (1, 8, 9), (2, 8, 10), (4, 8, 12)]) - 1
    return css_memory(checks, checks, logicals, p, rounds)


def sample(circuit, shots, seed=0):
    return circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)


def errors(predicted, flips):
    return int((predicted != flips).any(axis=1).sum())
