"""Decoders for hyperedges from other packages: Tesseract, Chromobius, and the BP+LSD of ldpc."""

from __future__ import annotations

import importlib
import importlib.util
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder, predict
from demfit.decoding.matching import LARGEST_P
from demfit.dem import signatures as sig
from demfit.dem.splitting import components
from demfit.dem.table import Mechanisms, model_text
from demfit.support.arrays import Bools, Packed, pack, unpack
from demfit.support.errors import DemfitWarning, InputError, first_lines

# --- Leaving out the stabilizer type that carries no observable, in a model with hyperedges.
#
# In a CSS code, each error is a product of an X part and a Z part, which are errors of the model themselves. So the
# errors that are no such product connect the detectors of one type. A decoder that reads only the type with the
# observables has several times fewer errors to search, and loses what the other type says about Y errors.


_HEAVIEST = 4  # Lighter errors connect each type already: a data error and a readout error do.
_MOST_MISFITS = 0.01  # Of the total probability. It allows for a few discovered errors.


def _is_product(errors: Mechanisms, known: Mechanisms) -> Bools:
    """Whether each error's detectors fall into two sets that both are among the `known` signatures."""
    keys = sig.member_keys(errors.detectors[:, :_HEAVIEST])
    found = np.zeros(len(errors), np.bool_)
    for size in (1, 2):
        for columns in combinations(range(keys.shape[1]), size):
            part = sig.xor_columns(keys[:, list(columns)])
            rest = errors.detector_keys ^ part
            found |= (sig.find(known.detector_keys, part) >= 0) & (sig.find(known.detector_keys, rest) >= 0)
    return found


def _restricted(errors: Mechanisms, kept: Bools) -> Mechanisms:
    detectors = np.where(np.append(kept, False)[errors.detectors], errors.detectors, -1)
    return Mechanisms(sig.tidy(detectors), errors.observables, errors.p)


def projected(errors: Mechanisms, num_detectors: int) -> Mechanisms:
    """The errors as the type with the observables sees them, or the same errors if the model has no such types."""
    light = errors.take(np.flatnonzero(sig.weights(errors.detectors) <= _HEAVIEST))
    pure = light.take(np.flatnonzero(~_is_product(light, errors)))
    _, pairs = sig.pairs_within(pure.detectors)
    detector_type = components(num_detectors, pairs[:, 0], pairs[:, 1])
    carriers = pure.detectors[pure.observables[:, 0] >= 0, 0]
    seen = _restricted(errors, np.isin(detector_type, detector_type[carriers]))

    # If the types are right, what is left of each error is an error of the model, or nothing at all.
    is_detected = seen.detectors[:, 0] >= 0
    is_nothing = ~is_detected & (seen.observables[:, 0] < 0)
    fits = is_nothing | (sig.find(errors.effect_keys, seen.effect_keys) >= 0)
    if not is_detected.any() or errors.p[~fits].sum() > _MOST_MISFITS * errors.p.sum():
        return errors
    return seen.take(np.flatnonzero(is_detected)).merged()


# --- Decoders for hyperedges from other packages: Tesseract, Chromobius, and the BP+LSD of ldpc.


INSTALL = "Install the extra `decoders`: pip install 'demfit[decoders]', or '.[decoders]' in a checkout."
_WRONG_PROCESSOR = "This build of tesseract-decoder does not run on this processor. Install another version of it."
_CHROMOBIUS_OBSERVABLES = 64  # It keeps them in one word, and wraps around without a warning.
_SMALLEST_P = 1e-15  # Keeps the weights of all three in a range that they can add up.


@cache
def _kills_python(package: str) -> bool:
    """Whether importing it would crash. Some of Tesseract's wheels use instructions that only newer processors have."""
    if package != "tesseract_decoder" or package in sys.modules:
        return False
    trial = subprocess.run([sys.executable, "-P", "-c", f"import {package}"], capture_output=True, check=False)
    if trial.returncode != -signal.SIGILL:
        return False
    warnings.warn(f"{_WRONG_PROCESSOR} Until then, other decoders take its place.", DemfitWarning, stacklevel=1)
    return True


def is_installed(package: str) -> bool:
    """Whether it is there, and runs on this machine."""
    return importlib.util.find_spec(package) is not None and not _kills_python(package)


def _imported(package: str, template: Template) -> Any:
    if _kills_python(package):
        raise InputError(f"{template.source}: its decoder is Tesseract. {_WRONG_PROCESSOR}")
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"{template.source}: its decoder needs the package {package} ({error}). {INSTALL}") from None


def _possible(errors: Mechanisms) -> Mechanisms:
    errors = errors.take(np.flatnonzero(errors.p > 0))
    return Mechanisms(errors.detectors, errors.observables, np.clip(errors.p, _SMALLEST_P, LARGEST_P))


def _unsplit_model(errors: Mechanisms, template: Template) -> stim.DetectorErrorModel:
    p = np.clip(errors.p, _SMALLEST_P, LARGEST_P)
    return stim.DetectorErrorModel(model_text(p, errors.targets(), template.coordinates, template.num_observables))


def deciding_errors(template: Template) -> Mechanisms:
    """The errors as the stabilizer type with the observables sees them, or all if there is no such type."""
    return projected(template.table.mechanisms, template.num_detectors)


class BpLsd:
    """Belief propagation, and where it fails, localized statistics decoding (Hillmann et al., arXiv:2406.18655)."""

    batch = 256
    method = "BP+LSD"

    def __init__(self, template: Template, errors: Mechanisms) -> None:
        ldpc = _imported("ldpc", template)
        errors = _possible(errors)
        self._num_detectors = template.num_detectors
        self._read = np.unique(errors.detectors[errors.detectors >= 0])
        checks = sig.incidence(errors.detectors, template.num_detectors).T.tocsr().astype(np.uint8)
        self._flips_of_errors = sig.incidence(errors.observables, template.num_observables).T.tocsr().astype(np.int64)
        self._decoder = ldpc.BpLsdDecoder(
            checks[self._read],
            error_channel=errors.p.tolist(),
            input_vector_type="syndrome",
            # These did best, for their time, on simulated bivariate bicycle codes.
            bp_method="minimum_sum",
            ms_scaling_factor=0.9,
            schedule="serial",
            max_iter=30,
        )

    def for_model(self, template: Template) -> BpLsd:
        return BpLsd(template, deciding_errors(template))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        syndromes = np.ascontiguousarray(unpack(events, self._num_detectors)[:, self._read], np.uint8)
        flips = np.zeros((len(events), self._flips_of_errors.shape[0]), np.bool_)
        for shot in np.flatnonzero(syndromes.any(axis=1)):
            flips[shot] = self._flips_of_errors @ self._decoder.decode(syndromes[shot]) % 2
        return pack(flips)


class SearchEffort(NamedTuple):
    """How hard Tesseract searches.

    Attributes:
        beam: The most unexplained events that a state may have, beyond those of the best state so far.
        queue: It gives up after this many states.
        orders: 1 to explain the events from first to last, or 2 to try the reverse too.
    """

    beam: int
    queue: int
    orders: int


QUICK = SearchEffort(beam=10, queue=20_000, orders=1)
THOROUGH = SearchEffort(beam=15, queue=200_000, orders=2)


class Tesseract:
    """A* search for the likeliest set of errors (Beni et al., arXiv:2503.10988).

    Where the search gives up, Tesseract itself would predict no flips. Those shots go to BP+LSD after a quick
    search, and to a quick search after a thorough one.
    """

    batch = 256

    def __init__(self, template: Template, search: SearchEffort) -> None:
        library = _imported("tesseract_decoder", template).tesseract
        if not is_installed("ldpc"):
            _imported("ldpc", template)
        errors = deciding_errors(template) if search == QUICK else template.table.mechanisms
        self.method = "Tesseract"
        if len(errors) < len(template.table.mechanisms):
            self.method += " on the stabilizer type with the observables"
        errors = _possible(errors)
        self._num_observables = template.num_observables
        self._is_read = np.isin(np.arange(template.num_detectors), errors.detectors)
        self._template = template
        self._search = search
        forwards = list(range(template.num_detectors))
        settings = library.TesseractConfig(
            dem=_unsplit_model(errors, template),
            det_beam=search.beam,
            pqlimit=search.queue,
            det_orders=[forwards, forwards[::-1]][: search.orders],
        )
        self._decoder = library.TesseractDecoder(settings)

    @cached_property
    def _fallback(self) -> CompiledDecoder:
        template = self._template
        return BpLsd(template, deciding_errors(template)) if self._search == QUICK else Tesseract(template, QUICK)

    def for_model(self, template: Template) -> Tesseract:
        return Tesseract(template, self._search)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        syndromes = unpack(events, len(self._is_read)) & self._is_read
        flips = np.zeros((len(events), self._num_observables), np.bool_)
        gave_up = np.zeros(len(events), np.bool_)
        for shot in np.flatnonzero(syndromes.any(axis=1)):
            flips[shot] = self._decoder.decode(syndromes[shot])
            gave_up[shot] = self._decoder.low_confidence_flag
        packed = pack(flips)
        if gave_up.any():
            packed[gave_up] = predict(self._fallback, events[gave_up])
        return packed


class Chromobius:
    """Matching on a colour code's Moebius strip (Gidney and Jones, arXiv:2312.08813).

    It refuses some possible shots. Those go to the decoder that `fallback` makes, if there is one.
    """

    batch = 1 << 14
    method = "Chromobius"

    def __init__(self, template: Template, fallback: Callable[[], CompiledDecoder] | None = None) -> None:
        library = _imported("chromobius", template)
        self._source = template.source
        self._fallback: CompiledDecoder | None = None
        self._make_fallback = fallback
        if template.num_observables > _CHROMOBIUS_OBSERVABLES:
            raise InputError(
                f"{self._source}: Chromobius takes {_CHROMOBIUS_OBSERVABLES} observables. Use 'auto' instead."
            )
        try:  # It builds its graph from the lightest errors, and needs them even where their probability is 0.
            self._decoder = library.compile_decoder_for_dem(_unsplit_model(template.table.mechanisms, template))
        except ValueError as error:
            raise self._refusal(error) from None

    def _refusal(self, error: ValueError) -> InputError:
        return InputError(
            f"{self._source}: Chromobius can't decode it ({first_lines(error, 1)}). It needs a colour code, with 0 to "
            "5 as each detector's fourth coordinate, for red, green and blue of type X and then Z. Use 'auto' instead."
        )

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        try:
            return np.asarray(self._decoder.predict_obs_flips_from_dets_bit_packed(events))
        except ValueError as error:
            if self._make_fallback is None:
                raise self._refusal(error) from None
        if len(events) > 1:
            return np.concatenate([predict(self, half) for half in np.array_split(events, 2)])
        self._fallback = self._fallback or self._make_fallback()
        return predict(self._fallback, events)


def has_colours(template: Template) -> bool:
    """Whether each detector's fourth coordinate is one of Chromobius's colours, or its -1 for none."""
    return all(len(point) >= 4 and point[3] in range(-1, 6) for point in template.coordinates.values())


def quick_tesseract(template: Template) -> Tesseract:
    """A short search on the type with the observables."""
    return Tesseract(template, QUICK)


def thorough_tesseract(template: Template) -> Tesseract:
    """A long search over all errors."""
    return Tesseract(template, THOROUGH)


def bp_lsd(template: Template) -> BpLsd:
    """BP+LSD on the type with the observables."""
    return BpLsd(template, deciding_errors(template))
