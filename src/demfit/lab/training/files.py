"""The file of a trained decoder, and that of an unfinished training.

A trained decoder has the arrays `format_version`, `decoder` and `num_patches`, and for each patch k, from 0:

    layout_k, method_k           A hash of the patch's stabilizers and basis; its `Method`
    error_names_k, error_p_k     The starting model: a 64-bit hash of each shape of error, and its probability
    weight_names_k, weights_k    A hash of what each weight is tied to, and its value
    scale_k, bias_k              The factor and the offset on the log-odds of a flip
    helped_k, verdict_k          Whether the weights are used, and the sentence that says why

It may also have an array `table_N` for a small circuit whose hash is the number N. `lookup` describes it.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from demfit.lab.training.methods import METHODS
from demfit.lab.training.optimizer import State
from demfit.lab.training.start import StartingModel
from demfit.lab.training.trainable import Method, Weights
from demfit.support.archives import open_own_archive, write_archive
from demfit.support.arrays import Ints, Keys
from demfit.support.errors import DemfitWarning, command
from demfit.support.reading import PathLike

# --- What training has learnt about one patch in one basis.


@dataclass(frozen=True)
class TrainedPatch:
    """Enough to decode any number of rounds.

    Attributes:
        layout: See `Lattice.layout`.
        names: Shape (weights,), the name of each of `weights.values`.
        helped: If not, the untrained decoder runs on the starting model, and the weights are unused.
        verdict: A sentence on how training went.
    """

    layout: int
    method: Method
    start: StartingModel
    names: Keys
    weights: Weights
    helped: bool
    verdict: str


Tables = dict[int, Ints]
"""The counts of `lookup.WithTable`, by the name of their circuit."""


# --- The file of a trained decoder, and that of an unfinished training.


TRAINED_ARRAY = "num_patches"  # No other archive of ours has these.
CHECKPOINT_ARRAY = "fingerprint"


def write_trained(path: PathLike, decoder: str, patches: list[TrainedPatch], tables: Tables) -> None:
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
    arrays |= {f"table_{name}": counts for name, counts in tables.items()}
    write_archive(path, arrays, TRAINED_ARRAY)


def _patch(arrays: dict[str, Any], number: int) -> TrainedPatch:
    def named_numbers(names: str, values: str) -> tuple[Any, Any]:
        keys = arrays[f"{names}_{number}"]
        numbers = arrays[f"{values}_{number}"]
        is_real = numbers.dtype.kind == "f" and np.isfinite(numbers).all()
        if keys.dtype != np.uint64 or keys.ndim != 1 or keys.shape != numbers.shape or not is_real:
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


def read_trained(path: PathLike) -> tuple[str, list[TrainedPatch], Tables]:
    """(The decoder's name, its patches, its tables)."""
    with open_own_archive(path, "trained decoder", f"Write it with {command('train')}.") as arrays:
        decoder = str(arrays["decoder"])
        patches = [_patch(arrays, number) for number in range(int(arrays["num_patches"]))]
        if any(patch.method not in METHODS[decoder] for patch in patches):
            raise ValueError(f"a method is not one of {decoder!r}")
        tables = {int(name.removeprefix("table_")): arrays[name] for name in arrays.files if name.startswith("table_")}
        if any(counts.dtype.kind != "i" or counts.shape[1:] != (2,) or counts.min() < 0 for counts in tables.values()):
            raise ValueError("a table does not have two counts for each syndrome")
    return decoder, patches, tables


class Checkpoint:
    """The optimizer's state at each stage. `fingerprint` stands for all inputs. Without a path, nothing is kept."""

    def __init__(self, path: Path | None, fingerprint: str) -> None:
        self._path = path
        self._arrays: dict[str, Any] = {"fingerprint": fingerprint}
        if path is None or not path.exists():
            return
        with open_own_archive(path, "unfinished training", "Move it away.") as archive:
            if archive["fingerprint"] == fingerprint:
                self._arrays = {name: archive[name] for name in archive.files if name != "format_version"}
                return
        message = f"{path}: it is not from a training with these shots and settings, so this one starts afresh."
        warnings.warn(message, DemfitWarning, stacklevel=2)

    def state_of(self, stage: str) -> State | None:
        if f"steps_{stage}" not in self._arrays:
            return None
        stored = {field.name: self._arrays[f"{field.name}_{stage}"] for field in fields(State)}
        stored["steps"] = int(stored["steps"])
        stored["untrained_scale"] = float(stored["untrained_scale"])
        return State(**stored)

    def save(self, stage: str, state: State) -> None:
        self._arrays |= {f"{field.name}_{stage}": getattr(state, field.name) for field in fields(State)}
        if self._path is not None:
            write_archive(self._path, self._arrays, CHECKPOINT_ARRAY)
