"""Leakage flags as errors that are likelier in one shot than in the others.

A leaked qubit makes the faults of its gates and readouts as good as random, which erases them. The flags give the
posterior x(c) of each *case* c, which is a stretch of one qubit with given ends (noise/flag_model.py). In that case,
error m of the model happens with the chance

    B(c, m) = the largest of  P(leaked at an event | c) * strength,  over the stretch's faults that flip what m flips.

It is the largest and not the sum, because one leak is behind them all. In a shot, an error of probability p then has

    p + q - 2 p q,    with q = min(sum_c x(c) B(c, m), 1/2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace as replace_fields
from scipy import sparse

from demfit.circuits.faults import Faults
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.table import Mechanisms
from demfit.lab.decoding.flag_model import ENDS, FlagModel
from demfit.noise.chains import Chains
from demfit.noise.parameters import NoiseModel, with_scaled_effects
from demfit.noise.places import carried_over
from demfit.noise.rates import Names
from demfit.noise.reading import NoiseFiles
from demfit.support.arrays import Floats, Ints, Packed
from demfit.support.errors import InputError, option
from demfit.support.reading import PathLike

PLAIN_LEAKS = NoiseModel(leak_data=0.005, leak_auxiliary=0.005, seep_data=0.1, seep_auxiliary=0.1, leak_removal=0.5)
"""For a device of which nothing is known. The flags say when a qubit leaked, so its rates matter little."""

_LEAST_MISSED = 0.02
_LEAST_FALSE = 5e-4
_LEAST_LEAK = 1e-4  # A cycle. A flag on a qubit that was never seen to leak still counts.
_NEGLIGIBLE = 1e-3


def load_leaks(leaks: PathLike | Sequence[PathLike] | NoiseModel | None, faults: Faults) -> NoiseModel:
    """The leak model of a preset or a noise file, on the circuit with these faults. By default `PLAIN_LEAKS`."""
    if leaks is None or isinstance(leaks, NoiseModel):
        return leaks or PLAIN_LEAKS
    model = with_scaled_effects(NoiseFiles(leaks).model({}, lambda table: carried_over(table, faults, 0)[0]))
    if not replace_fields(model, episodes={}).leaks:
        raise InputError(f"{leaks}: no qubit leaks in it. Drop {option('leaks')} for a plain leak model.")
    return model


def _errors_of(faults: Mechanisms, template: Template) -> Rows:
    """For each fault, the model's error that flips the same. If it has none, those that the fault splits into."""
    errors = template.table.mechanisms
    keys = np.where(errors.p > 0, errors.effect_keys, ~errors.effect_keys)  # An impossible error is not found.
    same = sig.find(keys, faults.effect_keys)
    lacking = np.flatnonzero((same < 0) & (faults.detectors[:, 0] >= 0))
    if not len(lacking):
        return same[:, None]
    parts = template.splitter.split(faults.detectors[lacking], faults.observables[lacking])
    found = np.full((len(faults), parts.shape[1]), -1)
    found[:, 0] = same
    found[lacking] = np.append(sig.find(keys, template.splitter.edges.effect_keys), -1)[parts]
    return found


@dataclass(frozen=True)
class Erasures:
    """An error model with what flags do to it.

    Attributes:
        chances: Shape (cases, errors), the B of the module.
    """

    template: Template
    num_flags: int
    flag_model: FlagModel
    chances: sparse.csr_array

    @staticmethod
    def of(template: Template, faults: Faults, leaks: NoiseModel) -> Erasures:
        """For a folded model of the circuit that has these `faults`, on a device that leaks as `leaks` says."""
        chains = Chains.of(faults, removal=leaks.removes_leaks)
        values = chains.values(leaks, Names(faults.circuit, faults.ops))
        values[chains.rates[:, 1]] = np.maximum(values[chains.rates[:, 1]], _LEAST_LEAK)
        missed, false = max(leaks.leak_flag_missed, _LEAST_MISSED), max(leaks.leak_flag_false, _LEAST_FALSE)
        flag_model = FlagModel.of(chains, values, missed, false)

        event, slot = np.nonzero((chains.fault >= 0) & (values[chains.strength] > 0))
        errors = _errors_of(chains.effects, template)[chains.fault[event, slot]]
        fault, part = np.nonzero(errors >= 0)
        event, slot = event[fault], slot[fault]
        chance = flag_model.leaked[event] * values[chains.strength[event, slot], None]
        entry, ends = np.nonzero(chance > _NEGLIGIBLE)
        case = len(ENDS) * flag_model.of_event[event[entry]] + ends
        shape = (len(ENDS) * len(flag_model.result), len(template.table.mechanisms))
        chances = largest_of(chance[entry, ends], case, errors[fault, part][entry], shape)
        flag_model.posterior(np.zeros((0, 1), np.uint8))  # Compiles the kernel now, and not in every fork.
        return Erasures(template, faults.circuit.num_measurements, flag_model, chances)

    @property
    def first_flag(self) -> int:
        """The bit of a shot at which its flags start: that of the first whole byte after its events."""
        return 8 * ((self.template.num_detectors + 7) // 8)

    def split(self, rows: Packed) -> tuple[Packed, Packed]:
        """(Events, flags) of shots in which the bytes of the flags follow those of the events."""
        events, flags = np.hsplit(rows, [self.first_flag // 8])
        return np.ascontiguousarray(events), flags

    def probabilities(self, flags: Packed) -> Floats:
        """Shape (errors, shots): the probability of each error, given each shot's flags."""
        p = self.template.table.mechanisms.p[:, None]
        return erased(p, self.chances.T @ self.flag_model.posterior(flags).T)


def erased(p: Floats, chance: Floats) -> Floats:
    """The module's p + q - 2 p q, for an error that leaks cause with this `chance`."""
    return np.asarray(p + np.minimum(chance, 0.5) * (1 - 2 * p))


def largest_of(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix with the largest of the values that fall on each entry."""
    order = np.argsort(-values, kind="stable")
    _, first = np.unique((rows.astype(np.int64) * shape[1] + columns)[order], return_index=True)
    kept = order[first]
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
