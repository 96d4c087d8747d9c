"""Damages every kind of file that demfit reads. Each must be read, or refused by a message, in seconds and in 1 GB.

    python -m benchmarks.fuzz --minutes 60        A study. It prints each failure with its trial's number.
    python -m benchmarks.fuzz --first 17 --trials 1    That trial again, with its traceback.

The trials run in a child process, so that a crash or a hang is a failure like any other. It needs Linux.
"""

import argparse
import faulthandler
import gzip
import io
import json
import os
import random
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import stim

import demfit
from demfit.jobs.sweep import dry_run
from demfit.lab.scoring.experiments import label
from demfit.shots.folders import one_experiment
from demfit.shots.writers import write_shots

STORED = Path(__file__).parents[1] / "tests/stored/e7f5d78"
CAP_BYTES = 1 << 30
CAP_SECONDS = 30
_BITS = 14  # The detectors of noisy.stim.
_NUMBER = re.compile(rb"\d+(\.\d+)?(e-?\d+)?")
_ODD_VALUES = (
    *("0", "1", "-1", "2", "0.5", "1.5", "64", "65", "1000", "100000", "16777216", "2147483648", "1" + "0" * 19),
    *("1e308", "1e-320", "nan", "inf", "-inf", "true", "null", '""', '"x"', "[]", "[[]]", "{}", "9" * 5000),
)
Reader = Callable[[Path], object]


def _damage_bytes(data: bytes, rng: random.Random) -> bytes:
    start = rng.randrange(len(data) + 1)
    end = min(len(data), start + rng.choice((1, 2, 8, 64)))
    lines = data.splitlines(keepends=True) or [b""]
    line = rng.randrange(len(lines))
    numbers = list(_NUMBER.finditer(data))
    match rng.randrange(10):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[end:]
        case 2:
            return data[:start] + rng.randbytes(end - start) + data[end:]
        case 3:
            return data[:start] + data[start:end] * rng.choice((2, 100, 20_000)) + data[end:]
        case 4:
            return b"".join(lines[:line] + lines[line + 1 :])
        case 5:
            return b"".join([*lines[:line], rng.choice(lines), *lines[line:]])
        case _ if numbers:
            number = rng.choice(numbers)
            return data[: number.start()] + rng.choice(_ODD_VALUES).encode() + data[number.end() :]
    return data[:start] + b"\xff" * (end - start) + data[end:]


def _damage_array(data: bytes, rng: random.Random) -> bytes:
    """Leaves a sound .npy file with other contents."""
    array = np.load(io.BytesIO(data)).copy()
    kind = rng.randrange(5)
    if kind == 0:
        array = array.ravel()[: rng.choice((0, 1, array.size // 2))]
    elif kind == 1:
        array = np.stack([array, array])
    elif kind == 2:
        array = np.zeros(array.shape, rng.choice(("f8", "i8", "u1", "?", "U3", "c16")))
    elif array.size and array.dtype.kind in "iuf":
        odd = np.array(rng.choice((-1, 0, 70, 1e6, 2e9, 1e18, np.nan, np.inf))).astype(array.dtype)
        array.flat[rng.randrange(array.size)] = odd
    elif array.dtype.kind == "U" and array.ndim == 0:
        array = np.array(_damage_bytes(str(array).encode(), rng).decode(errors="replace"))
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def damage(data: bytes, rng: random.Random) -> bytes:
    """Mostly inside an archive or a compression, whose checksum would otherwise stop all damage at the door."""
    if data.startswith(b"\x1f\x8b") and rng.random() < 0.5:
        return gzip.compress(damage(gzip.decompress(data), rng))
    if data.startswith(b"PK") and rng.random() < 0.85:
        stream = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
            chosen = rng.choice(old.namelist())
            for name in old.namelist():
                if name != chosen or rng.random() < 0.9:
                    new.writestr(name, damage(old.read(name), rng) if name == chosen else old.read(name))
        return stream.getvalue()
    if data.startswith(b"\x93NUMPY") and rng.random() < 0.6:
        return _damage_array(data, rng)
    for _ in range(rng.choice((1, 1, 2, 3))):
        data = _damage_bytes(data, rng)
    return data


def _write_shot_files(folder: Path) -> list[str]:
    bits = stim.Circuit.from_file(STORED / "noisy.stim").compile_detector_sampler(seed=1).sample(64)
    names = [f"shots.{kind}" for kind in ("01", "b8", "r8", "ptb64", "hits", "dets", "csv", "npy", "npz")]
    for name in names:
        write_shots(folder / name, [np.packbits(bits, axis=1, bitorder="little")], _BITS, name.partition(".")[2])
    (folder / "shots.01.gz").write_bytes(gzip.compress((folder / "shots.01").read_bytes(), mtime=0))
    (folder / "named.csv").write_text(
        ",".join(f"D{number}" for number in range(_BITS)) + "\n" + (folder / "shots.csv").read_text()
    )
    samples = {"samples": [hex(number) for number in range(40)], "num_bits": _BITS}
    (folder / "rest.json").write_text(json.dumps({"results": [{"data": {"c": samples}}]}, indent=1))
    (folder / "counts.json").write_text(json.dumps({f"{number:014b}": number for number in range(20)}, indent=1))
    return [*names, "shots.01.gz", "named.csv", "rest.json", "counts.json"]


def _write_qiskit_result(path: Path) -> None:
    from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
    from qiskit_ibm_runtime import RuntimeEncoder

    result = PrimitiveResult([SamplerPubResult(DataBin(c=BitArray.from_samples(range(40), _BITS)))])
    path.write_text(json.dumps(result, cls=RuntimeEncoder, indent=1))


def prepare(folder: Path) -> dict[str, Reader]:
    """Writes a sound file of each kind. Returns their names, each with the work that a user would ask of it."""
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    (folder / "sample/experiment.toml").write_text('format_version = 1\nrounds = 6\nreject = "none"\n')
    (folder / "sample/metadata.json").write_text('{"rounds": 6}')
    shot_files = [*_write_shot_files(folder), "job.json"]
    _write_qiskit_result(folder / "job.json")

    def fit(path: Path) -> object:
        return demfit.fit(path, folder / "shots.b8")

    def in_folder(path: Path) -> object:
        return label([one_experiment(path.parent)])

    def decode(path: Path) -> object:
        decoder = demfit.Trained.load(path).decoder(folder / "memory_z.stim")
        shots = stim.Circuit.from_file(folder / "memory_z.stim").compile_detector_sampler(seed=1).sample(4)
        return decoder.decode(shots)

    readers: dict[str, Reader] = dict.fromkeys(shot_files, lambda path: demfit.read_shots(path, _BITS))
    readers |= {"noisy.stim": fit, "fit/model.dem": fit}
    readers |= {f"sample/{name}": in_folder for name in ("experiment.toml", "sample.json", "metadata.json")}
    readers |= {f"{name}.counts": lambda path: demfit.Counts.load(path).fit() for name in ("noisy", "pairs")}
    readers |= {f"trained/{name}.npz": decode for name in ("correlated-two_matchings", "best-exact")}
    for name in ("noise.toml", "tables.toml"):
        readers[name] = lambda path: demfit.Simulation(rounds=2, noise=path).circuit
    readers["definition.toml"] = lambda path: demfit.Simulation(path, rounds=2).circuit
    readers["ideal.stim"] = lambda path: demfit.Simulation(path).circuit
    readers["sweep.toml"] = lambda path: dry_run(path, None, None)
    readers["sweep/jobs/job-0000.csv"] = lambda _: dry_run(folder / "sweep.toml", folder / "sweep", None)
    return readers


def _peak_bytes() -> int:
    """`getrusage` would count the parent's peak too."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _child(trials: range, deadline: float, folder: Path) -> None:
    """Prints each trial's number before it starts, and then its outcome."""
    warnings.simplefilter("ignore")
    readers = prepare(folder)
    resource.setrlimit(resource.RLIMIT_DATA, (4 * CAP_BYTES, 4 * CAP_BYTES))  # This only guards the machine.
    for name, read in readers.items():
        read(folder / name)  # The sound file is read, and the kernels are loaded.
    for trial in trials:
        if time.time() > deadline:
            break
        rng = random.Random(trial)
        name = rng.choice(list(readers))
        path = folder / name
        sound = path.read_bytes()
        path.write_bytes(damage(sound, rng))
        print(trial, name, end=" ", flush=True)
        faulthandler.dump_traceback_later(CAP_SECONDS, exit=True)
        try:
            readers[name](path)
            outcome = "read"
        except demfit.InputError:
            outcome = "refused"
        except Exception as error:
            if len(trials) == 1:
                print(path.read_bytes()[:3000], traceback.format_exc(), file=sys.stderr)
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = f"FAILED {repr(error)[:150]} at {Path(place.filename).name}:{place.lineno}"
        if (peak := _peak_bytes()) > CAP_BYTES:
            return print(f"FAILED by taking {peak / 1e9:.1f} GB")
        print(outcome)
        faulthandler.cancel_dump_traceback_later()
        path.write_bytes(sound)


def outcomes(first: int, count: int, minutes: float) -> list[str]:
    """A line for each trial: its number, its file, and "read", "refused" or what went wrong."""
    lines: list[str] = []
    end, deadline = first + count, time.time() + 60 * minutes
    while first < end and time.time() < deadline:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.fuzz", "--child", *map(str, (first, end, deadline, folder))]
            limits = os.environ | {"OPENBLAS_NUM_THREADS": "1", "DEMFIT_THREADS": "1", "DEMFIT_MEMORY_GB": "1"}
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=limits) as child:
                before = len(lines)
                for line in child.stdout or []:
                    lines.append(line.strip() if line.endswith("\n") else f"{line}FAILED by a crash or a hang")
                    if "FAILED" in lines[-1]:
                        print(lines[-1], flush=True)
        if child.returncode and len(lines) == before:
            raise RuntimeError("A sound file was not read.")
        first += len(lines) - before
    return lines


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        first, end, deadline, folder = sys.argv[2:]
        return _child(range(int(first), int(end)), float(deadline), Path(folder))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--trials", type=int, default=10**9)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    words = [line.split()[2] for line in outcomes(arguments.first, arguments.trials, arguments.minutes)]
    print(", ".join(f"{words.count(word):,} {word.lower()}" for word in ("read", "refused", "FAILED")))
    sys.exit("FAILED" in words)


if __name__ == "__main__":
    main()
