"""Whether a setting of a noise model changes the shots of one circuit, and if not, why.

The test is the same for every key: give the setting a very different value, and see whether anything changes that
the sampler reads. That is the error model for Pauli noise, and the chains for leakage.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import stim
from msgspec.structs import replace

from demfit.circuits.operations import Operation, has_noise
from demfit.circuits.template import error_model
from demfit.dem.table import ErrorTable, Mechanisms
from demfit.noise import sources
from demfit.noise.chains import Chains, Role
from demfit.noise.noise_pass import NoisePass
from demfit.noise.parameters import EFFECT_KEYS, LEAK_KEYS, NoiseKind, NoiseModel
from demfit.noise.rates import Names
from demfit.noise.reading import KeyPath, key_text
from demfit.support.arrays import Bools, Floats
from demfit.support.errors import InputError, Note, Severity

# --- Which parameters of the leakage chains can show in the shots.


def can_leak(chains: Chains, values: Floats) -> Bools:
    """Whether each chain is ever leaked at a gate or readout."""
    start, leak, _ = values[chains.rates.T]
    return np.asarray((leak > 0) | ((start > 0) & ~_is_cleared_first(chains, values)))


def _is_cleared_first(chains: Chains, values: Floats) -> Bools:
    """Whether each chain begins with a reset that is sure to remove a leak."""
    is_sure = np.append((chains.removal >= 0) & (values[chains.removal] == 1), False)
    return np.asarray(is_sure[chains.bounds[:-1]] & (np.diff(chains.bounds) > 0))


def _timing_matters(chains: Chains, values: Floats) -> Bools:
    """Shape (events, 3): whether each share of `TIMING` has a rate to act on, and a clock that is not the time."""
    _, leak, seep = values[chains.rates[chains.of_event].T] > 0
    by_gates, by_readouts = (chains.clocks != chains.time[:, None]).T
    return np.column_stack([leak & by_gates, seep & by_gates, seep & by_readouts])


def parameters_that_show(chains: Chains, values: Floats, reject: str) -> Bools:
    """Whether each parameter can change a detector, an observable, a flag or the kept fraction."""
    chain = chains.of_event
    effects = chains.effects
    flips = np.append((effects.detectors >= 0).any(axis=1) | (effects.observables >= 0).any(axis=1), False)
    rejects = chains.rejects(reject)[chain] & (chains.result >= 0)

    # In a run that is kept, a chain is not leaked at a readout that rejects, nor at the same time just after it.
    after_rejection = np.zeros(len(chain), np.bool_)
    after_rejection[1:] = rejects[:-1] & (np.diff(chain) == 0) & (np.diff(chains.time) == 0)
    too_early = (chains.time == 0) & (values[chains.rates[chain, 0]] == 0)
    found_leaked = can_leak(chains, values)[chain] & ~too_early & ~after_rejection

    strength = np.column_stack([chains.strength, chains.jump_strength])
    can_jump = values[chains.rates[chain, 1:]].any(axis=1)
    is_seen = np.column_stack([flips[chains.fault] & ~rejects[:, None], flips[chains.jump_fault] & can_jump])
    is_seen &= found_leaked[:, None]
    event_shows = (is_seen & (values[strength] > 0)).any(axis=1) | (found_leaked & (chains.result >= 0))
    chain_shows = np.isin(np.arange(len(chains)), chain[event_shows])
    showing = [
        strength[is_seen],
        chains.rates[chain_shows & ~_is_cleared_first(chains, values), 0],
        chains.rates[chain_shows, 1:].ravel(),
        chains.timing[chain][_timing_matters(chains, values) & chain_shows[chain, None]],
        chains.removal[chain_shows[chain] & found_leaked],
    ]
    return np.isin(np.arange(len(chains.parameters)), np.concatenate(showing))


# --- Whether a setting of a noise model changes the shots of one circuit, and if not, why.


_OPENING = 200  # Operations. Most settings show in the opening of a circuit, which spares working through the rest.
_SAME_PROBABILITY = 1e-4  # Relative. An error's probability gathers the rounding of many numbers of six digits.

_NEEDS: list[tuple[tuple[str, ...], Callable[[NoiseModel], object], str]] = [
    (("zz",), lambda model: model.zz_gate, "zz_gate is not set"),
    (("zz_gate",), lambda model: model.zz, "zz is 0"),
    (("excess_x_ratio", "excess_x_map"), lambda model: model.excess_x_qubit, "excess_x_qubit is not set"),
    (("excess_x_qubit", "excess_x_map"), lambda model: model.excess_x_ratio > 1, "excess_x_ratio is 1"),
    (("delta", "device_seed"), lambda model: model.p1_width or model.p2_width, "p1_width and p2_width are 0"),
    (("p1_width", "p2_width", "device_seed"), lambda model: model.delta, "delta is 0"),
    (
        ("idle", "relaxation"),
        lambda m: m.t1_us or m.t2_us or m.coherence_us < np.inf,
        "none of coherence_us, t1_us and t2_us is set",
    ),
    (("drift_amplitude", "drift_period"), lambda model: model.drift != "none", 'drift is "none"'),
    (("drift_period",), lambda model: model.drift != "telegraph", "a telegraph has telegraph_shots, and no period"),
    (("telegraph_shots",), lambda model: model.drift == "telegraph", 'drift is not "telegraph"'),
    (("drift", "drift_period", "telegraph_shots"), lambda model: model.drift_amplitude, "drift_amplitude is 0"),
    (("burst_scale", "burst_shots"), lambda model: model.burst_rate, "burst_rate is 0"),
    (("burst_rate", "burst_shots"), lambda model: model.burst_scale != 1, "burst_scale is 1"),
]
"""Keys that act only together with another: the keys, what they need, and what to say if it is missing."""

_STANDS_FOR = {"zz_gate": "zz", "excess_x_qubit": "excess_x_ratio", "excess_x_map": "excess_x_ratio"}
"""A key that says where an error goes has an effect if that error has one."""

_OVERRIDDEN_BY = {source.default_key: (source.key,) for source in sources.SOURCES if source.default_key} | {
    "coherence_us": ("t1_us", "t2_us"),
    "misread_0": ("misread_0_by_qubit",),
    "misread_1": ("misread_1_by_qubit",),
    "leak_data": ("leak_by_qubit",),
    "leak_auxiliary": ("leak_by_qubit",),
    "seep_data": ("seep_by_qubit",),
    "seep_auxiliary": ("seep_by_qubit",),
    "leak_removal": ("leak_removal_by_qubit",),
    "leak_partner_flip": ("leak_partner_flip_by_gate",),
}

_ACTS_ON = {
    "one-qubit gate": ("p1", "p1_by_qubit", "p1_width"),
    "two-qubit gate or product measurement": (
        *("p2", "p2_by_gate", "p2_width", "zz", "leak_partner_flip", "leak_partner_flip_by_gate"),
        *("leak_partner_phase_by_gate", "leak_own_flip_by_qubit", "leak_own_phase_by_qubit"),
    ),
    "gate with a drawn rate": ("delta", "device_seed"),
    "readout of a single qubit": (
        "readout_flip_by_qubit",
        "misclassification_by_qubit",
        *("misread_0", "misread_1", "misread_0_by_qubit", "misread_1_by_qubit"),
        "leak_flag_missed",
        "leak_flag_false",
    ),
    "readout": ("readout_flip", "misclassification", "leak_misread_by_qubit", "leak_readout_flip_by_qubit"),
    "pair of qubits that are worked at the same time": ("crosstalk", "crosstalk_zz"),
    "gate": ("rotations",),
    "layer that ends with a TICK": ("residual_zz", "residual_zz_khz"),
    "wait after a readout in the Z basis": ("relaxation",),
    "heralded channel": ("erasure_by_qubit",),
    "noise of that kind": ("scale_by_kind",),
    "product measurement": ("misclassification_by_product",),
    "reset": ("reset_by_qubit",),
    "reset that a gate or readout follows": ("leak_removal", "leak_removal_by_qubit"),
    "wait": ("coherence_us", "t1_us", "t2_us", "idle"),
    "idling through a layer of one-qubit gates": ("idle_1q_by_qubit",),
    "idling through a layer of two-qubit gates": ("idle_2q_by_qubit",),
    "idling through a layer of readouts": ("idle_readout_by_qubit",),
    "channel with a probability above 0": ("paulis",),
    "pair of gates in the excess_x_map": ("excess_x_ratio",),
    "data qubit, one that is read only at the end": ("leak_data", "seep_data"),
    "auxiliary qubit, one that is read before the end": ("leak_auxiliary", "seep_auxiliary"),
}
_INVISIBLE = "the errors flip no detector or observable of this circuit"
_NO_PAULI_NOISE = "there is no Pauli error that flips a detector or observable"


def _nothing_to_act_on(key: str, model: NoiseModel) -> str:
    thing = next((thing for thing, keys in _ACTS_ON.items() if key in keys), "operation")
    return f"this circuit has no {thing}" + (" for the entries given" if isinstance(getattr(model, key), dict) else "")


def _another_value(key: str, value: Any) -> Any:
    """A value that is far from the present one. For a table, that of each entry."""
    if isinstance(value, Mapping):
        return {} if key == "paulis" else {name: _another_value(key, entry) for name, entry in value.items()}
    if key == "relaxation":
        return "twirled"
    if key == "idle":
        return "paper" if value == "twirl" else "twirl"
    if key in ("coherence_us", "t1_us", "t2_us"):
        return 10.0 if value > 30 else 100.0
    if key in ("delta", "growth", "excess_x_ratio", "device_seed", "scale_by_kind"):
        return 2 * (value or 0) + 1
    return 0.2 if value < 0.1 else 0.02


def _with_another_value(model: NoiseModel, path: KeyPath) -> NoiseModel:
    key = path[0]
    table: dict[str, Any] = {key: msgspec.to_builtins(getattr(model, key))}
    holder = table
    for name in path[:-1]:
        holder = holder[name]
    holder[path[-1]] = _another_value(key, holder.get(path[-1], 0.0))
    if key == "paulis":
        table[key] = {name: shares for name, shares in table[key].items() if shares}
    return replace(model, **{key: getattr(msgspec.convert(table, NoiseModel), key)})


def _with_lifetimes_that_fit(key: str, first: NoiseModel, second: NoiseModel) -> tuple[NoiseModel, NoiseModel]:
    """Two models that differ in T1 or in T2, with the other lifetime set so that T2 <= T1 in both."""
    partner, fitting = ("t2_us", min) if key == "t1_us" else ("t1_us", max)
    ours, theirs = getattr(first, key), getattr(second, key)
    changed = {name: fitting(ours[name], theirs[name]) for name in ours if ours[name] != theirs[name]}
    table = {partner: getattr(first, partner) | changed}
    return replace(first, **table), replace(second, **table)


def _errors(circuit: stim.Circuit) -> Mechanisms:
    table = ErrorTable.from_dem(error_model(circuit, "the circuit"))
    errors = table.mechanisms.join(table.undetectable)
    return errors.take(np.argsort(errors.effect_keys))


def _same_errors(first: stim.Circuit, second: stim.Circuit) -> bool:
    if first == second:
        return True
    ours, theirs = _errors(first), _errors(second)
    same_effects = np.array_equal(ours.effect_keys, theirs.effect_keys)
    return same_effects and np.allclose(ours.p, theirs.p, rtol=_SAME_PROBABILITY, atol=0)


@dataclass
class Influence:
    """Tests the settings of one model on one circuit.

    Attributes:
        timed: The circuit's operations with their waits, or None if it has noise of its own.
        noisy: The circuit with the model's Pauli noise.
        get_chains: Is called only if a setting of leakage is tested.
    """

    model: NoiseModel
    timed: list[Operation] | None
    noisy: stim.Circuit
    names: Names
    get_chains: Callable[[], Chains]

    def why_none(self, path: KeyPath) -> str | None:
        """Why a setting has no effect. None if it has one, or if it only asks for no such noise."""
        key = path[0]
        is_off = self.model.is_default(key)
        if is_off and not self._overriding_tables(key):
            return None
        if key == "scale_by_kind" and not set(path[1:]) <= self.model.scale_by_kind.keys():
            return None  # `idle_factors` has tested those on leakage, episodes and drift.
        for keys, is_there, what_is_missing in _NEEDS:
            if key in keys and not is_there(self.model):
                return what_is_missing
        try:
            reason = self._test(self.model, (_STANDS_FOR[key],) if key in _STANDS_FOR else path)
            tables = self._overriding_tables(key)
            if reason and tables and not self._test(replace(self.model, **{table: {} for table in tables}), path):
                return f"every value comes from {' and '.join(tables)}"
        except InputError:  # The other value is refused where it acts, or stim has no error model to compare.
            return None
        return None if is_off else reason

    def _overriding_tables(self, key: str) -> list[str]:
        return [table for table in _OVERRIDDEN_BY.get(key, ()) if getattr(self.model, table)]

    def _test(self, model: NoiseModel, path: KeyPath) -> str | None:
        key = path[0]
        if key in LEAK_KEYS:
            return self._test_leakage(model, path)
        if key == "scale" and not model.scale:
            return None
        if key in (*EFFECT_KEYS, "scale"):
            return None if self._has_errors else _NO_PAULI_NOISE
        if self.timed is None:
            return "the circuit has noise of its own"
        if not model.scale:
            return "scale is 0"
        if key == "growth" and not self._has_errors:
            return _NO_PAULI_NOISE
        return self._test_pauli_noise(self.timed, model, path)

    @cached_property
    def _has_errors(self) -> bool:
        return has_noise(self.noisy) and bool(error_model(self.noisy, "the circuit").num_errors)

    def _test_pauli_noise(self, timed: list[Operation], model: NoiseModel, path: KeyPath) -> str | None:
        other = _with_another_value(model, path)
        if path[0] in ("t1_us", "t2_us"):
            model, other = _with_lifetimes_that_fit(path[0], model, other)
        for ops in _openings(timed):
            first, second = (NoisePass(ops, self.names).circuit(each, seed=0) for each in (model, other))
            if not _same_errors(first, second) or (path[0] == "relaxation" and first != second):
                return None
        return _nothing_to_act_on(path[0], model) if first == second else _INVISIBLE

    def _test_leakage(self, model: NoiseModel, path: KeyPath) -> str | None:
        key = path[0]
        if key.startswith("leak_flag"):
            if not replace(model, episodes={}).leaks:
                return "no qubit leaks"
            return None if np.any(self.get_chains().result >= 0) else _nothing_to_act_on(key, model)
        other = model if key == "reject" else _with_another_value(model, path)
        if not model.leaks and not (other.leaks and key != "episodes"):
            return "no episode has a start or an onset" if key == "episodes" else "no qubit leaks"
        chains = self.get_chains()
        values, other_values = (chains.values(each, self.names) for each in (model, other))
        if key == "reject":
            found = (chains.rejects(model.reject) & can_leak(chains, values))[chains.of_event] & (chains.result >= 0)
            return None if found.any() else "no qubit that it checks is read while leaked"
        changed = values != other_values
        reject = "none" if model.leak_flag_missed else model.reject
        if any(np.any(changed & parameters_that_show(chains, each, reject)) for each in (values, other_values)):
            return None
        if key == "episodes":
            return "an episode needs a start or an onset, and a strength on a qubit whose gate errors can be seen"
        qubits = [parameter.qubits[0] for parameter, differs in zip(chains.parameters, changed) if differs]
        qubits = np.intersect1d(qubits, chains.of_event).astype(int).tolist()
        if not qubits:
            return _nothing_to_act_on(key, model)
        if key == Role.START.value and model.removes_leaks:
            return "the first reset removes every leak"
        if not can_leak(chains, np.maximum(values, other_values))[qubits].any():
            return "those qubits never leak"
        if key.startswith(("leak_at", "seep_at")):
            return "those qubits have no such rate, or their gates and readouts are evenly spaced"
        if key == Role.JUMP.value and not values[chains.rates[qubits, 1:]].any():
            return "those qubits neither leak nor seep during a run"
        if key.startswith("leak_removal"):
            return "no reset meets a leak, as each comes at the very start, or with a readout that rejects leaks"
        if key in (Role.MISREAD.value, Role.READOUT_FLIP.value) and chains.rejects(model.reject)[qubits].all():
            return "reject drops every run in which those qubits are read while leaked"
        return _INVISIBLE


def idle_factors(model: NoiseModel) -> list[Note]:
    """A warning for the factors on leakage, episodes or drift in a model that has none."""
    is_there = {
        NoiseKind.LEAKAGE: replace(model, episodes={}).leaks,
        NoiseKind.EPISODE: NoiseModel(episodes=model.episodes).leaks,
        NoiseKind.DRIFT: replace(model, burst_rate=0.0).drifts,
    }
    idle = [kind for kind, found in is_there.items() if kind in model.scale_by_kind and not found]
    return notes_on({("scale_by_kind", kind): "the model has no noise of that kind" for kind in idle})


def notes_on(reasons: Mapping[KeyPath, str], where: str = "") -> list[Note]:
    """One sentence for all the settings that have no effect for the same reason.

    >>> notes_on({("seep_data",): "no qubit leaks", ("reject",): "no qubit leaks"})
    ['The noise settings seep_data and reject have no effect: no qubit leaks.']
    """
    by_reason: dict[str, list[str]] = {}
    for path, reason in reasons.items():
        by_reason.setdefault(reason, []).append(key_text(path))
    notes = []
    for reason, (*others, last) in by_reason.items():
        subject = f"settings {', '.join(others)} and {last} have" if others else f"setting {last} has"
        notes.append(Note(f"The noise {subject} no effect{where}: {reason}.", Severity.WARNING))
    return notes


def _openings(ops: list[Operation]) -> Iterator[list[Operation]]:
    """Longer and longer beginnings of a circuit, without their unfinished observables, and then all of it."""
    length = _OPENING
    while 2 * length < len(ops):
        yield [op for op in ops[:length] if op.name != "OBSERVABLE_INCLUDE"]
        length *= 4
    yield ops
