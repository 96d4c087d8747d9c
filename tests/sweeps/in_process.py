"""Sweeps whose shots are taken in this process, which spares the tests the start of workers."""

import sinter

import demfit
from demfit.sweeps import ledger
from demfit.sweeps.executors import SAMPLERS
from demfit.sweeps.spec import load_spec
from demfit.sweeps.tasks import make_tasks


def write(folder, text):
    (folder / "spec.toml").write_text(text)
    return folder / "spec.toml"


def collect(sampler, shots):
    total = sinter.AnonTaskStats()
    while total.shots < shots:
        total += sampler.sample(shots - total.shots)
    return total


def take_shots(folder, text):
    """Records all the shots of a spec in folder/out, and returns the statistics."""
    path = write(folder, text)
    spec = load_spec(path)
    rows = []
    with ledger.appending(folder / "out", 0) as append:
        for task in make_tasks(spec, path):
            sampler = SAMPLERS[spec.kind]().compiled_sampler_for_task(task)
            done = collect(sampler, task.collection_options.max_shots)
            counts = {key: getattr(done, key) for key in ("shots", "errors", "discards", "custom_counts")}
            names = {"strong_id": task.strong_id(), "decoder": task.decoder, "json_metadata": task.json_metadata}
            rows.append(sinter.TaskStats(**names, **counts))
            append(rows[-1])
    return rows


def sweep(folder, text):
    take_shots(folder, text)
    return demfit.sweep(folder / "spec.toml", folder / "out")
