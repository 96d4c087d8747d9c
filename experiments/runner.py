"""Runs the parts that a folder still lacks, each into a file of its own."""

import hashlib
import importlib
import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path
from typing import Any

import demfit
from experiments import parts_of
from experiments.study import Study

FORMAT_VERSION = 1
_BEFORE_THE_CHOICE = {"noise": "simulated_device", "circuit": "surface17"}


def device_of(folder: Path) -> dict[str, str]:
    """The `noise` and `circuit` of the run in a folder, if it has one."""
    for path in (folder / "data").glob("*.json"):
        settings = _BEFORE_THE_CHOICE | json.loads(path.read_text(encoding="utf-8"))["settings"]
        return {key: settings[key] for key in _BEFORE_THE_CHOICE}
    return {}


def _fingerprint(study: Study) -> str:
    """It changes if the user edits their noise or their circuit. Making it also refuses a bad one at once."""
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        simulation = study.simulated("0", 3)
    parameters = json.dumps(simulation.settings["noise_parameters"], sort_keys=True)
    return hashlib.sha256(f"{simulation.circuit} {parameters}".encode()).hexdigest()


def settings_of(study: Study) -> dict[str, Any]:
    """All that the data depends on, so that one folder never mixes two kinds of run."""
    files = sorted(path for path in study.measured.glob("*/*") if path.is_file()) if study.measured else []
    hashes = {f"{path.parent.name}/{path.name}": hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    settings = {"quick": study.quick, "seed": study.base_seed, "measured": hashes}
    settings |= {"noise": study.noise, "circuit": study.circuit, "device": _fingerprint(study)}
    return settings | {"hardware": True} if study.hardware else settings


def _run_part(study: Study, settings: dict[str, Any], name: str, part: object, path: Path) -> float:
    """Runs one part, writes its file, and returns the seconds that it took."""
    start = time.monotonic()
    study = replace(study, seeds={})  # Each part records only its own seeds.
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        tables = importlib.import_module(f"experiments.{name}").run(study, part)
    seconds = time.monotonic() - start
    record = {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "seeds": study.seeds,
        "versions": demfit.versions(),
    }
    with demfit.staged_folder(path.parent) as stage:
        (stage / path.name).write_text(json.dumps(record | {"seconds": seconds, "tables": tables}), encoding="utf-8")
    return seconds


def run(study: Study, names: list[str], out: Path, workers: int | None) -> None:
    settings = settings_of(study)
    folder = out / "data"
    for path in folder.glob("*.json"):
        stored = json.loads(path.read_text(encoding="utf-8"))["settings"]
        if _BEFORE_THE_CHOICE | {"device": settings["device"]} | stored != settings:
            raise demfit.InputError(
                f"{path} is from a run with another --quick, --seed, --measured, --hardware, --noise or --circuit, "
                "or their files have changed. Use the same ones, or another --out."
            )
    parts = [(name, part) for name in names for part in parts_of(name, quick=study.quick)]
    missing = {}
    for name, part in parts:
        path = folder / f"{name}-{part}.json"
        if not path.exists():
            missing[path] = (name, part)
    print(f"{len(parts) - len(missing)} of {len(parts)} parts are done already.", flush=True)
    if not missing:
        return
    folder.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # The workers already fill the cores.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(_run_part, study, settings, *part, path): path for path, part in missing.items()}
        for count, future in enumerate(as_completed(futures), 1):
            print(f"[{count}/{len(futures)}] {futures[future].stem}: {future.result():.0f} s", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
