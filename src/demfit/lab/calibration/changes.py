"""What has changed since an earlier calibration, or from the noise that a circuit states.

Either gives a device. Its rates are put on the present experiments, so that both sides of a row count the same
operations, whatever rounds the earlier ones had.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import stim
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from demfit.circuits.faults import Faults
from demfit.circuits.operations import has_noise
from demfit.circuits.template import Template, read_stim_file
from demfit.dem import signatures as sig
from demfit.lab.calibration.components import Component, Components, title_of
from demfit.lab.calibration.device_file import random_readouts
from demfit.lab.calibration.device_fit import DeviceFit
from demfit.lab.calibration.significance import LEAST_DRIFT
from demfit.moments.counting import SUBSAMPLES
from demfit.noise import sources
from demfit.noise.map import NoiseMap, attenuations_of, probabilities_of
from demfit.noise.parameters import NoiseKind, NoiseModel
from demfit.noise.places import parts_of_entry, places_table
from demfit.noise.reading import load_noise
from demfit.support.arrays import Floats
from demfit.support.errors import InputError, first_lines
from demfit.support.reading import PathLike, read_json

FALSE_CHANGE = 0.01
"""The chance of any significant change on a device that has not changed."""

_WEAK_PULL = 1e-3  # On a stated circuit's rates, towards a guess. It only settles what its error model leaves open.
_BROKEN = 0.49  # A device file has 1/2 for the misread of a broken check.

Names = tuple[str, ...]


class _StoredRepair(msgspec.Struct):
    kind: str
    name: str
    size: float
    stderr: float | None
    stderr_if_alike: float | None = None  # Version 1 lacks it.
    stderr_of_repeat: float | None = None

    @property
    def alike(self) -> float:
        return self.stderr_if_alike or self.stderr or 0.0

    @property
    def repeat(self) -> float:
        return self.stderr_of_repeat or self.alike


class _StoredStray(msgspec.Struct):
    qubits: list[str]
    probability: float


class _StoredDetails(msgspec.Struct):
    pairs: list[_StoredStray] = []


class _StoredFinding(msgspec.Struct):
    details: _StoredDetails


class _Summary(msgspec.Struct):
    repairs: list[_StoredRepair]
    findings: list[_StoredFinding] = []


@dataclass(frozen=True)
class Earlier:
    """The device to compare with, in its own names.

    Attributes:
        places: Of its qubits, if it has them.
        model, rows, strays: Those of a calibration.
        circuit: That with the stated noise.
    """

    source: str
    files: list[Path]
    places: dict[str, list[float]]
    model: NoiseModel = field(default_factory=NoiseModel)
    rows: list[_StoredRepair] = field(default_factory=list)
    circuit: Faults | None = None
    strays: list[_StoredStray] = field(default_factory=list)


def read_earlier(given: PathLike | stim.Circuit) -> Earlier:
    """From the folder that `calibrate` wrote, or from a circuit with noise."""
    if not isinstance(given, stim.Circuit) and Path(given).is_dir():
        files = [Path(given, "summary.json"), Path(given, "device.toml")]
        if not all(file.is_file() for file in files):
            raise InputError(f"{given}: it lacks summary.json or device.toml. Name a folder that calibrate wrote.")
        try:
            summary = msgspec.convert(read_json(files[0]), _Summary)
        except msgspec.ValidationError as error:
            raise InputError(f"{files[0]}: not a calibration's ({first_lines(error)}). Calibrate again.") from None
        model = load_noise(files[1], {})
        strays = [stray for finding in summary.findings for stray in finding.details.pairs]
        return Earlier(str(given), files, model.places, model, summary.repairs, strays=strays)
    source = "the circuit" if isinstance(given, stim.Circuit) else str(given)
    circuit = given if isinstance(given, stim.Circuit) else read_stim_file(given)
    if not isinstance(circuit, stim.Circuit) or not has_noise(circuit):
        raise InputError(f"{source}: it states no noise on any gate. Compare with a noisy circuit or a calibration.")
    faults = Faults(circuit)
    files = [] if isinstance(given, stim.Circuit) else [Path(given)]
    return Earlier(source, files, places_table([faults]).get("places", {}), circuit=faults)


def _present_names(earlier: Earlier, fit: DeviceFit) -> dict[str, str]:
    """For each earlier qubit, the one at its place. Without places, the one of its name."""
    here = places_table([experiment.faults for experiment in fit.model.experiments]).get("places")
    if not (here and earlier.places):
        return {name: name for name in fit.model.names}
    at = {tuple(place): name for name, place in here.items()}
    return {old: at[tuple(place)] for old, place in earlier.places.items() if tuple(place) in at}


def _of_calibration(model: NoiseModel, renamed: dict[str, str]) -> dict[tuple[str, Names], Floats]:
    """The terms of each of its Pauli channels, by its key and the present names of its qubits."""
    found = {}
    for source in sources.SOURCES:
        for entry, total in getattr(model, source.key).items():
            listed = model.paulis.get(f"{source.key}.{entry}", dict.fromkeys(source.paulis, 1.0))
            shares = np.array([listed.get(pauli, 0.0) for pauli in source.paulis])
            names = tuple(renamed[old] for old in parts_of_entry(entry, renamed))
            found[source.key, names] = attenuations_of(min(total, 0.499) * shares / shares.sum())
    return found


def _of_circuit(faults: Faults, renamed: dict[str, str], now: dict[tuple[str, Names], Floats]) -> dict[Any, Floats]:
    """The terms that give the circuit's error model. Its gates have their own channels, and the rest is as `now`."""
    noise_map = NoiseMap(faults)
    table = Template.load(faults.circuit).table
    gates = [frozenset(gate.qubits) for gate in faults.gates.locations]
    keys = [(p.source.key, tuple(renamed.get(faults.names[q], "") for q in p.qubits)) for p in noise_map.parameters]
    guess = []
    pull = []
    for parameter, key in zip(noise_map.parameters, keys):
        size = len(parameter.source.paulis)
        if parameter.source is sources.GATE2:
            total = faults.gate_noise[[gate == frozenset(parameter.qubits) for gate in gates]].mean()
            guess.append(attenuations_of(np.full(size, min(total, 0.499) / size)))
        else:
            guess.append(now.get(key, np.zeros(size)))
        pull += [1 / _WEAK_PULL if parameter.source is sources.GATE2 else _WEAK_PULL] * size
    possible = sig.union(table.signatures, Template.load(faults.circuit.without_noise()).table.signatures)
    incidence = noise_map.incidence(possible)
    terms = np.concatenate(guess)
    curvature = sparse.csc_array(incidence.T @ incidence + sparse.diags_array(np.square(pull)))
    terms += spsolve(curvature, incidence.T @ (sig.attenuation(table.p_of(possible)) - incidence @ terms))
    return {key: terms[noise_map.terms_of(number)] for number, key in enumerate(keys)}


def _without_stand_ins(values: Floats, earlier: Earlier, fit: DeviceFit, renamed: dict[str, str]) -> Floats:
    """A device file has the misreads of `stand_ins` too, which are in no fit's values."""
    of_strays: dict[frozenset[str], float] = defaultdict(float)
    for stray in earlier.strays:
        for site in stray.qubits:
            names = frozenset(renamed[old] for old in parts_of_entry(site, renamed))
            of_strays[names] += float(sig.attenuation(np.array(stray.probability))) / 2
    broken = random_readouts(fit)
    values = values.copy()
    for number, parameter in enumerate(fit.model.noise_map.parameters):
        if parameter.source.paulis == ("misread",):
            terms = fit.model.noise_map.terms_of(number)
            is_still_broken = parameter.qubits in broken and sig.probability(values[terms])[0] > _BROKEN
            stand_in = of_strays[frozenset(fit.model.names[qubit] for qubit in parameter.qubits)]
            values[terms] = fit.values[terms] if is_still_broken else np.maximum(values[terms] - stand_in, 0)
    return values


def _earlier_values(earlier: Earlier, fit: DeviceFit, renamed: dict[str, str]) -> tuple[Floats, set[str]]:
    """(The fit's values, with the earlier Pauli terms where there are any; the names of those channels)."""
    model = fit.model
    keys = [(p.source.key, tuple(model.names[qubit] for qubit in p.qubits)) for p in model.noise_map.parameters]
    if earlier.circuit is None:
        channels = _of_calibration(earlier.model, renamed)
    else:
        now = {key: fit.values[model.noise_map.terms_of(number)] for number, key in enumerate(keys)}
        channels = _of_circuit(earlier.circuit, renamed, now)
    values = fit.values.copy()
    known = set()
    for number, (key, names) in enumerate(keys):
        terms = channels.get((key, names), channels.get((key, names[::-1])))
        if terms is not None:
            is_swapped = (key, names) not in channels and len(terms) > 1
            values[model.noise_map.terms_of(number)] = terms[sources.SWAPPED] if is_swapped else terms
            known.add(model.noise_map.parameters[number].name)
    return _without_stand_ins(values, earlier, fit, renamed), known


def _identity(kind: str, entry: str, renamed: dict[str, str]) -> tuple[str, frozenset[str]] | None:
    """What a row is of, in the present names. None for an episode, and for qubits that are not here."""
    names = frozenset(renamed[old] for old in parts_of_entry(entry, renamed))
    if kind == NoiseKind.DRIFT or (kind == NoiseKind.CROSSTALK and " " in entry and not names):
        return kind, frozenset()
    return (kind, names) if names and kind != NoiseKind.EPISODE else None


def _before(component: Component, row: _StoredRepair | None, values: Floats, fit: DeviceFit, known: set[str]) -> float:
    """NaN if the earlier device did not have that part."""
    if component.kind not in (NoiseKind.GATE, NoiseKind.READOUT, NoiseKind.IDLE, NoiseKind.ENDS):
        return row.size if row else 0.0
    if not known.intersection(component.members):
        return np.nan
    if component.kind is NoiseKind.GATE:
        return float(probabilities_of(values[list(component.slopes)]).sum())
    return float(sum(slope * values[place] for place, slope in component.slopes.items()))


def changes_since(
    earlier: Earlier, components: Components, repeat: Floats, limits: dict[str, float]
) -> dict[str, list[Any]]:
    """A row for each component of either device, the clearest change first.

    `repeat` is `resampling.stderr_of_repeat`, and `limits` are those on unseen leaks.

    Two fits lean on their peers in the same way, so that error cancels as far as both have it (Hausman 1978). And a
    change counts only as far as it exceeds what this fit would have made of the earlier device.
    """
    fit = components.fit
    renamed = _present_names(earlier, fit)
    values, known = _earlier_values(earlier, fit, renamed)
    if not known:
        raise InputError(f"{earlier.source}: it has none of these experiments' qubits. Compare with the same chip.")
    rows = {_identity(row.kind, row.name, renamed): row for row in earlier.rows}
    same = {name: name for name in fit.model.names}
    seen_before = {name for member in known for name in parts_of_entry(member.partition(".")[2], same)}
    unresolved = components.slopes @ fit.unresolved(values - fit.values)
    errors = components.errors
    found = []
    for k, component in enumerate(components.listed):
        identity = _identity(component.kind, component.entry, same)
        row = rows.pop(identity, None)
        before = _before(component, row, values, fit, known)
        if identity is None or np.isnan(before) or not identity[1] <= seen_before:
            continue
        variance = repeat[k] ** 2
        if row:
            leaning = (row.stderr or 0.0) ** 2 - row.alike**2 - (errors.stderr[k] ** 2 - errors.if_alike[k] ** 2)
            variance += row.repeat**2 + max(leaning, 0)
        elif earlier.circuit is None:  # It was not seen then, as it might not have been now.
            variance *= 2
        change = component.size - before
        change = np.median([0, change, change + unresolved[k]])
        found.append((component.kind.value, component.entry, before, component.size, np.sqrt(variance), change))
    for identity, row in rows.items():
        if identity and row.kind in (NoiseKind.LEAKAGE, NoiseKind.CROSSTALK, NoiseKind.DRIFT):
            name = "-".join(sorted(identity[1], key=fit.model.names.index)) or row.name
            stderr = max(row.stderr or 0.0, row.repeat)
            found.append((row.kind, name, row.size, 0.0, np.hypot(stderr, limits.get(name, stderr)), -row.size))

    threshold = -special.stdtrit(SUBSAMPLES - 1, FALSE_CHANGE / (2 * len(found)))
    found.sort(key=lambda row: -abs(row[5]) / (row[4] + 1e-300))
    kinds, names, before_each, after, stderrs, change_each = map(list, zip(*found))
    matters = [row[0] != NoiseKind.DRIFT or max(row[2], row[3]) > LEAST_DRIFT for row in found]
    return {
        "kind": kinds,
        "name": names,
        "title": [title_of(NoiseKind(kind), name) for kind, name in zip(kinds, names)],
        "before": before_each,
        "after": after,
        "stderr": [float(stderr) for stderr in stderrs],
        "significant": ((np.abs(change_each) > threshold * np.array(stderrs)) & matters).tolist(),
    }
