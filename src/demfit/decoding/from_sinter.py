"""Any `sinter.Decoder`, as one of ours."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sinter
import stim

from demfit.circuits.template import Template, dem_text
from demfit.support.arrays import Packed
from demfit.support.errors import InputError, check_choice, first_lines
from demfit.support.plugins import call, load


def is_decoder(thing: object) -> bool:
    """Whether it has one of the two methods of a `sinter.Decoder`. Not every package inherits from that class."""
    has_method = hasattr(thing, "compile_decoder_for_dem") or hasattr(thing, "decode_via_files")
    return has_method and not isinstance(thing, type)


def decoder_named(name: str, folder: Path | None = None) -> Any:
    """The decoder of `module:attribute` or `module:attribute:key`, or one that sinter has built in.

    The attribute is a decoder, a dictionary of them, or a class or function that gives either without arguments.
    """
    if ":" not in name:
        return sinter.BUILT_IN_DECODERS[name]
    module, attribute, *key = name.split(":", 2)
    found = load("decoder", name, folder)
    if callable(found) and not is_decoder(found):
        try:
            found = call("decoder", name, found)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The decoder {name!r} can't be loaded ({first_lines(error, 1)}). Name a decoder, or what gives one "
                "without arguments."
            ) from error
    chosen: object = found
    if isinstance(found, Mapping):
        if not key and len(found) != 1:
            raise InputError(f"{name!r} has several decoders. Add one of these after a colon: {', '.join(found)}.")
        key = key or list(found)
        check_choice(f"decoder of {module}:{attribute}", key[0], found)
        chosen = found[key[0]]
    elif key:
        raise InputError(f"{module}:{attribute} is no dictionary of decoders. Drop ':{key[0]}'.")
    if not is_decoder(chosen):
        raise InputError(f"{name!r} gives a {type(chosen).__name__}, and not a sinter.Decoder. Name a decoder.")
    return chosen


class UsersDecoder:
    """Gives a decoder the model as sinter would, split into edges where that is possible, and checks its answers."""

    batch = 1024  # As in sinter.

    def __init__(self, decoder: Any, name: str, template: Template) -> None:
        self.method = name
        self._decoder = decoder
        self._template = template
        errors = template.table.mechanisms
        self._model = stim.DetectorErrorModel(dem_text(template, errors.take(np.flatnonzero(errors.p > 0))))
        self._compiled = None
        if not hasattr(decoder, "compile_decoder_for_dem"):
            return
        try:
            self._compiled = call("decoder", name, decoder.compile_decoder_for_dem, dem=self._model)
        except NotImplementedError:  # It works on files alone.
            pass
        except (ImportError, ValueError) as error:
            raise self._refusal(first_lines(error)) from error

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._template.source}: the decoder {self.method!r} failed ({cause}). Try another.")

    def _through_files(self, events: Packed) -> Packed:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            self._model.to_file(folder / "model.dem")
            events.tofile(folder / "events.b8")
            (folder / "scratch").mkdir()
            call(
                "decoder",
                self.method,
                self._decoder.decode_via_files,
                num_shots=len(events),
                num_dets=self._template.num_detectors,
                num_obs=self._template.num_observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder / "scratch",
            )
            return np.fromfile(folder / "flips.b8", np.uint8).reshape(len(events), -1)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        try:
            if self._compiled is None:
                flips = self._through_files(events)
            else:
                decode = self._compiled.decode_shots_bit_packed
                flips = np.asarray(call("decoder", self.method, decode, bit_packed_detection_event_data=events))
        except (ImportError, ValueError) as error:
            raise self._refusal(first_lines(error)) from error
        expected = (len(events), (self._template.num_observables + 7) // 8)
        if flips.shape not in (expected, (expected[0], expected[1] + 1)):  # One byte more marks the shots to discard.
            raise self._refusal(f"its packed flips have the shape {flips.shape}, and not {expected}")
        return flips.astype(np.uint8)
