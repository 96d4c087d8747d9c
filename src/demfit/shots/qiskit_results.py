"""Results of Qiskit's Sampler, as objects or as the JSON that Qiskit Runtime saves. Neither needs Qiskit here.

A result has a PUB for each circuit of the job, and a PUB has a bit array for each classical register. Such an array
holds each shot as one big-endian number, so bit 0 of the register is the lowest bit of its last byte.
"""

import base64
import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from demfit.shots.layout import Layout, RegisterChoice
from demfit.shots.numpy_formats import read_header
from demfit.shots.order import shuffled
from demfit.support.arrays import Packed, pack
from demfit.support.errors import DemfitWarning, InputError, first_lines, option, worded
from demfit.support.machine import check_room
from demfit.support.reading import PathLike, read_json

_HOW_TO_SAVE = "Save the result of a Sampler job with json.dump(job.result(), file, cls=RuntimeEncoder)."
_SHOT = re.compile(r"0x[0-9a-fA-F]+|[01][01 ]*")
_LONGEST_HEADER = 1 << 16
_ONLY_REGISTER = "bits"  # The name of a bit array that comes alone.


class _Register(NamedTuple):
    """`array` has the shape (..., shots, bytes), with a leading axis for each of the PUB's parameter axes."""

    array: Packed
    num_bits: int


_Pub = dict[str, _Register]


def is_qiskit_object(thing: object) -> bool:
    """True also for counts, for a list of bit strings, and for what `json.load` makes of a saved result."""
    if isinstance(thing, list | tuple):
        return (
            bool(thing)
            and isinstance(thing[0], str)
            and bool(_SHOT.fullmatch(thing[0]))
            and not Path(thing[0][:200]).exists()
        )
    if isinstance(thing, dict):
        return True
    return any(kind.__module__.startswith("qiskit") for kind in type(thing).__mro__)


def _pubs_of_object(result: Any, source: object) -> list[_Pub]:
    kinds = {kind.__name__ for kind in type(result).__mro__}
    if "PrimitiveResult" in kinds:
        return [pub for part in result for pub in _pubs_of_object(part, source)]
    if "PubResult" in kinds:
        return _pubs_of_object(result.data, source)
    if "BitArray" in kinds:
        return [{_ONLY_REGISTER: _Register(result.array, result.num_bits)}]
    if "DataBin" in kinds:
        bits = {name: field for name, field in result.items() if type(field).__name__ == "BitArray"}
        return [{name: _Register(field.array, field.num_bits) for name, field in bits.items()}]
    raise InputError(
        f"{source}: got {type(result).__name__}, which is no Sampler result. Pass job.result() of a SamplerV2 job."
    )


def _saved_array(saved: Any, source: object) -> Packed:
    """Qiskit Runtime stores an array as base64 of a compressed .npy file. No more is unpacked than its header says."""
    compressed = base64.b64decode(saved["__value__"])
    stream = io.BytesIO(zlib.decompressobj().decompress(compressed, _LONGEST_HEADER))
    shape, fortran_order, dtype = read_header(stream, source)
    size = math.prod(shape) * dtype.itemsize
    check_room(2 * size, f"{source}: reading it", "split the job")
    unpacker = zlib.decompressobj()
    content = unpacker.decompress(compressed, stream.tell() + size + 1)
    if not unpacker.eof:
        raise ValueError(f"an array does not end with its shape {shape}")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran_order else "C")


def _register_of(shots: list[str], num_bits: int, source: object) -> _Register:
    """From Qiskit's strings: binary, with bit 0 last and spaces between registers, or hexadecimal after 0x."""
    size = math.ceil(num_bits / 8)
    check_room(50 * len(shots) + 2 * size * len(shots), f"{source}: reading it", "split the job")
    rows = []
    for shot in shots:
        digits = shot.replace(" ", "") if _SHOT.fullmatch(shot) else "?"
        is_hex = digits.startswith("0x")
        if digits == "?" or (int(digits, 16) >> num_bits if is_hex else len(digits) != num_bits):
            raise InputError(
                f"{source}: {shot[:60]!r} is no shot of {num_bits} bits. Check that it is from this circuit."
            )
        rows.append(int(digits, 16 if is_hex else 2).to_bytes(size, "big"))
    return _Register(np.frombuffer(b"".join(rows), np.uint8).reshape(len(shots), size), num_bits)


def _register_of_counts(counts: dict[str, int], num_bits: int, source: object) -> _Register:
    if not all(isinstance(count, int) and count >= 0 for count in counts.values()):
        raise InputError(f"{source}: counts must be whole numbers of shots. Save the counts, and not their shares.")
    distinct = _register_of(list(counts), num_bits, source).array
    check_room((16 + 2 * distinct.shape[1]) * sum(counts.values()), f"{source}: expanding its counts", "check them")
    return _Register(
        shuffled(np.repeat(distinct, list(counts.values()), axis=0), f"{source} has counts alone"), num_bits
    )


def _pubs_of_plain(saved: Any, bits: int, source: object) -> list[_Pub]:
    """From bit strings, counts, or the result that IBM's REST interface gives."""
    if not isinstance(saved, dict):
        warnings.warn(f"{source}: bit strings are read as Qiskit's, with the first measurement last.", DemfitWarning, 1)
        return [{_ONLY_REGISTER: _register_of(list(saved), bits, source)}]
    if saved and all(isinstance(key, str) and _SHOT.fullmatch(key) for key in saved):
        return [{_ONLY_REGISTER: _register_of_counts(saved, bits, source)}]
    pubs = []
    for data in (result["data"] for result in saved["results"]):
        if "counts" in data and "samples" not in data["counts"]:  # The older backend.run.
            pubs += _pubs_of_plain(data.get("memory") or data["counts"], bits, source)
        else:
            pubs.append({name: _register_of(r["samples"], int(r["num_bits"]), source) for name, r in data.items()})
    return pubs


def _pubs_of_json(saved: Any, source: object) -> list[_Pub]:
    kind = saved["__type__"]
    value = saved["__value__"]
    if kind == "PrimitiveResult":
        return [pub for part in value["pub_results"] for pub in _pubs_of_json(part, source)]
    if kind in ("SamplerPubResult", "PubResult"):
        return _pubs_of_json(value["data"], source)
    if kind == "BitArray":
        return [{_ONLY_REGISTER: _Register(_saved_array(value["array"], source), int(value["num_bits"]))}]
    if kind == "DataBin":
        # The keys of the fields may have been sorted, which puts round_10 before round_2.
        fields = {name: value["fields"][name] for name in value["field_names"]}
        bits = {name: field for name, field in fields.items() if field["__type__"] == "BitArray"}
        return [{name: _pubs_of_json(field, source)[0][_ONLY_REGISTER] for name, field in bits.items()}]
    raise InputError(f"{source}: it holds Qiskit's {kind}. {_HOW_TO_SAVE}")


def _checked_pubs_of_json(saved: Any, bits: int, source: object) -> list[_Pub]:
    try:
        is_encoded = isinstance(saved, dict) and "__type__" in saved
        return _pubs_of_json(saved, source) if is_encoded else _pubs_of_plain(saved, bits, source)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{source}: not a Sampler result, since it has no {error}. {_HOW_TO_SAVE}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError, zlib.error) as error:
        raise InputError(f"{source}: not a whole Sampler result ({first_lines(error, 1)}). {_HOW_TO_SAVE}") from None


def _chosen_pub(pubs: list[_Pub], number: int | None, source: object) -> _Pub:
    """The PUBs of a job may be different circuits of the same size, so one is never taken for another."""
    if not pubs:
        raise InputError(f"{source}: the result has no PUB. Check that the job ran.")
    if number is None and len(pubs) == 1:
        return pubs[0]
    if number is None or not 0 <= number < len(pubs):
        raise InputError(
            f"{source}: the job's circuits (PUBs) are numbered 0 to {len(pubs) - 1}. "
            f"Choose one, as in {option('pub', 0)}."
        )
    return pubs[number]


def _chosen_registers(pub: _Pub, layout: Layout, source: object) -> list[_Register]:
    if not pub:
        raise InputError(f"{source}: it has no classical bits. Use a Sampler job with classified readout.")
    names = list(pub) if layout.choice.registers is None else list(layout.choice.registers)
    listing = ", ".join(f"{name} ({register.num_bits})" for name, register in pub.items())
    for name in names:
        if name not in pub:
            raise InputError(f"{source}: it has no register {name!r}. Its registers, with their bits, are {listing}.")
        if names.count(name) > 1:
            raise InputError(f"{source}: the register {name!r} is named twice in {option('registers')}. Name it once.")
    found = sum(pub[name].num_bits for name in names)
    if found != layout.bits:
        raise InputError(
            f"{source}: expected {layout.expected()} a shot, but found {found} bits. Its registers are {listing}. "
            f"Check the circuit, or name the registers with its measurements, in order, with {option('registers')}."
        )
    registers = [pub[name] for name in names]
    for name, (array, num_bits) in zip(names, registers):
        expected = (*registers[0].array.shape[:-1], math.ceil(num_bits / 8))
        if array.dtype != np.uint8 or array.ndim < 2 or array.shape != expected:
            raise InputError(
                f"{source}: the register {name!r} should be bytes of shape {expected}, but is {array.dtype} of shape "
                f"{array.shape}. {_HOW_TO_SAVE}"
            )
    return registers


def _chunks(pubs: list[_Pub], layout: Layout, source: object) -> Iterator[Packed]:
    registers = _chosen_registers(_chosen_pub(pubs, layout.choice.pub, source), layout, source)
    *parameter_axes, shots, _ = registers[0].array.shape
    parameter_sets = math.prod(parameter_axes)
    total = parameter_sets * shots
    if not total:
        raise InputError(f"{source}: it has no shots. Check that the job ran.")
    if parameter_sets > 1:
        message = f"{source}: its {parameter_sets} sets of parameters are read in order, as runs of the same circuit."
        warnings.warn(message, DemfitWarning, stacklevel=1)
    for start in range(0, total, layout.chunk_shots):
        columns = []
        for array, num_bits in registers:
            lowest_byte_first = array.reshape(total, -1)[start : start + layout.chunk_shots, ::-1]
            columns.append(np.unpackbits(lowest_byte_first, axis=1, count=num_bits, bitorder="little"))
        yield pack(np.hstack(columns).view(np.bool_))


def object_chunks(result: object, layout: Layout, source: object = "the Qiskit result") -> Iterator[Packed]:
    """Chunks of a `PrimitiveResult`, or of one of its PUBs, their `data`, a `BitArray`, counts or bit strings."""
    if layout.what != "measurements" and not layout.any_kind:
        cure = worded(python="Pass demfit.Measurements(circuit, result)", command="Pass it as --measurements")
        raise InputError(f"{source}: a Qiskit result holds raw measurements, and not {layout.what}. {cure}.")
    is_plain = isinstance(result, dict | list | tuple)
    pubs = _checked_pubs_of_json(result, layout.bits, source) if is_plain else _pubs_of_object(result, source)
    return _chunks(pubs, layout, source)


def read_qiskit(path: PathLike, layout: Layout) -> Iterator[Packed]:
    """Chunks of a saved result. It is read whole, as Qiskit wrote it."""
    return object_chunks(read_json(path, _HOW_TO_SAVE), layout, path)


def refuse_choice(layout: Layout, source: object) -> None:
    """For any other source of shots, which has no registers to choose from."""
    if layout.choice != RegisterChoice():
        raise InputError(f"{source}: not a Qiskit result. Drop {option('registers')} and {option('pub')}.")
