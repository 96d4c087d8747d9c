"""The file of a trained decoder, and that of an unfinished training. docs/formats.md describes them.

Both are .npz archives of plain arrays. Reading one never unpickles.
"""

from __future__ import annotations

import warnings
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from demfit.support.errors import DemfitWarning, InputError, first_lines
from demfit.support.options import command
from demfit.support.reading import PathLike, open_bytes
from demfit.support.writing import staged_file
from demfit.training.methods import METHODS
from demfit.training.optimizer import State
from demfit.training.patch import TrainedPatch
from demfit.training.start import StartingModel
from demfit.training.trainable import Method, Weights

FORMAT_VERSION = 1
_UNREADABLE = (ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error)


def _write(path: PathLike, arrays: dict[str, Any]) -> None:
    with staged_file(path) as stage, stage.open("wb") as stream:
        np.savez_compressed(stream, format_version=FORMAT_VERSION, **arrays)


def _read(path: PathLike) -> dict[str, Any]:
    with open_bytes(path) as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        return dict(archive)


def write_trained(path: PathLike, decoder: str, patches: list[TrainedPatch]) -> None:
    arrays: dict[str, Any] = {"decoder": decoder, "num_patches": len(patches)}
    for number, patch in enumerate(patches):
        own = {
            "layout": np.uint64(patch.layout),
            "method": patch.method.value,
            "error_names": patch.start.names,
            "error_p": patch.start.p,
            "weight_names": patch.names,
            "weights": patch.weights.values,
            "scale": patch.weights.scale,
            "bias": patch.weights.bias,
            "helped": patch.helped,
            "verdict": patch.verdict,
        }
        arrays |= {f"{name}_{number}": value for name, value in own.items()}
    _write(path, arrays)


def _patch(arrays: dict[str, Any], number: int) -> TrainedPatch:
    def named_numbers(names: str, values: str) -> tuple[Any, Any]:
        keys = arrays[f"{names}_{number}"]
        numbers = arrays[f"{values}_{number}"]
        if keys.dtype != np.uint64 or keys.ndim != 1 or keys.shape != numbers.shape or not np.isfinite(numbers).all():
            raise ValueError(f"{values}_{number} is not one finite number for each name")
        return keys, numbers

    names, values = named_numbers("weight_names", "weights")
    weights = Weights(values, float(arrays[f"scale_{number}"]), float(arrays[f"bias_{number}"]))
    if not np.isfinite([weights.scale, weights.bias]).all():
        raise ValueError("a scale or a bias is not finite")
    return TrainedPatch(
        layout=int(arrays[f"layout_{number}"]),
        method=Method(str(arrays[f"method_{number}"])),
        start=StartingModel(*named_numbers("error_names", "error_p")),
        names=names,
        weights=weights,
        helped=bool(arrays[f"helped_{number}"]),
        verdict=str(arrays[f"verdict_{number}"]),
    )


def read_trained(path: PathLike) -> tuple[str, list[TrainedPatch]]:
    """(The decoder's name, its patches)."""
    try:
        arrays = _read(path)
        version = int(arrays["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: its format version is {version}, and this demfit reads {FORMAT_VERSION}. Upgrade demfit."
            )
        decoder = str(arrays["decoder"])
        patches = [_patch(arrays, number) for number in range(int(arrays["num_patches"]))]
        if any(patch.method not in METHODS[decoder] for patch in patches):
            raise ValueError(f"a method is not one of {decoder!r}")
    except InputError:
        raise
    except _UNREADABLE as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else first_lines(error, 1)
        raise InputError(f"{path}: not a whole trained decoder ({cause}). Write it with {command('train')}.") from None
    return decoder, patches


class Checkpoint:
    """The optimizer's state for each layout. `fingerprint` stands for all inputs. Without a path, nothing is kept."""

    def __init__(self, path: Path | None, fingerprint: str) -> None:
        self._path = path
        self._arrays: dict[str, Any] = {"fingerprint": fingerprint}
        if path is None or not path.exists():
            return
        try:
            arrays = _read(path)
            usable = arrays.pop("format_version") == FORMAT_VERSION and arrays["fingerprint"] == fingerprint
        except _UNREADABLE:
            usable = False
        if usable:
            self._arrays = arrays
        else:
            message = f"{path}: it is not from a training with these shots and settings, so this one starts afresh."
            warnings.warn(message, DemfitWarning, stacklevel=2)

    def state_of(self, layout: int) -> State | None:
        if f"steps_{layout}" not in self._arrays:
            return None
        stored = {field.name: self._arrays[f"{field.name}_{layout}"] for field in fields(State)}
        stored["steps"] = int(stored["steps"])
        return State(**stored)

    def save(self, layout: int, state: State) -> None:
        self._arrays |= {f"{field.name}_{layout}": getattr(state, field.name) for field in fields(State)}
        if self._path is not None:
            _write(self._path, self._arrays)
