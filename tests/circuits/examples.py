"""Circuits without noise that are unlike the built-in ones."""

import stim


def without_ticks(circuit, keep=0):
    """The circuit with only its first `keep` TICKs."""
    first, *others = str(circuit.flattened()).split("TICK")
    return stim.Circuit("TICK".join([first, *others[:keep]]) + "".join(others[keep:]))


def pair_code(rounds, form="MZZ {} {}"):
    """A repetition code of three qubits, whose two checks are measured in turn without auxiliary qubits."""
    lines = ["R 0 1 2", "TICK"]
    for number in range(rounds):
        for pair in ((0, 1), (1, 2)):
            lines += [form.format(*pair), "DETECTOR rec[-1]" + (" rec[-3]" if number else ""), "TICK"]
    lines += ["M 0 1 2", "DETECTOR rec[-3] rec[-2] rec[-5]", "DETECTOR rec[-2] rec[-1] rec[-4]"]
    return stim.Circuit("\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"]))


def bacon_shor(rounds):
    """Four qubits whose XX and ZZ checks anticommute, as in a Floquet code. The stabilizers are their products."""
    lines = ["R 0 1 2 3", "TICK"]
    for number in range(rounds):
        last_round = " rec[-5] rec[-6]" if number else ""
        lines += ["MXX 0 1 2 3", *[f"DETECTOR rec[-1] rec[-2]{last_round}"] * bool(number), "TICK"]
        lines += ["MPP Z0*Z2 Z1*Z3", f"DETECTOR rec[-1] rec[-2]{last_round}", "TICK"]
    lines += ["M 0 1 2 3", "DETECTOR rec[-1] rec[-2] rec[-3] rec[-4] rec[-5] rec[-6]"]
    return stim.Circuit("\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"]))


def mixed(rounds):
    """Products of one to three qubits, a rotation about a product, gates, and resets of every form."""
    lines = ["R 0 1 2 3", "RX 4", "TICK"]
    for _ in range(rounds):
        lines += ["CX 0 3", "TICK", "MYY 1 2", "MYY 1 2", "DETECTOR rec[-1] rec[-2]", "TICK"]
        lines += ["MPP Z0*Z1*Z2", "DETECTOR rec[-1]", "TICK", "SPP Z0*X4", "SPP_DAG Z0*X4", "TICK"]
        lines += [
            "MR 3",
            "MPP X4",
            "DETECTOR rec[-1]",
            "DETECTOR rec[-2]",
            "TICK",
            "RX 4",
            "TICK",
            "R 3",
            "RX 4",
            "TICK",
        ]
    return stim.Circuit("\n".join([*lines, "M 0 1 2", "DETECTOR rec[-1] rec[-2]", "OBSERVABLE_INCLUDE(0) rec[-3]"]))
